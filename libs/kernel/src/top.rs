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

/// Packs a score that is not negative into one integer, since integers sort quickly. A higher score gives a lower
/// key, and so does a lower `tie` among equal scores.
#[inline]
pub fn rank_key(score: f32, tie: u32) -> u64 {
    u64::from(!score.to_bits()) << 32 | u64::from(tie)
}

/// Gives the score and the tie of a [`rank_key`] back.
#[inline]
pub fn score_and_tie(key: u64) -> (f32, u32) {
    (f32::from_bits(!(key >> 32) as u32), key as u32)
}

/// Gives the `k` best of the scored items, as their numbers in `cooccurrences`. `place` orders equal items, and
/// hides an item by `None`. No score is negative.
pub fn best_items(scores: &[(u32, f32)], k: usize, place: impl Fn(u32) -> Option<u32>) -> Vec<Correlator> {
    const STRIDE: usize = 8;
    let above = |floor: f32| {
        let mut top = Top::new(k, floor.into());
        let mut best = Vec::with_capacity(k);
        let mut passed = [(0, 0.0); BATCH];
        for batch in scores.chunks(BATCH) {
            let floor = top.floor() as f32;
            for &(item, score) in sift(batch.iter().map(|&one| (one, one.1 >= floor)), &mut passed) {
                if let Some(column) = place(item) {
                    top.offer(Correlator { column, cooccurrences: item, score: score.into() });
                }
            }
        }
        top.drain_into(&mut best);
        best
    };
    // A sample tells which score about 1.6 k items reach. That is nearly always enough, and spares ranking the rest.
    let mut sample = Vec::from_iter(scores.iter().step_by(STRIDE).map(|one| !one.1.to_bits()));
    let rank = k * 8 / 5 / STRIDE;
    let likely = (sample.len() > rank).then(|| above(f32::from_bits(!*sample.select_nth_unstable(rank).1)));
    likely.filter(|best| best.len() == k).unwrap_or_else(|| above(0.0))
}

/// [`sift`] takes this many candidates at a time, so that its test can follow a rising floor.
pub const BATCH: usize = 64;

/// Gives those of a batch that pass a cheap test. It has no branch, since the processor cannot predict which do.
#[inline(always)]
pub fn sift<T: Copy>(batch: impl Iterator<Item = (T, bool)>, passed: &mut [T; BATCH]) -> &[T] {
    let mut count = 0;
    for (candidate, passes) in batch {
        passed[count % BATCH] = candidate;
        count += usize::from(passes);
    }
    &passed[..count]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sampling::mix;

    #[test]
    fn scores_of_both_signs_keep_their_order_and_their_bits() {
        let scores = [f64::MAX, 2.5, 1e-300, 0.0, -1e-300, -1.0, -2.5];
        let sorted = scores.map(|score| Correlator { column: 7, cooccurrences: u32::MAX, score });
        let mut top = Top::new(7, f64::MIN);
        let mut best = Vec::new();
        sorted.into_iter().rev().for_each(|candidate| top.offer(candidate));
        top.drain_into(&mut best);
        assert_eq!(best, sorted);
    }

    #[test]
    fn the_best_items_are_those_of_a_full_sort_however_many_are_hidden() {
        let scores = Vec::from_iter((0..3000).map(|item| (item, (mix(item.into(), 1) % 500) as f32)));
        for shown_one_in in [1, 2, 7, 100] {
            let mut sorted = Vec::from_iter(scores.iter().filter(|one| one.0 % shown_one_in == 0));
            sorted.sort_by(|a, b| b.1.total_cmp(&a.1).then(b.0.cmp(&a.0)));
            let best = best_items(&scores, 128, |item| (item % shown_one_in == 0).then_some(!item));
            assert!(best.iter().map(|one| one.cooccurrences).eq(sorted.iter().take(128).map(|one| one.0)));
        }
    }

    #[test]
    fn equals_a_full_sort_with_many_ties() {
        let candidate =
            |column: u32| Correlator { column, cooccurrences: 1, score: (mix(column.into(), 1) % 9) as f64 };
        let mut sorted: Vec<_> = (0..500).map(candidate).filter(|c| c.score >= 2.0).collect();
        sorted.sort_by(best_first);
        for k in [0, 1, 7, 100, 1000] {
            let mut top = Top::new(k, 2.0);
            let mut best = Vec::new();
            (0..500).rev().map(candidate).for_each(|c| top.offer(c));
            top.drain_into(&mut best);
            assert_eq!(best, sorted[..k.min(sorted.len())]);
        }
    }
}
