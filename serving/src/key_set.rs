//! A sorted set of keys on disk. It is derived from the events, and is thrown away with its owner.

use anyhow::{Context, Result};
use crossrec_base::effort;
use crossrec_store::sorted_files::SortedFiles;
use parking_lot::RwLock;
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

/// From this many keys on, writing a sorted table beats inserting them.
const BULK_KEYS: usize = 50_000;

/// Makes the bytes of a signed number sort from the greatest down.
pub const DESCENDING: i64 = i64::MAX;

/// A sorted set of keys. What a full disk refuses is kept in memory, so that an accepted event is always seen.
pub struct KeySet {
    folder: PathBuf,
    /// The database is made at the first insert. It is `None` if that failed.
    disk: OnceLock<Option<SortedFiles>>,
    overflow: RwLock<BTreeSet<Vec<u8>>>,
}

impl KeySet {
    pub fn new(scratch: &Path) -> Self {
        Self {
            folder: scratch.join(uuid::Uuid::new_v4().to_string()),
            disk: OnceLock::new(),
            overflow: RwLock::default(),
        }
    }

    fn files(&self) -> Option<&SortedFiles> {
        let warn = |error: &fjall::Error| {
            tracing::error!("live state stays in memory, since {} cannot be written: {error}", self.folder.display())
        };
        self.disk.get_or_init(|| SortedFiles::create(&self.folder).inspect_err(warn).ok()).as_ref()
    }

    pub fn insert(&self, key: &[u8]) {
        if self.files().is_none_or(|files| files.set(key, Some(&[])).is_err()) {
            self.overflow.write().insert(key.to_vec());
        }
    }

    pub fn insert_all<K: AsRef<[u8]> + Ord>(&self, mut keys: Vec<K>) {
        keys.sort_unstable();
        keys.dedup();
        let ingest = |files: &SortedFiles| {
            let mut table = files.keyspace().start_ingestion()?;
            keys.iter().try_for_each(|key| table.write(key.as_ref(), []))?;
            table.finish()
        };
        if keys.len() < BULK_KEYS || self.files().is_none_or(|files| ingest(files).is_err()) {
            keys.iter().for_each(|key| self.insert(key.as_ref()));
        }
    }

    /// What follows `prefix` in the first `most` keys that start with it and whose rest is not before `from`.
    pub fn suffixes(&self, prefix: &[u8], from: &[u8], most: usize) -> Result<Vec<Vec<u8>>> {
        let start = [prefix, from].concat();
        let mut found = Vec::new();
        // No key of ours goes on with so many of the highest byte.
        let end = [prefix, &[u8::MAX; 32]].concat();
        let on_disk =
            self.disk.get().into_iter().flatten().flat_map(|files| files.keyspace().range(&start[..]..&end[..]));
        for entry in on_disk.take(most) {
            effort::check_step(found.len())?;
            found.push(entry.key().context("cannot read the live state")?[prefix.len()..].to_vec());
        }
        let overflow = self.overflow.read();
        if !overflow.is_empty() {
            found.extend(overflow.range(start..end).take(most).map(|key| key[prefix.len()..].to_vec()));
            found.sort_unstable();
            found.dedup();
            found.truncate(most);
        }
        Ok(found)
    }
}
