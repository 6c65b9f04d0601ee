//! A typed map from text to values, for bookkeeping that grows with the number of users.

use crate::scratch_failures;
use crate::spill_map::SpillMap;
use foldhash::HashMap;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::borrow::Cow;
use std::sync::Arc;

const ENTRIES_PER_READ: usize = 1024;

/// The entries whose keys start with `prefix`, in order. No lock is held between two of them.
fn entries(spill: &SpillMap, prefix: Vec<u8>) -> impl Iterator<Item = (Vec<u8>, Vec<u8>)> {
    let mut from = Some(Vec::new());
    let read_some = move || {
        let some = scratch_failures::note(spill.with_prefix(&prefix, &from.take()?, ENTRIES_PER_READ))?;
        from = some.get(ENTRIES_PER_READ - 1).map(|(last, _)| [&last[..], &[0]].concat());
        Some(some.into_iter().map(|(rest, value)| ([&prefix[..], &rest].concat(), value)).collect::<Vec<_>>())
    };
    std::iter::from_fn(read_some).flatten()
}

/// A map from text to values. A clone of one in memory is a copy, and a clone of one that can spill is a view of it.
#[derive(Debug, Clone)]
pub enum TextMap<V> {
    InMemory(Arc<HashMap<String, V>>),
    /// The tag tells the maps within one [`SpillMap`] apart.
    Spilling {
        spill: Arc<SpillMap>,
        tag: u8,
        was_written: bool,
    },
}

impl<V> Default for TextMap<V> {
    fn default() -> Self {
        Self::InMemory(Arc::default())
    }
}

fn tagged(tag: u8, key: &str) -> Vec<u8> {
    [&[tag], key.as_bytes()].concat()
}

impl<V: Clone + Serialize + DeserializeOwned> TextMap<V> {
    /// Without a [`SpillMap`], the map is in memory, where it is many times faster.
    pub fn new(spill: Option<&Arc<SpillMap>>, tag: u8) -> Self {
        spill.map_or_else(Self::default, |spill| Self::Spilling { spill: spill.clone(), tag, was_written: false })
    }

    /// A cheap test, which may be false for a spilling map whose entries were all removed.
    #[inline]
    pub fn is_unused(&self) -> bool {
        match self {
            Self::InMemory(map) => map.is_empty(),
            Self::Spilling { was_written, .. } => !was_written,
        }
    }

    #[inline]
    pub fn get(&self, key: &str) -> Option<Cow<'_, V>> {
        match self {
            _ if self.is_unused() => None,
            Self::InMemory(map) => map.get(key).map(Cow::Borrowed),
            Self::Spilling { spill, tag, .. } => {
                scratch_failures::note(serde_json::from_slice(&scratch_failures::note(spill.get(&tagged(*tag, key)))??))
                    .map(Cow::Owned)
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
            Self::Spilling { spill, tag, was_written } => {
                *was_written = true;
                spill.set(&tagged(*tag, key), serde_json::to_vec(&value).ok().as_deref());
            }
        }
    }

    pub fn remove(&mut self, key: &str) -> Option<V> {
        let value = self.cloned(key)?;
        match self {
            Self::InMemory(map) => drop(Arc::make_mut(map).remove(key)),
            Self::Spilling { spill, tag, .. } => spill.set(&tagged(*tag, key), None),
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
            Self::Spilling { spill, tag, .. } => {
                Box::new(entries(spill, tagged(*tag, prefix)).filter_map(|(key, value)| {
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
        let spill = Arc::new(SpillMap::new(Some(folder.path())));
        let mut maps = [TextMap::new(Some(&spill), b'a'), TextMap::default()];
        TextMap::new(Some(&spill), b'b').insert("of another map", 0);
        for step in 0..90_000u64 {
            let key = (step.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 48).to_string();
            for map in &mut maps {
                if step % 3 == 0 { _ = map.remove(&key) } else { map.insert(&key, step) }
            }
        }
        assert_eq!(folder.path().read_dir().unwrap().count(), 1);
        assert!(maps[0].iter().eq(maps[1].iter()) && maps[0].starting_with("12").eq(maps[1].starting_with("12")));
        assert!((0..3000).all(|key: u32| maps[0].get(&key.to_string()) == maps[1].get(&key.to_string())));
    }

    #[test]
    fn a_read_that_the_disk_fails_does_not_pass_for_a_missing_key() {
        scratch_failures::survive();
        let folder = tempfile::tempdir().unwrap();
        let spill = Arc::new(SpillMap::new(Some(folder.path())));
        let mut deleted = TextMap::new(Some(&spill), b'u');
        (0..60_000).for_each(|user| deleted.insert(&format!("user {user}"), user));
        spill.flush();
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
