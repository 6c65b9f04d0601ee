//! The checked configuration, with every default filled in.

mod bounds;
mod document;
pub mod file;
mod indicators;
mod locations;
mod resolve;
mod sources;
mod spelling;

pub use file::{AlgorithmName, ConfigDocument, Conflict, Measure, RankingType, RecsModel, Scoring, Source};
pub use sources::SOURCE_TIMEOUT;

use crate::query::placements::Placements;
use crate::query::{Repeats, Rule};
use anyhow::{Context, Result};
use crossrec_base::json;
use crossrec_base::time::{DAY, Millis};
use crossrec_events::Reading;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

pub const DEFAULT_FILE: &str = "engine.json";
pub const DEFAULT_RANKING_DURATION: Millis = 3650 * DAY;

#[derive(Debug, Clone)]
pub struct Config {
    pub app_name: String,
    /// An absolute path or a URL, like `model_location`.
    pub events_location: String,
    pub model_location: String,
    pub impressions_location: String,
    pub search: Option<SearchServer>,
    pub params: Params,
    pub defaults: QueryDefaults,
    pub placements: Placements,
    pub sources: Vec<Source>,
    pub eval_k: Option<usize>,
    pub warnings: Vec<String>,
    /// What relative paths start from.
    pub folder: PathBuf,
    pub document: ConfigDocument,
}

#[derive(Debug, Clone)]
pub struct SearchServer {
    pub url: url::Url,
    pub alias: String,
    pub ca_cert: Option<PathBuf>,
    pub timeout: std::time::Duration,
    /// Elastic Serverless refuses these two, so they are sent only if the config has them.
    pub shards: Option<usize>,
    pub replicas: Option<usize>,
    pub aws_region: Option<String>,
    pub is_readable: bool,
}

/// Everything that shapes a model. It holds no location and no secret, so it may go into the manifest.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Params {
    pub algorithm: AlgorithmName,
    pub reading: Reading,
    /// One for each of the first kinds; the first is the primary event.
    pub indicators: Vec<IndicatorParams>,
    pub min_events_per_user: usize,
    pub scoring: Scoring,
    #[serde(default)]
    pub blending: Blending,
    pub lambda: f64,
    pub seed: u64,
    pub recs_model: RecsModel,
    pub rankings: Vec<RankingParams>,
    pub item_ranking: ItemRanking,
}

/// The settings of `blended` scoring.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Blending {
    pub signals: Vec<String>,
    /// The properties that `alike` compares. Without a list, it compares all text and lists.
    pub content_properties: Option<Vec<String>>,
    /// The config names no ranking, so recent popularity orders items of equal score.
    pub fills_by_recent: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct IndicatorParams {
    pub max_targets_per_user: usize,
    pub max_correlators: usize,
    pub max_query_targets: usize,
    #[serde(rename = "minLLR")]
    pub min_llr: f64,
    /// Whether its targets are items, and not categories or the like. Where the config does not say, training decides
    /// and notes it in the manifest. A model without the note takes them for items.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub targets_are_items: Option<bool>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RankingParams {
    pub name: String,
    #[serde(rename = "type")]
    pub method: RankingType,
    pub kinds: Vec<usize>,
    pub duration: Millis,
    pub end: Option<Millis>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ItemRanking {
    pub conflict: Conflict,
    pub measure: Measure,
    pub boolean_data: bool,
    pub weighted: bool,
    pub threshold: f64,
    pub nearest_n: usize,
    pub freshness: f64,
    pub freshness_unit: Millis,
    pub types_property: String,
    pub start_property: String,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct QueryDefaults {
    pub num: usize,
    pub user_bias: f64,
    pub item_bias: f64,
    pub item_set_bias: f64,
    pub repeats: Option<Repeats>,
    pub skips_second_stage: bool,
    pub return_self: bool,
    pub rules: Vec<Rule>,
    pub blacklist_kinds: Vec<usize>,
    pub available_date_name: Option<String>,
    pub expire_date_name: Option<String>,
    pub date_name: Option<String>,
    /// The property that says which product an item is a size or colour of.
    pub variant_name: Option<String>,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self> {
        let absolute = std::path::absolute(path)?;
        let folder = absolute.parent().unwrap_or(&absolute);
        let loaded = document::read(path, folder).and_then(|document| Self::from_document(document, folder));
        loaded.with_context(|| path.display().to_string())
    }

    pub fn has_events_in_bucket(&self) -> bool {
        !self.events_location.starts_with('/')
    }

    /// The folders of the write-ahead log: the one that is written, and then those where an earlier start may have left one.
    ///
    /// Each event store has a folder of its own, also below one that is `given`, so a log is never replayed into another.
    pub fn log_folders(&self, given: Option<&Path>) -> Vec<PathBuf> {
        let own = format!("{:016x}", xxhash_rust::xxh3::xxh3_64(self.events_location.as_bytes()));
        let mut folders = given.map_or(Vec::new(), |given| vec![given.join(&own), given.to_owned()]);
        folders.push(if self.has_events_in_bucket() {
            self.folder.join("data/wal").join(own)
        } else {
            Path::new(&self.events_location).join(crossrec_events::log::FOLDER_IN_STORE)
        });
        folders
    }

    pub fn from_document(document: ConfigDocument, folder: &Path) -> Result<Self> {
        resolve::resolve(document, folder)
    }

    /// What a server with several apps knows this one by.
    pub fn name(&self) -> String {
        self.document.get("engineId").and_then(json::scalar_text).map_or_else(|| self.app_name.clone(), Into::into)
    }

    /// This config with some parameters changed, each in the section where it belongs. `name` is the algorithm.
    pub fn with_overrides(&self, overrides: &Map<String, Value>) -> Result<Self> {
        Self::from_document(document::with_overrides(&self.document, overrides)?, &self.folder)
    }

    /// Whether both give the same model and the same answers.
    pub fn recommends_like(&self, other: &Self) -> bool {
        self.params == other.params && self.defaults == other.defaults
    }
}

impl Scoring {
    /// Whether the correlators' weights come from a regression.
    pub(crate) fn is_learned(self) -> bool {
        matches!(self, Self::Learned | Self::Blended)
    }
}

impl QueryDefaults {
    /// Whether a user is never shown the targets of their events of this kind. `repeats` decides for the primary event.
    pub fn hides(&self, kind: usize, repeats: Option<Repeats>) -> bool {
        match repeats {
            Some(repeats) if kind == 0 => repeats == Repeats::Never,
            _ => self.blacklist_kinds.contains(&kind),
        }
    }
}

impl Blending {
    pub fn uses(&self, signal: &str) -> bool {
        self.signals.iter().any(|name| name == signal)
    }
}

impl Params {
    pub fn ranks_given_lists_only(&self) -> bool {
        self.algorithm != AlgorithmName::Ur
    }

    /// The default bestsellers count only a few of each user's repeats. `classic`, and a ranking that the config
    /// names, count every event as the Universal Recommender does.
    pub fn limits_repeats_in_rankings(&self) -> bool {
        self.blending.fills_by_recent && self.scoring != Scoring::Classic
    }
}

impl Conflict {
    /// The rating that stands, of those that one user gave one item, newest first.
    pub fn settle(self, mut newest_first: impl Iterator<Item = f32>) -> f32 {
        let settled = match self {
            Self::Latest => newest_first.next(),
            Self::Highest => newest_first.reduce(f32::max),
            Self::Lowest => newest_first.reduce(f32::min),
            Self::Sum => newest_first.reduce(|a, b| a + b),
        };
        settled.unwrap_or(0.0)
    }
}

impl RankingParams {
    pub fn counts_events(&self) -> bool {
        matches!(self.method, RankingType::Popular | RankingType::Trending | RankingType::Hot)
    }

    /// The rank of an item that no event counts for. Training and live changes share it.
    pub fn rank_without_events(&self, item: &str, property: Option<&Value>, seed: u64) -> Option<f64> {
        match self.method {
            RankingType::Random => {
                Some((xxhash_rust::xxh3::xxh3_64_with_seed(item.as_bytes(), seed) >> 11) as f64 / 2f64.powi(53))
            }
            RankingType::UserDefined => Some(json::measure(json::as_list(property?).first()?)?.1),
            _ => Some(0.0),
        }
    }
}
