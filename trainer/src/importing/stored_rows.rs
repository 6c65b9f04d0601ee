//! The event store's rows at one moment, numbered, and read only as far as their times matter.

use anyhow::Result;
use arrow::buffer::BooleanBuffer;
use crossrec_base::time::Millis;
use crossrec_events::{Column, ERASE, Event, EventFile, EventReader, EventRows, RunKind, Skipped, Wanted, open_each};
use crossrec_store::{FileInfo, Store};
use parquet::basic::{LogicalType, TimeUnit};
use parquet::file::statistics::Statistics;
use rayon::prelude::*;

/// The times of some rows.
#[derive(Default, Clone, Copy)]
pub struct TimeSpan {
    /// The first and the last.
    pub times: Option<(Millis, Millis)>,
    pub has_timeless: bool,
}

impl TimeSpan {
    #[inline]
    pub fn add(&mut self, time: Option<Millis>) {
        let Some(time) = time else { return self.has_timeless = true };
        self.times = Some(self.times.map_or((time, time), |(first, last)| (first.min(time), last.max(time))));
    }

    #[inline]
    pub fn holds(&self, time: Option<Millis>) -> bool {
        time.map_or(self.has_timeless, |time| self.times.is_some_and(|(first, last)| (first..=last).contains(&time)))
    }

    /// Whether a row group's statistics allow times within the span.
    pub fn may_meet(&self, file: &EventFile, group: usize) -> bool {
        let chunks = file.parquet().footer().row_group(group).columns();
        let in_millis = LogicalType::timestamp(true, TimeUnit::MILLIS);
        let chunk = chunks.iter().find(|chunk| {
            chunk.column_descr().name() == Column::Time.name()
                && chunk.column_descr().logical_type_ref() == Some(&in_millis)
        });
        let Some(Statistics::Int64(own)) = chunk.and_then(|chunk| chunk.statistics()) else { return true };
        let overlaps = |(first, last): (Millis, Millis)| {
            own.min_opt().is_none_or(|&min| min <= last) && own.max_opt().is_none_or(|&max| max >= first)
        };
        self.times.is_some_and(overlaps) || (self.has_timeless && own.null_count_opt() != Some(0))
    }
}

pub struct StoredRows<'a> {
    store: &'a Store,
    /// Each file comes with the number of its first row.
    files: Vec<(FileInfo, usize)>,
    count: usize,
}

impl<'a> StoredRows<'a> {
    pub fn new(store: &'a Store, files: &[FileInfo]) -> Result<Self> {
        let mut stored = Self { store, files: Vec::new(), count: 0 };
        for (info, file) in open_each(store, files) {
            // What is unreadable in the store is for training to report.
            if let Some(file) = Skipped::default().pass_over(file)? {
                stored.files.push((info.clone(), stored.count));
                stored.count += file.rows() as usize;
            }
        }
        Ok(stored)
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// Synced rows lie only in the files of imports and compactions.
    fn files(&self, only_ours: bool) -> (Vec<FileInfo>, Vec<usize>) {
        self.files.iter().filter(|(file, _)| !only_ours || RunKind::of(&file.path).is_some()).cloned().unzip()
    }

    /// Calls `visit` on any thread with some rows, the number of the first, and their count.
    ///
    /// It reads the row groups that may meet the span and may have ids that start with `tag`. With `ids_of`, it reads
    /// the ids alone of those that do not meet the span.
    pub fn each_batch(
        &self,
        span: &TimeSpan,
        tag: Option<&str>,
        ids_of: bool,
        visit: impl Fn(&EventRows, usize, usize) -> Result<()> + Sync,
    ) -> Result<()> {
        let (files, firsts) = self.files(tag.is_some());
        let after_tag = tag.map(|tag| format!("{tag}~"));
        let wanted =
            tag.zip(after_tag.as_deref()).map_or(Wanted::All, |(low, high)| Wanted::Between(Column::Id, low, high));
        for ((_, file), first) in open_each(self.store, &files).zip(firsts) {
            let file = file?.lenient();
            file.row_groups(wanted).into_par_iter().try_for_each(|group| {
                let columns = match span.may_meet(&file, group) {
                    true => &Column::ALL[..],
                    false if ids_of => &[Column::Id],
                    false => return Ok(()),
                };
                let mut first = first + file.first_row_of(group) as usize;
                for batch in file.read(columns, vec![group]) {
                    let Some(batch) = Skipped::default().pass_over(batch)? else { break };
                    visit(&EventRows::new(&batch), first, batch.num_rows())?;
                    first += batch.num_rows();
                }
                anyhow::Ok(())
            })?;
        }
        Ok(())
    }

    /// Visits the `$erase` markers.
    pub fn each_marker(&self, visit: impl FnMut(Event) -> Result<()>) -> Result<()> {
        let is_marker = |rows: &EventRows, row: usize| rows.name(row) == ERASE;
        EventReader::new(self.store, &self.files(false).0).each_event(
            Wanted::Equal(Column::Event, ERASE),
            is_marker,
            visit,
        )
    }

    /// Visits the rows whose bits are set.
    pub fn each_chosen(&self, chosen: &BooleanBuffer, mut visit: impl FnMut(Event) -> Result<()>) -> Result<()> {
        let has_any = |first: usize, end: usize| chosen.slice(first, end - first).count_set_bits() > 0;
        let ends = self.files.iter().skip(1).map(|(_, first)| *first).chain([self.count]);
        for ((info, start), _) in self.files.iter().zip(ends).filter(|((_, first), end)| has_any(*first, *end)) {
            let file = EventFile::open(self.store, info)?;
            for group in file.row_groups(Wanted::All) {
                let mut first = start + file.first_row_of(group) as usize;
                let groups = Vec::from_iter(has_any(first, first + file.rows_in(group) as usize).then_some(group));
                for batch in file.read(&Column::ALL, groups) {
                    let batch = batch?;
                    let rows = EventRows::new(&batch);
                    chosen.slice(first, batch.num_rows()).set_indices().try_for_each(|row| visit(rows.event(row)?))?;
                    first += batch.num_rows();
                }
            }
        }
        Ok(())
    }
}
