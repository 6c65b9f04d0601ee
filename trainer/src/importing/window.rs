//! Which of a source's rows a sync looks at, and the ids by which it knows them again.

use super::stored_rows::TimeSpan;
use anyhow::Result;
use arrow::array::{ArrayRef, BooleanArray, RecordBatch, StringViewBuilder, TimestampMillisecondArray};
use arrow::buffer::BooleanBuffer;
use crossrec_base::time::{self, Millis};
use crossrec_events::{Column, DELETE, Deletion, Erasures, EventRows, MERGE, Reading};
use std::fmt::Write;
use std::sync::Arc;

const HASH_DIGITS: usize = 16;

pub struct Window {
    /// Starts the id of every row of the source.
    pub tag: String,
    /// The id of this sync, which starts with the tag.
    pub sync: String,
    /// Rows without a time are within every window.
    pub since: Option<Millis>,
    /// The start of `eventWindow`. A compaction would only remove older rows again.
    pub oldest: Option<Millis>,
    /// The latest time that is not in the future, since one mistyped year must not hide all later rows.
    pub newest: Option<Millis>,
    pub before_window: u64,
    pub of_erased_users: u64,
}

fn with_column(batch: &RecordBatch, column: Column, array: ArrayRef) -> Result<RecordBatch> {
    let mut arrays = batch.columns().to_vec();
    arrays[column as usize] = array;
    Ok(RecordBatch::try_new(batch.schema(), arrays)?)
}

impl Window {
    pub fn span(&self) -> TimeSpan {
        TimeSpan { times: Some((self.since.max(self.oldest).unwrap_or(Millis::MIN), Millis::MAX)), has_timeless: true }
    }

    /// The rows that the sync may store.
    pub fn admit(&mut self, batch: &RecordBatch, erasures: &Erasures, reading: &Reading) -> Result<RecordBatch> {
        let rows = EventRows::new(batch);
        let now = time::now();
        // A time that was filled in on reading would make the same row a new one every night.
        let own_time = |row: usize| rows.time(row).filter(|&time| time != rows.stamp(row).1 / 1_000_000);
        let is_admitted = |row: usize| {
            let time = own_time(row);
            let name = rows.name(row);
            let is_before = |start: Option<Millis>| time.is_some() && time < start;
            // A row that is dated ahead may have been there when its user was erased.
            let removes = |deletion: Deletion| {
                let until =
                    deletion.stamp.0.max(deletion.arrived_before.map_or(Millis::MIN, |arrival| arrival / 1_000_000));
                time.is_none_or(|time| time <= until || time > now)
            };
            let merged_user = if name == MERGE { rows.text(Column::TargetId, row) } else { None };
            let users = [rows.text(Column::EntityId, row), merged_user];
            let is_erased =
                |id: &str| erasures.deletion_for(name, rows.entity_type(row), id, reading).is_some_and(removes);
            if is_before(self.since) {
                self.before_window += 1;
            } else if name != DELETE && users.into_iter().flatten().any(is_erased) {
                self.of_erased_users += 1;
            } else if name.starts_with('$') || !is_before(self.oldest) {
                self.newest = self.newest.max(time.filter(|&time| time <= now));
                return true;
            }
            false
        };
        let admitted = BooleanArray::from(BooleanBuffer::collect_bool(batch.num_rows(), is_admitted));
        let times = TimestampMillisecondArray::from_iter((0..batch.num_rows()).map(own_time)).with_timezone("UTC");
        Ok(arrow::compute::filter_record_batch(&with_column(batch, Column::Time, Arc::new(times))?, &admitted)?)
    }

    pub fn ids(&self, rows: usize) -> SyncedId {
        SyncedId { ids: StringViewBuilder::with_capacity(rows), text: self.sync.clone(), sync_length: self.sync.len() }
    }
}

/// Makes ids of the form `<sync>-<row>-<hash>`. The hash is of the row's key, or else of its content. It lets a sync
/// know a deleted row when only the marker is left of it.
pub struct SyncedId {
    ids: StringViewBuilder,
    text: String,
    sync_length: usize,
}

impl SyncedId {
    #[inline]
    pub fn add(&mut self, row: usize, group: u64) {
        self.text.truncate(self.sync_length);
        // Writing to a string cannot fail.
        let _ = write!(self.text, "-{row}-{group:0HASH_DIGITS$x}");
        self.ids.append_value(&self.text);
    }

    pub fn put_into(mut self, batch: &RecordBatch) -> Result<RecordBatch> {
        with_column(batch, Column::Id, Arc::new(self.ids.finish()))
    }

    /// The hash in an id, if the id is of the source with this tag.
    #[inline]
    pub fn group_of(id: Option<&str>, tag: &str) -> Option<u64> {
        let rest = id?.strip_prefix(tag)?;
        u64::from_str_radix(rest.get(rest.len().checked_sub(HASH_DIGITS + 1)?..)?.strip_prefix('-')?, 16).ok()
    }
}
