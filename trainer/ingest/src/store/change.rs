//! What one import or one source is about to store, and how several such changes are stored as one.

use super::comparison::Comparison;
use super::records::Record;
use super::snapshot::{NumberedFiles, Snapshot};
use super::spans::TimeSpan;
use crate::bad_rows::BadRows;
use anyhow::{Context, Result};
use arrow::array::RecordBatch;
use crossrec_base::error::{describe, quoted_list};
use crossrec_base::terminal::{self, count};
use crossrec_base::time;
use crossrec_events::withdrawals;
use crossrec_events::{Event, EventRows, Ledger, Reading, RunKind, StagedFiles, Staging};
use crossrec_store::Store;
use itertools::Itertools;
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

const EXAMPLES: usize = 3;
/// Where skipped rows usually go, beside the config.
pub const BAD_ROWS_FOLDER: &str = "data/bad-rows";

#[derive(Debug, thiserror::Error)]
#[error("another run has just imported the same file; nothing changed")]
pub struct LostRace;

#[derive(Default)]
pub struct Change {
    pub record: Record,
    pub(super) files: StagedFiles,
    /// The number of new events of each name.
    pub by_name: BTreeMap<String, u64>,
    /// The first few of them, as JSON.
    pub examples: Vec<String>,
    pub(super) has_markers: bool,
    /// The times of the events that come or go.
    pub(super) span: TimeSpan,
    pub bad_rows: BadRows,
    /// What is to be said about it.
    pub lines: Vec<String>,
}

impl Change {
    pub(super) fn new(fingerprints: Vec<String>, files: Vec<String>, flags: &str, bad_rows: BadRows) -> Self {
        let record = Record {
            fingerprints,
            files,
            flags: flags.trim().to_owned(),
            time: Some(time::now()),
            ..Record::default()
        };
        Self { record, bad_rows, ..Self::default() }
    }

    pub fn events(&self) -> u64 {
        self.by_name.values().sum()
    }

    pub fn is_empty(&self) -> bool {
        self.by_name.is_empty() && !self.has_markers
    }

    pub(super) fn count(&mut self, batch: &RecordBatch) -> Result<()> {
        let rows = EventRows::new(batch);
        for (events, name) in (0..batch.num_rows()).map(|row| rows.name(row)).dedup_with_count() {
            match self.by_name.get_mut(name) {
                Some(known) => *known += events as u64,
                None => drop(self.by_name.insert(name.to_owned(), events as u64)),
            }
        }
        (0..batch.num_rows()).for_each(|row| self.span.add(rows.time(row)));
        for row in 0..batch.num_rows().min(EXAMPLES - self.examples.len()) {
            self.examples.push(rows.event(row)?.to_json().to_string());
        }
        Ok(())
    }

    /// Stages events that have no id yet.
    pub(super) fn stage(&mut self, events: Vec<Event>, staging: &mut Staging) -> Result<()> {
        for mut event in events {
            *self.by_name.entry(event.event.clone()).or_default() += 1;
            event.id = Some(format!("{}-{}", self.record.id(), self.events()));
            if self.examples.len() < EXAMPLES {
                self.examples.push(event.to_json().to_string());
            }
            staging.add(event)?;
        }
        Ok(())
    }

    /// Drops the staged rows that are not new, and stages the markers for the stored rows that go and for new bars.
    pub(super) fn follow(&mut self, comparison: &mut Comparison, bars: &[u64], snapshot: &Snapshot) -> Result<()> {
        let mut staging = Staging::new(&snapshot.resources.temp_dir);
        let is_new = comparison.is_new.finish();
        if is_new.count_set_bits() < is_new.len() {
            let all = std::mem::take(&mut self.files);
            let mut staged = NumberedFiles::default();
            staged.add_staged(&all)?;
            self.by_name.clear();
            self.examples.clear();
            self.span = TimeSpan::default();
            staged.each_chosen(&is_new, |batch, first| {
                let batch = arrow::compute::filter_record_batch(batch, &is_new.slice(first, batch.num_rows()).into())?;
                self.count(&batch)?;
                staging.add_batch(&batch)
            })?;
            staging.end_row_group()?;
        }
        let is_gone = comparison.is_gone.finish();
        snapshot.stored.each_chosen(&is_gone, |batch, first| {
            let rows = EventRows::new(batch);
            for row in is_gone.slice(first, batch.num_rows()).set_indices() {
                self.span.add(rows.time(row));
                staging.add(withdrawals::withdrawing(&rows, row, comparison.is_news.get_bit(first + row)))?;
            }
            Ok(())
        })?;
        bars.iter().try_for_each(|&hash| staging.add(withdrawals::barring(hash)))?;
        self.has_markers = is_gone.count_set_bits() + bars.len() > 0;
        self.record.relies_on = std::mem::take(&mut comparison.relies_on);
        self.files.append(staging.finish()?);
        Ok(())
    }

    /// The commonest event names with their counts, as in `12 view, 3 purchase`.
    pub fn kinds(&self) -> String {
        let kinds = self.by_name.iter().sorted_by_key(|(_, events)| std::cmp::Reverse(**events)).take(20);
        kinds.map(|(name, &events)| format!("{} {name}", count(events))).join(", ")
    }

    /// A warning if training would skip some of the events.
    pub fn unnamed_events(&self, reading: &Reading) -> Option<String> {
        let unnamed =
            self.by_name.keys().filter(|name| !name.starts_with('$') && reading.kind_of(name).is_none()).collect_vec();
        (!unnamed.is_empty()).then(|| {
            format!("the config does not name the events {}, so training will skip them", quoted_list(&unnamed))
        })
    }

    pub fn why_nothing(&self, what: &str) -> String {
        match self.bad_rows.first() {
            Some(first) => format!("every row is bad, so nothing was imported; the first: {first}"),
            None => format!("there are no {what} in {}", self.record.files.join(", ")),
        }
    }

    /// Writes the skipped rows to `path`, or else to the usual place in the config's folder, and adds a line that says so.
    pub fn set_bad_rows_aside(&mut self, path: Option<&Path>, folder: &Path, is_dry_run: bool) -> Result<()> {
        let Some(first) = self.bad_rows.first() else { return Ok(()) };
        let usual = folder.join(format!("{BAD_ROWS_FOLDER}/{}.jsonl", self.record.id()));
        let place = path.unwrap_or(&usual);
        let write = || {
            self.bad_rows
                .write(place)
                .with_context(|| format!("cannot write {}; name another place with --bad-rows", place.display()))
        };
        let written = match (!is_dry_run).then(write) {
            None => String::new(),
            Some(Ok(())) => format!(", written to {}", place.display()),
            Some(Err(error)) if path.is_some() => return Err(error),
            // A config may lie in a folder that cannot be written, and the rows are still where they were read.
            Some(Err(error)) => {
                terminal::warn([describe(&error)]);
                String::new()
            }
        };
        self.lines.push(format!("skipped {} bad rows{written}; the first: {first}", count(self.bad_rows.count())));
        Ok(())
    }

    /// Stores the changes as one, unless another run has stored one of them or `is_outdated` holds for the imports
    /// that stand by then.
    pub fn commit(
        store: &Store,
        changes: &mut [&mut Self],
        is_outdated: impl Fn(&BTreeSet<String>) -> bool,
    ) -> Result<()> {
        let fingerprints = changes.iter().flat_map(|change| change.record.fingerprints.clone()).collect_vec();
        Ledger::transact(store, RunKind::Import, |run| {
            for (number, change) in changes.iter_mut().enumerate() {
                // Each change has a name of its own, by which it can be undone.
                let name = if number == 0 { run.to_owned() } else { format!("{run}-{number}") };
                change.record.events = Some(change.events());
                change.files.upload(store, &name)?;
                change.record.save(store, &name)?;
            }
            Ok(|ledger: &mut Ledger| {
                let is_current = !is_outdated(&ledger.imports);
                anyhow::ensure!(
                    is_current && fingerprints.iter().all(|own| ledger.imports.insert(own.clone())),
                    LostRace
                );
                Ok(())
            })
        })
    }
}
