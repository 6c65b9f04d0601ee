//! The answer to a plain query. `POST /queries.json` sends [`crate::shaped_answer`]'s, which holds all of it.

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Map, Value};
use std::collections::BTreeMap;

#[derive(Debug, Serialize, JsonSchema)]
pub struct Answer {
    #[serde(flatten)]
    pub results: Results,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize, JsonSchema)]
#[serde(untagged, rename_all_fields = "camelCase")]
pub enum Results {
    Recommended {
        item_scores: Vec<ItemScore>,
    },
    /// The answer to `iids`: one `{id: score}` per given id.
    Ranked {
        items: Vec<BTreeMap<String, f64>>,
        is_original: bool,
    },
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct ItemScore {
    pub item: String,
    pub score: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ranks: Option<Map<String, Value>>,
    /// Largest first. The weights sum to the score.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub because: Option<Vec<Reason>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub properties: Option<Map<String, Value>>,
}

/// A matched correlator, or a boost: then `event` is `$boost`, `field` the property and `target` its value.
#[derive(Debug, Serialize, JsonSchema)]
pub struct Reason {
    pub event: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub field: Option<String>,
    pub target: String,
    pub weight: f64,
}
