//! Compaction: merges small event files, and removes what has aged out or was deleted.
//!
//! It works out a plan, writes the new files hidden, reads them back to check that they mean the same as the old
//! ones, and only then swaps them in. Another tool's file is rewritten only to erase, and keeps its name.

mod aging;
mod check;
mod filter_in_place;
mod impressions;
mod lock;
mod logs;
mod losses;
mod old_imports;
mod plan;
mod rules;
#[cfg(test)]
mod tests;
mod undo;

pub use plan::Rewrite;
pub use rules::Removed;

use anyhow::Result;
use arrow::array::BooleanArray;
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter_record_batch;
use crossrec_base::refuse;
use crossrec_base::time::{self, DAY, Millis};
use crossrec_dataflow::resources::Resources;
use crossrec_events::withdrawals;
use crossrec_events::{
    Column, Erasures, Event, EventFile, EventRows, Ledger, Listing, Owner, RunKind, Staging, Wanted,
    despite_compaction, open_each,
};
use crossrec_ingest::store::records::Loss;
use crossrec_schemas::config::Config;
use crossrec_schemas::model::pointer;
use crossrec_store::{FileInfo, Store};
use itertools::Itertools;
use lock::CompactionLock;
use losses::DeletionCauses;
use plan::CompactionPlan;
use rules::{KeepRules, KeptRows};
use std::collections::BTreeSet;
use std::path::PathBuf;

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
pub struct CompactionOutcome {
    pub rewrites: Vec<Rewrite>,
    /// Each new file, with the oldest model that had read all its events.
    pub written: Vec<(FileInfo, Option<String>)>,
    pub removed: Removed,
    pub warnings: Vec<String>,
    /// Says so if a running server still has deleted events in its log.
    pub waiting_log: Option<String>,
    pub impression_files_rewritten: u64,
    pub impressions_removed: u64,
}

impl Compaction<'_> {
    fn rules(&self, listing: &Listing) -> Result<KeepRules<'_>> {
        listing.require_plain_store(&self.store)?;
        let reading = &self.config.params.reading;
        let erasures = crate::work::erasures::read_with(
            &crossrec_events::log::read_folders(&self.log_folders)?,
            &self.store,
            &listing.files,
            reading,
            self.resources,
        )?;
        // A sync that was under way when the oldest model began may have stored its markers later.
        let began = plan::models(self.config).first().and_then(|oldest| pointer::start_of(&oldest.version));
        let trained_until = began.map_or(Millis::MIN, |began| began - DAY);
        let reads_all_files =
            erasures.is_empty() || open_each(&self.store, &listing.files).all(|(_, file)| file.is_ok());
        Ok(KeepRules {
            trained_until,
            reads_all_files,
            ..KeepRules::new(reading, erasures, self.now, self.resources.memory * 3 / 4)
        })
    }

    /// What [`Compaction::run`] would do. Writes nothing.
    pub fn foresee(&self, is_forced: bool) -> Result<CompactionOutcome> {
        despite_compaction(|| {
            let listing = Listing::read(&self.store)?;
            let rules = self.rules(&listing)?;
            let plan = CompactionPlan::new(self.config, &self.store, &listing, &rules)?;
            let mut outcome = CompactionOutcome::default();
            if !is_forced {
                outcome.warnings.extend(aging::objection(&self.store, &plan, &rules)?);
            }
            for rewrite in &plan.rewrites {
                outcome.removed.add(&rules.select(&open(&self.store, &rewrite.files)?, true)?.removed);
            }
            self.compact_impressions(&rules.erasures, false, &mut outcome)?;
            outcome.warnings.extend(plan.warnings);
            Ok(CompactionOutcome { rewrites: plan.rewrites, ..outcome })
        })
    }

    /// With `is_forced`, it may age out any share of the events.
    pub fn run(&self, is_forced: bool) -> Result<CompactionOutcome> {
        Listing::read(&self.store)?.require_plain_store(&self.store)?;
        let _turn = CompactionLock::wait_for(&self.store)?;
        Ledger::clear_up(&self.store, |_, started| self.is_over(started))?;
        logs::write_out_orphans(&self.store, &self.log_folders)?;
        if self.store.is_remote() {
            logs::write_out_copied_log(&self.store, &self.resources.temp_dir)?;
        }
        let mut listing = Listing::read(&self.store)?;
        self.store.delete(listing.drafts.iter().map(String::as_str))?;
        let mut rules = self.rules(&listing)?;
        let waiting_log = logs::wait_for_erased_events(&self.log_folders, &rules)?;
        // Whatever has left a log meanwhile is in the store now.
        let latest = Listing::read(&self.store)?;
        if latest.files != listing.files {
            rules = self.rules(&latest)?;
            listing = latest;
        }
        let plan = CompactionPlan::new(self.config, &self.store, &listing, &rules)?;
        if !is_forced && let Some(objection) = aging::objection(&self.store, &plan, &rules)? {
            refuse!("{objection}");
        }
        let mut outcome = CompactionOutcome { waiting_log, ..CompactionOutcome::default() };
        if !plan.rewrites.is_empty() {
            // What the removed markers have decided is written down first, since a file that keeps its name changes at once.
            let in_place = self.commit_merges(&plan, &listing, &rules, &mut outcome)?;
            self.erase_in_place(&in_place, &rules, &mut outcome)?;
        }
        outcome.warnings.extend(plan.notes.save(&self.store));
        self.compact_impressions(&rules.erasures, true, &mut outcome)?;
        outcome.warnings.extend(plan.warnings);
        Ok(CompactionOutcome { rewrites: plan.rewrites, ..outcome })
    }

    /// Whether an abandoned run that began at this time has surely stopped writing.
    fn is_over(&self, started: Millis) -> bool {
        !self.store.is_remote() || started < time::now() - ABANDONED_FOR
    }

    /// Swaps in the new files of ours. Returns the other tools' files that are still to be rewritten.
    fn commit_merges<'p>(
        &self,
        plan: &'p CompactionPlan,
        listing: &Listing,
        rules: &KeepRules,
        outcome: &mut CompactionOutcome,
    ) -> Result<Vec<(&'p Rewrite, KeptRows)>> {
        let mut in_place = Vec::new();
        Ledger::transact(&self.store, RunKind::Compaction, |run| {
            let causes = DeletionCauses::read(&self.store, &listing.files, rules)?;
            let mut losses = BTreeSet::new();
            let mut removes_markers = false;
            let mut bars = Vec::new();
            let mut to_refresh = BTreeSet::new();
            for (number, rewrite) in plan.rewrites.iter().enumerate() {
                let old = open(&self.store, &rewrite.files)?;
                let mut selection = rules.select(&old, true)?;
                bars.append(&mut selection.bars);
                to_refresh.append(&mut selection.to_refresh);
                causes.find_losses(&old, &selection, rules, &mut losses)?;
                removes_markers |= selection.removes_markers;
                outcome.removed.add(&selection.removed);
                if rewrite.in_place {
                    in_place.push((rewrite, selection));
                    continue;
                }
                let paths = self.merge(&old, &selection.keep, &format!("{run}-{number}"), |owner| owner)?;
                let written: Vec<FileInfo> = paths.iter().map(|path| self.store.head(path)).try_collect()?;
                check::require_same_meaning(&self.store, rules, &old, &selection, &written, false)?;
                outcome.written.extend(written.into_iter().map(|file| (file, rewrite.read_by.clone())));
            }
            Loss::save(&self.store, run, &losses)?;
            let markers = bars.into_iter().map(withdrawals::barring).chain(withdrawals::refreshing(to_refresh));
            if removes_markers {
                let decisions = rules.erasures.rows_for_refusals().chain(rules.erasures.rows_for_inherited_deletions());
                self.write_markers(run, markers.chain(decisions).chain([Erasures::row_for_replay(run)]))?;
            } else {
                self.write_markers(run, markers)?;
            }
            Ok(|ledger: &mut Ledger| {
                let merges = plan.rewrites.iter().filter(|rewrite| !rewrite.in_place);
                merges.flat_map(|rewrite| &rewrite.files).for_each(|file| ledger.retire(file));
                note_readers(ledger, &outcome.written);
                Ok(())
            })
        })?;
        Ledger::sweep(&self.store, |_, started| self.is_over(started))?;
        Ok(in_place)
    }

    /// Replaces each file by a checked copy that lacks the deleted rows.
    fn erase_in_place(
        &self,
        files: &[(&Rewrite, KeptRows)],
        rules: &KeepRules,
        outcome: &mut CompactionOutcome,
    ) -> Result<()> {
        if files.is_empty() {
            return Ok(());
        }
        let mut written = Vec::new();
        for (rewrite, selection) in files {
            let old = open(&self.store, &rewrite.files)?;
            let path = &rewrite.files[0].path;
            let folder = tempfile::tempdir_in(&self.resources.temp_dir)?;
            // The copy gets the same path, since the names of its folders may hold columns.
            let drafts = Store::open(&folder.path().to_string_lossy())?;
            drafts.upload(path, filter_in_place::write(&self.store, &old[0], &selection.keep[0], folder.path())?)?;
            let draft = drafts.head(path)?;
            check::require_same_meaning(&drafts, rules, &old, selection, std::slice::from_ref(&draft), true)?;
            self.store.require_unchanged(&rewrite.files[0])?;
            self.store.behind_links(path)?.replace("", drafts.reader(&draft))?;
            written.push((draft, rewrite.read_by.clone()));
        }
        Ledger::update(&self.store, |ledger| {
            for (rewrite, _) in files {
                ledger.forget_reader(&rewrite.files[0]);
            }
            note_readers(ledger, &written);
            Ok(())
        })?;
        outcome.written.extend(written);
        Ok(())
    }

    /// They get a file of their own, which no model has read, so that every server takes them in.
    fn write_markers(&self, run: &str, mut markers: impl Iterator<Item = Event>) -> Result<()> {
        let mut staging = Staging::new(&self.resources.temp_dir);
        markers.try_for_each(|marker| staging.add(marker))?;
        staging.upload(&self.store, &format!("{run}-markers")).map(drop)
    }

    /// Writes the rows to keep into new files. `heir` maps a row's present owner to its owner in the new file.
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

fn note_readers(ledger: &mut Ledger, written: &[(FileInfo, Option<String>)]) {
    for (file, model) in written {
        if let Some(model) = model {
            ledger.note_reader(file, model);
        }
    }
}
