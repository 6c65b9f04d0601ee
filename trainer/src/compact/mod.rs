//! `trainer compact`: merges small event files, and removes what has aged out or was deleted.

mod sieve;

use crate::Common;
use crate::progress::count;
use anyhow::Result;
use arrow::array::{BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use crossrec_schemas::config::Engine;
use crossrec_schemas::events::{Column, EventFile, Ledger, Listing, RunKind, Staging, Wanted};
use crossrec_schemas::model::ModelFolder;
use crossrec_schemas::store::{FileInfo, Store};
use crossrec_schemas::time::{self, DAY};
use itertools::Itertools;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;
use sieve::Sieve;
use std::collections::BTreeMap;
use std::io::{Seek, Write};
use std::path::Path;

const SMALL_FILE_BYTES: u64 = 16 << 20;
/// After this long, an abandoned run is surely not writing any more.
const ABANDONED_FOR: i64 = 7 * DAY;

#[derive(Default)]
struct Outcome {
    replaced: Vec<FileInfo>,
    /// Each new file, with a model that had read all its events.
    written: Vec<(String, Option<String>)>,
    removed: BTreeMap<&'static str, u64>,
}

pub fn run(common: &Common) -> Result<()> {
    let (engine, temp_dir) = (common.engine()?, common.resources.resolve()?.temp_dir);
    let store = Store::open(&engine.events_location)?;
    let mut outcome = Outcome::default();
    Ledger::transact(&store, RunKind::Compaction, |run| {
        outcome = rewrite(&engine, &store, run, common.now.unwrap_or_else(time::now), &temp_dir)?;
        let outcome = &outcome;
        Ok(move |ledger: &mut Ledger| {
            outcome.replaced.iter().for_each(|file| drop(ledger.read_by_model.remove(&file.path)));
            ledger
                .read_by_model
                .extend(outcome.written.iter().filter_map(|(path, model)| Some((path.clone(), model.clone()?))));
            ledger.replaced.extend(outcome.replaced.iter().cloned());
            Ok(())
        })
    })?;
    Ledger::sweep(&store, |_, started| started < time::now() - ABANDONED_FOR)?;
    let mut out = std::io::stdout().lock();
    if outcome.replaced.is_empty() {
        return Ok(writeln!(out, "nothing to compact in {}", store.location())?);
    }
    writeln!(
        out,
        "compacted {} files into {}",
        count(outcome.replaced.len() as u64),
        count(outcome.written.len() as u64)
    )?;
    outcome
        .removed
        .iter()
        .try_for_each(|(reason, &events)| Ok(writeln!(out, "removed {} events: {reason}", count(events))?))
}

fn rewrite(engine: &Engine, store: &Store, run: &str, now: i64, temp_dir: &Path) -> Result<Outcome> {
    let listing = Listing::read(store)?;
    // The model only spares servers some reading, so a damaged one is no reason to stop.
    let model = Store::open(&engine.model_location)
        .and_then(|models| ModelFolder::current(&models))
        .ok()
        .flatten()
        .map(|model| model.manifest);
    let mut sieve = Sieve::new(store, &listing.files, &engine.params.reading, now)?;
    let (mut outcome, mut mergeable) = (Outcome::default(), [Vec::new(), Vec::new()]);
    for info in &listing.files {
        let file = EventFile::open(store, info)?;
        let (keep, read_by) = (sieve.judge(&file)?, model.as_ref().filter(|model| model.covers(info, &listing)));
        let loses_rows = keep.has_false();
        if file.has_foreign_data() && loses_rows {
            let folder = info.path.rsplit_once('/').map_or(String::new(), |(folder, _)| format!("{folder}/"));
            let path = format!("{folder}{run}-kept-{}.parquet", outcome.replaced.len());
            if keep.has_true() {
                filter_in_place(store, &file, &keep, &path, temp_dir)?;
                outcome.written.push((path, read_by.map(|model| model.version.clone())));
            }
            outcome.replaced.push(info.clone());
        } else if !file.has_foreign_data() && (loses_rows || info.size < SMALL_FILE_BYTES) {
            mergeable[usize::from(read_by.is_some())].push((info, keep));
        }
    }
    // What the current model has read stays apart from the rest, so that a server need not read it again.
    for (files, read_by) in mergeable.iter().zip([None, model.map(|model| model.version)]) {
        if files.len() > 1 || files.iter().any(|(_, keep)| keep.has_false()) {
            let mut staging = Staging::new(temp_dir);
            for (info, keep) in files {
                let file = EventFile::open(store, info)?;
                kept_rows(file.read(&Column::ALL, file.row_groups(Wanted::All)), keep)
                    .try_for_each(|batch| staging.add_batch(&batch?))?;
                outcome.replaced.push((*info).clone());
            }
            let paths =
                staging.upload(store, &format!("{run}-{}", if read_by.is_some() { "trained" } else { "new" }))?;
            outcome.written.extend(paths.into_iter().map(|path| (path, read_by.clone())).collect_vec());
        }
    }
    Ok(Outcome { removed: sieve.removed, ..outcome })
}

fn kept_rows(
    batches: impl Iterator<Item = Result<RecordBatch>>,
    keep: &BooleanArray,
) -> impl Iterator<Item = Result<RecordBatch>> {
    let mut done = 0;
    batches.map(move |batch| {
        let batch = batch?;
        done += batch.num_rows();
        Ok(filter_record_batch(&batch, &keep.slice(done - batch.num_rows(), batch.num_rows()))?)
    })
}

/// Another tool's file keeps its own columns and its partition folder.
fn filter_in_place(store: &Store, file: &EventFile, keep: &BooleanArray, path: &str, temp_dir: &Path) -> Result<()> {
    let properties = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
    let options = ArrowWriterOptions::new().with_properties(properties).with_skip_arrow_metadata(true);
    let mut writer =
        ArrowWriter::try_new_with_options(tempfile::tempfile_in(temp_dir)?, file.parquet().schema().clone(), options)?;
    kept_rows(file.parquet().read_all()?, keep).try_for_each(|batch| anyhow::Ok(writer.write(&batch?)?))?;
    let mut written = writer.into_inner()?;
    written.rewind()?;
    store.upload(path, written)?;
    store.sync(path)
}
