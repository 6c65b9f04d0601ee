//! The function of `weigh.sql`: each correlator's weight, and the totals that scale and describe the model.

mod learn;
mod users;

use super::add_into;
use super::lists::{ListBlock, Lists};
use super::matrix::Matrix;
use super::pack::{bytes, pack};
use crate::dataflow::functions::Task;
use crate::dataflow::job::{Job, Shared, save};
use crate::dataflow::runner::Runner;
use anyhow::Result;
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// Weights are summed as integers, so that the order of summing cannot change the model's scale.
const FIXED_POINT: f64 = (1u64 << 60) as f64;
/// The report's histogram has a bar for each power of two, from below 1 up.
pub const SCORE_BARS: usize = 16;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum Weighting {
    /// The LLR or the similarity itself.
    Score,
    /// Needs the number of lists that hold each column.
    Idf,
    Learned {
        lambda: f64,
    },
}

#[derive(Serialize, Deserialize)]
pub struct Weigh {
    matrix: Matrix,
    keep: Vec<usize>,
    blocks: Vec<ListBlock>,
    /// Each task's blocks.
    groups: Vec<Range<u32>>,
    weighting: Weighting,
    room: Room,
    #[serde(skip)]
    users: Shared<users::UserGroups>,
    /// A task that learns takes all of its process's threads and memory.
    #[serde(skip)]
    turn: parking_lot::Mutex<()>,
}

/// The bytes that learning may hold in one process.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Room {
    pub users: u64,
    pub grams: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Totals {
    /// By indicator.
    pub correlators: Vec<u64>,
    pub items: Vec<u64>,
    pub items_with_any: u64,
    pub score_bars: [u64; SCORE_BARS],
    /// A 128-bit sum, in halves that JSON can carry.
    weight_sum: (u64, u64),
}

impl Totals {
    pub fn new(indicators: usize) -> Self {
        Self { correlators: vec![0; indicators], items: vec![0; indicators], ..Self::default() }
    }

    fn sum(&self) -> u128 {
        u128::from(self.weight_sum.0) << 64 | u128::from(self.weight_sum.1)
    }

    fn add_to_sum(&mut self, amount: u128) {
        let sum = self.sum().wrapping_add(amount);
        self.weight_sum = ((sum >> 64) as u64, sum as u64);
    }

    /// An item's weights always come in the same order, so they may be summed as floats.
    fn add_item_weights(&mut self, weights: impl Iterator<Item = f64>) {
        self.add_to_sum((weights.sum::<f64>() * FIXED_POINT) as u128);
    }

    fn add_lists(&mut self, lists: &Lists, starts: &[u32]) {
        for index in 0..lists.starts.len() - 1 {
            self.items_with_any += u64::from(!lists.of(index).is_empty());
            for (kind, span) in lists.by_indicator(index, starts) {
                self.correlators[kind] += span.len() as u64;
                self.items[kind] += 1;
            }
        }
        for correlator in &lists.correlators {
            self.score_bars[((u32::BITS - (correlator.score as u32).leading_zeros()) as usize).min(SCORE_BARS - 1)] +=
                1;
        }
    }

    fn add(&mut self, other: &Self) {
        add_into(&mut self.correlators, &other.correlators);
        add_into(&mut self.items, &other.items);
        add_into(&mut self.score_bars, &other.score_bars);
        self.items_with_any += other.items_with_any;
        self.add_to_sum(other.sum());
    }

    /// What brings the weights to a mean of 1.
    pub fn scale(&self) -> f64 {
        match self.sum() {
            0 => 1.0,
            sum => self.correlators.iter().sum::<u64>() as f64 / (sum as f64 / FIXED_POINT),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Weighed {
    pub totals: Totals,
    /// For `Learned`, the weights of each block. For `Idf`, each task's count of lists by column.
    pub files: Vec<String>,
}

pub fn weigh(
    runner: &Runner,
    matrix: &Matrix,
    keep: &[usize],
    blocks: &[ListBlock],
    groups: &[Range<u32>],
    weighting: &Weighting,
    room: Room,
) -> Result<Weighed> {
    let spec = || Weigh {
        matrix: matrix.clone(),
        keep: keep.to_vec(),
        blocks: blocks.to_vec(),
        groups: groups.to_vec(),
        weighting: weighting.clone(),
        room,
        users: Default::default(),
        turn: Default::default(),
    };
    let mut all = Weighed { totals: Totals::new(matrix.indicators()), files: Vec::new() };
    for part in runner.tasks(spec, groups.len())? {
        all.totals.add(&part.totals);
        all.files.extend(part.files);
    }
    Ok(all)
}

impl Task for Weigh {
    const NAME: &str = "weigh_correlators";
    const SQL: &str = include_str!("../../../sql/weigh.sql");
    type Receipt = Weighed;

    fn run(job: &Job<Self>, group: usize) -> Result<Weighed> {
        let Self { matrix, keep, weighting, .. } = &job.spec;
        let blocks = &job.spec.blocks[job.spec.groups[group].start as usize..job.spec.groups[group].end as usize];
        if let Weighting::Learned { lambda } = *weighting {
            return learn::learn(job, blocks, lambda as f32);
        }
        let (mut totals, mut files) = (Totals::new(matrix.indicators()), Vec::new());
        let mut holders = (*weighting == Weighting::Idf).then(|| vec![0u32; matrix.columns()]);
        for block in blocks {
            let lists = block.load(&matrix.starts, keep)?;
            totals.add_lists(&lists, &matrix.starts);
            match &mut holders {
                Some(holders) => lists.correlators.iter().for_each(|kept| holders[kept.column as usize] += 1),
                None => (0..block.items.len())
                    .for_each(|index| totals.add_item_weights(lists.of(index).iter().map(|kept| kept.score))),
            }
        }
        if let Some(holders) = holders {
            files.push(save(&job.folder, &format!("holders-{group}"), pack(&[bytes(&holders)]))?);
        }
        Ok(Weighed { totals, files })
    }
}
