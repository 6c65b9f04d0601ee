//! Knows which event ids are stored, so that sending one again stores nothing.
//!
//! Most clients never give ids, so the index is built only when the first one arrives.

use crate::disk_log::KeySet;
use anyhow::Result;
use crossrec_schemas::error::is_bad_input;
use crossrec_schemas::events::{Column, ERASE, Event, EventFile, EventRows, Listing, Wanted};
use crossrec_schemas::store::{FileInfo, Store};
use parking_lot::Mutex;
use std::collections::HashSet;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use xxhash_rust::xxh3::xxh3_128;

const KEYS_PER_INSERT: usize = 1 << 20;

/// The id's hash, the arrival, and whether it is a deletion. An id's greatest key tells its state.
type Key = [u8; 25];

fn key(id: &str, arrival: i64, event: &str) -> Key {
    let mut key = [u8::from(event == ERASE); 25];
    key[..16].copy_from_slice(&xxh3_128(id.as_bytes()).to_be_bytes());
    key[16..24].copy_from_slice(&arrival.max(0).to_be_bytes());
    key
}

pub struct IdIndex {
    keys: KeySet,
    is_active: AtomicBool,
    files_read: Mutex<HashSet<FileInfo>>,
}

impl IdIndex {
    pub fn new(scratch: &Path) -> Self {
        Self { keys: KeySet::new(scratch), is_active: AtomicBool::new(false), files_read: Mutex::default() }
    }

    pub fn activate(&self) {
        self.is_active.store(true, Ordering::SeqCst);
    }

    pub fn add(&self, events: &[Event]) {
        for event in events.iter().filter(|_| self.is_active.load(Ordering::SeqCst)) {
            event.id.iter().for_each(|id| self.keys.insert(&key(id, event.arrival, &event.event)));
        }
    }

    pub fn contains(&self, id: &str) -> Result<bool> {
        let mut latest = Vec::new();
        self.keys.each_suffix(&key(id, 0, "")[..16], |suffix| {
            latest = suffix.max(&latest).to_vec();
            Ok(())
        })?;
        Ok(latest.last() == Some(&0))
    }

    /// Reads the ids of the files that are new to it.
    pub fn follow(&self, store: &Store, listing: &Listing) -> Result<()> {
        if !self.is_active.load(Ordering::SeqCst) {
            return Ok(());
        }
        let mut files_read = self.files_read.lock();
        for file in &listing.files {
            if !files_read.contains(file) {
                // A file that is no event file is reported by those who need its events.
                self.read_file(store, file).or_else(|error| if is_bad_input(&error) { Ok(()) } else { Err(error) })?;
                files_read.insert(file.clone());
            }
        }
        files_read.retain(|file| listing.files.binary_search(file).is_ok());
        Ok(())
    }

    fn read_file(&self, store: &Store, info: &FileInfo) -> Result<()> {
        let (file, mut keys) = (EventFile::open(store, info)?, Vec::new());
        let row_groups = if file.has(Column::Id) { file.row_groups(Wanted::All) } else { Vec::new() };
        for batch in file.read(&[Column::Event, Column::Id, Column::Arrival], row_groups) {
            let batch = batch?;
            let rows = EventRows::new(&batch);
            keys.extend(
                (0..batch.num_rows())
                    .filter_map(|row| Some(key(rows.text(Column::Id, row)?, rows.stamp(row).1, rows.name(row)))),
            );
            if keys.len() >= KEYS_PER_INSERT {
                self.keys.insert_all(std::mem::take(&mut keys));
            }
        }
        self.keys.insert_all(keys);
        Ok(())
    }
}
