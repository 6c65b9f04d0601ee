//! The fields that the second release added to a query.

use super::copy_of;
use crate::queries as successor;
use crate::query::{Query, Range, Rule};
use anyhow::Result;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

pub use successor::{Diversity, Pin};

#[deprecated(note = "use `queries::Query`")]
#[derive(Debug, Clone, Default, JsonSchema)]
#[schemars(rename = "Query")]
pub struct ShapedQuery {
    #[serde(flatten)]
    pub query: Query,
    #[serde(flatten)]
    pub shape: Shape,
}

#[deprecated(note = "use `queries::Query`")]
#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Shape {
    pub diversity: Option<Vec<Diversity>>,
    pub pins: Option<Vec<Pin>>,
    pub promote: Option<Vec<Promotion>>,
    pub placement: Option<String>,
    /// It holds the fields that later releases have added.
    #[serde(skip)]
    successor: Box<successor::Query>,
}

#[deprecated(note = "use `queries::Promotion`")]
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(expecting = "an object with share, and fields, ranges or new")]
pub struct Promotion {
    #[serde(deserialize_with = "crossrec_base::json::number")]
    pub share: f64,
    #[serde(default, alias = "rules")]
    pub fields: Vec<Rule>,
    #[serde(default)]
    pub ranges: Vec<Range>,
    #[serde(default)]
    pub new: bool,
}

impl From<successor::Query> for ShapedQuery {
    fn from(new: successor::Query) -> Self {
        let promotion = |new: &successor::Promotion| copy_of!(new, self::Promotion { share ranges new; fields: new.fields.iter().map(Into::into).collect() });
        let (query, promote) = ((&new).into(), new.promote.as_ref().map(|all| all.iter().map(promotion).collect()));
        Self {
            query,
            shape: copy_of!(new, self::Shape { diversity pins placement; promote, successor: Box::new(new) }),
        }
    }
}

impl Shape {
    /// Internal. Joins both parts of a query.
    pub fn with(&self, query: &Query) -> successor::Query {
        let promotion = |old: &Promotion| copy_of!(old, successor::Promotion { share ranges new; fields: old.fields.iter().map(Into::into).collect() });
        let promote = self.promote.as_ref().map(|all| all.iter().map(promotion).collect());
        copy_of!(self, successor::Query { diversity pins placement; promote, ..query.laid_over(&self.successor) })
    }
}

impl ShapedQuery {
    pub fn from_json(value: Value) -> Result<(Self, Vec<String>)> {
        successor::Query::from_json(value).map(|(query, warnings)| (query.into(), warnings))
    }
}
