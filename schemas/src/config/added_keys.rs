//! Further keys of `engine.json`. Programs name every field of the types in `file`, so a new key goes here.
//!
//! Each type is read from the same object as its namesake there, and their schemas are merged by name.

use crate::json::Count;
use crate::placements::Variant;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

#[derive(Deserialize, JsonSchema)]
#[schemars(title = "engine.json")]
pub struct EngineFile {
    pub storage: Option<Storage>,
    pub algorithms: Option<Vec<AlgorithmSection>>,
    pub algorithm: Option<AlgorithmParams>,
    /// Stored queries by name, each with any variants for an experiment.
    pub placements: Option<BTreeMap<String, Placement>>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(expecting = "an object with query and variants")]
pub struct Placement {
    /// Fields of a query. Those of a request replace them, and lists of rules add up.
    #[serde(default)]
    pub query: serde_json::Map<String, serde_json::Value>,
    /// Each user always gets the same one. The shares add up to 1.
    #[serde(default)]
    pub variants: BTreeMap<String, Variant>,
    /// The name of the running experiment. A new name splits the users anew.
    pub experiment: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Indicator {
    /// How many of a user's newest targets a query uses. It overrides `maxItemsPerUser` and `maxQueryEvents` there.
    pub max_indicators_per_query: Option<Count>,
}

#[derive(Deserialize, JsonSchema)]
pub struct Storage {
    /// Where answers to placements are logged. Default: beside the events.
    pub impressions: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
pub struct AlgorithmSection {
    pub params: Option<AlgorithmParams>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AlgorithmParams {
    pub scoring: Option<ScoringChoice>,
    /// The signals that `blended` may use. Default: all four.
    pub signals: Option<Vec<Signal>>,
    /// The item properties that the signal `alike` reads. Default: all text and lists.
    pub content_properties: Option<Vec<String>>,
    /// The item property that says which product an item is a size or colour of. An answer has one item of each.
    pub variant_name: Option<String>,
    /// The bias of a query's `itemSet`, unless the query gives one. Default: 1.
    #[serde(default, deserialize_with = "crate::json::number")]
    pub item_set_bias: Option<f64>,
    pub indicators: Option<Vec<Indicator>>,
}

/// How correlators are selected and weighted. Default: `blended`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "Scoring")]
#[non_exhaustive]
pub enum ScoringChoice {
    Learned,
    Llr,
    Classic,
    #[default]
    Blended,
}

/// A part of the `blended` score.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub enum Signal {
    Together,
    Follows,
    Alike,
    Again,
}

impl Signal {
    pub const ALL: [Self; 4] = [Self::Together, Self::Follows, Self::Alike, Self::Again];

    pub fn name(self) -> &'static str {
        ["together", "follows", "alike", "again"][self as usize]
    }
}
