//! What each import was, for `--list` and `--undo`.
//!
//! A record is named after its import's run, so the ledger hides and reveals it together with the import's rows.
//! The second release named records after their id, and noted a hash of each row beside them.

use crate::sql::KnownFiles;
use anyhow::Result;
use crossrec_base::time::Millis;
use crossrec_events::{IMPORT_ID_LENGTH, Ledger, Owner, RunKind};
use crossrec_store::{FileInfo, Store, if_found};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

const FOLDER: &str = "_imports";

#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Record {
    /// Each file has one fingerprint.
    pub fingerprints: Vec<String>,
    pub files: Vec<String>,
    pub flags: String,
    /// The first release noted neither.
    pub time: Option<Millis>,
    pub events: Option<u64>,
    /// An import stores only what differs, so it relies on the owners of the rows and values that it left as they were.
    #[serde(default)]
    pub relies_on: BTreeSet<Owner>,
    /// A sync notes where the next one starts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sync: Option<SyncState>,
    /// Where the record lies. The first release wrote none.
    #[serde(skip)]
    pub file: Option<FileInfo>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct SyncState {
    pub newest: Option<Millis>,
    pub time_column: Option<String>,
    /// A hash of the source's settings and its SQL.
    pub definition: u64,
    /// Release 0.3 noted less under `files`, so all files are read once more after it.
    #[serde(rename = "knownFiles")]
    pub files: KnownFiles,
    /// The number of the source's syncs that stood, with this one.
    pub syncs: usize,
    /// Some rows were dated hours ahead.
    pub runs_ahead: bool,
    /// The number of bad rows under each file's tag, so that only the new ones count against a night.
    pub bad_rows: BTreeMap<u32, u64>,
    /// The share that a person has accepted with `--force`.
    pub share_of_bad_rows: f64,
}

/// A compaction has removed rows of one owner because of another's, so an undo of the other cannot bring them back.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Loss {
    pub caused_by: Owner,
    pub suffered_by: Owner,
    pub reason: String,
}

fn save(store: &Store, run: &str, content: &impl Serialize) -> Result<()> {
    let path = format!("{FOLDER}/{run}.json");
    store.put(&path, serde_json::to_vec(content)?).and_then(|()| store.sync(&path))
}

/// The JSON files in the folder that are not hidden and pass `is_wanted`, each with its content.
fn read_folder(
    store: &Store,
    is_wanted: fn(Option<RunKind>) -> bool,
) -> Result<(Vec<(FileInfo, bytes::Bytes)>, Ledger)> {
    // A file is listed before the ledger is read, so its run is either in the ledger or has ended.
    let files = store.list(FOLDER)?;
    let ledger = Ledger::read(store)?;
    let mut found = Vec::new();
    for file in files {
        if file.path.ends_with(".json") && is_wanted(RunKind::of(&file.path)) && !ledger.hides(&file) {
            found.extend(if_found(store.get(&file.path))?.map(|content| (file, content)));
        }
    }
    Ok((found, ledger))
}

impl Record {
    pub fn id(&self) -> &str {
        self.fingerprints.first().and_then(|first| first.get(..IMPORT_ID_LENGTH)).unwrap_or_default()
    }

    /// The owner that its rows have. An import of an earlier release did not note its run.
    pub fn owner(&self) -> Option<Owner> {
        let path = &self.file.as_ref().filter(|file| RunKind::of(&file.path).is_some())?.path;
        Some(Owner::Import(path.strip_prefix(FOLDER)?.strip_prefix('/')?.strip_suffix(".json")?.into()))
    }

    pub fn is_catalogue(&self) -> bool {
        self.flags.split(' ').any(|flag| flag == "--properties")
    }

    /// Where the second release noted a hash for each event that brought its own id.
    pub fn path_of_hashes(&self) -> String {
        format!("{FOLDER}/{}.ids", self.id())
    }

    pub fn save(&self, store: &Store, run: &str) -> Result<()> {
        save(store, run, self)
    }

    /// The import with this fingerprint, which the ledger has. The search starts at the newest.
    pub fn find(store: &Store, ledger: &Ledger, fingerprint: &str) -> Result<Option<Self>> {
        let is_record = |file: &&FileInfo| RunKind::of(&file.path) == Some(RunKind::Import) && !ledger.hides(file);
        for file in store.list(FOLDER)?.iter().rev().filter(is_record) {
            let record =
                if_found(store.get(&file.path))?.and_then(|content| serde_json::from_slice::<Self>(&content).ok());
            if record.as_ref().is_some_and(|record| record.fingerprints == [fingerprint]) {
                return Ok(record);
            }
        }
        Ok(None)
    }

    /// The imports that stand, oldest first.
    pub fn all(store: &Store) -> Result<Vec<Self>> {
        let (mut files, ledger) = read_folder(store, |kind| kind != Some(RunKind::Compaction))?;
        // A run of the second release that lost a race has left a record too.
        files.sort_by_key(|(file, _)| RunKind::of(&file.path).is_none());
        let mut unexplained = ledger.imports;
        let mut records = Vec::new();
        for (file, content) in files {
            let record = Self { file: Some(file), ..serde_json::from_slice(&content).unwrap_or_default() };
            if !record.id().is_empty()
                && record.fingerprints.iter().all(|fingerprint| unexplained.contains(fingerprint))
            {
                for fingerprint in &record.fingerprints {
                    unexplained.remove(fingerprint);
                }
                records.push(record);
            }
        }
        let bare =
            unexplained.into_iter().map(|fingerprint| Self { fingerprints: vec![fingerprint], ..Self::default() });
        records.extend(bare.filter(|record| !record.id().is_empty()));
        records.sort_by_key(|record| record.time);
        Ok(records)
    }
}

impl Loss {
    pub fn all(store: &Store) -> Result<BTreeSet<Self>> {
        let mut losses = BTreeSet::new();
        for (file, content) in read_folder(store, |kind| kind == Some(RunKind::Compaction))?.0 {
            let damaged = |error| {
                crossrec_base::bad_input!(
                    "{} is damaged ({error}); restore it from a backup",
                    store.describe(&file.path)
                )
            };
            losses.extend(serde_json::from_slice::<Vec<Self>>(&content).map_err(damaged)?);
        }
        Ok(losses)
    }

    /// Notes those of the losses that no earlier compaction has noted.
    pub fn save(store: &Store, run: &str, losses: &BTreeSet<Self>) -> Result<()> {
        let new = if losses.is_empty() { BTreeSet::new() } else { losses - &Self::all(store)? };
        if new.is_empty() { Ok(()) } else { save(store, run, &new) }
    }
}
