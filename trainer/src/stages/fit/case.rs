//! One held-out user's candidates, and the numbers that score them.

use crate::work::pack::{Unpack, bytes, pack};
use anyhow::Result;

pub const CANDIDATES: usize = 128;
/// One number for each candidate.
pub type CandidateScores = [f32; CANDIDATES];

pub struct FitCase {
    /// The held-out items that the user may be shown.
    pub wanted: u32,
    /// NDCG@10 of recent bestsellers, and of the user's own items.
    pub baselines: [f32; 2],
    /// The places of the wanted items among the candidates. Without any, the candidates are not kept.
    pub hits: Vec<u32>,
    /// The candidates come in the order of recent bestsellers, which settles ties.
    pub items: Vec<u32>,
    /// Each of a setting's weights has one feature.
    pub features: Vec<CandidateScores>,
}

impl FitCase {
    pub fn ranks<'a>(&'a self, scores: &'a CandidateScores) -> impl Iterator<Item = usize> + 'a {
        self.hits.iter().map(|&hit| {
            let before = &scores[..hit as usize];
            let own = scores[hit as usize];
            let better: u32 = scores.iter().map(|&score| u32::from(score > own)).sum();
            (better + before.iter().map(|&score| u32::from(score == own)).sum::<u32>()) as usize
        })
    }

    pub fn pack(&self) -> Vec<u8> {
        let head = [self.wanted, self.baselines[0].to_bits(), self.baselines[1].to_bits()];
        pack(&[bytes(&head), bytes(&self.hits), bytes(&self.items), bytes(&self.features)])
    }

    pub fn read(file: &mut Unpack) -> Result<Self> {
        let [wanted, baselines @ ..] = file.next::<[u32; 3]>()?.pop().unwrap_or_default();
        Ok(Self {
            wanted,
            baselines: baselines.map(f32::from_bits),
            hits: file.next()?,
            items: file.next()?,
            features: file.next()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn of_equal_scores_the_earlier_candidate_ranks_first() {
        let case =
            FitCase { wanted: 3, baselines: [0.0; 2], hits: vec![0, 2, 4], items: Vec::new(), features: Vec::new() };
        let mut scores = [0.0; CANDIDATES];
        scores[..4].copy_from_slice(&[1.0, 2.0, 1.0, 1.0]);
        assert_eq!(Vec::from_iter(case.ranks(&scores)), [1, 2, 4]);
    }
}
