//! A mean with its standard error, for every figure that training and evaluation report.

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Mean {
    pub value: f64,
    /// This is 0 for a single case, which says nothing about the spread.
    pub standard_error: f64,
    pub cases: u64,
}

impl Mean {
    pub fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let mut running = RunningMean::default();
        for value in values {
            running.add(value);
        }
        running.mean()
    }
}

/// Takes values one at a time, without holding them.
#[derive(Debug, Clone, Copy, Default)]
pub struct RunningMean {
    cases: u64,
    sum: f64,
    /// The sum of the squared distances from the mean. Welford's update keeps it exact for large values that vary little.
    spread: f64,
}

impl RunningMean {
    pub fn add(&mut self, value: f64) {
        let before = self.value();
        self.cases += 1;
        self.sum += value;
        self.spread += (value - before) * (value - self.value());
    }

    fn value(&self) -> f64 {
        self.sum / self.cases.max(1) as f64
    }

    pub fn mean(&self) -> Mean {
        let cases = self.cases as f64;
        let variance = if self.cases > 1 { self.spread.max(0.0) / (cases - 1.0) / cases } else { 0.0 };
        Mean { value: self.value(), standard_error: variance.sqrt(), cases: self.cases }
    }
}

#[cfg(test)]
mod tests {
    use super::Mean;

    #[test]
    fn the_error_is_the_textbooks_wherever_the_values_lie() {
        for offset in [0.0, 1e9] {
            let mean = Mean::of([2.0, 4.0, 4.0, 4.0, 5.0, 5.0, 7.0, 9.0].map(|value| value + offset));
            assert_eq!(mean.value, 5.0 + offset);
            assert!((mean.standard_error - (32.0f64 / 7.0 / 8.0).sqrt()).abs() < 1e-6);
        }
    }

    #[test]
    fn too_few_cases_give_zeros() {
        assert_eq!(Mean::of([]), Mean { value: 0.0, standard_error: 0.0, cases: 0 });
        assert_eq!(Mean::of([3.0]), Mean { value: 3.0, standard_error: 0.0, cases: 1 });
    }
}
