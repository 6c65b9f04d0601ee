//! Shuffles results a little, so that items from further down get seen.

use crossrec_schemas::query::Dither;
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand_distr::{Distribution, StandardNormal};

/// Results move only within blocks of this many ranks. Every page then sees the same shuffle, so pages cannot overlap.
const BLOCK: usize = 500;

/// The whole blocks that a page touches, as a start and a size.
pub fn window(from: usize, num: usize) -> (usize, usize) {
    let start = from - from % BLOCK;
    (start, (from + num).next_multiple_of(BLOCK) - start)
}

/// How many of so many hits lie in whole blocks.
pub fn whole_blocks(hits: usize) -> usize {
    hits - hits % BLOCK
}

/// Without a seed in the query, every answer is shuffled differently.
pub fn seed_of(dither: &Dither) -> u64 {
    dither.seed.as_deref().copied().unwrap_or_else(rand::random)
}

/// Reorders the hits of a [`window`] by ln(rank) plus normal noise of variance ln(epsilon).
pub fn reorder<T: Clone>(hits: &mut [T], start: usize, epsilon: f64, seed: u64) {
    let spread = epsilon.ln().sqrt();
    for (block, first) in hits.chunks_mut(BLOCK).zip((start..).step_by(BLOCK)) {
        let mut random = StdRng::seed_from_u64(crossrec_kernel::sampling::mix(seed, first as u64));
        let noisy =
            |rank: usize| (rank as f64).ln() + spread * Distribution::<f64>::sample(&StandardNormal, &mut random);
        let mut keyed: Vec<(f64, T)> = (first + 1..).map(noisy).zip(block.iter().cloned()).collect();
        keyed.sort_by(|a, b| a.0.total_cmp(&b.0));
        block.iter_mut().zip(keyed).for_each(|(place, (_, hit))| *place = hit);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Hit;

    #[test]
    fn the_first_two_swap_as_often_as_the_normal_distribution_says() {
        let swapped = (0..4000).filter(|&seed| {
            let mut hits = ["a", "b"].map(|item| Hit { item: item.into(), score: 0.0 });
            reorder(&mut hits, 0, 2.0, seed);
            hits[0].item == "b"
        });
        // The difference of two noises has variance 2 ln 2, and exceeds ln 2 with probability 0.278.
        assert!((swapped.count() as f64 / 4000.0 - 0.278).abs() < 0.025);
    }
}
