//! Placements without the name of their experiment.

use super::copy_of;
use crate::queries::placements as successor;
use crate::query::Query;
use crate::shaping::{Shape, ShapedQuery};
use anyhow::Result;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value};
use std::collections::BTreeMap;

pub use successor::{ONLY_VARIANT, Variant};

#[deprecated(note = "use `queries::placements::Placement`")]
#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(expecting = "an object with query and variants")]
pub struct Placement {
    #[serde(default)]
    pub query: Map<String, Value>,
    #[serde(default)]
    pub variants: BTreeMap<String, Variant>,
}

#[deprecated(note = "use `queries::placements::Placements`")]
#[derive(Debug, Clone, Default)]
pub struct Placements(pub BTreeMap<String, Placement>);

#[deprecated(note = "use `queries::placements::Resolved`")]
#[non_exhaustive]
pub struct Resolved {
    pub query: Query,
    pub shape: Shape,
    pub warnings: Vec<String>,
    pub variant: Option<String>,
}

impl From<&Placement> for successor::Placement {
    fn from(old: &Placement) -> Self {
        copy_of!(old, successor::Placement { query variants; experiment: None })
    }
}

impl From<&Placements> for successor::Placements {
    fn from(old: &Placements) -> Self {
        Self(old.0.iter().map(|(name, placement)| (name.clone(), placement.into())).collect())
    }
}

impl From<&successor::Placements> for Placements {
    fn from(new: &successor::Placements) -> Self {
        Self(
            new.0
                .iter()
                .map(|(name, new)| (name.clone(), copy_of!(new, self::Placement { query variants; })))
                .collect(),
        )
    }
}

impl Placement {
    pub fn query_for(&self, variant: &str, request: Map<String, Value>) -> Value {
        successor::Placement::from(self).query_for(variant, request)
    }

    pub fn variant_names(&self) -> impl Iterator<Item = &str> {
        self.variants.keys().map(String::as_str).chain(self.variants.is_empty().then_some(ONLY_VARIANT))
    }
}

impl Placements {
    pub fn new(given: BTreeMap<String, Placement>, warnings: &mut Vec<String>) -> Result<Self> {
        let given = Self(given);
        successor::Placements::new(successor::Placements::from(&given).0, warnings).map(|_| given)
    }

    pub fn get(&self, name: &str) -> Result<&Placement> {
        successor::Placements::from(self).get(name).map(|_| &self.0[name])
    }

    pub fn resolve(&self, request: Value) -> Result<Resolved> {
        let new = successor::Placements::from(self).resolve(request, str::to_owned)?;
        let ShapedQuery { query, shape } = new.query.into();
        Ok(Resolved { query, shape, warnings: new.warnings, variant: new.variant })
    }
}
