//! The event store at one moment, with what is about to be added to it. Its rows are numbered.

use super::row_hashes::SyncedId;
use super::spans::TimeSpan;
use anyhow::Result;
use arrow::array::RecordBatch;
use arrow::buffer::BooleanBuffer;
use crossrec_dataflow::resources::Resources;
use crossrec_events::{
    Column, ERASE, Erasures, EventFile, EventRows, Listing, Markers, Owner, Reading, Skipped, StagedFiles, Wanted,
    open_each, withdrawals,
};
use crossrec_store::Store;
use foldhash::HashSet;
use parking_lot::Mutex;
use rayon::prelude::*;
use std::collections::BTreeSet;
use std::sync::Arc;

/// Event files whose rows are numbered in one sequence.
#[derive(Default)]
pub struct NumberedFiles {
    /// Each comes with the number of its first row.
    pub files: Vec<(EventFile, usize)>,
    pub rows: usize,
}

impl NumberedFiles {
    fn add(&mut self, file: EventFile) {
        let first = self.rows;
        self.rows += file.rows() as usize;
        self.files.push((file.lenient(), first));
    }

    pub fn add_staged(&mut self, staged: &StagedFiles) -> Result<()> {
        for (folder, file) in staged.list()? {
            self.add(EventFile::open(&folder, &file)?);
        }
        Ok(())
    }

    pub fn owner_of(&self, row: usize) -> &Owner {
        let (file, first) = &self.files[self.files.partition_point(|(_, first)| *first <= row) - 1];
        file.owners().of((row - first) as u64)
    }

    /// Calls `visit` on any thread with some rows, the number of the first, and their count. It reads the wanted row
    /// groups that may have times within the span.
    pub fn each_batch(
        &self,
        wanted: Wanted,
        span: Option<&TimeSpan>,
        visit: impl Fn(&EventRows, usize, usize) -> Result<()> + Sync,
    ) -> Result<()> {
        self.files.par_iter().try_for_each(|(file, first)| {
            let groups = file
                .row_groups(wanted)
                .into_par_iter()
                .filter(|&group| span.is_none_or(|span| span.may_meet(file, group)));
            groups.try_for_each(|group| {
                let mut first = first + file.first_row_of(group) as usize;
                for batch in file.read(&Column::ALL, vec![group]) {
                    // What is unreadable in the store is for training to report.
                    let Some(batch) = Skipped::default().pass_over(batch)? else { break };
                    visit(&EventRows::new(&batch), first, batch.num_rows())?;
                    first += batch.num_rows();
                }
                Ok(())
            })
        })
    }

    /// Visits the batches that hold chosen rows, in their order, each with the number of its first row.
    pub fn each_chosen(
        &self,
        chosen: &BooleanBuffer,
        mut visit: impl FnMut(&RecordBatch, usize) -> Result<()>,
    ) -> Result<()> {
        for (file, start) in &self.files {
            for group in file.row_groups(Wanted::All) {
                let mut first = start + file.first_row_of(group) as usize;
                if chosen.slice(first, file.rows_in(group) as usize).count_set_bits() > 0 {
                    for batch in file.read(&Column::ALL, vec![group]) {
                        let batch = batch?;
                        visit(&batch, first)?;
                        first += batch.num_rows();
                    }
                }
            }
        }
        Ok(())
    }
}

pub struct Snapshot<'a> {
    pub store: &'a Store,
    pub reading: &'a Reading,
    pub resources: &'a Resources,
    /// The fingerprints of the imports and syncs that stand.
    pub imports: BTreeSet<String>,
    pub erasures: Arc<Erasures>,
    pub stored: NumberedFiles,
}

impl<'a> Snapshot<'a> {
    pub fn read(store: &'a Store, reading: &'a Reading, resources: &'a Resources) -> Result<Self> {
        let listing = Listing::read(store)?;
        store.check_clock();
        let markers = Markers::read(store, &listing.files, reading, Some(&resources.temp_dir))?;
        let erasures = Arc::new(Erasures::within(&markers, reading, resources.memory, &resources.temp_dir));
        let mut stored = NumberedFiles::default();
        for (_, file) in open_each(store, &listing.files) {
            Skipped::default().pass_over(file)?.into_iter().for_each(|file| stored.add(file));
        }
        Ok(Self { store, reading, resources, imports: listing.ledger.imports, erasures, stored })
    }

    /// The hashes of the rows that the source with this tag must not bring again, as far as markers state them.
    pub fn barred(&self, source_tag: &str) -> Result<HashSet<u64>> {
        let barred = Mutex::new(HashSet::default());
        self.stored.each_batch(Wanted::Equal(Column::Event, ERASE), None, |rows, _, count| {
            let mut barred = barred.lock();
            for row in (0..count).filter(|&row| rows.name(row) == ERASE && !withdrawals::is_withdrawing(rows, row)) {
                barred.extend(withdrawals::barred_by(rows, row));
                // Of a row with the older form of id, the marker that has deleted it is all that may be left.
                let id = SyncedId::of(rows.text(Column::Id, row))
                    .filter(|id| id.source_tag == source_tag && id.file_tag.is_none());
                barred.extend(id.and_then(|id| id.hash).into_iter().flat_map(|hash| [hash, u64::from(hash as u32)]));
            }
            Ok(())
        })?;
        Ok(barred.into_inner())
    }
}
