//! Which of a source's rows a sync may store at all.

use super::row_hashes::{bars, entry, key_hash, kind};
use super::spans::TimeSpan;
use anyhow::Result;
use arrow::array::{BooleanArray, RecordBatch, TimestampMillisecondArray};
use arrow::buffer::BooleanBuffer;
use crossrec_base::time::{self, Millis};
use crossrec_events::{Column, DELETE, Erasures, EventRows, MERGE, Reading};
use foldhash::HashSet;
use std::sync::Arc;

const MINUTE: Millis = 60_000;
/// No time zone is further ahead of UTC.
const MOST_LEAD: Millis = 14 * 60 * MINUTE;

#[derive(Clone)]
pub struct Admission {
    /// Older rows are not looked at. Rows without a time always are.
    pub since: Option<Millis>,
    /// Rows with these keys are looked at however old they are.
    pub missing_keys: Arc<HashSet<u64>>,
    /// The start of `eventWindow`. A compaction would only remove older rows again.
    pub oldest: Option<Millis>,
    /// The source has local times east of UTC, so a row that is dated after an erasure may be from before it.
    pub runs_ahead: bool,
    pub erasures: Arc<Erasures>,
    pub reading: Reading,
}

/// What the rows have shown.
#[derive(Default)]
pub struct Admitted {
    pub span: TimeSpan,
    /// The latest time that is not in the future, since one mistyped year must not hide all later rows.
    pub newest: Option<Millis>,
    pub runs_ahead: bool,
    pub of_erased_users: u64,
    /// The hashes that keep those rows out once their times no longer do.
    pub bars: Vec<u64>,
}

impl Admitted {
    pub fn add(&mut self, other: Self) {
        self.span.join(other.span);
        self.newest = self.newest.max(other.newest);
        self.runs_ahead |= other.runs_ahead;
        self.of_erased_users += other.of_erased_users;
        self.bars.extend(other.bars);
    }
}

impl Admission {
    /// The time until which the row's user, or an id that it merges, was erased.
    fn erased_until(&self, rows: &EventRows, row: usize) -> Option<Millis> {
        let name = rows.name(row);
        if self.erasures.is_empty() || name == DELETE {
            return None;
        }
        let ids =
            [rows.text(Column::EntityId, row), if name == MERGE { rows.text(Column::TargetId, row) } else { None }];
        let deletions = ids
            .into_iter()
            .flatten()
            .filter_map(|id| self.erasures.deletion_for(name, rows.entity_type(row), id, &self.reading));
        deletions
            .map(|deletion| {
                deletion.stamp.0.max(deletion.arrived_before.map_or(Millis::MIN, |arrival| arrival / 1_000_000))
            })
            .max()
    }

    pub fn admit(&self, batch: &RecordBatch) -> Result<(RecordBatch, Admitted)> {
        // A time that was filled in on reading would make the same row a new one every night.
        let given = EventRows::new(batch);
        let own_time = |row: usize| given.time(row).filter(|&time| time != given.stamp(row).1 / 1_000_000);
        let times = TimestampMillisecondArray::from_iter((0..batch.num_rows()).map(own_time)).with_timezone("UTC");
        let batch = Column::Time.replaced_in(batch, Arc::new(times))?;
        let rows = EventRows::new(&batch);
        let now = time::now();
        let lead = if self.runs_ahead { MOST_LEAD } else { 0 };
        let mut seen = Admitted::default();
        let is_admitted = |row: usize| {
            let time = rows.time(row);
            let key = || rows.text(Column::Id, row).map(key_hash);
            let is_before = |start: Option<Millis>| time.is_some() && time < start;
            if is_before(self.since) && !key().is_some_and(|key| self.missing_keys.contains(&key)) {
                return false;
            }
            if let Some(until) = self.erased_until(&rows, row)
                && time.is_none_or(|time| time <= until + lead || time > now)
            {
                seen.of_erased_users += 1;
                if key().is_some() || time > Some(until) {
                    seen.bars.extend(bars(&entry(&rows, row, key(), kind::SOLD)));
                }
                return false;
            }
            if is_before(self.oldest) && !rows.name(row).starts_with('$') {
                return false;
            }
            seen.span.add(time);
            seen.newest = seen.newest.max(time.filter(|&time| time <= now));
            seen.runs_ahead |= time.is_some_and(|time| (5 * MINUTE..=MOST_LEAD).contains(&(time - now)));
            true
        };
        let admitted = BooleanArray::from(BooleanBuffer::collect_bool(batch.num_rows(), is_admitted));
        Ok((arrow::compute::filter_record_batch(&batch, &admitted)?, seen))
    }
}
