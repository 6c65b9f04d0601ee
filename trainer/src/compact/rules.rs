//! Which rows a compaction keeps.

use anyhow::Result;
use arrow::array::BooleanBufferBuilder;
use arrow::buffer::BooleanBuffer;
use crossrec_base::time::Millis;
use crossrec_events::properties::ItemState;
use crossrec_events::withdrawals;
use crossrec_events::{
    Column, Copies, ERASE, Erasures, EventFile, EventRows, Identity, Reading, SET, Stamp, UNSET, Wanted,
};
use crossrec_ingest::store::row_hashes::{SyncedId, bars_of_stored, must_stay_out};
use foldhash::HashMap;
use itertools::Itertools;
use std::collections::{BTreeMap, BTreeSet};
use std::hash::Hash;
use xxhash_rust::xxh3::Xxh3;

/// What it takes to compare a row with the others, while a table grows.
const BYTES_PER_ROW: u64 = 500;
const MOST_ROWS_COMPARED: u64 = 4 << 20;
/// Parsed properties take about this many times their size in a file, before compression.
const BYTES_PER_PROPERTY_BYTE: u64 = 10;
/// Why a row goes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Removal {
    Deleted,
    Withdrawn,
    SpentMarker,
    OfDeletedUser,
    TooOld,
    Overwritten,
    Repeat,
    StoredTwice,
}

impl std::fmt::Display for Removal {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str(match self {
            Self::Deleted => "deleted",
            Self::Withdrawn => "withdrawn",
            Self::SpentMarker => "markers that have done their work",
            Self::OfDeletedUser => "of deleted users",
            Self::TooOld => "older than eventWindow",
            Self::Overwritten => "overwritten properties",
            Self::Repeat => "repeats",
            Self::StoredTwice => "stored twice",
        })
    }
}

/// Counts of rows, by the reason.
#[derive(Default)]
pub struct Removed(pub BTreeMap<Removal, u64>);

impl Removed {
    pub fn of_deleted_users(&self) -> u64 {
        self.0.get(&Removal::OfDeletedUser).copied().unwrap_or(0)
    }

    pub fn add(&mut self, other: &Self) {
        for (reason, rows) in &other.0 {
            *self.0.entry(*reason).or_default() += rows;
        }
    }
}

/// The markers of deleted users and events stay: an older model, or an event that arrives late, needs them.
pub struct KeepRules<'a> {
    pub reading: &'a Reading,
    pub erasures: Erasures,
    pub window_start: Option<Millis>,
    /// Every file can be read, so no withdrawn row outlasts this compaction, and the syncs' markers may go too.
    pub reads_all_files: bool,
    /// Every model that is kept has read the events that arrived before this.
    pub trained_until: Millis,
    /// The memory for comparing the rows of one rewrite with each other.
    pub memory: u64,
}

#[derive(Default)]
pub struct KeptRows {
    /// Whether each row of each file stays.
    pub keep: Vec<BooleanBuffer>,
    pub removed: Removed,
    /// The time of the oldest usage event that stays, and may age out later.
    pub oldest: Option<Millis>,
    /// A merge or a deletion goes, so what it has decided must be written down.
    pub removes_markers: bool,
    /// The hashes that keep a sync from bringing the erased rows again.
    pub bars: Vec<u64>,
    /// The types and ids whose markers go, and which a server with an older model must still read again.
    pub to_refresh: BTreeSet<(String, String)>,
}

/// What is known of the rows that make others needless. Every reader passes over a needless row, so it may also stay.
#[derive(Default)]
struct NeedlessRows {
    copies: Copies,
    /// `removeDuplicates` keeps the newest of each set of usage events that differ only in time and id.
    newest: HashMap<u128, Stamp>,
    /// `compressProperties` keeps the events that these states depend on.
    states: HashMap<String, ItemState>,
}

pub fn likeness(rows: &EventRows, row: usize) -> u128 {
    let mut hasher = Xxh3::new();
    [Column::Event, Column::EntityId, Column::TargetId, Column::Properties]
        .map(|column| rows.text(column, row))
        .hash(&mut hasher);
    rows.entity_type(row).hash(&mut hasher);
    hasher.digest128()
}

/// A source may withdraw its row on any night, so that neither stands in for another row nor gives way to one.
fn is_synced(rows: &EventRows, row: usize) -> bool {
    SyncedId::of(rows.text(Column::Id, row)).is_some()
}

pub fn each_row(file: &EventFile, wanted: Wanted, mut visit: impl FnMut(&EventRows, usize)) -> Result<()> {
    file.each_row(wanted, |rows, row, _| {
        visit(rows, row);
        Ok(())
    })
}

impl<'a> KeepRules<'a> {
    pub fn new(reading: &'a Reading, erasures: Erasures, now: Millis, memory: u64) -> Self {
        let window_start = reading.window.map(|duration| now - duration);
        Self {
            reading,
            erasures,
            window_start,
            reads_all_files: false,
            trained_until: Millis::MIN,
            memory: memory.min(MOST_ROWS_COMPARED * BYTES_PER_ROW),
        }
    }

    /// The memory that comparing the file's rows takes.
    pub fn bytes_for(&self, file: &EventFile) -> u64 {
        let chunks = file.parquet().footer().row_groups().iter().flat_map(|group| group.columns());
        let properties = chunks.filter(|chunk| chunk.column_path().parts()[0] == Column::Properties.name());
        let properties: u64 = properties.map(|chunk| chunk.uncompressed_size().max(0) as u64).sum();
        let parsed = if self.reading.compress_properties { BYTES_PER_PROPERTY_BYTE } else { 0 };
        file.rows() * BYTES_PER_ROW + properties * parsed
    }

    /// Why the row goes, whatever the others are.
    pub fn reason_of_its_own(&self, rows: &EventRows, row: usize) -> Option<Removal> {
        let name = rows.name(row);
        let stamp = rows.stamp(row);
        if name == ERASE {
            // It names its entity, and the user's `$delete` now does its job.
            let of_user = |id: &str| self.erasures.deletion_of(self.reading.plain_type(rows.entity_type(row)), id);
            let deletion = rows.text(Column::EntityId, row).and_then(of_user);
            let is_of_deleted_user = deletion.is_some_and(|deletion| deletion.removes(stamp));
            if is_of_deleted_user {
                Some(Removal::OfDeletedUser)
            } else {
                self.is_spent(rows, row).then_some(Removal::SpentMarker)
            }
        } else if self.erasures.row_is_withdrawn(rows, row) {
            Some(Removal::Withdrawn)
        } else if self.erasures.row_is_deleted(rows, row) {
            Some(Removal::Deleted)
        } else if self.erasures.row_is_of_deleted_user(rows, row, self.reading) {
            Some(Removal::OfDeletedUser)
        } else {
            self.has_aged(rows, row).then_some(Removal::TooOld)
        }
    }

    fn is_spent(&self, rows: &EventRows, row: usize) -> bool {
        if withdrawals::is_refreshing(rows, row) {
            return rows.stamp(row).1 / 1_000_000 < self.trained_until;
        }
        self.reads_all_files && withdrawals::is_withdrawing(rows, row)
    }

    pub fn has_aged(&self, rows: &EventRows, row: usize) -> bool {
        !rows.name(row).starts_with('$') && rows.time(row).is_some() && Some(rows.stamp(row).0) < self.window_start
    }

    fn is_comparable(&self, rows: &EventRows, row: usize) -> bool {
        rows.name(row) != ERASE && rows.fault(row).is_none() && self.reason_of_its_own(rows, row).is_none()
    }

    fn others(&self, files: &[EventFile]) -> Result<NeedlessRows> {
        let mut others = NeedlessRows::default();
        let reading = self.reading;
        for file in files.iter().filter(|file| file.has(Column::Id)) {
            each_row(file, Wanted::All, |rows, row| {
                if self.is_comparable(rows, row)
                    && let Some(identity) = Identity::of_row(rows, row)
                {
                    others.copies.note(&identity);
                }
            })?;
        }
        let wanted = if reading.remove_duplicates { Wanted::All } else { Wanted::Special };
        if reading.remove_duplicates || reading.compress_properties {
            for file in files {
                each_row(file, wanted, |rows, row| {
                    let is_copy = Identity::of_row(rows, row).is_some_and(|identity| others.copies.is_copy(&identity));
                    if is_copy || is_synced(rows, row) || !self.is_comparable(rows, row) {
                        return;
                    }
                    if !rows.name(row).starts_with('$') {
                        if reading.remove_duplicates {
                            let known = others.newest.entry(likeness(rows, row)).or_insert(rows.stamp(row));
                            *known = rows.stamp(row).max(*known);
                        }
                    } else if let Some(event) =
                        rows.event(row).ok().filter(|event| reading.compress_properties && reading.changes_item(event))
                    {
                        others.states.entry(event.entity_id.clone()).or_default().apply(&event);
                    }
                })?;
            }
        }
        Ok(others)
    }

    fn reason_among(&self, others: &mut NeedlessRows, rows: &EventRows, row: usize) -> Option<Removal> {
        let name = rows.name(row);
        let stamp = rows.stamp(row);
        let is_overwritten = |others: &NeedlessRows| {
            let state = rows.text(Column::EntityId, row).and_then(|item| others.states.get(item));
            self.reading.is_item_type(rows.entity_type(row))
                && state.is_some_and(|state| !state.depends_on(stamp))
                && rows.event(row).is_ok()
        };
        if name == ERASE || rows.fault(row).is_some() {
            None
        } else if Identity::of_row(rows, row).is_some_and(|identity| !others.copies.take(&identity)) {
            Some(Removal::StoredTwice)
        } else if is_synced(rows, row) {
            None
        } else if [SET, UNSET].contains(&name) && is_overwritten(others) {
            Some(Removal::Overwritten)
        } else if !others.newest.is_empty()
            && others.newest.get(&likeness(rows, row)).is_some_and(|&newest| stamp < newest)
        {
            Some(Removal::Repeat)
        } else {
            None
        }
    }

    /// With `compare`, the files' rows are also compared with each other, if memory allows.
    ///
    /// Another tool's file loses only what was deleted. Readers pass over the rest that would go from one of ours.
    pub fn select(&self, files: &[EventFile], compare: bool) -> Result<KeptRows> {
        let are_ours = files.iter().all(EventFile::is_ours);
        let fits = files.iter().map(|file| self.bytes_for(file)).sum::<u64>() <= self.memory;
        let mut others = if compare && fits && are_ours { Some(self.others(files)?) } else { None };
        let mut selection = KeptRows::default();
        for file in files {
            let mut keep = BooleanBufferBuilder::new(0);
            each_row(file, Wanted::All, |rows, row| {
                let own_reason =
                    self.reason_of_its_own(rows, row).filter(|&reason| are_ours || reason != Removal::TooOld);
                let reason = own_reason.or_else(|| self.reason_among(others.as_mut()?, rows, row));
                match reason {
                    Some(reason) => *selection.removed.0.entry(reason).or_default() += 1,
                    None if are_ours && rows.time(row).is_some() && !rows.name(row).starts_with('$') => {
                        selection.oldest = Some(selection.oldest.unwrap_or(Millis::MAX).min(rows.stamp(row).0));
                    }
                    None => {}
                }
                match reason {
                    Some(Removal::Deleted | Removal::OfDeletedUser)
                        if must_stay_out(rows, row, &self.erasures, self.reading) =>
                    {
                        selection.bars.extend(bars_of_stored(rows, row).into_iter().dedup());
                    }
                    Some(Removal::SpentMarker) if withdrawals::is_withdrawing(rows, row) => {
                        let entity = rows.text(Column::EntityId, row).filter(|id| !id.is_empty());
                        selection.to_refresh.extend(entity.map(|id| (rows.entity_type(row).to_owned(), id.to_owned())));
                    }
                    _ => {}
                }
                selection.removes_markers |= !withdrawals::is_refreshing(rows, row)
                    && reason.is_some()
                    && Erasures::is_marker(rows, row, self.reading);
                keep.append(reason.is_none());
            })?;
            selection.keep.push(keep.finish());
        }
        Ok(selection)
    }
}
