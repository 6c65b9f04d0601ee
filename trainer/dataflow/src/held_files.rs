//! Work files that a training on one machine holds in memory while it has room to spare. That saves copying each one
//! twice, and their memory serves the later stages again.

use bytes::Bytes;
use parking_lot::Mutex;
use std::collections::BTreeMap;

struct HeldFiles {
    /// The files by their locations, each with the memory that it takes.
    files: BTreeMap<String, (Bytes, u64)>,
    room: u64,
}

static HELD: Mutex<HeldFiles> = Mutex::new(HeldFiles { files: BTreeMap::new(), room: 0 });

/// Work files may take this much memory for as long as it lives. Only one may live at a time.
pub struct MemoryForFiles(());

impl MemoryForFiles {
    pub fn new(bytes: u64) -> Self {
        HELD.lock().room = bytes;
        Self(())
    }
}

impl Drop for MemoryForFiles {
    fn drop(&mut self) {
        *HELD.lock() = HeldFiles { files: BTreeMap::new(), room: 0 };
    }
}

/// Gives the content back if there is no room for it.
pub(crate) fn hold(location: &str, content: Vec<u8>) -> Option<Vec<u8>> {
    let mut held = HELD.lock();
    let bytes = (content.capacity() + location.len()) as u64;
    held.room += held.files.remove(location).map_or(0, |(_, bytes)| bytes);
    let Some(left) = held.room.checked_sub(bytes) else { return Some(content) };
    held.room = left;
    held.files.insert(location.to_owned(), (content.into(), bytes));
    None
}

pub(crate) fn get(location: &str) -> Option<Bytes> {
    HELD.lock().files.get(location).map(|(content, _)| content.clone())
}

/// The size of all files whose locations start so.
pub(crate) fn size_of_folder(start: &str) -> u64 {
    let held = HELD.lock();
    let inside = held.files.range(start.to_owned()..).take_while(|(location, _)| location.starts_with(start));
    inside.map(|(_, (content, _))| content.len() as u64).sum()
}

pub(crate) fn release(is_meant: impl Fn(&str) -> bool) {
    let mut held = HELD.lock();
    held.room += held.files.extract_if(.., |location, _| is_meant(location)).map(|(_, (_, bytes))| bytes).sum::<u64>();
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::job::{fetch, fetch_range, save};

    #[test]
    fn a_file_that_does_not_fit_goes_to_the_disk_and_a_released_one_makes_room() {
        let folder = tempfile::tempdir().unwrap();
        let _room = MemoryForFiles::new(15_000);
        let store = crossrec_store::Store::open(folder.path().to_str().unwrap()).unwrap();
        let write = |name: &str, byte: u8| save(&store, name, vec![byte; 10_000]).unwrap();
        let held = write("held", 1);
        let on_disk = write("on disk", 2);
        assert_eq!([fetch_range(&held, 5..7).unwrap(), fetch_range(&on_disk, 5..7).unwrap()], [&[1, 1][..], &[2, 2]]);
        release(|location| location == held);
        assert!(fetch(&held).is_err());
        assert_eq!(fetch(&write("later", 3)).unwrap(), vec![3; 10_000]);
        assert_eq!(Vec::from_iter(store.list("").unwrap().into_iter().map(|file| file.path)), ["on disk"]);
    }
}
