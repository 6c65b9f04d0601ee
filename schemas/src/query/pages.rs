//! The fields of a query that suit it to one of a shop's pages.

use super::Query;
use anyhow::Result;
use crossrec_base::{limits, require};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, de};
use serde_json::Value;
use std::borrow::Cow;

/// How the results relate to `item` or `itemSet`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub enum Relation {
    BoughtTogether,
    Substitute,
}

/// Whether items that the user has had a primary event on may be shown.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Repeats {
    Never,
    Only,
    /// They may take this share of the places, which is above 0.
    AtMost(f64),
}

/// Multiplies each score by a power of a numeric property, relative to its median.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(expecting = "an object with name and power")]
pub struct WeightBy {
    pub name: String,
    /// Default: 1.
    #[serde(default, deserialize_with = "crossrec_base::json::number")]
    pub power: Option<f64>,
}

impl<'de> Deserialize<'de> for Repeats {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = Value::deserialize(deserializer)?;
        match (value.as_str(), value.as_f64()) {
            (Some("never"), _) | (_, Some(0.0)) => Ok(Self::Never),
            (Some("only"), _) => Ok(Self::Only),
            (_, Some(share @ 0.0..=1.0)) => Ok(Self::AtMost(share)),
            _ => Err(de::Error::custom("expected \"never\", \"only\", or a share from 0 to 1")),
        }
    }
}

impl JsonSchema for Repeats {
    fn schema_name() -> Cow<'static, str> {
        "Repeats".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"anyOf": [{"enum": ["never", "only"]}, {"type": "number", "minimum": 0, "maximum": 1}]})
    }
}

pub(super) fn check(query: &Query) -> Result<()> {
    let bytes = query.text.as_ref().map_or(0, String::len);
    let weights = query.weight_by.as_deref().unwrap_or_default();
    require!(bytes <= limits::TEXT_BYTES, "text has {bytes} bytes, past the limit of {}", limits::TEXT_BYTES);
    let entries = weights.len();
    let limit = limits::SHAPING_RULES;
    require!(entries <= limit, "weightBy has {entries} entries, past the limit of {limit}");
    for (index, weight) in weights.iter().enumerate() {
        let is_within = weight.power.is_none_or(|power| power.abs() <= limits::POWER);
        require!(is_within, "weightBy[{index}].power is past the limit of ±{}", limits::POWER);
    }
    let given = [("relation", query.relation.is_some()), ("repeats", query.repeats.is_some()), ("text", bytes > 0)];
    if let Some((field, _)) = given.iter().find(|(_, is_given)| *is_given) {
        require!(query.iids.is_none(), "{field} cannot go with iids, which returns exactly the given items");
    }
    Ok(())
}
