//! Knows which events are stored, so that sending one again stores nothing.
//!
//! Every reader would pass over the copy, so this only saves room and work. Most clients never give ids, so the index
//! is built only when the first one arrives.
//!
//! Imported events are kept apart, since an undo may take them away.

use anyhow::Result;
use crossrec_events::{
    Column, ERASE, Event, EventRows, Identity, Ledger, Listing, Owner, Skipped, Wanted, open_each, resent,
};
use crossrec_store::spill_map::{DESCENDING, SpillMap};
use crossrec_store::{FileInfo, Store};
use parking_lot::{Condvar, Mutex};
use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};
use xxhash_rust::xxh3::xxh3_128;

const KEYS_PER_INSERT: usize = 1 << 20;
const FILES_PER_ROUND: usize = 256;
/// How long the first events with ids wait for the index.
const PATIENCE: Duration = Duration::from_secs(3);

/// An event's content, time and arrival. For the deletion of an id: that id's hash, no time, and the arrival.
type EventKey = [u8; 32];

fn key(identity: Identity, erased_id: Option<&str>) -> EventKey {
    let (head, time) = erased_id.map_or((identity.content, identity.time), |id| (xxh3_128(id.as_bytes()), 0));
    let mut key = [0; 32];
    key[..16].copy_from_slice(&head.to_be_bytes());
    key[16..24].copy_from_slice(&(time ^ DESCENDING).to_be_bytes());
    key[24..].copy_from_slice(&(identity.arrival ^ DESCENDING).to_be_bytes());
    key
}

/// The keys of imported events, which hold for as long as the imports with these fingerprints stand.
#[derive(Clone)]
struct Imported {
    keys: Arc<SpillMap>,
    fingerprints: Arc<BTreeSet<String>>,
}

pub struct IdIndex {
    scratch: PathBuf,
    keys: SpillMap,
    imported: Mutex<Imported>,
    wanted_since: OnceLock<Instant>,
    is_built: (Mutex<bool>, Condvar),
    files_read: Mutex<HashSet<FileInfo>>,
}

impl IdIndex {
    pub fn new(scratch: &Path) -> Self {
        Self {
            scratch: scratch.to_owned(),
            keys: SpillMap::new(Some(scratch)),
            imported: Mutex::new(Imported {
                keys: Arc::new(SpillMap::new(Some(scratch))),
                fingerprints: Arc::default(),
            }),
            wanted_since: OnceLock::new(),
            is_built: Default::default(),
            files_read: Mutex::default(),
        }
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
        if !self.is_active() {
            return;
        }
        for event in events {
            let erased_id = if event.event == ERASE { event.id.as_deref() } else { None };
            if let Some(identity) = Identity::of(event) {
                self.keys.add_key(&key(identity, erased_id));
            }
        }
    }

    /// Whether the event would be a copy of one that a client has sent, and that was not deleted by its id.
    pub fn holds(&self, event: &Event, identity: Identity) -> Result<bool> {
        self.is_among(&self.keys, event, identity)
    }

    /// Replaces each copy of an imported event by a receipt, which makes an undo of that import keep the event.
    pub fn replace_imported(&self, events: &mut [Event], store: &Store) -> Result<()> {
        let imported = self.imported.lock().clone();
        // An undo may have come since the latest listing. In doubt, the copy is stored.
        let imports_stand = std::cell::LazyCell::new(|| {
            Ledger::read(store).is_ok_and(|ledger| ledger.imports.is_superset(&imported.fingerprints))
        });
        for event in events {
            if let Some(identity) = Identity::of(event)
                && self.is_among(&imported.keys, event, identity)?
                && *imports_stand
            {
                *event = resent::receipt(&identity);
            }
        }
        Ok(())
    }

    fn is_among(&self, keys: &SpillMap, event: &Event, identity: Identity) -> Result<bool> {
        let latest_arrival = |keys: &SpillMap, prefix: &[u8]| {
            let first = keys.with_prefix(prefix, &[], 1)?.pop();
            anyhow::Ok(first.and_then(|(suffix, _)| Some(i64::from_be_bytes(*suffix.last_chunk()?) ^ DESCENDING)))
        };
        let stored = latest_arrival(keys, &key(identity, None)[..if identity.time_was_filled_in() { 16 } else { 24 }])?;
        Ok(stored.is_some() && stored > latest_arrival(&self.keys, &key(identity, event.id.as_deref())[..16])?)
    }

    /// Reads the files that are new to it, and after an undo all of them.
    pub fn follow(&self, store: &Store, listing: &Listing) -> Result<()> {
        let mut files_read = self.files_read.lock();
        let mut imported = self.imported.lock().clone();
        if !listing.ledger.imports.is_superset(&imported.fingerprints) {
            imported.keys = Arc::new(SpillMap::new(Some(&self.scratch)));
            files_read.clear();
        }
        imported.fingerprints = Arc::new(listing.ledger.imports.clone());
        *self.imported.lock() = imported.clone();
        let new = Vec::from_iter(listing.files.iter().filter(|file| !files_read.contains(file)).cloned());
        for files in new.chunks(FILES_PER_ROUND) {
            self.read_files(store, files, &imported.keys)?;
            files_read.extend(files.iter().cloned());
        }
        files_read.retain(|file| listing.files.binary_search(file).is_ok());
        *self.is_built.0.lock() = true;
        self.is_built.1.notify_all();
        Ok(())
    }

    fn read_files(&self, store: &Store, files: &[FileInfo], imported: &SpillMap) -> Result<()> {
        let mut sets = [(&self.keys, Vec::new()), (imported, Vec::new())];
        let with_any_id = Wanted::Between(Column::Id, "", "\u{10ffff}");
        for (_, file) in open_each(store, files) {
            Skipped::default().each_row_of(file, with_any_id, |rows: &EventRows, row, owner| {
                let erased_id = if rows.name(row) == ERASE { rows.text(Column::Id, row) } else { None };
                let (set, keys) = &mut sets[usize::from(*owner != Owner::Nobody && erased_id.is_none())];
                keys.extend(Identity::of_row(rows, row).map(|identity| key(identity, erased_id)));
                if keys.len() >= KEYS_PER_INSERT {
                    set.add_keys(std::mem::take(keys));
                }
                Ok(())
            })?;
        }
        for (set, keys) in sets {
            set.add_keys(keys);
        }
        Ok(())
    }
}
