//! Tells the rows of an import by an earlier release, which did not note their owner, from their ids.

use anyhow::Result;
use crossrec_events::{IMPORT_ID_LENGTH, Owner};
use crossrec_ingest::store::records::Record;

use crossrec_store::{Store, if_found};
use foldhash::HashMap;
use std::collections::BTreeSet;

/// The rows that one import says it has brought.
struct ClaimedRows<'a> {
    record: &'a Record,
    /// The sorted hashes of the rows that brought their own ids.
    hashes: Vec<u64>,
    rows_found: u64,
}

impl<'a> ClaimedRows<'a> {
    fn read(store: &Store, record: &'a Record) -> Result<Self> {
        let content = if_found(store.get(&record.path_of_hashes()))?.unwrap_or_default();
        let mut hashes: Vec<u64> = content.chunks_exact(8).map(bytemuck::pod_read_unaligned).collect();
        hashes.sort_unstable();
        Ok(Self { record, hashes, rows_found: 0 })
    }

    fn takes(&mut self, id: &str, hash: u64) -> bool {
        let prefix = id.split_once('-').map(|(prefix, _)| prefix).filter(|prefix| prefix.len() == IMPORT_ID_LENGTH);
        let takes = prefix.is_some_and(|prefix| self.record.fingerprints.iter().any(|whole| whole.starts_with(prefix)))
            || self.hashes.binary_search(&hash).is_ok();
        self.rows_found += u64::from(takes);
        takes
    }
}

pub struct OldImport<'a> {
    own: ClaimedRows<'a>,
    others: Vec<ClaimedRows<'a>>,
    /// The rows of these owners belong to newer imports.
    known_owners: BTreeSet<Owner>,
    /// Overlapping exports hold the very same rows. This counts those that were left to the other imports.
    left_to_others: HashMap<u64, usize>,
}

impl<'a> OldImport<'a> {
    pub fn new(store: &Store, record: &'a Record, all: &'a [Record]) -> Result<Self> {
        let others = all.iter().filter(|other| other.owner().is_none() && other.id() != record.id());
        Ok(Self {
            own: ClaimedRows::read(store, record)?,
            others: others.map(|other| ClaimedRows::read(store, other)).collect::<Result<_>>()?,
            known_owners: all.iter().filter_map(Record::owner).chain([Owner::Nobody]).collect(),
            left_to_others: HashMap::default(),
        })
    }

    pub fn owns(&mut self, id: &str, arrival: i64, owner: &Owner) -> bool {
        if self.known_owners.contains(owner) {
            return false;
        }
        let hash = own_id_hash(id, arrival);
        let rivals = self.others.iter_mut().filter_map(|other| other.takes(id, hash).then_some(())).count();
        self.own.takes(id, hash)
            && (rivals == 0 || {
                let left = self.left_to_others.entry(hash).or_default();
                *left += 1;
                *left > rivals
            })
    }

    /// After all rows were seen: whether not one of the import's rows was found.
    pub fn is_lost(&self) -> bool {
        self.own.rows_found == 0
    }

    /// After all rows were seen: a later import that lacks rows, which may have been copies of this one's.
    pub fn later_import_that_lacks_rows(&self) -> Option<&Record> {
        let lacks_rows = |other: &&ClaimedRows| {
            !other.hashes.is_empty()
                && other.record.time > self.own.record.time
                && Some(other.rows_found) < other.record.events
        };
        if self.own.hashes.is_empty() {
            return None;
        }
        self.others.iter().find(lacks_rows).map(|other| other.record)
    }
}

/// The hash by which the first layout of `_imports` names a row that brought its own id.
fn own_id_hash(id: &str, arrival: i64) -> u64 {
    xxhash_rust::xxh3::xxh3_64_with_seed(id.as_bytes(), arrival as u64)
}
