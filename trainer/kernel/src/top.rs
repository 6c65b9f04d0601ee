//! The best k of a stream of scored columns.

use bytemuck::{Pod, Zeroable};
use std::cmp::Ordering;

/// A column that an item keeps, with its LLR or its similarity.
#[derive(Debug, Clone, Copy, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Correlator {
    pub column: u32,
    pub cooccurrences: u32,
    pub score: f64,
}

/// Higher scores first. Columns are numbered in byte order of their ids, so a tie goes to the smaller id.
#[inline]
pub fn best_first(a: &Correlator, b: &Correlator) -> Ordering {
    b.score.total_cmp(&a.score).then(a.column.cmp(&b.column))
}

/// A correlator as one integer, whose order is [`best_first`]. Integers sort several times quicker.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Ranked(u128);

impl Ranked {
    /// Turns a float's bits into a number that falls as the float rises, and back.
    #[inline]
    fn flip(bits: u64) -> u64 {
        bits ^ (!((bits as i64) >> 63) as u64 >> 1)
    }

    #[inline]
    fn of(Correlator { column, cooccurrences, score }: Correlator) -> Self {
        Self(u128::from(Self::flip(score.to_bits())) << 64 | u128::from(column) << 32 | u128::from(cooccurrences))
    }

    #[inline]
    fn correlator(self) -> Correlator {
        let score = f64::from_bits(Self::flip((self.0 >> 64) as u64));
        Correlator { column: (self.0 >> 32) as u32, cooccurrences: self.0 as u32, score }
    }
}

/// Gathers up to 2k candidates and then halves them, which beats a heap when most candidates lose.
pub struct Top {
    k: usize,
    least_allowed: f64,
    floor: f64,
    held: Vec<Ranked>,
}

impl Top {
    pub fn new(k: usize, least_allowed: f64) -> Self {
        Self { k, least_allowed, floor: least_allowed, held: Vec::new() }
    }

    /// No lower score can be among the best.
    #[inline]
    pub fn floor(&self) -> f64 {
        self.floor
    }

    #[inline]
    pub fn offer(&mut self, candidate: Correlator) {
        if candidate.score >= self.floor {
            self.held.push(Ranked::of(candidate));
            if self.held.len() >= 2 * self.k {
                self.shrink();
            }
        }
    }

    fn shrink(&mut self) {
        if self.k > 0 && self.held.len() > self.k {
            self.floor = self.held.select_nth_unstable(self.k - 1).1.correlator().score;
        }
        self.held.truncate(self.k);
    }

    /// Appends the best, in order, and starts afresh.
    pub fn drain_into(&mut self, out: &mut Vec<Correlator>) {
        self.shrink();
        self.held.sort_unstable();
        out.extend(self.held.drain(..).map(Ranked::correlator));
        self.floor = self.least_allowed;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sampling::mix;

    #[test]
    fn scores_of_both_signs_keep_their_order_and_their_bits() {
        let scores = [f64::MAX, 2.5, 1e-300, 0.0, -1e-300, -1.0, -2.5];
        let sorted = scores.map(|score| Correlator { column: 7, cooccurrences: u32::MAX, score });
        let (mut top, mut best) = (Top::new(7, f64::MIN), Vec::new());
        sorted.into_iter().rev().for_each(|candidate| top.offer(candidate));
        top.drain_into(&mut best);
        assert_eq!(best, sorted);
    }

    #[test]
    fn equals_a_full_sort_with_many_ties() {
        let candidate =
            |column: u32| Correlator { column, cooccurrences: 1, score: (mix(column.into(), 1) % 9) as f64 };
        let mut sorted: Vec<_> = (0..500).map(candidate).filter(|c| c.score >= 2.0).collect();
        sorted.sort_by(best_first);
        for k in [0, 1, 7, 100, 1000] {
            let (mut top, mut best) = (Top::new(k, 2.0), Vec::new());
            (0..500).rev().map(candidate).for_each(|c| top.offer(c));
            top.drain_into(&mut best);
            assert_eq!(best, sorted[..k.min(sorted.len())]);
        }
    }
}
