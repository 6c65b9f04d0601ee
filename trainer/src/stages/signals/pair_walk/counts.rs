//! Counts each target's events and their partners. That sizes the blocks, and the weights need it too.

use super::Pairing;
use crate::work::add_into;
use crate::work::histories::{Histories, View};
use crate::work::pack::{Unpack, bytes, pack};
use anyhow::Result;
use crossrec_dataflow::functions::Task;
use crossrec_dataflow::job::{Job, save};
use crossrec_store::Store;
use foldhash::HashMap;
use itertools::Itertools;
use serde::{Deserialize, Serialize};

#[derive(Clone, Default)]
pub struct PartnerCounts {
    /// Each column's events, and the partners of those events.
    pub of_columns: Vec<[u64; 2]>,
    /// The number of groups of events that share their partners, such as orders, and the number of all events.
    pub totals: [u64; 2],
}

#[derive(Default)]
pub struct PartnerCensus {
    pub whole: PartnerCounts,
    /// What hiding the held-out events adds to the counts. Every column of a held-out user has an entry.
    changes: HashMap<u32, [i64; 2]>,
    blind_totals: [u64; 2],
}

impl PartnerCensus {
    pub fn new(histories: &Histories) -> Self {
        let whole = PartnerCounts { of_columns: vec![[0; 2]; histories.columns() as usize], totals: [0; 2] };
        Self { whole, ..Self::default() }
    }

    pub fn is_needed_by_fit(&self, column: u32) -> bool {
        self.changes.contains_key(&column)
    }

    /// The counts without the held-out events.
    pub fn blind(&self) -> PartnerCounts {
        let mut of_columns = self.whole.of_columns.clone();
        for (&column, change) in &self.changes {
            let own = &mut of_columns[column as usize];
            *own = [0, 1].map(|at| own[at].saturating_add_signed(change[at]));
        }
        PartnerCounts { of_columns, totals: self.blind_totals }
    }

    fn change(&mut self, column: u32, [events, partners]: [i64; 2]) {
        let change = self.changes.entry(column).or_default();
        *change = [change[0] + events, change[1] + partners];
    }

    #[inline]
    fn add_events(&mut self, view: View, columns: &[u32], partners: usize) {
        let added = [1, columns.len() as u64];
        if view != View::Blind {
            add_into(&mut self.whole.totals, &added);
            for &column in columns {
                add_into(&mut self.whole.of_columns[column as usize], &[1, partners as u64]);
            }
        }
        if view != View::Whole {
            add_into(&mut self.blind_totals, &added);
        }
        if view != View::Both {
            let sign = if view == View::Blind { 1 } else { -1 };
            for &column in columns {
                self.change(column, [sign, sign * partners as i64]);
            }
        }
    }

    pub fn save(&self, folder: &Store, part: usize) -> Result<String> {
        let (columns, changes): (Vec<u32>, Vec<[i64; 2]>) =
            self.changes.iter().map(|(&column, &change)| (column, change)).unzip();
        let Self { whole: PartnerCounts { of_columns, totals }, blind_totals, .. } = self;
        let arrays = [bytes(of_columns), bytes(totals), bytes(blind_totals), bytes(&columns), bytes(&changes)];
        save(folder, &format!("counts-{part}"), pack(&arrays))
    }

    pub fn add_file(&mut self, location: &str) -> Result<()> {
        let mut file = Unpack::fetch(location)?;
        for sums in [self.whole.of_columns.as_flattened_mut(), &mut self.whole.totals, &mut self.blind_totals] {
            add_into(sums, &file.next::<u64>()?);
        }
        file.next()?.into_iter().zip_eq(file.next()?).for_each(|(column, change)| self.change(column, change));
        Ok(())
    }
}

#[derive(Serialize, Deserialize)]
pub struct CountPartners<P> {
    pub pairing: P,
    pub histories: Histories,
    pub parts: usize,
}

impl<P: Pairing> Task for CountPartners<P> {
    const NAME: &str = P::FUNCTIONS[0];
    /// A file of a [`PartnerCensus`].
    type Receipt = String;

    fn run(job: &Job<Self>, part: usize) -> Result<String> {
        let Self { histories, parts, .. } = &job.spec;
        let mut census = PartnerCensus::new(histories);
        let mut walker = P::Buffers::default();
        histories.each_view(*parts, part, |view, entries| {
            if view == View::Whole {
                let columns = entries.iter().map(|entry| entry.column).filter(|&column| column < histories.columns());
                columns.for_each(|column| census.change(column, [0; 2]));
            }
            P::walk(&mut walker, histories, entries, |columns, partners| {
                census.add_events(view, columns, partners.len())
            });
            Ok(())
        })?;
        census.save(&job.folder, part)
    }
}
