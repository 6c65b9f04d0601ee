//! Which files of the event store count.
//!
//! Every Parquet file counts unless `_ledger.json` hides it. An import or a compaction hides its new files, writes
//! them, and then reveals them and hides what they replace in one conditional put. Readers so see all or nothing.

use super::FORMAT_VERSION;
use anyhow::{Result, ensure};
use crossrec_base::time::{self, DAY, Millis};
use crossrec_base::{bad_input, require};
use crossrec_store::{FileInfo, Store, if_found};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

const LEDGER: &str = "_ledger.json";
/// Where segments go in the event store.
pub const LIVE_FOLDER: &str = "live/";
/// On disk, every import holds a shared lock on this file while it is pending.
const IMPORTING: &str = ".importing";
const RUN_ID_LENGTH: usize = uuid::fmt::Simple::LENGTH;

/// A newer compaction replaced this one, so this one committed nothing.
#[derive(Debug, thiserror::Error)]
#[error("a compaction that began meanwhile has taken over; nothing was changed")]
pub struct Superseded;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Ledger {
    pub format_version: u32,
    /// Rises with every change.
    pub revision: u64,
    /// Runs that are writing, with their start. A file is hidden while its name starts with one.
    pub pending: BTreeMap<String, Millis>,
    /// Runs that will never finish. Their files stay hidden until they are removed.
    pub abandoned: BTreeMap<String, Millis>,
    /// Files whose events now live elsewhere, until they are removed.
    pub replaced: BTreeSet<FileInfo>,
    /// Compacted files, each with the oldest model version that had read all their events. See [`key_for_readers`].
    read_by_model: BTreeMap<String, String>,
    /// Fingerprints of imported files with their flags.
    pub imports: BTreeSet<String>,
}

impl Ledger {
    fn parse(store: &Store, content: Option<&[u8]>) -> Result<Self> {
        let Some(content) = content else { return Ok(Self::default()) };
        let name = store.describe(LEDGER);
        let damaged = |error| bad_input!("{name} is damaged ({error}); restore it from a backup");
        let document: serde_json::Value = serde_json::from_slice(content).map_err(damaged)?;
        let version = document["formatVersion"].as_u64().unwrap_or(0);
        require!(
            version <= u64::from(FORMAT_VERSION),
            "{name} has event format version {version}, and this program knows up to {FORMAT_VERSION}; upgrade Crossrec"
        );
        serde_json::from_value(document).map_err(damaged)
    }

    pub fn read(store: &Store) -> Result<Self> {
        let is_file = store.local_folder().is_some_and(|folder| folder.is_file());
        require!(!is_file, "{} is a file; name the folder that holds it", store.location());
        Self::parse(store, if_found(store.get(LEDGER))?.as_deref())
    }

    /// Changes the ledger atomically. `change` may be called more than once.
    pub fn update(store: &Store, mut change: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        store.update(LEDGER, |content| {
            let mut ledger = Self::parse(store, content)?;
            change(&mut ledger)?;
            ledger.format_version = FORMAT_VERSION;
            ledger.revision += 1;
            Ok(Some(serde_json::to_vec_pretty(&ledger)?))
        })
    }

    /// Hides a new run, writes its files through `write`, and reveals them together with the change that `write`
    /// returns. The files' names must start with the text that `write` is given. After a failure they are removed.
    pub fn transact<C: FnMut(&mut Self) -> Result<()>>(
        store: &Store,
        kind: RunKind,
        write: impl FnOnce(&str) -> Result<C>,
    ) -> Result<()> {
        let run = format!("{}{}", kind.prefix(), uuid::Uuid::now_v7().simple());
        let importing = if kind == RunKind::Import { store.lock_file(IMPORTING)? } else { None };
        importing.iter().try_for_each(std::fs::File::lock_shared)?;
        Self::update(store, |ledger| {
            if kind == RunKind::Compaction {
                ledger.abandon_dead_runs(store, &run)?;
            }
            ledger.pending.insert(run.clone(), time::now());
            Ok(())
        })?;
        let result = write(&run).and_then(|mut change| {
            Self::update(store, |ledger| {
                ensure!(!ledger.abandoned.contains_key(&run), Superseded);
                // If the run is in neither list, an earlier put went through and only its answer was lost.
                ledger.pending.remove(&run).map_or(Ok(()), |_| change(ledger))
            })
        });
        if result.is_err() {
            // Whatever stays is hidden, and the next compaction removes it.
            let _ = Self::withdraw(store, &run);
        } else if kind == RunKind::Import {
            // If this fails, servers still find the files at their next listing.
            let _ = super::news::announce(store);
        }
        result
    }

    /// Two compactions must not both replace one file, so any other than `own` counts as dead.
    fn abandon_dead_runs(&mut self, store: &Store, own: &str) -> Result<()> {
        let nobody_imports = store.lock_file(IMPORTING)?.is_some_and(|lock| lock.try_lock().is_ok());
        let is_dead = |run: &String, started: &mut Millis| {
            run != own
                && (RunKind::of(run) == Some(RunKind::Compaction) || nobody_imports || *started < time::now() - DAY)
        };
        self.abandoned.extend(self.pending.extract_if(.., is_dead));
        Ok(())
    }

    /// Gives up the runs that were killed, and removes their files. Only the one running compaction may call this.
    pub fn clear_up(store: &Store, is_over: impl Fn(&str, Millis) -> bool) -> Result<()> {
        if !Self::read(store)?.pending.is_empty() {
            Self::update(store, |ledger| ledger.abandon_dead_runs(store, ""))?;
        }
        Self::sweep(store, is_over)
    }

    fn withdraw(store: &Store, run: &str) -> Result<()> {
        Self::update(store, |ledger| {
            ledger.abandoned.extend(ledger.pending.remove_entry(run));
            Ok(())
        })?;
        Self::sweep(store, |swept, _| swept == run)
    }

    /// Removes replaced and abandoned files. A run that may still be writing must stay hidden, so `is_over` says,
    /// from its name and start, whether an abandoned one can be forgotten.
    pub fn sweep(store: &Store, is_over: impl Fn(&str, Millis) -> bool) -> Result<()> {
        // A draft is listed before the ledger is read, so its run is in the ledger unless that has ended.
        store.remove_drafts("", |draft| {
            let has_ended = || Self::read(store).is_ok_and(|ledger| !is_of(&ledger.pending, draft));
            RunKind::ALL.iter().any(|kind| file_name(&draft.path).starts_with(kind.prefix())) && has_ended()
        })?;
        let known = Self::read(store)?;
        if known.replaced.is_empty() && known.abandoned.is_empty() {
            return Ok(());
        }
        let files = store.list("")?;
        let is_waste = |file: &&FileInfo| known.has_replaced(file) || is_of(&known.abandoned, file);
        store.delete(files.iter().filter(is_waste).map(|file| file.path.as_str()))?;
        Self::update(store, |ledger| {
            ledger.replaced.retain(|file| !known.replaced.contains(file));
            ledger.abandoned.retain(|run, started| !(known.abandoned.contains_key(run) && is_over(run, *started)));
            Ok(())
        })
    }

    pub fn hides(&self, file: &FileInfo) -> bool {
        self.has_replaced(file) || is_of(&self.pending, file) || is_of(&self.abandoned, file)
    }

    /// The file's time does not count, since a copy or a restore of the store changes it.
    fn has_replaced(&self, file: &FileInfo) -> bool {
        let at = |modified: i64| FileInfo { modified, ..file.clone() };
        !self.replaced.is_empty() && self.replaced.range(at(i64::MIN)..=at(i64::MAX)).next().is_some()
    }

    /// Hides a file whose events now live elsewhere.
    pub fn retire(&mut self, file: &FileInfo) {
        self.forget_reader(file);
        self.replaced.insert(file.clone());
    }

    /// The oldest model that had read all events of a file that a compaction has written.
    pub fn first_reader_of(&self, file: &FileInfo) -> Option<&str> {
        self.read_by_model.get(&key_for_readers(file)).map(String::as_str)
    }

    pub fn note_reader(&mut self, file: &FileInfo, model: &str) {
        self.read_by_model.insert(key_for_readers(file), model.to_owned());
    }

    pub fn forget_reader(&mut self, file: &FileInfo) {
        self.read_by_model.remove(&key_for_readers(file));
    }
}

/// Another tool may write to its path again, so the key of its file also holds the size.
fn key_for_readers(file: &FileInfo) -> String {
    if has_our_name(&file.path) { file.path.clone() } else { format!("{}#{}", file.path, file.size) }
}

/// Whether an import, a compaction or a server has named the file. Such a name never gets other content.
pub fn has_our_name(path: &str) -> bool {
    let segment = path.strip_prefix(LIVE_FOLDER).and_then(|name| name.strip_suffix(".parquet"));
    RunKind::of(path).is_some() || segment.is_some_and(|name| uuid::Uuid::try_parse(name).is_ok())
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RunKind {
    Import,
    Compaction,
}

impl RunKind {
    const ALL: [Self; 2] = [Self::Import, Self::Compaction];

    /// The kind of run that gave a file its name.
    pub fn of(path: &str) -> Option<Self> {
        let starts_with_run_id =
            |rest: &str| rest.get(..RUN_ID_LENGTH).is_some_and(|id| uuid::Uuid::try_parse(id).is_ok());
        let has_named = |kind: &Self| file_name(path).strip_prefix(kind.prefix()).is_some_and(starts_with_run_id);
        Self::ALL.into_iter().find(has_named)
    }

    fn prefix(self) -> &'static str {
        match self {
            Self::Import => "imported-",
            Self::Compaction => "compacted-",
        }
    }
}

fn is_of(runs: &BTreeMap<String, Millis>, file: &FileInfo) -> bool {
    runs.keys().any(|run| file_name(&file.path).starts_with(run))
}

pub(super) fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}
