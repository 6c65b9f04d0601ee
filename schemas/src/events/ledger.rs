//! Which files of the event store count.
//!
//! Every Parquet file counts unless `_ledger.json` hides it. An import or a compaction hides its new files, writes
//! them, and then reveals them and hides what they replace in one conditional put. Readers so see all or nothing.

use super::FORMAT_VERSION;
use crate::store::{FileInfo, Store, if_found};
use crate::time::{self, DAY, Millis};
use crate::{bad_input, require};
use anyhow::{Result, bail, ensure};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

const LEDGER: &str = "_ledger.json";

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
    /// Compacted files, each with a model version that had read all their events.
    pub read_by_model: BTreeMap<String, String>,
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
    fn update(store: &Store, mut change: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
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
        Self::update(store, |ledger| {
            if kind == RunKind::Compaction {
                // Two compactions must not both replace one file, so the newer one ousts the older.
                let is_dead =
                    |run: &String, started: &mut Millis| run.starts_with(kind.prefix()) || *started < time::now() - DAY;
                let dead: Vec<_> = ledger.pending.extract_if(.., is_dead).collect();
                ledger.abandoned.extend(dead);
            }
            ledger.pending.insert(run.clone(), time::now());
            Ok(())
        })?;
        let result = write(&run).and_then(|mut change| {
            Self::update(store, |ledger| {
                ensure!(
                    !ledger.abandoned.contains_key(&run),
                    "a compaction that began meanwhile has taken over; nothing was changed"
                );
                // In neither list: the put went through, and only its answer was lost.
                ledger.pending.remove(&run).map_or(Ok(()), |_| change(ledger))
            })
        });
        if result.is_err() {
            // Whatever stays is hidden, and the next compaction removes it.
            let _ = Self::withdraw(store, &run);
        }
        result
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
        let known = Self::read(store)?;
        let files = store.list("")?;
        let is_waste = |file: &&FileInfo| known.replaced.contains(file) || is_of(&known.abandoned, file);
        store.delete(files.iter().filter(is_waste).map(|file| file.path.as_str()))?;
        Self::update(store, |ledger| {
            ledger.replaced.retain(|file| !known.replaced.contains(file));
            ledger.abandoned.retain(|run, started| !(known.abandoned.contains_key(run) && is_over(run, *started)));
            Ok(())
        })
    }

    fn hides(&self, file: &FileInfo) -> bool {
        self.replaced.contains(file) || is_of(&self.pending, file) || is_of(&self.abandoned, file)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RunKind {
    Import,
    Compaction,
}

impl RunKind {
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

fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

/// The event files at one moment.
pub struct Listing {
    pub files: Vec<FileInfo>,
    /// Files that are not Parquet by their name, which someone may have expected us to read.
    pub strays: Vec<String>,
    pub ledger: Ledger,
}

impl Listing {
    pub fn read(store: &Store) -> Result<Self> {
        let mut ledger = Ledger::read(store)?;
        for _ in 0..50 {
            let found = store.list("");
            // A listing takes time, so it holds only if the ledger stood still meanwhile.
            let before = std::mem::replace(&mut ledger, Ledger::read(store)?);
            if before.revision == ledger.revision {
                return Ok(Self::sort_out(found?, ledger));
            }
        }
        bail!("{} kept changing while it was listed; try again when fewer imports are running", store.location())
    }

    fn sort_out(found: Vec<FileInfo>, ledger: Ledger) -> Self {
        let is_bookkeeping = |path: &str| {
            path.ends_with(".crc") || path.split('/').any(|part| part.starts_with(['_', '.']) && !part.contains('='))
        };
        let is_parquet = |file: &FileInfo| {
            let extension = file_name(&file.path).rsplit_once('.').map(|(_, extension)| extension.to_lowercase());
            extension.is_none_or(|extension| ["parquet", "parq", "pq"].contains(&extension.as_str()))
        };
        let visible =
            found.into_iter().filter(|file| file.size > 0 && !is_bookkeeping(&file.path) && !ledger.hides(file));
        let (files, strays): (Vec<_>, Vec<_>) = visible.partition(is_parquet);
        Self { files, strays: strays.into_iter().map(|file| file.path).collect(), ledger }
    }
}
