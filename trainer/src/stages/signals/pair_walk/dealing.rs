//! Sends each block of targets the partners of its events, so that no block has to read all histories.
//!
//! Events that share their partners form one record: a header, their columns, and the partners with their shares.

use super::Pairing;
use crate::work::histories::{Histories, View};
use crate::work::run::Run;
use anyhow::Result;
use crossrec_dataflow::functions::Task;
use crossrec_dataflow::job::Job;
use crossrec_kernel::follows::Successor;
use crossrec_kernel::sparse::{SparseRows, Transposer, prefetch};
use serde::{Deserialize, Serialize};
use std::ops::Range;

const VIEWS: [View; 3] = [View::Both, View::Whole, View::Blind];
/// This many records further on are fetched while one is added up.
const RECORDS_AHEAD: usize = 8;

#[derive(Serialize, Deserialize)]
pub struct DealPartners<P> {
    pub pairing: P,
    pub histories: Histories,
    pub parts: usize,
    pub block_ends: Vec<u32>,
    pub run_bytes: usize,
}

impl<P: Pairing> Task for DealPartners<P> {
    const NAME: &str = P::FUNCTIONS[1];
    type Receipt = Vec<Run>;

    fn run(job: &Job<Self>, part: usize) -> Result<Vec<Run>> {
        let Self { histories, parts, block_ends, run_bytes, .. } = &job.spec;
        let mut buckets = vec![Vec::<u32>::new(); block_ends.len()];
        let mut runs = Vec::new();
        let mut words = 0;
        let mut spill = |buckets: &mut [Vec<u32>]| {
            Run::save(&job.folder, &format!("partners-{part}-{}", runs.len()), buckets).map(|run| runs.push(run))
        };
        let mut walker = P::Buffers::default();
        let mut sorted = Vec::new();
        histories.each_view(*parts, part, |view, entries| {
            P::walk(&mut walker, histories, entries, |columns, partners| {
                // No list holds its own target.
                if partners.iter().all(|partner| columns == &partner[..1]) {
                    return;
                }
                columns.clone_into(&mut sorted);
                sorted.sort_unstable();
                let mut rest = &sorted[..];
                while let Some(&first) = rest.first() {
                    let (block, own);
                    block = block_ends.partition_point(|&end| end <= first);
                    (own, rest) = rest.split_at(rest.partition_point(|&column| column < block_ends[block]));
                    let bucket = &mut buckets[block];
                    bucket.push((partners.len() << 16 | own.len() << 2) as u32 | view as u32);
                    bucket.extend_from_slice(own);
                    bucket.extend_from_slice(partners.as_flattened());
                    words += 1 + own.len() + 2 * partners.len();
                }
            });
            if words * size_of::<u32>() > *run_bytes {
                words = 0;
                spill(&mut buckets)?;
            }
            Ok(())
        })?;
        spill(&mut buckets)?;
        Ok(runs)
    }
}

/// What one block was dealt.
pub struct DealtPartners {
    words: Vec<u32>,
    /// Each target of the block has a row with the places where its records start.
    records: SparseRows,
}

#[inline]
fn record(words: &[u32], start: usize) -> (View, &[u32], &[Successor]) {
    let header = words[start] as usize;
    let rest = &words[start + 1..];
    let (columns, rest) = rest.split_at((header & 0xffff) >> 2);
    (VIEWS[header & 3], columns, &rest.as_chunks().0[..header >> 16])
}

/// Calls `visit` with each event's column, and with the place where its record starts.
fn each_event(words: &[u32], mut visit: impl FnMut(u32, u32)) {
    let mut start = 0;
    while start < words.len() {
        // Each header tells where the next one lies, so the processor cannot fetch ahead by itself.
        (0..4).for_each(|line| prefetch(words, start + 1024 + 16 * line));
        let (_, columns, partners) = record(words, start);
        for &column in columns {
            visit(column, start as u32);
        }
        start += 1 + columns.len() + 2 * partners.len();
    }
}

impl DealtPartners {
    pub fn load(runs: &[Run], number: usize, targets: &Range<u32>) -> Result<Self> {
        let mut words = Vec::with_capacity(runs.iter().map(|run| run.stretch(number).count()).sum::<usize>() / 4);
        for run in runs {
            words.extend(run.read(number)?.as_chunks().0.iter().map(|&word| u32::from_ne_bytes(word)));
        }
        let mut lengths = vec![0; targets.len()];
        each_event(&words, |column, _| lengths[(column - targets.start) as usize] += 1);
        let mut records = Transposer::new(targets.start, &lengths, false);
        each_event(&words, |column, start| records.put(column, start, 1.0));
        Ok(Self { words, records: records.finish() })
    }

    /// Gives the partners of each event on the block's target with this number.
    pub fn of(&self, row: usize) -> impl Iterator<Item = (View, &[Successor])> {
        self.records.span(row).map(|at| {
            if let Some(&ahead) = self.records.ids.get(at + RECORDS_AHEAD) {
                (0..3).for_each(|line| prefetch(&self.words, ahead as usize + 16 * line));
            }
            let (view, _, partners) = record(&self.words, self.records.ids[at] as usize);
            (view, partners)
        })
    }
}
