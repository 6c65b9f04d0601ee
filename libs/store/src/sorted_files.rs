//! Sorted keys and values in a temporary folder, which take a fixed amount of memory however many they are.

use fjall::{Database, Keyspace, KeyspaceCreateOptions};
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};

/// A server has several of these, and twice as many during a model swap, so each one gets little memory.
const CACHE_BYTES: u64 = 16 << 20;
const UNWRITTEN_BYTES: usize = 8 << 20;
const BYTES_PER_UNWRITTEN_ENTRY: usize = 100;

/// The folder is removed when this is dropped.
pub struct SortedFiles {
    keyspace: Keyspace,
    _database: Database,
    bytes_taken: AtomicUsize,
}

impl SortedFiles {
    pub fn create(folder: &Path) -> fjall::Result<Self> {
        let builder = Database::builder(folder).temporary(true).manual_journal_persist(true);
        let database = builder.cache_size(CACHE_BYTES).worker_threads(1).open()?;
        // With a limit of its own, fjall asks its worker for a flush at every write past that limit. A burst fills the
        // worker's queue, the worker then waits for room in that same queue, and nothing is ever written again.
        let options = || KeyspaceCreateOptions::default().manual_journal_persist(true).max_memtable_size(u64::MAX);
        Ok(Self { keyspace: database.keyspace("keys", options)?, _database: database, bytes_taken: 0.into() })
    }

    /// Use this to read, and to write a whole sorted table. Single writes go through [`SortedFiles::set`].
    pub fn keyspace(&self) -> &Keyspace {
        &self.keyspace
    }

    /// `None` removes the key.
    pub fn set(&self, key: &[u8], value: Option<&[u8]>) -> fjall::Result<()> {
        value.map_or_else(|| self.keyspace.remove(key), |value| self.keyspace.insert(key, value))?;
        let bytes = BYTES_PER_UNWRITTEN_ENTRY + key.len() + value.map_or(0, <[u8]>::len);
        if self.bytes_taken.fetch_add(bytes, Ordering::Relaxed) % UNWRITTEN_BYTES + bytes >= UNWRITTEN_BYTES {
            self.keyspace.rotate_memtable()?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use fjall::AbstractTree;

    #[test]
    fn a_burst_from_several_threads_leaves_little_in_memory() {
        let folder = tempfile::tempdir().unwrap();
        let files = &SortedFiles::create(&folder.path().join("keys")).unwrap();
        std::thread::scope(|scope| {
            for thread in 0..4u32 {
                let key = move |number: u32| (4 * number + thread).to_be_bytes();
                scope.spawn(move || (0..100_000).for_each(|number| files.set(&key(number), Some(b"")).unwrap()));
            }
        });
        assert!(files.keyspace.tree.active_memtable().len() < UNWRITTEN_BYTES / BYTES_PER_UNWRITTEN_ENTRY);
        assert_eq!(files.keyspace().len().unwrap(), 400_000);
    }
}
