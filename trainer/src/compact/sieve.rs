//! Decides which events a compaction keeps.

use anyhow::Result;
use arrow::array::{BooleanArray, BooleanBufferBuilder};
use crossrec_schemas::config::Reading;
use crossrec_schemas::events::{
    self, Column, ERASE, Erasures, EventFile, EventRows, SET, SeenIds, Stamp, UNSET, Wanted,
};
use crossrec_schemas::properties::ItemState;
use crossrec_schemas::store::{FileInfo, Store};
use crossrec_schemas::time::Millis;
use foldhash::HashMap;
use std::collections::BTreeMap;
use std::hash::Hash;
use xxhash_rust::xxh3::Xxh3;

/// The markers of deleted users and events always stay: an older model, or an event that arrives late, needs them.
pub struct Sieve<'a> {
    reading: &'a Reading,
    erasures: Erasures,
    window_start: Option<Millis>,
    ids: SeenIds,
    /// With `removeDuplicates`: the newest of each set of usage events that differ only in time and id.
    newest: HashMap<u128, Stamp>,
    /// With `compressProperties`.
    states: HashMap<String, ItemState>,
    pub removed: BTreeMap<&'static str, u64>,
}

fn likeness(rows: &EventRows, row: usize) -> u128 {
    let mut hasher = Xxh3::new();
    [Column::Event, Column::EntityId, Column::TargetId, Column::Properties]
        .map(|column| rows.text(column, row))
        .hash(&mut hasher);
    rows.entity_type(row).hash(&mut hasher);
    hasher.digest128()
}

fn each_row(file: &EventFile, mut visit: impl FnMut(&EventRows, usize)) -> Result<()> {
    for batch in file.read(&Column::ALL, file.row_groups(Wanted::All)) {
        let batch = batch?;
        let rows = EventRows::new(&batch);
        (0..batch.num_rows()).for_each(|row| visit(&rows, row));
    }
    Ok(())
}

impl<'a> Sieve<'a> {
    pub fn new(store: &Store, files: &[FileInfo], reading: &'a Reading, now: Millis) -> Result<Self> {
        let erasures = Erasures::read(store, files, reading)?;
        let (mut newest, mut states) = (HashMap::<u128, Stamp>::default(), HashMap::<String, ItemState>::default());
        let mut ids = SeenIds::default();
        for info in files.iter().filter(|_| reading.remove_duplicates) {
            each_row(&EventFile::open(store, info)?, |rows, row| {
                if !rows.name(row).starts_with('$')
                    && !erasures.row_is_deleted(rows, row)
                    && ids.is_first(rows.text(Column::Id, row))
                {
                    let known = newest.entry(likeness(rows, row)).or_insert(rows.stamp(row));
                    *known = rows.stamp(row).max(*known);
                }
            })?;
        }
        if reading.compress_properties {
            let stands =
                |rows: &EventRows, row: usize| rows.name(row).starts_with('$') && !erasures.row_is_deleted(rows, row);
            events::scan(store, files, Wanted::Special, stands, |event| {
                if reading.changes_item(&event) {
                    states.entry(event.entity_id.clone()).or_default().apply(&event);
                }
                Ok(())
            })?;
        }
        let window_start = reading.window.map(|duration| now - duration);
        Ok(Self { reading, erasures, window_start, ids: SeenIds::default(), newest, states, removed: BTreeMap::new() })
    }

    /// For each row of the file, whether it stays. Every file must pass through here once, in the listing's order.
    pub fn judge(&mut self, file: &EventFile) -> Result<BooleanArray> {
        let mut keep = BooleanBufferBuilder::new(0);
        each_row(file, |rows, row| {
            let reason = self.reason_to_remove(rows, row);
            reason.inspect(|reason| *self.removed.entry(reason).or_default() += 1);
            keep.append(reason.is_none());
        })?;
        Ok(keep.finish().into())
    }

    fn reason_to_remove(&mut self, rows: &EventRows, row: usize) -> Option<&'static str> {
        let (name, stamp) = (rows.name(row), rows.stamp(row));
        let is_usage = !name.starts_with('$');
        let is_overwritten = || {
            let state = rows.text(Column::EntityId, row).and_then(|item| self.states.get(item));
            self.reading.is_item_type(rows.entity_type(row)) && state.is_some_and(|state| !state.depends_on(stamp))
        };
        if name == ERASE {
            None
        } else if self.erasures.row_is_deleted(rows, row) {
            Some("deleted")
        } else if [SET, UNSET].contains(&name) && is_overwritten() {
            Some("overwritten properties")
        } else if !self.ids.is_first(rows.text(Column::Id, row)) && is_usage {
            Some("stored twice")
        } else if self.erasures.row_is_of_deleted_user(rows, row, self.reading) {
            Some("of deleted users")
        } else if is_usage && rows.time(row).zip(self.window_start).is_some_and(|(time, start)| time < start) {
            Some("older than eventWindow")
        } else if is_usage
            && self.reading.remove_duplicates
            && self.newest.get(&likeness(rows, row)).is_some_and(|&newest| stamp < newest)
        {
            Some("repeats")
        } else {
            None
        }
    }
}
