//! Knows which events are stored, so that sending one again stores nothing.
//!
//! Every reader would pass over the copy, so this only saves room and work. Most clients never give ids, so the index
//! is built only when the first one arrives.

use crate::disk_log::{DESCENDING, KeySet};
use anyhow::Result;
use crossrec_schemas::events::{Column, ERASE, Event, EventRows, Identity, Listing, Reader, Wanted};
use crossrec_schemas::store::{FileInfo, Store};
use parking_lot::{Condvar, Mutex};
use std::collections::HashSet;
use std::path::Path;
use std::sync::OnceLock;
use std::time::{Duration, Instant};
use xxhash_rust::xxh3::xxh3_128;

const KEYS_PER_INSERT: usize = 1 << 20;
const FILES_PER_ROUND: usize = 256;
/// How long the first events with ids wait for the index.
const PATIENCE: Duration = Duration::from_secs(3);

/// An event's content, time and arrival. For the deletion of an id: that id's hash, no time, and the arrival.
type Key = [u8; 32];

fn key(identity: Identity, erased_id: Option<&str>) -> Key {
    let (head, time) = erased_id.map_or((identity.content, identity.time), |id| (xxh3_128(id.as_bytes()), 0));
    let mut key = [0; 32];
    key[..16].copy_from_slice(&head.to_be_bytes());
    key[16..24].copy_from_slice(&(time ^ DESCENDING).to_be_bytes());
    key[24..].copy_from_slice(&(identity.arrival ^ DESCENDING).to_be_bytes());
    key
}

pub struct IdIndex {
    keys: KeySet,
    wanted_since: OnceLock<Instant>,
    is_built: (Mutex<bool>, Condvar),
    files_read: Mutex<HashSet<FileInfo>>,
}

impl IdIndex {
    pub fn new(scratch: &Path) -> Self {
        let keys = KeySet::new(scratch);
        Self { keys, wanted_since: OnceLock::new(), is_built: Default::default(), files_read: Mutex::default() }
    }

    pub fn is_active(&self) -> bool {
        self.wanted_since.get().is_some()
    }

    pub fn activate(&self) {
        self.wanted_since.get_or_init(Instant::now);
    }

    /// Waits for a small store's ids. A large store's are read while events go on.
    pub fn wait_a_little(&self) {
        if let Some(since) = self.wanted_since.get() {
            self.is_built.1.wait_while_until(&mut self.is_built.0.lock(), |is_built| !*is_built, *since + PATIENCE);
        }
    }

    pub fn add(&self, events: &[Event]) {
        for event in events.iter().filter(|_| self.is_active()) {
            let erased_id = event.id.as_deref().filter(|_| event.event == ERASE);
            Identity::of(event).into_iter().for_each(|identity| self.keys.insert(&key(identity, erased_id)));
        }
    }

    /// Whether the event would be a copy of one that is stored and was not deleted by its id.
    pub fn holds(&self, event: &Event, identity: Identity) -> Result<bool> {
        let latest_arrival = |prefix: &[u8]| {
            let first = self.keys.suffixes(prefix, &[], 1)?.pop();
            anyhow::Ok(first.and_then(|suffix| Some(i64::from_be_bytes(*suffix.last_chunk()?) ^ DESCENDING)))
        };
        let stored = latest_arrival(&key(identity, None)[..if identity.time_was_filled_in() { 16 } else { 24 }])?;
        Ok(stored.is_some() && stored > latest_arrival(&key(identity, event.id.as_deref())[..16])?)
    }

    /// Reads the files that are new to it.
    pub fn follow(&self, store: &Store, listing: &Listing) -> Result<()> {
        let mut files_read = self.files_read.lock();
        let new = Vec::from_iter(listing.files.iter().filter(|file| !files_read.contains(file)).cloned());
        for files in new.chunks(FILES_PER_ROUND) {
            self.read_files(store, files)?;
            files_read.extend(files.iter().cloned());
        }
        files_read.retain(|file| listing.files.binary_search(file).is_ok());
        *self.is_built.0.lock() = true;
        self.is_built.1.notify_all();
        Ok(())
    }

    fn read_files(&self, store: &Store, files: &[FileInfo]) -> Result<()> {
        let (mut keys, with_any_id) = (Vec::new(), Wanted::Between(Column::Id, "", "\u{10ffff}"));
        Reader::new(store, files).each_batch(&Column::ALL, with_any_id, |rows: &EventRows, count| {
            let erased_id = |row: usize| rows.text(Column::Id, row).filter(|_| rows.name(row) == ERASE);
            keys.extend((0..count).filter_map(|row| Some(key(Identity::of_row(rows, row)?, erased_id(row)))));
            if keys.len() >= KEYS_PER_INSERT {
                self.keys.insert_all(std::mem::take(&mut keys));
            }
            Ok(())
        })?;
        self.keys.insert_all(keys);
        Ok(())
    }
}
