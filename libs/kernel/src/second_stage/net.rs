//! A candidate's score is `direct · x + outer · relu(inner x + bias)`, where x holds its standardised features.

use super::{CANDIDATES, PerCandidate};
use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, f32x16};
use serde::{Deserialize, Serialize};

/// More hidden units were no more accurate. Sums run lane by lane, so every instruction set rounds alike.
pub(super) const HIDDEN: usize = 16;
/// One number for each hidden unit.
pub(super) type Units = [f32; HIDDEN];

/// How a feature is standardised. Values outside the range that the fit saw count as its ends.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct NetInput {
    pub key: String,
    pub low: f32,
    pub high: f32,
    pub mean: f32,
    pub scale: f32,
}

impl NetInput {
    // Unlike `clamp`, these comparisons also turn a NaN into a number.
    #[allow(clippy::neg_cmp_op_on_partial_ord)]
    pub fn standardise(&self, row: &mut PerCandidate) {
        for value in row {
            let above_low = if *value > self.low { *value } else { self.low };
            *value = (if above_low < self.high { above_low } else { self.high } - self.mean) * self.scale;
        }
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct NetWeights {
    /// These two have an entry for each input.
    pub inner: Vec<Units>,
    pub direct: Vec<f32>,
    pub bias: Units,
    pub outer: Units,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Net {
    pub(super) inputs: Vec<NetInput>,
    pub(super) weights: NetWeights,
}

impl Net {
    /// Standardises the features in place, and scores each candidate. A score is the logarithm of a chance, plus a constant.
    pub fn scores(&self, features: &mut [PerCandidate]) -> PerCandidate {
        self.inputs.iter().zip(&mut *features).for_each(|(input, row)| input.standardise(row));
        self.weights.scores(features)
    }

    /// Gives each feature's part in one candidate's lead over the average of the first `count`, by integrated
    /// gradients. The features are those that [`Net::scores`] has standardised.
    pub fn parts_of_lead(&self, features: &[PerCandidate], count: usize, place: usize) -> Vec<f32> {
        let NetWeights { inner, direct, bias, outer } = &self.weights;
        let means: Vec<f32> = features.iter().map(|row| row[..count].iter().sum::<f32>() / count as f32).collect();
        let slopes: Units = std::array::from_fn(|unit| {
            let mut before = bias[unit];
            let mut after = bias[unit];
            for ((weights, row), mean) in inner.iter().zip(features).zip(&means) {
                before += weights[unit] * mean;
                after += weights[unit] * row[place];
            }
            let active_share = (after.max(0.0) - before.max(0.0)) / (after - before);
            outer[unit] * if after == before { f32::from(after > 0.0) } else { active_share }
        });
        let part = |at: usize| {
            let through_units: f32 = inner[at].iter().zip(slopes).map(|(weight, slope)| weight * slope).sum();
            (features[at][place] - means[at]) * (direct[at] + through_units)
        };
        (0..features.len()).map(part).collect()
    }
}

#[inline(always)]
pub(super) fn vector<S: Simd>(simd: S, lanes: &Units) -> f32x16<S> {
    (*lanes).simd_into(simd)
}

impl NetWeights {
    pub fn scores(&self, features: &[PerCandidate]) -> PerCandidate {
        dispatch!(Level::new(), simd => self.forward(simd, features, &mut [[0.0; HIDDEN]; CANDIDATES]))
    }

    /// Also fills in each candidate's hidden units. Four candidates at a time keep their sums in registers.
    #[inline(always)]
    pub fn forward<S: Simd>(
        &self,
        simd: S,
        features: &[PerCandidate],
        hidden: &mut [Units; CANDIDATES],
    ) -> PerCandidate {
        let mut scores = [0.0; CANDIDATES];
        let zeros = f32x16::splat(simd, 0.0);
        let outer = vector(simd, &self.outer);
        for first in (0..CANDIDATES).step_by(4) {
            let mut sums = [vector(simd, &self.bias); 4];
            for (weights, row) in self.inner.iter().zip(features) {
                let weights = vector(simd, weights);
                for at in 0..4 {
                    sums[at] += weights * row[first + at];
                }
            }
            for at in 0..4 {
                let active = sums[at].max(zeros);
                hidden[first + at] = active.into();
                scores[first + at] = (active * outer).reduce_sum();
            }
        }
        for (weight, row) in self.direct.iter().zip(features) {
            for (score, value) in scores.iter_mut().zip(row) {
                *score += weight * value;
            }
        }
        scores
    }
}
