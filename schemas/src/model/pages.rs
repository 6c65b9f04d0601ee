//! What a `blended` model holds for the pages of a shop, beside a user's ordinary list.

use super::blend::Blend;
use super::mean::Mean;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// These tables give each item a list of others, with weights.
pub const BOUGHT_TOGETHER: &str = "bought_together";
pub const SUBSTITUTES: &str = "substitutes";
pub const TABLES: [&str; 2] = [BOUGHT_TOGETHER, SUBSTITUTES];

/// Which of a user's next items a blend was fitted to find.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Goal {
    /// The model's main blend finds any item that the config's blacklist allows.
    #[default]
    Any,
    New,
    Repeated,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Pages {
    /// A goal that has no blend here is served by the main one.
    pub blends: BTreeMap<Goal, Blend>,
    /// How good the pages are, for `--max-drop`.
    pub measures: BTreeMap<MeasureKey, Mean>,
    pub most_shown: Option<MostShown>,
}

/// What a training measures. A later training compares by these keys, so they must never change.
///
/// The aliases are the keys in the models of release 0.3.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum MeasureKey {
    ForYouNdcg,
    #[serde(alias = "the held-out NDCG@10 of \"buy it again\"")]
    BuyAgainNdcg,
    #[serde(alias = "the held-out NDCG@10 of \"new for you\"")]
    NewForYouNdcg,
    BoughtTogetherPageRecall,
    RelatedPageRecall,
    #[serde(alias = "the share of product pages with substitutes")]
    PagesWithSubstitutes,
    #[serde(alias = "the share of product pages without the most shown item")]
    PagesWithoutMostShown,
    /// Another release has measured something that this one does not.
    #[serde(other)]
    Unknown,
}

impl Goal {
    pub fn measure_key(self) -> MeasureKey {
        match self {
            Self::Any => MeasureKey::ForYouNdcg,
            Self::New => MeasureKey::NewForYouNdcg,
            Self::Repeated => MeasureKey::BuyAgainNdcg,
        }
    }
}

/// The item that is among the first four related items on the most product pages.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct MostShown {
    pub item: String,
    pub title: Option<String>,
    pub shown_on: u64,
    /// The number of pages that were looked at, which are those of the best sellers.
    pub pages: u64,
}
