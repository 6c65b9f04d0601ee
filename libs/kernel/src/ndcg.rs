//! NDCG, for the fit and for evaluation alike.

use std::sync::LazyLock;

pub const LONGEST_LIST: usize = 1000;

static GAINS: LazyLock<[f32; LONGEST_LIST]> =
    LazyLock::new(|| std::array::from_fn(|rank| 1.0 / (rank as f32 + 2.0).log2()));

/// NDCG at `k`. `ranks` are the places, from 0, at which some of the `wanted` items were found.
#[inline]
pub fn ndcg(ranks: impl Iterator<Item = usize>, wanted: usize, k: usize) -> f32 {
    let gains = &GAINS[..k];
    let gain = ranks.filter_map(|rank| gains.get(rank)).fold(0.0, |sum, gain| sum + gain);
    gain / gains[..wanted.min(k)].iter().sum::<f32>()
}
