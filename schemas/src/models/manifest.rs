//! `manifest.json`: what a model holds and how it was made.

use super::ModelFile;
use super::blend::{Blend, Signal};
use super::pages::Pages;
use crate::configuration::Params;
use anyhow::{Context, Result};
use crossrec_base::require;
use crossrec_base::time::{self, Millis};
use crossrec_events::{Ledger, Listing};
use crossrec_store::{FileInfo, Store};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

pub const FORMAT_VERSION: u32 = 2;
pub const MANIFEST: &str = "manifest.json";

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Manifest {
    pub format_version: u32,
    pub version: String,
    pub trainer_version: String,
    /// The end of every time window.
    pub now: String,
    pub parameters: Params,
    pub counts: Counts,
    pub stages: Vec<StageTime>,
    pub warnings: Vec<String>,
    pub files: Vec<ModelFile>,
    /// The event files that the model was trained on, in sorted order.
    pub event_files: Vec<FileInfo>,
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
#[non_exhaustive]
pub struct Counts {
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
            counts: Counts::default(),
            stages: Vec::new(),
            warnings: Vec::new(),
            files: Vec::new(),
            event_files: Vec::new(),
            signals: Vec::new(),
            blend: None,
            pages: None,
        }
    }

    pub fn read(folder: &Store) -> Result<Self> {
        let (content, name) = (folder.get(MANIFEST)?, folder.describe(MANIFEST));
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

    /// Whether every event of the file went into this model.
    pub fn covers(&self, file: &FileInfo, listing: &Listing) -> bool {
        covers(&self.version, &self.event_files, file, &listing.ledger)
    }
}

pub(crate) fn covers(version: &str, event_files: &[FileInfo], file: &FileInfo, ledger: &Ledger) -> bool {
    // Versions sort by the time at which their run began, and a later run reads all that an earlier one did.
    event_files.binary_search(file).is_ok()
        || ledger.read_by_model.get(&file.path).is_some_and(|reader| reader.as_str() <= version)
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Versioned {
    format_version: u64,
}
