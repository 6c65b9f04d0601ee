//! Finds out which of an import's rows the store has already, and which of a source's stored rows are gone.
//!
//! Rows are compared by hashes, which go to temporary files when they are many.

use super::stored_rows::{StoredRows, TimeSpan};
use super::window::{SyncedId, Window};
use anyhow::Result;
use arrow::array::{BooleanBufferBuilder, RecordBatch};
use arrow::buffer::BooleanBuffer;
use crossrec_base::time;
use crossrec_dataflow::resources::Resources;
use crossrec_events::{Column, ERASE, Erasures, Event, EventRows, Reading};
use crossrec_import::content_hash;
use crossrec_import::groups::{Groups, HashedRow, of_fullest_part};
use itertools::Itertools;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The parts of the entries that are in the store. The new rows' parts follow.
const STORED: usize = 0;
/// Such a row is not withdrawn, since it lies at the window's very start, where `>` and `>=` disagree.
const STORED_AT_START: usize = 1;
/// A user has deleted this row by its id, so it must not come back.
const DELETED: usize = 2;
const FIRST_NEW: usize = 3;
/// The property by which a sync knows the markers that it has written itself.
const WITHDRAWN: &str = "withdrawn";
const FILTER_BITS: usize = 1 << 26;

pub fn content_of(rows: &EventRows, row: usize) -> u64 {
    let text = |column: Column| rows.text(column, row).unwrap_or_default();
    let hash = content_hash(
        rows.name(row),
        text(Column::EntityId),
        text(Column::TargetId),
        rows.time(row).unwrap_or(time::NO_TIME),
    );
    // A rating that has changed makes another row.
    match text(Column::Properties) {
        "" | "{}" => hash,
        properties => xxh3_64_with_seed(properties.as_bytes(), hash),
    }
}

/// Says quickly of most hashes that no new row has them.
struct HashFilter(BooleanBufferBuilder);

impl HashFilter {
    fn new() -> Self {
        Self(bits(FILTER_BITS))
    }

    fn add(&mut self, hash: u64) {
        self.0.set_bit(hash as usize % FILTER_BITS, true);
    }

    fn may_hold(&self, hash: u64) -> bool {
        self.0.get_bit(hash as usize % FILTER_BITS)
    }
}

pub struct Deduplicator<'a> {
    /// A sync has one, and `--only-new` has none.
    pub window: Option<Window>,
    reading: &'a Reading,
    erasures: Erasures,
    resources: &'a Resources,
    groups: Groups,
    keys: Option<HashFilter>,
    span: TimeSpan,
    rows: usize,
    part: usize,
}

/// What is to change.
pub struct Deduplicated {
    /// Whether each of the new rows is to be stored.
    pub is_new: BooleanBuffer,
    /// Whether each of the [`StoredRows`] is to be withdrawn.
    is_gone: BooleanBuffer,
    /// The rows that go and have no changed row in their place.
    pub withdrawn: u64,
    pub changed: u64,
    /// The source's stored rows within the window.
    pub compared: u64,
    pub window: Option<Window>,
}

fn bits(count: usize) -> BooleanBufferBuilder {
    let mut bits = BooleanBufferBuilder::new(count);
    bits.append_n(count, false);
    bits
}

impl<'a> Deduplicator<'a> {
    pub fn new(window: Option<Window>, erasures: Erasures, reading: &'a Reading, resources: &'a Resources) -> Self {
        let groups = Groups::new(resources.memory / 8, &resources.temp_dir);
        Self {
            window,
            reading,
            erasures,
            resources,
            groups,
            keys: None,
            span: TimeSpan::default(),
            rows: 0,
            part: FIRST_NEW,
        }
    }

    pub fn start_file(&mut self) {
        self.part += 1;
    }

    /// Notes some new rows, and returns them as they would be stored.
    pub fn add(&mut self, batch: RecordBatch) -> Result<RecordBatch> {
        let batch = match &mut self.window {
            Some(window) => window.admit(&batch, &self.erasures, self.reading)?,
            None => batch,
        };
        let rows = EventRows::new(&batch);
        let mut ids = self.window.as_ref().map(|window| window.ids(batch.num_rows()));
        for row in 0..batch.num_rows() {
            let content = content_of(&rows, row);
            let key = if ids.is_some() { rows.text(Column::Id, row) } else { None };
            let key = key.map(|key| xxh3_64_with_seed(key.as_bytes(), 0));
            if let Some(key) = key {
                self.keys.get_or_insert_with(HashFilter::new).add(key);
            }
            if let Some(ids) = &mut ids {
                ids.add(self.rows + row, key.unwrap_or(content));
            }
            self.groups.add(HashedRow::new(key.unwrap_or(content), self.part, self.rows + row, content))?;
            self.span.add(rows.time(row));
        }
        self.rows += batch.num_rows();
        ids.map_or(Ok(batch.clone()), |ids| ids.put_into(&batch))
    }

    /// Adds the source's own rows within the window, and those before it whose key has come again. Counts the former.
    fn add_own_rows(&mut self, stored: &StoredRows, window: &Window) -> Result<u64> {
        let found = Mutex::new((&mut self.groups, 0));
        let span = window.span();
        let erasures = &self.erasures;
        let reading = self.reading;
        let keys = self.keys.as_ref();
        stored.each_batch(&span, Some(&window.tag), keys.is_some(), |rows, first, count| {
            let mut entries = Vec::new();
            let mut compared = 0;
            for row in 0..count {
                let Some(group) = SyncedId::group_of(rows.text(Column::Id, row), &window.tag) else { continue };
                // A row group before the window comes with its ids alone.
                let is_within = rows.text(Column::Event, row).is_some() && span.holds(rows.time(row));
                if !is_within {
                    let has_moved =
                        keys.is_some_and(|keys| keys.may_hold(group)) && !erasures.row_is_deleted(rows, row);
                    if has_moved {
                        entries.push(HashedRow::new(group, STORED_AT_START, first + row, 0));
                    }
                } else if erasures.row_stands(rows, row, reading) {
                    let is_at_start = window.since.is_some() && rows.time(row) == window.since;
                    let part = if is_at_start { STORED_AT_START } else { STORED };
                    entries.push(HashedRow::new(group, part, first + row, content_of(rows, row)));
                    compared += 1;
                }
            }
            let (groups, total) = &mut *found.lock();
            *total += compared;
            entries.into_iter().try_for_each(|entry| groups.add(entry))
        })?;
        let (groups, compared) = found.into_inner();
        stored.each_marker(|marker| match SyncedId::group_of(marker.id.as_deref(), &window.tag) {
            Some(group) if !marker.properties.contains_key(WITHDRAWN) => {
                groups.add(HashedRow::new(group, DELETED, 0, 0))
            }
            _ => Ok(()),
        })?;
        Ok(compared)
    }

    /// With `is_whole`, the new rows are all that the source has within the window.
    pub fn finish(mut self, stored: &StoredRows, is_whole: bool) -> Result<Deduplicated> {
        let window = self.window.take();
        let compared = window.as_ref().map(|window| self.add_own_rows(stored, window)).transpose()?.unwrap_or(0);
        let mut is_new = bits(self.rows);
        let mut is_gone = bits(stored.count());
        let mut withdrawn = 0;
        let mut changed = 0;
        let mut candidates = (stored.count() > 0)
            .then(|| (Groups::new(self.resources.memory / 8, &self.resources.temp_dir), HashFilter::new()));
        let mut added = Vec::new();
        let mut gone = Vec::new();
        self.groups.each(|entries| {
            decide(entries, is_whole, &mut added, &mut gone);
            for entry in &gone {
                is_gone.set_bit(entry.row(), true);
            }
            let replaced = gone.len().min(added.len());
            changed += replaced as u64;
            withdrawn += (gone.len() - replaced) as u64;
            for entry in &added {
                is_new.set_bit(entry.row(), true);
                if let Some((candidates, filter)) = &mut candidates {
                    filter.add(entry.content);
                    candidates.add(HashedRow::new(entry.content, FIRST_NEW, entry.row(), 0))?;
                }
            }
            Ok(())
        })?;
        // An import, the event server or another source may have brought the same events.
        if let Some((candidates, filter)) = candidates
            && is_new.as_slice().iter().any(|&byte| byte != 0)
        {
            let candidates = Mutex::new(candidates);
            let tag = window.as_ref().map(|window| window.tag.as_str());
            stored.each_batch(&self.span, None, false, |rows, _, count| {
                let is_own =
                    |row: usize| tag.is_some_and(|tag| SyncedId::group_of(rows.text(Column::Id, row), tag).is_some());
                let others = (0..count).filter(|&row| self.span.holds(rows.time(row)) && !is_own(row));
                let equal = others.map(|row| (row, content_of(rows, row))).filter(|&(row, content)| {
                    filter.may_hold(content) && self.erasures.row_stands(rows, row, self.reading)
                });
                let equal = equal.collect_vec();
                let mut candidates = candidates.lock();
                equal.into_iter().try_for_each(|(_, content)| candidates.add(HashedRow::new(content, STORED, 0, 0)))
            })?;
            candidates.into_inner().each(|equal| {
                let (known, new) = equal.split_at(equal.partition_point(|entry| entry.part() == STORED));
                new.iter().take(known.len()).for_each(|entry| is_new.set_bit(entry.row(), false));
                Ok(())
            })?;
        }
        Ok(Deduplicated { is_new: is_new.finish(), is_gone: is_gone.finish(), withdrawn, changed, compared, window })
    }
}

/// Settles one key, or one content of rows that have no key.
fn decide(entries: &[HashedRow], is_whole: bool, added: &mut Vec<HashedRow>, gone: &mut Vec<HashedRow>) {
    let (old, new) = entries.split_at(entries.partition_point(|entry| entry.part() < FIRST_NEW));
    let (stored, deleted) = old.split_at(old.partition_point(|entry| entry.part() < DELETED));
    let withdrawable = |entry: &&HashedRow| is_whole && entry.part() == STORED;
    added.clear();
    gone.clear();
    let Some(last) = new.last().filter(|last| last.group != last.content) else {
        let wanted = of_fullest_part(new);
        added.extend(wanted.iter().skip(old.len()));
        gone.extend(stored.iter().filter(withdrawable).take(stored.len().saturating_sub(wanted.len())));
        return;
    };
    // The last file has a key's latest state. A row with a list of items gives several events under one key.
    added.extend(new.iter().filter(|entry| entry.part() == last.part()));
    added.sort_by_key(|entry| entry.content);
    added.dedup_by_key(|entry| entry.content);
    let room = added.len().saturating_sub(old.len());
    let is_wanted = |entry: &&HashedRow| added.binary_search_by_key(&entry.content, |one| one.content).is_ok();
    gone.extend(stored.iter().filter(|entry| is_whole && !is_wanted(entry)));
    let known = stored.iter().map(|entry| entry.content).sorted_unstable().collect_vec();
    added.retain(|entry| known.binary_search(&entry.content).is_err());
    added.truncate(if is_whole && deleted.is_empty() { usize::MAX } else { room + gone.len() });
}

impl Deduplicated {
    /// Visits the `$erase` markers that withdraw the rows which are gone.
    pub fn each_marker(&self, stored: &StoredRows, mut visit: impl FnMut(Event) -> Result<()>) -> Result<()> {
        stored.each_chosen(&self.is_gone, |event| {
            visit(Event {
                event: ERASE.into(),
                properties: [(WITHDRAWN.to_owned(), true.into())].into_iter().collect(),
                time: Some(time::now()),
                arrival: event.arrival.max(time::next_arrival()),
                target_type: None,
                target_id: None,
                ..event
            })
        })
    }
}
