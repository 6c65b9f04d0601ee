//! `manifest.json`: what a model holds and how it was made.

use crate::config::Params;
use crate::events::Listing;
use crate::require;
use crate::store::{FileInfo, Store};
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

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
    pub counts: Counts,
    pub stages: Vec<StageTime>,
    pub warnings: Vec<String>,
    pub files: Vec<ModelFile>,
    /// Sorted.
    pub event_files: Vec<FileInfo>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ModelFile {
    pub path: String,
    pub size: u64,
    /// XXH3, 64 bits, in hexadecimal.
    pub checksum: String,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Counts {
    /// By event name.
    pub events: BTreeMap<String, EventCount>,
    /// The N of the LLR: users with enough primary events.
    pub users: u64,
    pub users_with_history: u64,
    pub items: u64,
    pub items_with_correlators: u64,
    pub indicators: Vec<IndicatorCounts>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct EventCount {
    pub read: u64,
    /// By reason.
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
    /// Written to the work folder or the model.
    pub bytes: u64,
}

impl ModelFile {
    pub fn of(path: &str, content: &[u8]) -> Self {
        let checksum = format!("{:016x}", xxhash_rust::xxh3::xxh3_64(content));
        Self { path: path.to_owned(), size: content.len() as u64, checksum }
    }

    /// Writes a file of a model, and returns its entry for the manifest.
    pub fn write(store: &Store, path: &str, content: Vec<u8>) -> Result<Self> {
        let file = Self::of(path, &content);
        store.put(path, content).map(|()| file)
    }
}

impl Manifest {
    pub fn read(folder: &Store) -> Result<Self> {
        read_with(folder, |content| serde_json::from_slice(content))
    }

    /// Whether every event of the file went into this model.
    pub fn covers(&self, file: &FileInfo, listing: &Listing) -> bool {
        // Versions sort by the time at which their run began, and a later run reads all that an earlier one did.
        self.event_files.binary_search(file).is_ok()
            || listing.ledger.read_by_model.get(&file.path).is_some_and(|version| *version <= self.version)
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Versioned {
    format_version: u64,
}

/// Event names are keys here, and a parse into `Value` would give one of them a meaning of its own.
pub(super) fn read_with<T>(folder: &Store, convert: fn(&[u8]) -> serde_json::Result<T>) -> Result<T> {
    let (content, name) = (folder.get(MANIFEST)?, folder.describe(MANIFEST));
    let damaged = || format!("{name} is damaged; train again, or run `trainer rollback`");
    let version = serde_json::from_slice::<Versioned>(&content).with_context(damaged)?.format_version;
    require!(
        version <= u64::from(FORMAT_VERSION),
        "{name} has model format version {version}, and this program knows up to {FORMAT_VERSION}; upgrade Crossrec"
    );
    convert(&content).with_context(damaged)
}
