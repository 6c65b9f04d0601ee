//! Bookkeeping that grows with the number of users, and therefore moves from memory to a scratch folder.
//!
//! It is always derived from the events, so it is thrown away with its owner.

use crate::scratch_failures;
use crate::sorted_files::SortedFiles;
use foldhash::HashMap;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::{Arc, PoisonError, RwLock};

const RECENT_BYTES: usize = 4 << 20;
const BYTES_PER_RECENT_ENTRY: usize = 100;
const ENTRIES_PER_READ: usize = 1024;

/// A key, with `None` for a value that was removed.
type Entries = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

#[derive(Default)]
struct Content {
    /// The latest changes, which outrank what the disk holds.
    recent: Entries,
    recent_bytes: usize,
    disk: Option<SortedFiles>,
}

/// A sorted map of bytes. It touches the disk only once it is large, and it keeps in memory what a full disk refuses.
pub struct Shelf {
    folder: Option<PathBuf>,
    content: RwLock<Content>,
}

impl std::fmt::Debug for Shelf {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.debug_tuple("Shelf").field(&self.folder).finish()
    }
}

impl Shelf {
    /// Without a scratch folder, everything stays in memory.
    pub fn new(scratch: Option<&Path>) -> Arc<Self> {
        let folder = scratch.map(|scratch| scratch.join(uuid::Uuid::new_v4().to_string()));
        Arc::new(Self { folder, content: RwLock::default() })
    }

    fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        let content = self.content.read().unwrap_or_else(PoisonError::into_inner);
        match content.recent.get(key) {
            Some(value) => value.clone(),
            None => Some(scratch_failures::note(content.disk.as_ref()?.keyspace().get(key))??.to_vec()),
        }
    }

    fn set(&self, key: Vec<u8>, value: Option<Vec<u8>>) {
        let mut content = self.content.write().unwrap_or_else(PoisonError::into_inner);
        let bytes = |value: &Option<Vec<u8>>| BYTES_PER_RECENT_ENTRY + value.as_ref().map_or(0, Vec::len);
        content.recent_bytes += bytes(&value) + key.len();
        if let Some(replaced) = content.recent.insert(key, value) {
            content.recent_bytes = content.recent_bytes.saturating_sub(bytes(&replaced));
        }
        if let Some(folder) = self.folder.as_ref().filter(|_| content.recent_bytes > RECENT_BYTES) {
            content.recent_bytes = 0;
            if let Err(error) = content.move_to_disk(folder) {
                tracing::error!("the scratch folder cannot be written; check --temp-dir: {error}");
            }
        }
    }

    /// The next entries from `start` on, and the key after which more may follow.
    fn read_some(&self, start: Bound<Vec<u8>>, end: &[u8]) -> (Entries, Option<Vec<u8>>) {
        let content = self.content.read().unwrap_or_else(PoisonError::into_inner);
        let range = (start, Bound::Excluded(end.to_vec()));
        let on_disk = content.disk.iter().flat_map(|disk| disk.keyspace().range(range.clone()));
        let on_disk = on_disk.map_while(|entry| scratch_failures::note(entry.into_inner()));
        let mut entries: Entries =
            on_disk.take(ENTRIES_PER_READ).map(|(key, value)| (key.to_vec(), Some(value.to_vec()))).collect();
        let recent = content.recent.range(range.clone()).take(ENTRIES_PER_READ);
        entries.extend(recent.map(|(key, value)| (key.clone(), value.clone())));
        // Past this many, either side may have left something out.
        let last = entries.keys().nth(ENTRIES_PER_READ - 1).cloned();
        entries.retain(|key, _| last.as_ref().is_none_or(|last| key <= last));
        (entries, last)
    }

    /// The entries whose keys are text that starts with `prefix`, in order. No lock is held between two of them.
    fn entries(self: Arc<Self>, prefix: Vec<u8>) -> impl Iterator<Item = (Vec<u8>, Vec<u8>)> {
        let end = [&prefix[..], &[u8::MAX]].concat();
        let mut start = Some(Bound::Included(prefix));
        let parts = std::iter::from_fn(move || {
            let (entries, last) = self.read_some(start.take()?, &end);
            start = last.map(Bound::Excluded);
            Some(entries)
        });
        parts.flatten().filter_map(|(key, value)| Some((key, value?)))
    }
}

impl Content {
    fn move_to_disk(&mut self, folder: &Path) -> fjall::Result<()> {
        let disk = self.disk.take().map_or_else(|| SortedFiles::create(folder), Ok)?;
        let disk = self.disk.insert(disk);
        while let Some(entry) = self.recent.first_entry() {
            disk.set(entry.key(), entry.get().as_deref())?;
            entry.remove();
        }
        Ok(())
    }
}

/// A map from text to values. A clone of one in memory is a copy, and a clone of one on a shelf is a view of it.
#[derive(Debug, Clone)]
pub enum Map<V> {
    InMemory(Arc<HashMap<String, V>>),
    /// The tag tells the maps of one shelf apart.
    OnShelf {
        shelf: Arc<Shelf>,
        tag: u8,
        was_written: bool,
    },
}

impl<V> Default for Map<V> {
    fn default() -> Self {
        Self::InMemory(Arc::default())
    }
}

fn tagged(tag: u8, key: &str) -> Vec<u8> {
    [&[tag], key.as_bytes()].concat()
}

impl<V: Clone + Serialize + DeserializeOwned> Map<V> {
    /// Without a shelf, the map is in memory, where it is many times faster.
    pub fn new(shelf: Option<&Arc<Shelf>>, tag: u8) -> Self {
        shelf.map_or_else(Self::default, |shelf| Self::OnShelf { shelf: shelf.clone(), tag, was_written: false })
    }

    /// A cheap test, which may be false for a map on a shelf whose entries were all removed.
    #[inline]
    pub fn is_unused(&self) -> bool {
        match self {
            Self::InMemory(map) => map.is_empty(),
            Self::OnShelf { was_written, .. } => !was_written,
        }
    }

    #[inline]
    pub fn get(&self, key: &str) -> Option<Cow<'_, V>> {
        match self {
            _ if self.is_unused() => None,
            Self::InMemory(map) => map.get(key).map(Cow::Borrowed),
            Self::OnShelf { shelf, tag, .. } => {
                scratch_failures::note(serde_json::from_slice(&shelf.get(&tagged(*tag, key))?)).map(Cow::Owned)
            }
        }
    }

    #[inline]
    pub fn cloned(&self, key: &str) -> Option<V> {
        self.get(key).map(Cow::into_owned)
    }

    pub fn insert(&mut self, key: &str, value: V) {
        match self {
            Self::InMemory(map) => drop(Arc::make_mut(map).insert(key.to_owned(), value)),
            Self::OnShelf { shelf, tag, was_written } => {
                *was_written = true;
                shelf.set(tagged(*tag, key), serde_json::to_vec(&value).ok());
            }
        }
    }

    pub fn remove(&mut self, key: &str) -> Option<V> {
        let value = self.cloned(key)?;
        match self {
            Self::InMemory(map) => drop(Arc::make_mut(map).remove(key)),
            Self::OnShelf { shelf, tag, .. } => shelf.set(tagged(*tag, key), None),
        }
        Some(value)
    }

    /// The entries whose keys start with `prefix`, in the order of the keys.
    pub fn starting_with(&self, prefix: &str) -> Box<dyn Iterator<Item = (Cow<'_, str>, Cow<'_, V>)> + '_> {
        match self {
            Self::InMemory(map) => {
                let mut entries = Vec::from_iter(map.iter().filter(|(key, _)| key.starts_with(prefix)));
                entries.sort_unstable_by_key(|(key, _)| *key);
                Box::new(entries.into_iter().map(|(key, value)| (key.into(), Cow::Borrowed(value))))
            }
            Self::OnShelf { shelf, tag, .. } => {
                Box::new(shelf.clone().entries(tagged(*tag, prefix)).filter_map(|(key, value)| {
                    let key = scratch_failures::note(String::from_utf8(key[1..].to_vec()))?;
                    Some((key.into(), Cow::Owned(scratch_failures::note(serde_json::from_slice(&value))?)))
                }))
            }
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (Cow<'_, str>, Cow<'_, V>)> {
        self.starting_with("")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_map_that_has_moved_to_disk_equals_one_in_memory() {
        let folder = tempfile::tempdir().unwrap();
        let shelf = Shelf::new(Some(folder.path()));
        let mut maps = [Map::new(Some(&shelf), b'a'), Map::default()];
        Map::new(Some(&shelf), b'b').insert("of another map", 0);
        for step in 0..90_000u64 {
            let key = (step.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 48).to_string();
            for map in &mut maps {
                if step % 3 == 0 { _ = map.remove(&key) } else { map.insert(&key, step) }
            }
        }
        assert!(shelf.content.read().unwrap().disk.is_some());
        assert!(maps[0].iter().eq(maps[1].iter()) && maps[0].starting_with("12").eq(maps[1].starting_with("12")));
        assert!((0..3000).all(|key: u32| maps[0].get(&key.to_string()) == maps[1].get(&key.to_string())));
    }

    #[test]
    fn a_read_that_the_disk_fails_does_not_pass_for_a_missing_key() {
        scratch_failures::survive();
        let folder = tempfile::tempdir().unwrap();
        let shelf = Shelf::new(Some(folder.path()));
        let mut deleted = Map::new(Some(&shelf), b'u');
        (0..60_000).for_each(|user| deleted.insert(&format!("user {user}"), user));
        let content = shelf.content.read().unwrap();
        content.disk.as_ref().unwrap().keyspace().rotate_memtable_and_wait().unwrap();
        drop(content);
        let watch = scratch_failures::ScratchWatch::start();
        assert_eq!(deleted.cloned("user 0"), Some(0));
        assert!(watch.check().is_ok());

        let scratch = crate::Store::open(folder.path().to_str().unwrap()).unwrap();
        for table in scratch.list("").unwrap().iter().filter(|file| file.path.contains("/tables/")) {
            std::fs::File::create(scratch.describe(&table.path)).unwrap();
        }
        assert_eq!(deleted.cloned("user 25000"), None);
        assert!(watch.check().unwrap_err().to_string().contains("--temp-dir"));
    }
}
