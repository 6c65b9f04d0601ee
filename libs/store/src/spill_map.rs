//! A sorted map of bytes for state that grows with the number of users or events.
//!
//! It starts in memory, and moves to a scratch folder once it is large. What a full disk refuses stays in memory, so an
//! entry is never lost. Its content is always derived from the events, so it is thrown away with its owner.

use crate::sorted_files::SortedFiles;
use anyhow::{Context, Result};
use crossrec_base::effort;
use parking_lot::RwLock;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

/// Readers wait while this much moves to the disk.
const MEMORY_BYTES: usize = 1 << 20;
const OVERHEAD_OF_ENTRY: usize = 100;
/// From this many keys on, writing a sorted table beats inserting them.
const BULK_KEYS: usize = 50_000;

/// XOR with this makes the bytes of a signed number sort from the greatest down.
pub const DESCENDING: i64 = i64::MAX;

pub struct SpillMap {
    folder: Option<PathBuf>,
    memory: RwLock<InMemory>,
    disk: OnceLock<SortedFiles>,
}

#[derive(Default)]
struct InMemory {
    /// These outrank what the disk holds. `None` stands for a key that was removed.
    entries: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    /// How much was written since the last try to move to the disk.
    bytes: usize,
}

impl std::fmt::Debug for SpillMap {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.debug_tuple("SpillMap").field(&self.folder).finish()
    }
}

impl SpillMap {
    /// Without a scratch folder, everything stays in memory.
    pub fn new(scratch: Option<&Path>) -> Self {
        let folder = scratch.map(|scratch| scratch.join(uuid::Uuid::new_v4().to_string()));
        Self { folder, memory: RwLock::default(), disk: OnceLock::new() }
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        if let Some(value) = self.memory.read().entries.get(key) {
            return Ok(value.clone());
        }
        let Some(disk) = self.disk.get() else { return Ok(None) };
        Ok(disk.keyspace().get(key)?.map(|value| value.to_vec()))
    }

    /// Adds a key that needs no value.
    pub fn add_key(&self, key: &[u8]) {
        self.set(key, Some(&[]));
    }

    /// `None` removes the key.
    pub fn set(&self, key: &[u8], value: Option<&[u8]>) {
        if let Some(disk) = self.disk.get()
            && !self.memory.read().entries.contains_key(key)
            && disk.set(key, value).is_ok()
        {
            return;
        }
        let mut memory = self.memory.write();
        memory.entries.insert(key.to_vec(), value.map(<[u8]>::to_vec));
        memory.bytes += OVERHEAD_OF_ENTRY + key.len() + value.map_or(0, <[u8]>::len);
        if let Some(folder) = &self.folder
            && memory.bytes > MEMORY_BYTES
        {
            memory.bytes = 0;
            if let Err(error) = self.move_to_disk(&mut memory, folder) {
                tracing::error!(
                    "the scratch folder cannot be written, so its content stays in memory; check --temp-dir: {error}"
                );
            }
        }
    }

    fn move_to_disk(&self, memory: &mut InMemory, folder: &Path) -> fjall::Result<&SortedFiles> {
        let disk = match self.disk.get() {
            Some(disk) => disk,
            None => {
                let created = SortedFiles::create(folder)?;
                self.disk.get_or_init(|| created)
            }
        };
        while let Some(entry) = memory.entries.first_entry() {
            disk.set(entry.key(), entry.get().as_deref())?;
            entry.remove();
        }
        Ok(disk)
    }

    /// Adds keys that need no values, which for many keys is far quicker than adding each.
    pub fn add_keys<K: AsRef<[u8]> + Ord>(&self, mut keys: Vec<K>) {
        keys.sort_unstable();
        keys.dedup();
        let write_table = |folder: &PathBuf| {
            let disk = self.move_to_disk(&mut self.memory.write(), folder)?;
            let mut table = disk.keyspace().start_ingestion()?;
            keys.iter().try_for_each(|key| table.write(key.as_ref(), []))?;
            table.finish()
        };
        if keys.len() < BULK_KEYS || self.folder.as_ref().is_none_or(|folder| write_table(folder).is_err()) {
            keys.iter().for_each(|key| self.add_key(key.as_ref()));
        }
    }

    /// The first `most` entries whose keys are `prefix` and a rest that is not before `from`, as that rest and the value.
    pub fn with_prefix(&self, prefix: &[u8], from: &[u8], most: usize) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let start = [prefix, from].concat();
        // No key of ours goes on with so many of the highest byte.
        let end = [prefix, &[u8::MAX; 32]].concat();
        let mut in_memory = self.first_in_memory(start.clone()..end.clone(), most).into_iter().peekable();
        let mut found = Vec::new();
        let keep = |found: &mut Vec<_>, key: &[u8], value: Option<Vec<u8>>| {
            if let Some(value) = value {
                found.push((key[prefix.len()..].to_vec(), value));
            }
        };
        for entry in self.disk.get().iter().flat_map(|disk| disk.keyspace().range(&start[..]..&end[..])) {
            effort::check_step(found.len())?;
            let (key, value) = entry.into_inner().context("cannot read the scratch folder")?;
            let mut is_outranked = false;
            while let Some((newer_key, newer_value)) = in_memory.next_if(|(newer_key, _)| newer_key[..] <= key[..]) {
                is_outranked = newer_key[..] == key[..];
                keep(&mut found, &newer_key, newer_value);
            }
            if !is_outranked {
                keep(&mut found, &key, Some(value.to_vec()));
            }
            if found.len() >= most {
                break;
            }
        }
        for (key, value) in in_memory {
            keep(&mut found, &key, value);
        }
        found.truncate(most);
        Ok(found)
    }

    /// The entries up to the last of `most` that have a value. Removed keys among them are kept, to hide the disk's.
    fn first_in_memory(&self, range: std::ops::Range<Vec<u8>>, most: usize) -> Vec<(Vec<u8>, Option<Vec<u8>>)> {
        let mut entries = Vec::new();
        let mut with_value = 0;
        for (key, value) in self.memory.read().entries.range(range) {
            if with_value == most {
                break;
            }
            with_value += usize::from(value.is_some());
            entries.push((key.clone(), value.clone()));
        }
        entries
    }

    /// Writes what the disk's own buffers hold to its files, so that a test can damage them.
    #[cfg(test)]
    pub(crate) fn flush(&self) {
        self.disk.get().unwrap().keyspace().rotate_memtable_and_wait().unwrap();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(map: &SpillMap, most: usize) -> Vec<u8> {
        map.with_prefix(b"k", &[], most).unwrap().into_iter().map(|(rest, _)| rest[0]).collect()
    }

    #[test]
    fn what_the_disk_has_refused_outranks_what_it_holds() {
        let folder = tempfile::tempdir().unwrap();
        let map = SpillMap::new(Some(folder.path()));
        map.add_keys(vec![b"k1", b"k3", b"k5"]);
        map.move_to_disk(&mut map.memory.write(), map.folder.as_ref().unwrap()).unwrap();
        let refused = [(b"k1".to_vec(), None), (b"k2".to_vec(), Some(vec![])), (b"k5".to_vec(), Some(vec![7]))];
        map.memory.write().entries.extend(refused);
        assert_eq!(keys(&map, 9), b"235");
        assert_eq!(keys(&map, 2), b"23");
        assert_eq!(map.get(b"k1").unwrap(), None);
        assert_eq!(map.get(b"k5").unwrap(), Some(vec![7]));
    }

    #[test]
    fn a_folder_that_cannot_be_written_loses_nothing() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let map = SpillMap::new(Some(file.path()));
        map.add_keys((0..60_000u32).map(u32::to_be_bytes).collect());
        assert!(map.disk.get().is_none());
        assert_eq!(map.with_prefix(&[], &[], usize::MAX).unwrap().len(), 60_000);
    }
}
