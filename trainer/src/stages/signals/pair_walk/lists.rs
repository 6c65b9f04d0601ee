//! Adds up the partners that a block of targets was dealt, and keeps each target's best.

use super::Pairing;
use super::counts::{PartnerCensus, PartnerCounts};
use super::dealing::DealtPartners;
use crate::work::dictionary::{SharedDictionary, kind_of};
use crate::work::histories::{Histories, View};
use crate::work::neighbours::{self, NeighbourBlock};
use crate::work::run::Run;
use anyhow::Result;
use crossrec_dataflow::functions::Task;
use crossrec_dataflow::job::{Job, LoadedOnce};
use crossrec_kernel::follows::Successor;
use crossrec_kernel::sparse::SparseRows;
use crossrec_kernel::top::{BATCH, Correlator, Top, sift};
use crossrec_schemas::model::ModelFile;
use crossrec_schemas::model::blend::ListKeys;
use crossrec_store::Store;
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// This does what the plain SQL states, for one block of targets.
#[derive(Serialize, Deserialize)]
pub struct TopPartners<P> {
    pub pairing: P,
    pub histories: Histories,
    /// The length of a list, for each indicator.
    pub keep: Vec<usize>,
    pub blocks: Vec<Range<u32>>,
    pub runs: Vec<Run>,
    pub census_file: String,
    /// The census comes with the counts that lack the held-out events.
    #[serde(skip)]
    pub census: LoadedOnce<(PartnerCensus, PartnerCounts)>,
    pub indicator_names: Vec<String>,
    pub dictionary: SharedDictionary,
}

/// One target's sum of shares for each item.
struct Sums {
    shares: Vec<u64>,
    /// The first `count` of these are the items that have had a share.
    items: Vec<u32>,
    count: usize,
    best: Vec<Correlator>,
}

impl Sums {
    #[inline]
    fn add(&mut self, partners: &[Successor]) {
        let shares = &mut self.shares[..];
        let items = &mut self.items[..];
        let mut count = self.count;
        for &[item, share] in partners {
            // This avoids a branch, since the processor cannot predict whether an item is new.
            items[count] = item;
            count += usize::from(shares[item as usize] == 0);
            shares[item as usize] += u64::from(share);
        }
        self.count = count;
    }

    fn keep_best<P: Pairing>(&mut self, target: u32, counts: &PartnerCounts, top: &mut Top, lists: &mut SparseRows) {
        let shares = &self.shares[..];
        let mut passed = [0; BATCH];
        let mut least = (f64::NAN, 0);
        for batch in self.items[..self.count].chunks(BATCH) {
            if least.0 != top.floor() {
                least = (top.floor(), P::least_shares(counts, target, top.floor()));
            }
            for &item in sift(batch.iter().map(|&item| (item, shares[item as usize] >= least.1)), &mut passed) {
                if let Some(score) = P::weight(counts, target, item, shares[item as usize])
                    && item != target
                {
                    top.offer(Correlator { column: item, cooccurrences: 0, score });
                }
            }
        }
        top.drain_into(&mut self.best);
        self.best.drain(..).for_each(|kept| lists.push(kept.column, kept.score as f32));
    }

    fn clear(&mut self) {
        for &item in &self.items[..std::mem::take(&mut self.count)] {
            self.shares[item as usize] = 0;
        }
    }
}

impl<P: Pairing> TopPartners<P> {
    /// Gives the model's lists, and the fit's. Of the fit's, only those that a held-out user leads to are filled.
    fn lists(&self, number: usize) -> Result<[SparseRows; 2]> {
        let (census, blind_counts) = &*self.census.get(|| {
            let mut census = PartnerCensus::new(&self.histories);
            census.add_file(&self.census_file)?;
            let blind = census.blind();
            Ok((census, blind))
        })?;
        let dealt = DealtPartners::load(&self.runs, number, &self.blocks[number])?;
        let items = self.histories.items() as usize;
        let mut sums = Sums { shares: vec![0; items], items: vec![0; items + 1], count: 0, best: Vec::new() };
        let mut tops = self.keep.iter().map(|&keep| Top::new(keep, 0.0)).collect_vec();
        let mut whole = SparseRows::default();
        let mut blind = SparseRows::default();
        let mut only_whole = Vec::new();
        let mut only_blind = Vec::new();
        for (row, target) in self.blocks[number].clone().enumerate() {
            for (view, partners) in dealt.of(row) {
                if view == View::Blind {
                    only_blind.push(partners)
                } else {
                    sums.add(partners)
                }
                if view == View::Whole {
                    only_whole.push(partners);
                }
            }
            let top = &mut tops[kind_of(&self.histories.starts, target)];
            sums.keep_best::<P>(target, &census.whole, top, &mut whole);
            if census.is_needed_by_fit(target) {
                only_blind.drain(..).for_each(|partners| sums.add(partners));
                only_whole
                    .drain(..)
                    .flatten()
                    .for_each(|&[item, share]| sums.shares[item as usize] -= u64::from(share));
                sums.keep_best::<P>(target, blind_counts, top, &mut blind);
            }
            sums.clear();
            whole.end_row();
            blind.end_row();
        }
        Ok([whole, blind])
    }
}

impl<P: Pairing> Task for TopPartners<P> {
    const NAME: &str = P::FUNCTIONS[2];
    /// The model's lists, and the fit's.
    type Receipt = (NeighbourBlock, NeighbourBlock);

    fn run(job: &Job<Self>, number: usize) -> Result<(NeighbourBlock, NeighbourBlock)> {
        write(job, number, job.spec.lists(number)?)
    }
}

/// Writes both kinds of lists as work files, and the model's as a part of its table too.
pub fn write<P: Pairing>(
    job: &Job<TopPartners<P>>,
    number: usize,
    [lists, blind]: [SparseRows; 2],
) -> Result<(NeighbourBlock, NeighbourBlock)> {
    let spec = &job.spec;
    let mut block = NeighbourBlock::save(&lists, &job.folder, number)?;
    if number == 0 || !lists.ids.is_empty() {
        let dictionary = spec.dictionary.get()?;
        let target = |row: usize| spec.blocks[number].start + row as u32;
        let named = |row: usize| (dictionary.name(target(row)), dictionary.kind(target(row)));
        let kinds = (P::SIGNAL.1 == ListKeys::Targets).then_some(&spec.indicator_names[..]);
        let content = neighbours::table(&lists, kinds, named, |item| dictionary.name(item))?;
        let model = Store::open(&spec.histories.location)?;
        block.file = Some(ModelFile::write(&model, &format!("{}/{number:06}.parquet", P::SIGNAL.0), content)?);
    }
    Ok((block, NeighbourBlock::save(&blind, &job.folder, spec.blocks.len() + number)?))
}
