//! Compaction: merges small event files, and removes what has aged out or was deleted.
//!
//! It works out a plan, writes the new files hidden, reads them back to check that they mean the same as the old
//! ones, and only then swaps them in.

mod check;
mod filter_in_place;
mod impressions;
mod logs;
mod losses;
mod old_imports;
mod plan;
mod rules;
mod turn;
mod undo;

pub use plan::Rewrite;
pub use rules::Removed;

use crate::importing::records::Loss;
use anyhow::Result;
use arrow::array::BooleanArray;
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter_record_batch;
use crossrec_base::time::{self, DAY, Millis};
use crossrec_dataflow::resources::Resources;
use crossrec_events::{
    Column, Erasures, Event, EventFile, EventRows, Ledger, Listing, Owner, RunKind, Staging, Wanted,
    despite_compaction, open_each,
};
use crossrec_schemas::configuration::Config;
use crossrec_store::{FileInfo, Store};
use itertools::Itertools;
use losses::Causes;
use plan::CompactionPlan;
use rules::{Rules, Selection};
use std::collections::BTreeSet;
use std::path::PathBuf;
use turn::Turn;

/// After this long, an abandoned run is surely not writing any more.
const ABANDONED_FOR: i64 = 7 * DAY;

pub struct Compaction<'a> {
    pub config: &'a Config,
    pub store: Store,
    pub log_folders: Vec<PathBuf>,
    pub now: Millis,
    pub resources: &'a Resources,
}

#[derive(Default)]
pub struct Outcome {
    pub rewrites: Vec<Rewrite>,
    /// Each new file, with the oldest model that had read all its events.
    pub written: Vec<(String, Option<String>)>,
    pub removed: Removed,
    pub warnings: Vec<String>,
    /// The files of impressions that were rewritten, and the impressions that went.
    pub impressions: (u64, u64),
}

impl Compaction<'_> {
    fn rules(&self, listing: &Listing) -> Result<Rules<'_>> {
        listing.require_plain_store(&self.store)?;
        let reading = &self.config.params.reading;
        let erasures = crate::work::erasures::read_with(
            &logs::read_all(&self.log_folders)?,
            &self.store,
            &listing.files,
            reading,
            self.resources,
        )?;
        Ok(Rules::new(reading, erasures, self.now, self.resources.memory * 3 / 4))
    }

    /// What [`Compaction::run`] would do. Writes nothing.
    pub fn foresee(&self) -> Result<Outcome> {
        despite_compaction(|| {
            let listing = Listing::read(&self.store)?;
            let (rules, mut removed) = (self.rules(&listing)?, Removed::default());
            let CompactionPlan { rewrites, warnings, .. } =
                CompactionPlan::new(self.config, &self.store, &listing, &rules)?;
            for rewrite in &rewrites {
                removed.add(&rules.select(&open(&self.store, &rewrite.files)?, true)?.removed);
            }
            let mut outcome = Outcome { rewrites, removed, warnings, ..Outcome::default() };
            self.compact_impressions(&rules.erasures, false, &mut outcome).map(|()| outcome)
        })
    }

    pub fn run(&self) -> Result<Outcome> {
        Listing::read(&self.store)?.require_plain_store(&self.store)?;
        let _turn = Turn::wait_for(&self.store)?;
        let is_over = |_: &str, started: Millis| !self.store.is_remote() || started < time::now() - ABANDONED_FOR;
        Ledger::clear_up(&self.store, is_over)?;
        logs::write_out_orphans(&self.store, &self.log_folders)?;
        let mut outcome = Outcome::default();
        let mut listing = Listing::read(&self.store)?;
        let mut rules = self.rules(&listing)?;
        outcome.warnings.extend(logs::wait_for_erased_events(&self.log_folders, &rules)?);
        // Whatever has left a log meanwhile is in the store now.
        let latest = Listing::read(&self.store)?;
        if latest.files != listing.files {
            (rules, listing) = (self.rules(&latest)?, latest);
        }
        let plan = CompactionPlan::new(self.config, &self.store, &listing, &rules)?;
        if !plan.rewrites.is_empty() {
            Ledger::transact(&self.store, RunKind::Compaction, |run| {
                let (causes, mut losses) = (Causes::read(&self.store, &listing.files, &rules)?, BTreeSet::new());
                let mut removes_markers = false;
                for (number, rewrite) in plan.rewrites.iter().enumerate() {
                    let old = open(&self.store, &rewrite.files)?;
                    let selection = rules.select(&old, true)?;
                    self.rewrite(rewrite, &old, &selection, &rules, &format!("{run}-{number}"), &mut outcome)?;
                    causes.find_losses(&old, &selection, &rules, &mut losses)?;
                    removes_markers |= selection.removes_markers;
                }
                Loss::save(&self.store, run, &losses)?;
                if removes_markers {
                    let decisions =
                        rules.erasures.rows_for_refusals().chain(rules.erasures.rows_for_inherited_deletions());
                    self.write_markers(run, decisions.chain([Erasures::row_for_replay(run)]))?;
                }
                Ok(|ledger: &mut Ledger| {
                    swap(ledger, &plan.rewrites, &outcome.written);
                    Ok(())
                })
            })?;
            Ledger::sweep(&self.store, is_over)?;
        }
        outcome.warnings.extend(plan.notes.save(&self.store));
        self.compact_impressions(&rules.erasures, true, &mut outcome)?;
        outcome.warnings.extend(plan.warnings);
        Ok(Outcome { rewrites: plan.rewrites, ..outcome })
    }

    /// They get a file of their own, which no model has read, so that every server takes them in.
    fn write_markers(&self, run: &str, mut markers: impl Iterator<Item = Event>) -> Result<()> {
        let mut staging = Staging::new(&self.resources.temp_dir);
        markers.try_for_each(|marker| staging.add(marker))?;
        staging.upload(&self.store, &format!("{run}-markers")).map(drop)
    }

    fn rewrite(
        &self,
        rewrite: &Rewrite,
        old: &[EventFile],
        selection: &Selection,
        rules: &Rules,
        stem: &str,
        outcome: &mut Outcome,
    ) -> Result<()> {
        let paths = match rewrite.in_place {
            true => filter_in_place::write(
                &self.store,
                &rewrite.files[0],
                &old[0],
                &selection.keep[0],
                stem,
                &self.resources.temp_dir,
            )?,
            false => self.merge(old, &selection.keep, stem, |owner| owner)?,
        };
        let written: Vec<FileInfo> = paths.iter().map(|path| self.store.head(path)).collect::<Result<_>>()?;
        check::require_same_meaning(&self.store, rules, old, selection, &written, rewrite.in_place)?;
        outcome.removed.add(&selection.removed);
        outcome.written.extend(paths.into_iter().map(|path| (path, rewrite.read_by.clone())));
        Ok(())
    }

    /// Writes the rows to keep into new files, where `heir` gives each owner's rows theirs.
    ///
    /// The `$` events get row groups of their own, so that those who look for them can skip the rest.
    fn merge(
        &self,
        files: &[EventFile],
        keep: &[BooleanBuffer],
        stem: &str,
        heir: impl Fn(&Owner) -> &Owner,
    ) -> Result<Vec<String>> {
        let mut staging = Staging::new(&self.resources.temp_dir);
        for (special, wanted) in [(false, Wanted::All), (true, Wanted::Special)] {
            for (file, keep) in files.iter().zip(keep) {
                for group in file.row_groups(wanted) {
                    let mut first = file.first_row_of(group) as usize;
                    for batch in file.read(&Column::ALL, vec![group]) {
                        let batch = batch?;
                        let owners = (first..first + batch.num_rows()).map(|row| file.owners().of(row as u64));
                        let mut start = 0;
                        for (length, owner) in owners.dedup_by_with_count(|a, b| std::ptr::eq(*a, *b)) {
                            let part = batch.slice(start, length);
                            let rows = EventRows::new(&part);
                            let is_wanted = |row: usize| {
                                keep.value(first + start + row) && rows.name(row).starts_with('$') == special
                            };
                            let wanted = BooleanArray::from(BooleanBuffer::collect_bool(length, is_wanted));
                            staging.add_batch_of(heir(owner), &filter_record_batch(&part, &wanted)?)?;
                            start += length;
                        }
                        first += batch.num_rows();
                    }
                }
            }
            staging.end_row_group()?;
        }
        staging.upload(&self.store, stem)
    }
}

fn open(store: &Store, files: &[FileInfo]) -> Result<Vec<EventFile>> {
    open_each(store, files).map(|(_, file)| file.map(EventFile::lenient)).collect()
}

fn swap(ledger: &mut Ledger, rewrites: &[Rewrite], written: &[(String, Option<String>)]) {
    for file in rewrites.iter().flat_map(|rewrite| &rewrite.files) {
        ledger.read_by_model.remove(&file.path);
        ledger.replaced.insert(file.clone());
    }
    ledger.read_by_model.extend(written.iter().filter_map(|(path, model)| Some((path.clone(), model.clone()?))));
}
