//! `manifest.json`: what a model holds and how it was made.

use super::ModelFile;
use super::blend::{Blend, Signal};
use super::pages::Pages;
use crate::config::Params;
use anyhow::{Context, Result};
use crossrec_base::require;
use crossrec_base::time::{self, Millis};
use crossrec_events::{EventFile, Listing};
use crossrec_store::{FileInfo, Store};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

pub const FORMAT_VERSION: u32 = 2;
pub const MANIFEST: &str = "manifest.json";

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Manifest {
    pub format_version: u32,
    pub version: String,
    pub trainer_version: String,
    /// The end of every time window.
    pub now: String,
    pub parameters: Params,
    pub counts: ModelCounts,
    pub stages: Vec<StageTime>,
    pub warnings: Vec<String>,
    pub files: Vec<ModelFile>,
    /// The event files that the model was trained on, in sorted order.
    pub event_files: Vec<FileInfo>,
    /// A digest of each of those that another tool wrote, by its path. Such a tool may put new content under an old name.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub foreign_digests: BTreeMap<String, String>,
    /// The latest models before this one in the same store. A search index that holds one of them is ours to replace.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub earlier_versions: BTreeSet<String>,
    /// The signals that have a table of their own. The first models of format 2 do not list theirs.
    #[serde(default = "Signal::of_first_models")]
    pub signals: Vec<Signal>,
    /// Only a model with `blended` scoring has a blend.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub blend: Option<Blend>,
    /// The first `blended` models have no lists for pages, and they keep the answers that they always gave.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pages: Option<Pages>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct ModelCounts {
    /// The counts for each event name.
    pub events: BTreeMap<String, EventCount>,
    /// The N of the LLR: users with enough primary events.
    pub users: u64,
    pub users_with_history: u64,
    pub items: u64,
    pub items_with_correlators: u64,
    pub indicators: Vec<IndicatorCounts>,
    /// Whether every usage event was known to have the type `user`.
    pub has_only_users: bool,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct EventCount {
    pub read: u64,
    /// How many events were skipped for each reason.
    pub skipped: BTreeMap<String, u64>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct IndicatorCounts {
    pub name: String,
    pub events: u64,
    /// Users with this event.
    pub users: u64,
    /// Those of them who enter the counts.
    pub counted_users: u64,
    /// Events of the other users.
    pub uncounted_events: u64,
    /// Distinct pairs of user and target that downsampling dropped.
    pub sampled_away: u64,
    /// The ones in the user-by-target matrix.
    pub cells: u64,
    pub targets: u64,
    pub correlators: u64,
    pub items_with_correlators: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct StageTime {
    pub name: String,
    pub seconds: f64,
    /// How much the stage wrote to the work folder or the model.
    pub bytes: u64,
}

impl Manifest {
    /// The manifest of a model that has no files yet.
    pub fn new(version: &str, now: Millis, parameters: Params) -> Self {
        Self {
            format_version: FORMAT_VERSION,
            version: version.to_owned(),
            trainer_version: env!("CARGO_PKG_VERSION").into(),
            now: time::format(now),
            parameters,
            counts: ModelCounts::default(),
            stages: Vec::new(),
            warnings: Vec::new(),
            files: Vec::new(),
            event_files: Vec::new(),
            foreign_digests: BTreeMap::new(),
            earlier_versions: BTreeSet::new(),
            signals: Vec::new(),
            blend: None,
            pages: None,
        }
    }

    pub fn read(folder: &Store) -> Result<Self> {
        let content = folder.get(MANIFEST)?;
        let name = folder.describe(MANIFEST);
        let damaged = || format!("{name} is damaged; train again, or run `trainer rollback`");
        // Event names are keys here, and a parse into `Value` would give one of them a meaning of its own.
        let version = serde_json::from_slice::<Versioned>(&content).with_context(damaged)?.format_version;
        require!(
            version <= u64::from(FORMAT_VERSION),
            "{name} has model format version {version}, and this program knows up to {FORMAT_VERSION}; upgrade Crossrec"
        );
        serde_json::from_slice(&content).with_context(damaged)
    }

    /// Whether the `items` table has the column [`super::blend::RECENT_RANK`].
    pub fn fills_by_recent(&self) -> bool {
        self.blend.is_some() && self.parameters.blending.fills_by_recent
    }

    /// The event file with this path, as it was when the model was trained on it.
    pub fn event_file(&self, path: &str) -> Option<&FileInfo> {
        let place = self.event_files.binary_search_by(|file| file.path.as_str().cmp(path)).ok()?;
        Some(&self.event_files[place])
    }

    /// Whether a listing shows that every event of the file went into this model.
    ///
    /// A copy or a restore changes a file's time, so that matters only where a name does not settle the content.
    pub fn covers(&self, file: &FileInfo, listing: &Listing) -> bool {
        let may_have_changed = self.foreign_digests.contains_key(&file.path);
        let is_same = |read: &FileInfo| read.size == file.size && (read.modified == file.modified || !may_have_changed);
        // Versions sort by the time at which their run began, and a later run reads all that an earlier one did.
        self.event_file(&file.path).is_some_and(is_same)
            || listing.ledger.first_reader_of(file).is_some_and(|reader| reader <= self.version.as_str())
    }

    /// Whether another tool's file still has the content that went into this model, whatever its time says.
    pub fn covers_content(&self, file: &EventFile) -> bool {
        self.foreign_digests.get(&file.info().path).is_some_and(|digest| *digest == file.parquet().digest())
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Versioned {
    format_version: u64,
}
