//! Ranking metrics at k, averaged over users.

use crossrec_kernel::ndcg::ndcg;
use crossrec_schemas::model::mean::{Mean, RunningMean};
use itertools::Itertools;
use serde::Serialize;

/// Half the width of a 95% interval, in standard errors.
const Z_95: f64 = 1.96;
pub const COVERAGE: &str = "the share of the catalogue that is in anyone's list";

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "camelCase")]
pub enum Metric {
    Map,
    #[default]
    Ndcg,
    Recall,
    Precision,
    HitRate,
}

impl Metric {
    pub const ALL: [Self; 5] = [Self::Map, Self::Ndcg, Self::Recall, Self::Precision, Self::HitRate];

    pub fn label(self) -> &'static str {
        ["MAP", "NDCG", "recall", "precision", "hit rate"][self as usize]
    }

    pub fn meaning(self) -> &'static str {
        [
            "mean average precision, which rewards a list for having many hits near its top",
            "1 if a list starts with all that the user went on to choose, less if the hits come later, and 0 without any",
            "the share of what the user went on to choose that the list holds",
            "the share of the list that the user went on to choose",
            "the share of users whose list holds anything that they went on to choose",
        ][self as usize]
    }
}

/// One user's metrics, in the order of [`Metric::ALL`]. `hits` says for each place whether its item is relevant.
pub fn of_user(hits: impl Iterator<Item = bool>, relevant: usize, k: usize) -> [f64; 5] {
    let ranks = hits.take(k).positions(|hit| hit).collect_vec();
    let precisions: f64 = ranks.iter().zip(1..).map(|(&rank, found)| f64::from(found) / (rank + 1) as f64).sum();
    let found = ranks.len() as f64;
    [
        // An empty sum is -0.
        (precisions + 0.0) / relevant.min(k) as f64,
        ndcg(ranks.into_iter(), relevant, k).into(),
        found / relevant as f64,
        found / k as f64,
        found.min(1.0),
    ]
}

#[derive(Debug, Clone, Copy, Serialize)]
pub struct Estimate {
    pub value: f64,
    pub low: f64,
    pub high: f64,
    #[serde(skip)]
    pub margin: f64,
}

/// Each metric's mean over the users, in the order of [`Metric::ALL`].
#[derive(Debug, Clone, Default)]
pub struct MetricMeans([RunningMean; 5]);

impl MetricMeans {
    pub fn add(&mut self, metrics: [f64; 5]) {
        for (mean, value) in self.0.iter_mut().zip(metrics) {
            mean.add(value);
        }
    }

    pub fn users(&self) -> u64 {
        self.0[0].mean().cases
    }

    /// The mean with its 95% interval, by the normal approximation. One user says nothing about the spread.
    pub fn estimate(&self, metric: Metric) -> Estimate {
        let Mean { value, standard_error, cases } = self.0[metric as usize].mean();
        let margin = if cases > 1 { Z_95 * standard_error } else { 1.0 };
        Estimate { value, low: (value - margin).max(0.0), high: (value + margin).min(1.0), margin }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_close(got: [f64; 5], expected: [f64; 5]) {
        assert!(got.iter().zip(expected).all(|(got, expected)| (got - expected).abs() < 1e-4), "{got:?}");
    }

    #[test]
    fn equals_cases_worked_by_arithmetic() {
        // Hits at places 2 and 4 of 4, with 3 relevant: MAP (1/2 + 2/4) / 3, NDCG (0.6309 + 0.4307) / 2.1309.
        assert_close(
            of_user([false, true, false, true, true].into_iter(), 3, 4),
            [1.0 / 3.0, 0.4982, 2.0 / 3.0, 0.5, 1.0],
        );
        // More relevant items than places: a perfect list scores 1, except in recall.
        assert_close(of_user([true, true].into_iter(), 5, 2), [1.0, 1.0, 0.4, 1.0, 1.0]);
        // A short list does not raise precision.
        assert_close(of_user([true].into_iter(), 1, 10), [1.0, 1.0, 1.0, 0.1, 1.0]);
        assert_close(of_user([false].into_iter(), 1, 10), [0.0; 5]);
    }

    #[test]
    fn the_interval_is_two_standard_errors_wide_on_each_side() {
        let mut mean = MetricMeans::default();
        (0..100).for_each(|user| mean.add([f64::from(user % 2); 5]));
        let estimate = mean.estimate(Metric::HitRate);
        assert_eq!(estimate.value, 0.5);
        assert!((estimate.high - 0.5 - 1.96 * (25.0f64 / 99.0 / 100.0).sqrt()).abs() < 1e-12);
    }
}
