//! Counts the items that go with each target within single users' histories.
//!
//! One walk through the histories sizes the blocks of targets, a second deals each block its pairs, and then each block
//! makes its lists. The fit's lists, which lack the held-out events, come from the same two walks.

mod counts;
mod dealing;
mod lists;

pub use counts::PartnerCounts;

use super::{Inputs, plain_sql};
use crate::work::cache::Output;
use crate::work::dictionary::kind_of;
use crate::work::histories::Histories;
use crate::work::neighbours::{NeighbourBlock, NeighbourLists};
use crate::work::training::Training;
use anyhow::Result;
use counts::{CountPartners, PartnerCensus};
use crossrec_dataflow::functions::Extensions;
use crossrec_dataflow::job::Spec;
use crossrec_dataflow::runner::Statement;
use crossrec_kernel::follows::Successor;
use crossrec_kernel::sparse::ranges_within;
use crossrec_schemas::model::blend::ListKeys;
use crossrec_schemas::model::history::HistoryEntry;
use dealing::DealPartners;
use itertools::Itertools;
use lists::TopPartners;
use std::ops::Range;
use std::sync::Arc;

/// A kept pair in its list, in a work file and in its Parquet row.
const BYTES_PER_KEPT: u64 = 48;
const BYTES_PER_TARGET: u64 = 32;
const BYTES_PER_EVENT: u64 = 12;
/// Buffers of this size are used again while they are still in the processor's cache.
const RUN_BYTES_PER_BLOCK: u64 = 4 << 20;

/// A way to pair each of a user's events with some of their items.
pub trait Pairing: Spec + Default {
    const SIGNAL: (&str, ListKeys);
    /// The names of its SQL functions, which count, deal and list.
    const FUNCTIONS: [&str; 3];
    /// The same lists in plain SQL.
    const SQL: &str;
    type Buffers: Default;

    /// Calls `visit` with the columns of events that have the same partners, and with those partners and their shares.
    fn walk(
        buffers: &mut Self::Buffers,
        histories: &Histories,
        entries: &[HistoryEntry],
        visit: impl FnMut(&[u32], &[Successor]),
    );
    /// The weight of a pair with this sum of shares, or `None` if it is not to be listed.
    fn weight(counts: &PartnerCounts, target: u32, item: u32, shares: u64) -> Option<f64>;
    /// A pair needs at least this sum of shares to be listed with this weight or more. It is above 0.
    fn least_shares(counts: &PartnerCounts, target: u32, weight: f64) -> u64;
}

pub fn register<P: Pairing>(extensions: &mut Extensions) {
    extensions.add_task::<CountPartners<P>>();
    extensions.add_task::<DealPartners<P>>();
    extensions.add_task::<TopPartners<P>>();
}

/// `keep` gives the length of a list, for each indicator.
pub fn count<P: Pairing>(
    training: &Training,
    Inputs { targets, sampled, blind, .. }: Inputs,
    keep: Vec<usize>,
) -> Result<Output<NeighbourLists>> {
    let runner = &training.runner;
    let histories = &blind.histories;
    let budget = targets.budget.per_task;
    training.stage(P::SIGNAL.0, (sampled, blind, &keep), || {
        let parts = histories.parts(runner.resources.partitions);
        let mut census = PartnerCensus::new(histories);
        let count = || CountPartners { pairing: P::default(), histories: histories.clone(), parts };
        runner.tasks(count, parts)?.iter().try_for_each(|file| census.add_file(file))?;
        let cost = |(&[events, partners], column): (&[u64; 2], u32)| {
            let kept = partners.min(keep[kind_of(&histories.starts, column)] as u64);
            let bytes = events * BYTES_PER_EVENT + partners * size_of::<Successor>() as u64 + kept * BYTES_PER_KEPT;
            BYTES_PER_TARGET + bytes * (1 + u64::from(census.is_needed_by_fit(column)))
        };
        let costs = census.whole.of_columns.iter().zip(0..).map(cost).collect_vec();
        let even = costs.iter().sum::<u64>() / runner.resources.partitions as u64 + costs.iter().max().unwrap_or(&0);
        let blocks = ranges_within(costs, even.min(budget));
        let deal = || DealPartners {
            pairing: P::default(),
            histories: histories.clone(),
            parts,
            block_ends: blocks.iter().map(|block| block.end).collect(),
            run_bytes: (RUN_BYTES_PER_BLOCK * blocks.len() as u64).min(budget / 3) as usize,
        };
        let dealt_from = runner.folders_made();
        let runs = if training.uses_plain_sql() { Vec::new() } else { runner.tasks(deal, parts)?.concat() };
        let census_file = census.save(&runner.folder("partners")?, 0)?;
        let dealt = dealt_from..runner.folders_made();
        drop(census);
        let task = || TopPartners {
            pairing: P::default(),
            histories: histories.clone(),
            keep: keep.clone(),
            blocks: blocks.clone(),
            runs: runs.clone(),
            census_file: census_file.clone(),
            census: Default::default(),
            indicator_names: training.spec.params.reading.kinds[..keep.len()].to_vec(),
            dictionary: targets.for_tasks(),
        };
        let made = if training.uses_plain_sql() {
            by_plain_sql(training, task(), [&sampled.histories, histories])?
        } else {
            runner.tasks(task, blocks.len())?
        };
        runner.remove_folders(dealt)?;
        let (blocks, blind) = made.into_iter().unzip();
        let blind = NeighbourLists { blocks: blind, ..NeighbourLists::default() };
        Ok(NeighbourLists { blocks, own_numbers: None, blind: Some(Arc::new(blind)) })
    })
}

fn by_plain_sql<P: Pairing>(
    training: &Training,
    task: TopPartners<P>,
    views: [&Histories; 2],
) -> Result<Vec<(NeighbourBlock, NeighbourBlock)>> {
    let job = training.runner.job(P::SIGNAL.0, task)?;
    let [whole, blind] = views;
    let (_held, whole) = whole.table(training)?;
    let (_also_held, blind) = blind.table(training)?;
    let of_block = |(number, block): (usize, &Range<u32>)| {
        let [whole, blind] = [&whole, &blind].map(|history| {
            let statement =
                || Statement { sql: P::SQL, tables: vec![("history", history.clone())], parameters: Vec::new() };
            plain_sql::lists(&training.runner, block.clone(), statement)
        });
        lists::write(&job, number, [whole?, blind?])
    };
    job.spec.blocks.iter().enumerate().map(of_block).collect()
}
