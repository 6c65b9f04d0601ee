//! The totals that scale and describe a model's correlators.

use crate::work::add_into;
use crate::work::lists::CorrelatorLists;
use crossrec_kernel::top::Correlator;
use serde::{Deserialize, Serialize};

/// Weights are summed as integers, so that the order of summing cannot change the model's scale.
const FIXED_POINT: f64 = (1u64 << 60) as f64;
/// The report's histogram has a bar for each power of two, from below 1 up.
pub const SCORE_BARS: usize = 16;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Totals {
    /// The number of correlators of each indicator.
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
    pub fn add_item_weights(&mut self, weights: impl Iterator<Item = f64>) {
        self.add_to_sum((weights.sum::<f64>() * FIXED_POINT) as u128);
    }

    pub fn add_lists(&mut self, lists: &CorrelatorLists, starts: &[u32]) {
        let bar = |one: &Correlator| ((u32::BITS - (one.score as u32).leading_zeros()) as usize).min(SCORE_BARS - 1);
        for index in 0..lists.starts.len() - 1 {
            self.items_with_any += u64::from(!lists.of(index).is_empty());
            for (kind, span) in lists.by_indicator(index, starts) {
                self.correlators[kind] += span.len() as u64;
                self.items[kind] += 1;
                // The best come first, so those of one bar lie together.
                let mut rest = &lists.correlators[span];
                while let Some(own) = rest.first().map(bar) {
                    let count = rest.partition_point(|other| bar(other) >= own);
                    self.score_bars[own] += count as u64;
                    rest = &rest[count..];
                }
            }
        }
    }

    pub fn add(&mut self, other: &Self) {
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
