//! Coordinate ascent: tries a few steps along one direction after another, and takes those that help.

use super::blend_weights::BlendWeights;
use super::case::{CANDIDATES, CandidateScores, FitCase};
use crossrec_kernel::ndcg::ndcg;
use crossrec_schemas::model::blend::signal_of;
use crossrec_schemas::model::mean::Mean;
use crossrec_schemas::model::pages::Goal;
use itertools::Itertools;
use rayon::prelude::*;

const SWEEPS: usize = 4;
/// Sums run over chunks of this many users, in order, so the threads cannot change them.
const CHUNK: usize = 256;
/// A step must gain this many standard errors, or the fit would follow a few users' luck.
const CAUTION: f64 = 0.5;
/// Where most purchases are repeats, hits on new items are rare, so luck plays a larger part.
const CAUTION_FOR_NEW_ITEMS: f64 = 1.2;
/// No decay falls below this share of its default: a new item, or a query by item, may have only that signal.
const FLOOR: f32 = 0.01;
const SCALINGS: [f32; 7] = [0.1, 0.4, 0.7, 1.4, 2.5, 5.0, 20.0];
const POWER_STEPS: [f32; 8] = [-1.0, -0.4, -0.15, -0.05, 0.05, 0.15, 0.4, 1.0];
const LARGEST_POWER: f32 = 2.0;

/// A user who has a wanted item among the candidates.
struct ScoredCase {
    case: FitCase,
    logs: [CandidateScores; 3],
    sums: CandidateScores,
    factors: CandidateScores,
    gain: f32,
}

fn combine(case: &FitCase, weights: impl Iterator<Item = (usize, f32)>) -> CandidateScores {
    let mut sums = [0.0; CANDIDATES];
    for (at, weight) in weights.filter(|(_, weight)| *weight != 0.0) {
        sums.iter_mut().zip(&case.features[at]).for_each(|(sum, feature)| *sum += weight * feature);
    }
    sums
}

impl ScoredCase {
    fn sums_and_factors(&self, blend_weights: &BlendWeights) -> (CandidateScores, CandidateScores) {
        let factors =
            std::array::from_fn(|at| blend_weights.factor([self.logs[0][at], self.logs[1][at], self.logs[2][at]]));
        (combine(&self.case, blend_weights.weights.iter().copied().enumerate()), factors)
    }

    fn set(&mut self, blend_weights: &BlendWeights) {
        (self.sums, self.factors) = self.sums_and_factors(blend_weights);
        self.gain = self.gain(|at| self.sums[at] * self.factors[at]);
    }

    /// NDCG@10 and NDCG@50 together: the first is what people see, and the second is less noisy.
    #[inline]
    fn gain(&self, score: impl Fn(usize) -> f32) -> f32 {
        let scores = std::array::from_fn(score);
        let wanted = self.case.wanted as usize;
        let mut ranks = [0u8; CANDIDATES];
        let hits = self.case.hits.len();
        ranks.iter_mut().zip(self.case.ranks(&scores)).for_each(|(slot, rank)| *slot = rank as u8);
        [10, 50].into_iter().map(|k| ndcg(ranks[..hits].iter().map(|&rank| rank.into()), wanted, k)).sum()
    }
}

pub struct Ascent<'a> {
    start: &'a BlendWeights,
    pub blend_weights: BlendWeights,
    scored: Vec<ScoredCase>,
    baselines: Vec<[f32; 2]>,
    caution: f64,
}

impl<'a> Ascent<'a> {
    /// `logs` holds the logarithms of each item's popularity, trend and repeat rate.
    pub fn new(start: &'a BlendWeights, blend_weights: BlendWeights, cases: Vec<FitCase>, logs: &[[f32; 3]]) -> Self {
        let baselines = cases.iter().map(|case| case.baselines).collect();
        let prepare = |case: FitCase| {
            let log = |which: usize| {
                std::array::from_fn(|at| case.items.get(at).map_or(0.0, |&item| logs[item as usize][which]))
            };
            let mut scored = ScoredCase {
                logs: [0, 1, 2].map(log),
                sums: [0.0; CANDIDATES],
                factors: [0.0; CANDIDATES],
                gain: 0.0,
                case,
            };
            scored.set(&blend_weights);
            scored
        };
        let scored = cases.into_par_iter().filter(|case| !case.hits.is_empty()).map(prepare).collect();
        Self { start, blend_weights, scored, baselines, caution: CAUTION }
    }

    pub fn finish(self) -> BlendWeights {
        self.blend_weights
    }

    pub fn users(&self) -> usize {
        self.baselines.len()
    }

    pub fn baselines(&self) -> [f64; 2] {
        [0, 1].map(|which| self.baselines.iter().map(|both| f64::from(both[which])).sum::<f64>() / self.users() as f64)
    }

    /// NDCG@10 of any setting, among the present candidates.
    pub fn ndcg(&self, blend_weights: &BlendWeights) -> f64 {
        self.measure(blend_weights).value
    }

    pub fn measure(&self, blend_weights: &BlendWeights) -> Mean {
        let of_user = |user: &ScoredCase| {
            let (sums, factors) = user.sums_and_factors(blend_weights);
            let scores = std::array::from_fn(|at| sums[at] * factors[at]);
            f64::from(ndcg(user.case.ranks(&scores), user.case.wanted as usize, 10))
        };
        let mut values: Vec<f64> = self.scored.par_iter().map(of_user).collect();
        values.resize(self.users(), 0.0);
        Mean::of(values)
    }

    pub fn climb(&mut self, goal: Goal) {
        self.caution = if goal == Goal::New { CAUTION_FOR_NEW_ITEMS } else { CAUTION };
        let decays = self.blend_weights.decays.clone();
        let has_features = |decay: &usize| {
            let is_used = |user: &ScoredCase| {
                user.case.features[self.blend_weights.span(*decay)].as_flattened().iter().any(|&feature| feature != 0.0)
            };
            self.scored.iter().any(is_used)
        };
        let used = (0..decays.len()).filter(has_features).collect_vec();
        let alike =
            |is_alike: &dyn Fn(usize) -> bool| used.iter().copied().filter(|&decay| is_alike(decay)).collect_vec();
        let by_signal =
            used.iter().map(|&own| alike(&|decay| signal_of(&decays[decay].1) == signal_of(&decays[own].1)));
        let by_kind = used.iter().map(|&own| alike(&|decay| decays[decay].0 == decays[own].0));
        let groups = by_signal.chain(by_kind).chain(used.iter().map(|&decay| vec![decay])).unique().collect_vec();
        for _ in 0..SWEEPS {
            let before = self.blend_weights.clone();
            groups.iter().filter(|group| group.len() < used.len()).for_each(|group| self.scale(group));
            // The repeat rate counts only in a blend that starts with it.
            (0..2 + usize::from(self.start.powers[2] != 0.0)).for_each(|which| self.change_power(which));
            if self.blend_weights.bases > 1 {
                for &decay in &used {
                    self.reshape(decay);
                }
            }
            if (before.weights, before.powers) == (self.blend_weights.weights.clone(), self.blend_weights.powers) {
                break;
            }
        }
    }

    fn scale(&mut self, group: &[usize]) {
        let places = group.iter().flat_map(|&decay| self.blend_weights.span(decay));
        let direction = places.map(|at| (at, self.blend_weights.weights[at])).collect_vec();
        self.search(&direction, &SCALINGS.map(|scaling| scaling - 1.0));
    }

    fn reshape(&mut self, decay: usize) {
        for at in self.blend_weights.span(decay) {
            let own = self.blend_weights.weights[at];
            let total = self.blend_weights.total(decay);
            self.search(&[(at, 1.0)], &[-own, -0.5 * own, 0.03 * total, 0.15 * total, 0.5 * total, 2.0 * total]);
        }
    }

    fn search(&mut self, direction: &[(usize, f32)], steps: &[f32]) {
        let moved = |step: f32| {
            let mut blend_weights = self.blend_weights.clone();
            for &(at, amount) in direction {
                blend_weights.weights[at] = (blend_weights.weights[at] + step * amount).max(0.0);
            }
            blend_weights
        };
        let is_allowed = |step: &f32| {
            let blend_weights = moved(*step);
            *step != 0.0
                && (0..blend_weights.decays.len())
                    .all(|decay| blend_weights.total(decay) >= FLOOR * self.start.total(decay))
        };
        let steps = steps.iter().copied().filter(is_allowed).collect_vec();
        let best = self.best_step(&steps, |user, note| {
            let change = combine(&user.case, direction.iter().copied());
            if change != [0.0; CANDIDATES] {
                for step in &steps {
                    note(user.gain(|at| (user.sums[at] + step * change[at]).max(0.0) * user.factors[at]))
                }
            }
        });
        if let Some(step) = best {
            self.blend_weights = moved(step);
            self.scored.par_iter_mut().for_each(|user| {
                user.sums = combine(&user.case, self.blend_weights.weights.iter().copied().enumerate());
                user.gain = user.gain(|at| user.sums[at] * user.factors[at]);
            });
        }
    }

    fn change_power(&mut self, which: usize) {
        let steps = POWER_STEPS
            .into_iter()
            .filter(|step| (self.blend_weights.powers[which] + step).abs() <= LARGEST_POWER)
            .collect_vec();
        let best = self.best_step(&steps, |user, note| {
            // Logarithms give the same order, and need no exponential for each step.
            let logs: CandidateScores = std::array::from_fn(|at| (user.sums[at] * user.factors[at]).ln());
            for step in &steps {
                note(user.gain(|at| logs[at] + step * user.logs[which][at]));
            }
        });
        if let Some(step) = best {
            self.blend_weights.powers[which] += step;
            self.scored.par_iter_mut().for_each(|user| user.set(&self.blend_weights));
        }
    }

    /// `try_all` notes a user's gain for each step in turn, or for none if they make no difference to that user.
    fn best_step(&self, steps: &[f32], try_all: impl Fn(&ScoredCase, &mut dyn FnMut(f32)) + Sync) -> Option<f32> {
        let of_chunk = |users: &[ScoredCase]| {
            let mut moments = vec![(0.0, 0.0); steps.len()];
            for user in users {
                let mut places = moments.iter_mut();
                try_all(user, &mut |gain| {
                    let change = f64::from(gain - user.gain);
                    if let Some((sum, squares)) = places.next() {
                        *sum += change;
                        *squares += change * change;
                    }
                });
            }
            moments
        };
        let chunks: Vec<Vec<(f64, f64)>> = self.scored.par_chunks(CHUNK).map(of_chunk).collect();
        let merit = |at: usize| {
            let (sum, squares) =
                chunks.iter().fold((0.0, 0.0), |all, chunk| (all.0 + chunk[at].0, all.1 + chunk[at].1));
            sum - self.caution * f64::sqrt(squares)
        };
        let best = (0..steps.len()).map(|at| (merit(at), steps[at])).max_by(|a, b| a.0.total_cmp(&b.0));
        best.filter(|(merit, _)| *merit > 0.0).map(|(_, step)| step)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crossrec_kernel::sampling::{fraction, mix};

    fn start() -> BlendWeights {
        let decays = ["together", "follows"].map(|channel| (0, channel.to_owned())).into();
        BlendWeights { decays, bases: 1, weights: vec![1.0, 1.0], powers: [0.0; 3] }
    }

    /// Each user wants the candidate that `worth` rates highest, given its two features and its number.
    fn cases(worth: impl Fn(f32, f32, usize) -> f32) -> Vec<FitCase> {
        let case = |user: u64| {
            let feature = |which: u64| -> CandidateScores {
                std::array::from_fn(|at| fraction(mix(mix(user, which), at as u64)) as f32)
            };
            let first = feature(0);
            let second = feature(1);
            let best = (0..CANDIDATES).map(|at| worth(first[at], second[at], at)).position_max_by(f32::total_cmp);
            let hits = vec![best.unwrap() as u32];
            let items = (0..CANDIDATES as u32).collect();
            FitCase { wanted: 1, baselines: [0.0; 2], hits, items, features: vec![first, second] }
        };
        (0..300).map(case).collect()
    }

    fn fitted(cases: Vec<FitCase>) -> (BlendWeights, f64) {
        let start = start();
        let logs = Vec::from_iter((0..CANDIDATES).map(|item| [(item as f32 + 1.0).ln(), 0.0, 0.0]));
        let mut ascent = Ascent::new(&start, start.clone(), cases, &logs);
        ascent.climb(Goal::Any);
        (ascent.blend_weights.clone(), ascent.ndcg(&ascent.blend_weights))
    }

    #[test]
    fn finds_the_planted_mix_of_two_signals() {
        let (blend_weights, ndcg) = fitted(cases(|first, second, _| first + 5.0 * second));
        assert!(
            (4.0..6.0).contains(&(blend_weights.weights[1] / blend_weights.weights[0])) && ndcg > 0.97,
            "{:?}",
            blend_weights.weights
        );
    }

    #[test]
    fn finds_the_planted_power_of_popularity_and_leaves_the_trend_alone() {
        let (blend_weights, ndcg) =
            fitted(cases(|first, second, item| (first + second) * (item as f32 + 1.0).powf(-0.4)));
        assert!(
            (blend_weights.powers[0] + 0.4).abs() < 0.06 && blend_weights.powers[1] == 0.0 && ndcg > 0.97,
            "{:?}",
            blend_weights.powers
        );
    }

    #[test]
    fn a_useless_signal_keeps_a_hundredth_of_its_weight() {
        let (blend_weights, _) = fitted(cases(|first, _, _| first));
        assert!(
            blend_weights.weights[1] >= FLOOR && blend_weights.weights[1] < 0.02 * blend_weights.weights[0],
            "{:?}",
            blend_weights.weights
        );
    }
}
