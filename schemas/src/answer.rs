//! What `POST /queries.json` returns.

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Map, Value};
use std::collections::BTreeMap;

/// An answer to a placement also says which variant gave it.
#[derive(Debug, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Answer {
    #[serde(flatten)]
    pub results: Results,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub variant: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request_id: Option<String>,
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

#[derive(Debug, Default, Serialize, JsonSchema)]
pub struct ItemScore {
    pub item: String,
    pub score: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub placed: Option<Placed>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ranks: Option<Map<String, Value>>,
    /// The reasons come largest first, and their weights add up to the score.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub because: Option<Vec<Reason>>,
    /// If the second stage has placed this result, these are the features that moved it most.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub factors: Option<Vec<Factor>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub properties: Option<Map<String, Value>>,
}

/// One of the second stage's features.
#[derive(Debug, Clone, Serialize, JsonSchema)]
pub struct Factor {
    pub name: String,
    /// By this feature alone, the result is so many times as likely to be wanted as the user's average candidate.
    pub multiplier: f64,
}

/// Why a result has its place, if not for its score.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub enum Placed {
    Pin,
    Promote,
}

/// A matched correlator, or a boost: then `event` is `$boost`, `field` the property and `target` its value.
#[derive(Debug, Serialize, JsonSchema)]
pub struct Reason {
    pub event: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub field: Option<String>,
    pub target: String,
    pub weight: f64,
    /// With `blended` scoring, this splits the weight by signal.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub signals: BTreeMap<String, f64>,
}

impl Answer {
    pub fn new(results: Results, warnings: Vec<String>) -> Self {
        Self { results, warnings, variant: None, request_id: None }
    }
}

impl Reason {
    pub fn new(event: &str, target: &str, weight: f64) -> Self {
        Self { event: event.to_owned(), field: None, target: target.to_owned(), weight, signals: BTreeMap::new() }
    }
}

impl Results {
    pub fn items(&self) -> Vec<&str> {
        match self {
            Self::Recommended { item_scores } => item_scores.iter().map(|result| result.item.as_str()).collect(),
            Self::Ranked { items, .. } => items.iter().flat_map(BTreeMap::keys).map(String::as_str).collect(),
        }
    }
}
