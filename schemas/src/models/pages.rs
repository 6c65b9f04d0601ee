//! What a `blended` model holds for the pages of a shop, beside a user's ordinary list.

use super::blend::Blend;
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
    pub measures: BTreeMap<MeasureKey, Measure>,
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
    #[serde(alias = "the held-out recall of \"bought together\"")]
    BoughtTogetherRecall,
    #[serde(alias = "the held-out recall of related items")]
    RelatedRecall,
    #[serde(alias = "the share of product pages with substitutes")]
    PagesWithSubstitutes,
    #[serde(alias = "the share of product pages without the most shown item")]
    PagesWithoutMostShown,
    /// A later release has measured something more.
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

/// A mean over some cases, of which more is better.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Measure {
    pub value: f64,
    pub standard_error: f64,
    pub cases: u64,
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

impl Measure {
    pub fn of(values: &[f64]) -> Self {
        let cases = values.len().max(1) as f64;
        let value = values.iter().sum::<f64>() / cases + 0.0;
        let squares: f64 = values.iter().map(|one| (one - value).powi(2)).sum();
        Self {
            value,
            standard_error: (squares / (cases - 1.0).max(1.0) / cases + 0.0).sqrt(),
            cases: values.len() as u64,
        }
    }
}
