//! Fits the net by Adam, on the softmax over each held-out user's candidates.

use super::net::{HIDDEN, NetInput, NetWeights, Units, vector};
use super::numbers::exp;
use super::{CANDIDATES, Features, Net, PerCandidate};
use crate::ndcg::ndcg;
use crate::sampling::{fraction, mix};
use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, f32x16};

const BATCH: usize = 32;
/// Each user is seen about this often, within the bounds on the steps.
const EPOCHS: usize = 20;
const STEPS: [usize; 2] = [300, 1200];
const RATE: f32 = 0.012;
/// This pulls the net towards the blend. It is divided by the number of users, so it matters most on small data.
const PENALTY: f32 = 15.0;
/// The net starts as this multiple of the logarithm of the blend's score.
const START: f32 = 0.8;
/// The features' ranges and the report's figures come from about this many users.
const SAMPLE: usize = 1000;

/// A held-out user who has a wanted item among the candidates.
pub struct Example {
    pub features: Vec<PerCandidate>,
    /// The number of candidates.
    pub count: usize,
    /// The wanted candidates' places.
    pub hits: Vec<u32>,
    /// The number of all the user's held-out items.
    pub wanted: usize,
}

impl Example {
    /// The weight of each hit, which makes the loss follow NDCG@10.
    fn worth(&self) -> f32 {
        ndcg([0].into_iter(), self.wanted, 10)
    }

    fn ndcg(&self, scores: &PerCandidate, k: usize) -> f32 {
        let rank = |&hit: &u32| {
            let hit = hit as usize;
            let scores = &scores[..self.count];
            scores
                .iter()
                .enumerate()
                .filter(|&(at, &score)| score > scores[hit] || (score == scores[hit] && at < hit))
                .count()
        };
        ndcg(self.hits.iter().map(rank), self.wanted, k)
    }
}

/// Examples whose features are standardised, without those that never vary.
pub struct Examples {
    inputs: Vec<NetInput>,
    all: Vec<Example>,
}

impl Examples {
    pub fn new(features: &Features, mut all: Vec<Example>) -> Self {
        let input = |(at, feature): (usize, &super::features::Feature)| {
            let sample = all.iter().step_by(all.len().div_ceil(SAMPLE).max(1));
            let values = sample.flat_map(|example| &example.features[at][..example.count]);
            let mut low = f32::MAX;
            let mut high = f32::MIN;
            let mut moments = [0.0; 3];
            for &value in values {
                low = low.min(value);
                high = high.max(value);
                let value = f64::from(value);
                moments = [moments[0] + 1.0, moments[1] + value, moments[2] + value * value];
            }
            let mean = moments[1] / moments[0];
            let spread = (moments[2] / moments[0] - mean * mean).max(0.0).sqrt() as f32 + 1e-3;
            NetInput { key: feature.key.clone(), low, high, mean: mean as f32, scale: 1.0 / spread }
        };
        let mut inputs: Vec<NetInput> = features.0.iter().enumerate().map(input).collect();
        let is_used: Vec<bool> =
            inputs.iter().enumerate().map(|(at, input)| at == 0 || input.low < input.high).collect();
        let mut used = is_used.iter();
        inputs.retain(|_| used.next() == Some(&true));
        for example in &mut all {
            let mut used = is_used.iter();
            example.features.retain(|_| used.next() == Some(&true));
            inputs.iter().zip(&mut example.features).for_each(|(input, row)| input.standardise(row));
        }
        Self { inputs, all }
    }

    /// Fits a net on the examples whose numbers are chosen.
    pub fn fit(&self, is_chosen: impl Fn(usize) -> bool) -> Net {
        let chosen: Vec<&Example> = (0..self.all.len()).filter(|&at| is_chosen(at)).map(|at| &self.all[at]).collect();
        let mut start = zeros(self.inputs.len());
        start.direct[0] = START / self.inputs[0].scale;
        let mut weights = start.clone();
        let reach = (3.0 / self.inputs.len() as f32).sqrt();
        for (weight, at) in weights.inner.as_flattened_mut().iter_mut().zip(0..) {
            *weight = reach * (2.0 * fraction(mix(at, 1)) as f32 - 1.0);
        }
        let mean_worth =
            chosen.iter().map(|one| one.worth() * one.hits.len() as f32).sum::<f32>() / chosen.len() as f32;
        let steps = if chosen.is_empty() { 0 } else { (EPOCHS * chosen.len() / BATCH).clamp(STEPS[0], STEPS[1]) };
        let mut moments = vec![[0.0f32; 2]; weights.each().count()];
        let mut faded = [1.0f32; 2];
        for step in 0..steps {
            let mut slopes = zeros(self.inputs.len());
            for draw in step * BATCH..(step + 1) * BATCH {
                let example = chosen[(mix(draw as u64, 2) % chosen.len() as u64) as usize];
                let worth = example.worth() / mean_worth / BATCH as f32;
                dispatch!(Level::new(), simd => add_slopes(simd, &weights, example, worth, &mut slopes));
            }
            faded = [0.9 * faded[0], 0.99 * faded[1]];
            let rate = RATE * (1.0 - step as f32 / steps as f32);
            for (((weight, start), slope), [mean, square]) in
                weights.each().zip(start.each()).zip(slopes.each()).zip(&mut moments)
            {
                let away = *weight - *start;
                let slope = *slope + PENALTY / chosen.len() as f32 * away;
                *mean = 0.9 * *mean + 0.1 * slope;
                *square = 0.99 * *square + 0.01 * slope * slope;
                let stride = *mean / (1.0 - faded[0]) / ((*square / (1.0 - faded[1])).sqrt() + 1e-6);
                *weight -= rate * (stride + 0.1 * away);
                // A unit that has died would otherwise shrink into numbers that are slow to compute with.
                *weight = if weight.abs() < 1e-9 { 0.0 } else { *weight };
            }
        }
        Net { inputs: self.inputs.clone(), weights }
    }

    /// Gives each chosen example's NDCG at `k` in the blend's order, and in the net's.
    pub fn judge(&self, net: &Net, k: usize, is_chosen: impl Fn(usize) -> bool) -> Vec<[f32; 2]> {
        let chosen = self.all.iter().enumerate().filter(|(at, _)| is_chosen(*at));
        chosen
            .map(|(_, one)| [one.ndcg(&[0.0; CANDIDATES], k), one.ndcg(&net.weights.scores(&one.features), k)])
            .collect()
    }

    /// Gives each name's share in how far the features move the blend's first candidates, the largest first.
    pub fn importance(&self, net: &Net, features: &Features) -> Vec<(String, f64)> {
        let mut sums: Vec<(String, f64)> = Vec::new();
        for (example, place) in self.all.iter().step_by(self.all.len().div_ceil(SAMPLE).max(1)).zip((0..10).cycle()) {
            let parts = net.parts_of_lead(&example.features, example.count, place % example.count);
            for (name, part) in features.by_name(&parts) {
                match sums.iter_mut().find(|(known, _)| known == name) {
                    Some((_, sum)) => *sum += f64::from(part.abs()),
                    None => sums.push((name.to_owned(), part.abs().into())),
                }
            }
        }
        let total = sums.iter().map(|(_, sum)| sum).sum::<f64>().max(1e-12);
        sums.sort_by(|a, b| b.1.total_cmp(&a.1));
        sums.into_iter().map(|(name, sum)| (name, sum / total)).collect()
    }
}

fn zeros(inputs: usize) -> NetWeights {
    NetWeights { inner: vec![[0.0; HIDDEN]; inputs], direct: vec![0.0; inputs], ..NetWeights::default() }
}

impl NetWeights {
    fn each(&mut self) -> impl Iterator<Item = &mut f32> {
        self.inner.as_flattened_mut().iter_mut().chain(&mut self.direct).chain(&mut self.bias).chain(&mut self.outer)
    }
}

/// Adds the gradient of one example's loss, which is `worth` times minus the log chance of each of its hits.
#[inline(always)]
fn add_slopes<S: Simd>(simd: S, weights: &NetWeights, example: &Example, worth: f32, slopes: &mut NetWeights) {
    let mut hidden = [[0.0; HIDDEN]; CANDIDATES];
    let mut errors = weights.forward(simd, &example.features, &mut hidden);
    let best = errors[..example.count].iter().fold(f32::MIN, |best, &score| if score > best { score } else { best });
    for error in &mut errors {
        *error = exp(*error - best);
    }
    errors[example.count..].fill(0.0);
    let scale = worth * example.hits.len() as f32 / errors.iter().sum::<f32>();
    for error in &mut errors {
        *error *= scale;
    }
    for &hit in &example.hits {
        errors[hit as usize] -= worth;
    }

    let mut backwards = [[0.0; HIDDEN]; CANDIDATES];
    let zeros = f32x16::splat(simd, 0.0);
    let mut of_outer = vector(simd, &slopes.outer);
    let mut of_bias = vector(simd, &slopes.bias);
    for place in 0..CANDIDATES {
        for unit in 0..HIDDEN {
            backwards[place][unit] = if hidden[place][unit] > 0.0 { errors[place] * weights.outer[unit] } else { 0.0 };
        }
        of_outer += vector(simd, &hidden[place]) * errors[place];
        of_bias += vector(simd, &backwards[place]);
    }
    slopes.outer = of_outer.into();
    slopes.bias = of_bias.into();
    for ((row, inner), direct) in example.features.iter().zip(&mut slopes.inner).zip(&mut slopes.direct) {
        // Four separate sums let the processor work on several additions at once.
        let mut sums = [zeros; 4];
        for first in (0..CANDIDATES).step_by(4) {
            for at in 0..4 {
                sums[at] += vector(simd, &backwards[first + at]) * row[first + at];
            }
        }
        *inner = Units::from(vector(simd, inner) + (sums[0] + sums[1]) + (sums[2] + sums[3]));
        let mut products = zeros;
        for (values, errors) in row.as_chunks::<HIDDEN>().0.iter().zip(errors.as_chunks::<HIDDEN>().0) {
            products += vector(simd, values) * vector(simd, errors);
        }
        *direct += products.reduce_sum();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn random(seed: u64, at: usize) -> f32 {
        2.0 * fraction(mix(seed, at as u64)) as f32 - 1.0
    }

    fn example(seed: u64, count: usize, hits: Vec<u32>) -> Example {
        let row = |feature: u64| std::array::from_fn(|place| random(mix(seed, feature), place));
        Example { features: (0..3).map(row).collect(), count, wanted: hits.len(), hits }
    }

    fn random_weights() -> NetWeights {
        let mut weights = zeros(3);
        weights.each().enumerate().for_each(|(at, weight)| *weight = 0.5 * random(7, at));
        weights
    }

    /// The loss in double precision, straight from its definition.
    fn loss(flat: &[f64], example: &Example) -> f64 {
        let inner = &flat[..48];
        let direct = &flat[48..51];
        let bias = &flat[51..67];
        let outer = &flat[67..];
        let score = |place: usize| {
            let x = |feature: usize| f64::from(example.features[feature][place]);
            let unit =
                |unit: usize| (bias[unit] + (0..3).map(|at| inner[16 * at + unit] * x(at)).sum::<f64>()).max(0.0);
            (0..3).map(|at| direct[at] * x(at)).sum::<f64>() + (0..16).map(|at| outer[at] * unit(at)).sum::<f64>()
        };
        let total: f64 = (0..example.count).map(|place| score(place).exp()).sum();
        example.hits.iter().map(|&hit| total.ln() - score(hit as usize)).sum()
    }

    #[test]
    fn the_gradient_equals_finite_differences_and_has_the_same_bits_on_the_oldest_processor() {
        let mut weights = random_weights();
        let example = example(1, 50, vec![3, 41]);
        let mut slopes = zeros(3);
        let mut oldest = zeros(3);
        dispatch!(Level::new(), simd => add_slopes(simd, &weights, &example, 1.0, &mut slopes));
        dispatch!(Level::baseline(), simd => add_slopes(simd, &weights, &example, 1.0, &mut oldest));
        assert!(slopes.each().eq(oldest.each()));
        let flat: Vec<f64> = weights.each().map(|weight| f64::from(*weight)).collect();
        for (at, slope) in slopes.each().enumerate() {
            let moved = |step: f64| {
                let mut moved = flat.clone();
                moved[at] += step;
                loss(&moved, &example)
            };
            let expected = (moved(1e-7) - moved(-1e-7)) / 2e-7;
            assert!((f64::from(*slope) - expected).abs() < 1e-4, "weight {at}: {slope} against {expected}");
        }
    }

    fn plain_inputs() -> Vec<NetInput> {
        vec![NetInput { key: String::new(), low: -1.0, high: 1.0, mean: 0.0, scale: 1.0 }; 3]
    }

    #[test]
    fn learns_a_product_of_two_features_that_no_sum_could_show() {
        let planted = |seed: u64| {
            let Example { features, .. } = example(seed, CANDIDATES, Vec::new());
            let worth = |place: &usize| features[1][*place] * features[2][*place];
            let best = (0..CANDIDATES).max_by(|a, b| worth(a).total_cmp(&worth(b))).unwrap();
            example(seed, CANDIDATES, vec![best as u32])
        };
        let examples = Examples { inputs: plain_inputs(), all: (0..2000).map(planted).collect() };
        let judged = examples.judge(&examples.fit(|at| at >= 500), 10, |at| at < 500);
        let [before, after] = [0, 1].map(|which| judged.iter().map(|pair| pair[which]).sum::<f32>() / 500.0);
        assert!(before < 0.12 && after > 0.8, "{before} {after}");
    }

    #[test]
    fn the_parts_add_up_to_the_lead_over_the_average_candidate_and_a_nan_gives_a_number() {
        let net = Net { inputs: plain_inputs(), weights: random_weights() };
        let mut features = example(2, 9, vec![]).features;
        features[1][4] = f32::NAN;
        let scores = net.scores(&mut features);
        let mut average = Vec::from_iter(features.iter().map(|row| [row[..9].iter().sum::<f32>() / 9.0; CANDIDATES]));
        let lead = scores[4] - net.scores(&mut average)[0];
        assert!((net.parts_of_lead(&features, 9, 4).iter().sum::<f32>() - lead).abs() < 1e-5);
    }
}
