//! Reading many event files: side by side, and past what is unreadable in them.

use super::{Column, Event, EventFile, EventRows, Owner, Wanted};
use anyhow::{Context, Result};
use arrow::array::RecordBatch;
use crossrec_base::effort;
use crossrec_base::error::{BadFile, describe};
use crossrec_store::{FileInfo, Store};
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};

/// A small file in a bucket costs waiting, not computing.
const REQUESTS_AT_ONCE: usize = 32;
const FILES_AHEAD: usize = 4 * REQUESTS_AT_ONCE;

/// Opens the files, in their order. Opening fetches all of a small file.
pub fn open_each<'a>(
    store: &'a Store,
    files: &'a [FileInfo],
) -> impl Iterator<Item = (&'a FileInfo, Result<EventFile>)> + 'a {
    files.chunks(FILES_AHEAD).flat_map(move |files| {
        let next = AtomicUsize::new(0);
        let open_some = || {
            let places = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
            let opened = places.map_while(|at| Some((at, EventFile::open(store, files.get(at)?))));
            opened.collect::<Vec<_>>()
        };
        let helpers = if store.is_remote() { REQUESTS_AT_ONCE.min(files.len()) - 1 } else { 0 };
        let mut opened = std::thread::scope(|scope| {
            let helpers =
                Vec::from_iter((0..helpers).flat_map(|_| std::thread::Builder::new().spawn_scoped(scope, open_some)));
            let mut opened = open_some();
            for helper in helpers {
                opened.extend(helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
            }
            opened
        });
        opened.sort_by_key(|(at, _)| *at);
        opened.into_iter().map(|(at, file)| (&files[at], file))
    })
}

/// The bad content that a reader passed over.
#[derive(Debug, Default, Clone)]
pub struct Skipped {
    /// The cause, by the file's location.
    pub files: BTreeMap<String, String>,
    /// The count, by a cause that names the file.
    pub rows: BTreeMap<String, u64>,
}

impl Skipped {
    /// Notes a bad file and gives `None`. A failure of the store is passed on, since it says nothing about the file.
    pub fn pass_over<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        let error = match result {
            Ok(value) => return Ok(Some(value)),
            Err(error) => error,
        };
        let Some(file) = BadFile::within(&error) else { return Err(error) };
        self.files.insert(file.location.clone(), describe(&error));
        Ok(None)
    }

    /// Calls `visit` with every batch of a file, as far as it is readable. Some rows may have a [fault](EventRows::fault).
    fn each_batch_of(
        &mut self,
        file: Result<EventFile>,
        columns: &[Column],
        wanted: Wanted,
        mut visit: impl FnMut(&EventFile, &RecordBatch, &mut Self) -> Result<()>,
    ) -> Result<()> {
        effort::check()?;
        let Some(file) = self.pass_over(file)?.map(EventFile::lenient) else { return Ok(()) };
        for batch in file.read(columns, file.row_groups(wanted)) {
            effort::check()?;
            let Some(batch) = self.pass_over(batch)? else { break };
            visit(&file, &batch, self)?;
        }
        Ok(())
    }

    /// Calls `visit` with each readable event that passes `keep`, which must pass no more than `wanted` does.
    pub fn each_event_of(
        &mut self,
        file: Result<EventFile>,
        wanted: Wanted,
        mut keep: impl FnMut(&EventRows, usize) -> bool,
        mut visit: impl FnMut(Event) -> Result<()>,
    ) -> Result<()> {
        self.each_batch_of(file, &Column::ALL, wanted, |file, batch, skipped| {
            let rows = EventRows::new(batch);
            for row in (0..batch.num_rows()).filter(|&row| keep(&rows, row)) {
                match (rows.fault(row), rows.event(row)) {
                    (Some(fault), _) => *skipped.rows.entry(fault.to_owned()).or_default() += 1,
                    (_, Err(_)) => *skipped.rows.entry(file.fault_in(Column::Properties)).or_default() += 1,
                    (_, Ok(event)) => visit(event)?,
                }
            }
            Ok(())
        })
    }

    /// Calls `visit` with each row of a file and its owner, as far as the file is readable.
    pub fn each_row_of(
        &mut self,
        file: Result<EventFile>,
        wanted: Wanted,
        visit: impl FnMut(&EventRows, usize, &Owner) -> Result<()>,
    ) -> Result<()> {
        self.pass_over(file.and_then(|file| file.lenient().each_row(wanted, visit))).map(drop)
    }

    pub fn warnings(&self) -> Vec<String> {
        let files = self.files.values().map(|cause| format!("an event file is left out: {cause}"));
        let rows = self.rows.iter().map(|(cause, rows)| format!("{rows} events are left out for having {cause}"));
        files.chain(rows).collect()
    }
}

/// Reads event files, and notes what is unreadable in them rather than failing.
pub struct EventReader<'a> {
    store: &'a Store,
    files: &'a [FileInfo],
    pub skipped: Skipped,
}

impl<'a> EventReader<'a> {
    pub fn new(store: &'a Store, files: &'a [FileInfo]) -> Self {
        Self { store, files, skipped: Skipped::default() }
    }

    /// Calls `visit` with every batch and its number of rows. Some rows may have a [fault](EventRows::fault).
    pub fn each_batch(
        &mut self,
        columns: &[Column],
        wanted: Wanted,
        mut visit: impl FnMut(&EventRows, usize) -> Result<()>,
    ) -> Result<()> {
        let mut visit =
            |_: &EventFile, batch: &RecordBatch, _: &mut Skipped| visit(&EventRows::new(batch), batch.num_rows());
        open_each(self.store, self.files)
            .try_for_each(|(_, file)| self.skipped.each_batch_of(file, columns, wanted, &mut visit))
    }

    /// Calls `visit` with each readable event that passes `keep`, which must pass no more than `wanted` does.
    pub fn each_event(
        &mut self,
        wanted: Wanted,
        mut keep: impl FnMut(&EventRows, usize) -> bool,
        mut visit: impl FnMut(Event) -> Result<()>,
    ) -> Result<()> {
        open_each(self.store, self.files)
            .try_for_each(|(_, file)| self.skipped.each_event_of(file, wanted, &mut keep, &mut visit))
    }

    /// The events that [`EventReader::each_event`] would visit, for when they are few.
    pub fn find(&mut self, wanted: Wanted, keep: impl FnMut(&EventRows, usize) -> bool) -> Result<Vec<Event>> {
        let mut found = Vec::new();
        self.each_event(wanted, keep, |event| {
            found.push(event);
            Ok(())
        })?;
        Ok(found)
    }
}

/// Reads events as [`EventReader::each_event`] does, but refuses the first thing that it cannot read.
pub fn scan(
    store: &Store,
    files: &[FileInfo],
    wanted: Wanted,
    keep: impl Fn(&EventRows, usize) -> bool,
    mut visit: impl FnMut(Event) -> Result<()>,
) -> Result<()> {
    for (_, file) in open_each(store, files) {
        let file = file?;
        for batch in file.read(&Column::ALL, file.row_groups(wanted)) {
            let batch = batch?;
            let rows = EventRows::new(&batch);
            for row in (0..batch.num_rows()).filter(|&row| keep(&rows, row)) {
                visit(rows.event(row).with_context(|| file.parquet().name())?)?;
            }
        }
    }
    Ok(())
}

/// The events that [`scan`] would visit, for when they are few.
pub fn find(
    store: &Store,
    files: &[FileInfo],
    wanted: Wanted,
    keep: impl Fn(&EventRows, usize) -> bool,
) -> Result<Vec<Event>> {
    let mut found = Vec::new();
    scan(store, files, wanted, keep, |event| {
        found.push(event);
        Ok(())
    })?;
    Ok(found)
}
