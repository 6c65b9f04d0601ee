//! Shares with intervals that treat the user as the unit, since one user's answers are not independent.

use crossrec_schemas::model::mean::Mean;
use serde::Serialize;

pub const LEVEL: f64 = 0.05;

/// The chance that a standard normal variable lies further from 0 than `z`, to about 1e-7 (Abramowitz and Stegun, 26.2.17).
pub fn two_sided_tail(z: f64) -> f64 {
    let t = 1.0 / (1.0 + 0.231_641_9 * z.abs());
    let series = [1.330_274_429, -1.821_255_978, 1.781_477_937, -0.356_563_782, 0.319_381_530]
        .iter()
        .fold(0.0, |sum, term| (sum + term) * t);
    2.0 * series * (-z * z / 2.0).exp() / std::f64::consts::TAU.sqrt()
}

/// The inverse of [`two_sided_tail`].
fn critical(level: f64) -> f64 {
    let mut low = 0.0;
    let mut high = 10.0;
    for _ in 0..50 {
        let middle = (low + high) / 2.0;
        if two_sided_tail(middle) > level {
            low = middle;
        } else {
            high = middle;
        }
    }
    (low + high) / 2.0
}

#[derive(Debug, Clone, Copy, Serialize)]
pub struct VariantEstimate {
    pub value: f64,
    pub low: f64,
    pub high: f64,
    /// What the interval lies around, and the variance of that.
    #[serde(skip)]
    centre: f64,
    #[serde(skip)]
    variance: f64,
    /// A share cannot lie further than 1 from 0, and an amount can lie anywhere.
    #[serde(skip)]
    bound: f64,
}

impl VariantEstimate {
    fn new(value: f64, centre: f64, variance: f64, level: f64, least: f64, bound: f64) -> Self {
        let margin = critical(level) * variance.sqrt();
        Self {
            value,
            low: (centre - margin).min(value).max(least),
            high: (centre + margin).max(value).min(bound),
            bound,
            centre,
            variance,
        }
    }

    /// A share of users. One success and one failure are added, which keeps the interval honest for rare outcomes.
    pub fn of_users(successes: u64, users: u64) -> Self {
        let count = users as f64 + 2.0;
        let centre = (successes as f64 + 1.0) / (users as f64 + 2.0);
        Self::new(successes as f64 / users.max(1) as f64, centre, centre * (1.0 - centre) / count, LEVEL, 0.0, 1.0)
    }

    /// A share of answers, given each user's successes and answers. The variance comes from leaving out one user at a
    /// time, so a few users with most of the answers widen the interval.
    pub fn of_answers(users: &[(u64, u64)]) -> Self {
        let successes: f64 = users.iter().map(|(successes, _)| *successes as f64).sum::<f64>() + 0.0;
        let answers: f64 = users.iter().map(|(_, answers)| *answers as f64).sum();
        let share = successes / f64::max(answers, 1.0);
        let without = |user: &(u64, u64)| (successes - user.0 as f64) / (answers - user.1 as f64);
        let spread = if users.len() > 1 { users.iter().map(|user| (without(user) - share).powi(2)).sum() } else { 1.0 };
        // No spread among a few users does not mean that there is none.
        let least =
            Self::of_users(0, users.len() as u64).variance * f64::from(successes == 0.0 || successes == answers);
        Self::new(share, share, f64::max(spread, least), LEVEL, 0.0, 1.0)
    }

    /// The mean of one amount for each user.
    pub fn of_amounts(amounts: &[f64]) -> Self {
        let Mean { value, standard_error, .. } = Mean::of(amounts.iter().copied());
        Self::new(value, value, standard_error.powi(2), LEVEL, f64::MIN, f64::MAX)
    }

    /// This less `other`. With several `comparisons`, each interval is wider, so that all hold together.
    pub fn less(&self, other: &Self, comparisons: usize) -> Self {
        Self::new(
            self.value - other.value,
            self.centre - other.centre,
            self.variance + other.variance,
            LEVEL / comparisons as f64,
            -self.bound,
            self.bound,
        )
    }

    pub fn excludes_zero(&self) -> bool {
        self.low > 0.0 || self.high < 0.0
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_critical_values_are_the_textbooks() {
        assert!((super::critical(0.05) - 1.959_964).abs() < 1e-4 && (super::critical(0.001) - 3.290_527).abs() < 1e-3);
    }
}
