//! The query of the first release.

use super::copy_of;
use crate::queries as successor;
use anyhow::Result;
use crossrec_base::json::{Count, Date, Id, Values};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;
use std::collections::BTreeMap;

pub use successor::{DateRange, Dither, Range};

#[deprecated(note = "use `queries::Query`")]
#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Query {
    pub user: Option<Id>,
    #[serde(default, deserialize_with = "crossrec_base::json::number")]
    pub user_bias: Option<f64>,
    pub item: Option<Id>,
    #[serde(default, deserialize_with = "crossrec_base::json::number")]
    pub item_bias: Option<f64>,
    pub item_set: Option<Vec<Id>>,
    #[serde(default, deserialize_with = "crossrec_base::json::number")]
    pub item_set_bias: Option<f64>,
    #[serde(alias = "indicatorNames")]
    pub event_names: Option<Vec<String>>,
    #[serde(alias = "rules")]
    pub fields: Option<Vec<Rule>>,
    pub date_range: Option<DateRange>,
    pub current_date: Option<Date>,
    pub blacklist_items: Option<Vec<Id>>,
    pub return_self: Option<bool>,
    pub from: Option<Count>,
    pub num: Option<Count>,
    #[serde(alias = "addRank")]
    pub with_ranks: Option<bool>,
    pub ranges: Option<Vec<Range>>,
    pub history: Option<BTreeMap<String, Vec<Id>>>,
    pub dither: Option<Dither>,
    pub explain: Option<bool>,
    pub with_properties: Option<Vec<String>>,
    pub uid: Option<Id>,
    pub iids: Option<Vec<Id>>,
}

#[deprecated(note = "use `queries::Rule`")]
#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(expecting = "an object with name, values and bias")]
pub struct Rule {
    pub name: String,
    pub values: Values,
    #[serde(deserialize_with = "crossrec_base::json::number")]
    pub bias: f64,
}

impl From<&Rule> for successor::Rule {
    fn from(old: &Rule) -> Self {
        copy_of!(old, successor::Rule { name bias; values: Some(old.values.clone()), same_as_item: false })
    }
}

impl From<&successor::Rule> for Rule {
    fn from(new: &successor::Rule) -> Self {
        copy_of!(new, self::Rule { name bias; values: Values(new.values().to_vec()) })
    }
}

impl From<&Query> for successor::Query {
    fn from(old: &Query) -> Self {
        old.laid_over(&Self::default())
    }
}

impl Query {
    pub(super) fn laid_over(&self, others: &successor::Query) -> successor::Query {
        copy_of!(self, successor::Query {
            user user_bias item item_bias item_set item_set_bias event_names date_range current_date blacklist_items
            return_self from num with_ranks ranges history dither explain with_properties uid iids;
            fields: self.fields.as_ref().map(|rules| rules.iter().map(Into::into).collect()), ..others.clone()
        })
    }
}

impl From<&successor::Query> for Query {
    fn from(new: &successor::Query) -> Self {
        copy_of!(new, self::Query {
            user user_bias item item_bias item_set item_set_bias event_names date_range current_date blacklist_items
            return_self from num with_ranks ranges history dither explain with_properties uid iids;
            fields: new.fields.as_ref().map(|rules| rules.iter().map(Into::into).collect())
        })
    }
}

impl Query {
    pub fn parse(body: &[u8]) -> Result<(Self, Vec<String>)> {
        Self::from_json(Self::read(body)?)
    }

    pub fn read(body: &[u8]) -> Result<Value> {
        successor::Query::read(body)
    }

    pub fn user_id(&self) -> Option<&str> {
        self.uid.as_ref().or(self.user.as_ref()).map(|id| id.as_str())
    }

    pub fn from_json(value: Value) -> Result<(Self, Vec<String>)> {
        let (query, warnings): (Self, _) = successor::convert(value)?;
        successor::Query::from(&query).check().map(|()| (query, warnings))
    }
}
