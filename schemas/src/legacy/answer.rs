//! The answer of the first release.

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Map, Value};
use std::collections::BTreeMap;

#[deprecated(note = "use `answers::Answer`")]
#[derive(Debug, Serialize, JsonSchema)]
pub struct Answer {
    #[serde(flatten)]
    pub results: Results,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

#[deprecated(note = "use `answers::Results`")]
#[derive(Debug, Serialize, JsonSchema)]
#[serde(untagged, rename_all_fields = "camelCase")]
pub enum Results {
    Recommended { item_scores: Vec<ItemScore> },
    Ranked { items: Vec<BTreeMap<String, f64>>, is_original: bool },
}

#[deprecated(note = "use `answers::ItemScore`")]
#[derive(Debug, Serialize, JsonSchema)]
pub struct ItemScore {
    pub item: String,
    pub score: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ranks: Option<Map<String, Value>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub because: Option<Vec<Reason>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub properties: Option<Map<String, Value>>,
}

#[deprecated(note = "use `answers::Reason`")]
#[derive(Debug, Serialize, JsonSchema)]
pub struct Reason {
    pub event: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub field: Option<String>,
    pub target: String,
    pub weight: f64,
}
