//! What `POST /queries.json` returns.

use crate::answer::{ItemScore, Reason, Results};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Map, Value};
use std::collections::BTreeMap;

/// An answer to a placement also says which variant gave it.
#[derive(Debug, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "Answer")]
pub struct ShapedAnswer {
    #[serde(flatten)]
    pub results: ShapedResults,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub variant: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request_id: Option<String>,
}

#[derive(Debug, Serialize, JsonSchema)]
#[serde(untagged, rename_all_fields = "camelCase")]
pub enum ShapedResults {
    Recommended {
        item_scores: Vec<PlacedItem>,
    },
    /// The answer to `iids`: one `{id: score}` per given id.
    Ranked {
        items: Vec<BTreeMap<String, f64>>,
        is_original: bool,
    },
}

#[derive(Debug, Serialize, JsonSchema)]
#[schemars(rename = "ItemScore")]
pub struct PlacedItem {
    pub item: String,
    pub score: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub placed: Option<Placed>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ranks: Option<Map<String, Value>>,
    /// Largest first. The weights sum to the score.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub because: Option<Vec<SplitReason>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub properties: Option<Map<String, Value>>,
}

/// Why a result has its place, if not for its score.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub enum Placed {
    Pin,
    Promote,
}

#[derive(Debug, Serialize, JsonSchema)]
#[schemars(rename = "Reason")]
pub struct SplitReason {
    #[serde(flatten)]
    pub whole: Reason,
    /// With `blended` scoring, the weight by signal.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub signals: BTreeMap<&'static str, f64>,
}

impl ShapedResults {
    pub fn items(&self) -> Vec<&str> {
        match self {
            Self::Recommended { item_scores } => item_scores.iter().map(|result| result.item.as_str()).collect(),
            Self::Ranked { items, .. } => items.iter().flat_map(BTreeMap::keys).map(String::as_str).collect(),
        }
    }
}

impl From<ShapedResults> for Results {
    fn from(results: ShapedResults) -> Self {
        let plain = |PlacedItem { item, score, ranks, because, properties, .. }| {
            let because = because.map(|reasons| reasons.into_iter().map(|reason| reason.whole).collect());
            ItemScore { item, score, ranks, because, properties }
        };
        match results {
            ShapedResults::Recommended { item_scores } => {
                Self::Recommended { item_scores: item_scores.into_iter().map(plain).collect() }
            }
            ShapedResults::Ranked { items, is_original } => Self::Ranked { items, is_original },
        }
    }
}
