//! The events that delete or merge, in the one order in which they count.
//!
//! That is the order of their arrival, which nothing that comes later can change. The markers of one import arrive
//! together, and follow their dates among themselves, since the lines of a file may be in any order.

use super::{DELETE, ERASE, Event, EventReader, EventRows, MERGE, Reading, Wanted};
use crate::withdrawals;
use anyhow::Result;
use crossrec_store::spill_map::SpillMap;
use crossrec_store::text_map::TextMap;
use crossrec_store::{FileInfo, Store};
use itertools::Itertools;
use std::borrow::Cow;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use xxhash_rust::xxh3::xxh3_64;

/// This much of its fingerprint starts each id that an import makes up.
pub const IMPORT_ID_LENGTH: usize = 16;
/// What it takes at most to hold a marker's effect in memory and to write it into a model, besides its ids.
const BYTES_PER_MERGE: u64 = 1400;
const BYTES_PER_DELETION: u64 = 500;
const BYTES_PER_WITHDRAWAL: u64 = 50;
const COPIES_OF_AN_ID: u64 = 8;

pub(super) fn is_marker(name: &str, entity_type: &str, reading: &Reading) -> bool {
    name == ERASE || ((name == DELETE || name == MERGE) && !reading.is_item_type(entity_type))
}

fn import_of(event: &Event) -> Option<&str> {
    if event.event == ERASE {
        return None;
    }
    let (import, line) = event.id.as_ref()?.split_once('-')?;
    let is_made_up = import.len() == IMPORT_ID_LENGTH
        && import.bytes().all(|byte| byte.is_ascii_hexdigit())
        && line.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
    is_made_up.then_some(import)
}

/// The text sorts as the number does.
fn sortable(number: i64) -> String {
    format!("{:016x}", (number ^ i64::MIN) as u64)
}

/// It takes markers in any order, and gives them back in theirs.
pub struct Markers {
    /// The keys sort by the order within `sent/` and within each import. `erase/` repeats the `$erase` markers.
    events: TextMap<Event>,
    first_arrival_of_imports: BTreeMap<String, i64>,
    /// The hashes of the events that syncs have withdrawn. Their order does not matter.
    pub(super) withdrawn: Vec<u64>,
    bytes: u64,
}

impl Markers {
    /// With a scratch folder, any number of markers takes little memory.
    pub fn new(scratch: Option<&Path>) -> Self {
        let events = TextMap::new(Some(&Arc::new(SpillMap::new(scratch))), b'm');
        Self { events, first_arrival_of_imports: BTreeMap::new(), withdrawn: Vec::new(), bytes: 0 }
    }

    /// Whatever is unreadable in the files is reported by those who read the rest.
    pub fn read(store: &Store, files: &[FileInfo], reading: &Reading, scratch: Option<&Path>) -> Result<Self> {
        let mut markers = Self::new(scratch);
        let withdrawn = RefCell::new(Vec::new());
        let is_wanted = |rows: &EventRows, row: usize| {
            let hash = withdrawals::withdrawn_by_row(rows, row);
            withdrawn.borrow_mut().extend(hash);
            let deletes_nothing =
                || withdrawals::is_refreshing(rows, row) || withdrawals::barred_by(rows, row).is_some();
            hash.is_none() && is_marker(rows.name(row), rows.entity_type(row), reading) && !deletes_nothing()
        };
        EventReader::new(store, files).each_event(Wanted::Special, is_wanted, |event| {
            markers.add(&event, reading);
            Ok(())
        })?;
        Ok(Self { withdrawn: withdrawn.into_inner(), ..markers })
    }

    pub fn takes(event: &Event, reading: &Reading) -> bool {
        is_marker(&event.event, &event.entity_type, reading)
    }

    /// Returns false for an event that is no marker, which is left out.
    pub fn add(&mut self, event: &Event, reading: &Reading) -> bool {
        if !Self::takes(event, reading) {
            return false;
        }
        if super::resent::is_receipt(event) {
            return true;
        }
        let time = sortable(event.stamp().0);
        let arrival = sortable(event.arrival);
        let content = xxh3_64(&serde_json::to_vec(event).unwrap_or_default());
        // An `$erase` may share its arrival with the event that it deletes, and must then come second.
        let place = match (import_of(event), event.event == ERASE) {
            (Some(import), _) => {
                let first = self.first_arrival_of_imports.entry(import.to_owned()).or_insert(event.arrival);
                *first = event.arrival.min(*first);
                format!("{import}/{time}{arrival}")
            }
            (None, is_erase) => format!("sent/{arrival}{}{time}", u8::from(is_erase)),
        };
        self.events.insert(&format!("{place}{content:016x}"), event.clone());
        if event.event == ERASE {
            self.events.insert(&format!("erase/{content:016x}"), event.clone());
        }
        let ids = [Some(&event.entity_id), event.target_id.as_ref(), event.id.as_ref()];
        self.bytes += if event.event == MERGE { BYTES_PER_MERGE } else { BYTES_PER_DELETION };

        self.bytes += COPIES_OF_AN_ID * ids.into_iter().flatten().map(|id| id.len() as u64).sum::<u64>();
        true
    }

    /// The most memory that their [`Erasures`](super::Erasures) can take.
    pub fn bytes_of_effect(&self) -> u64 {
        self.bytes + BYTES_PER_WITHDRAWAL * self.withdrawn.len() as u64
    }

    fn under(&self, folder: &str) -> impl Iterator<Item = Event> + use<'_> {
        self.events.starting_with(&format!("{folder}/")).map(|(_, event)| Cow::into_owned(event))
    }

    pub(super) fn erasing(&self) -> impl Iterator<Item = Event> {
        self.under("erase")
    }

    /// Each marker comes with the arrival that gives it its place.
    pub fn in_order(&self) -> impl Iterator<Item = (i64, Event)> {
        let imports = self.first_arrival_of_imports.iter().sorted_by_key(|(_, first)| **first);
        let imported = imports.flat_map(|(import, &first)| self.under(import).map(move |event| (first, event)));
        imported.merge_by(self.under("sent").map(|event| (event.arrival, event)), |a, b| a.0 <= b.0)
    }
}
