//! Judges a page beside its strongest plain baseline, on the same cases.

use crossrec_schemas::model::mean::Mean;

use serde::Serialize;

/// With fewer cases, no difference counts as clear.
const LEAST_CASES: usize = 5;

/// One page's measure for each case.
pub struct PageComparison {
    pub page: &'static str,
    pub measure: String,
    /// What a case is, in the plural.
    pub unit: &'static str,
    pub baselines: Vec<String>,
    /// Each case has the model's value, and then each baseline's.
    pub cases: Vec<Vec<f64>>,
    /// The item that is in the top four of most pages, with its share of them.
    pub most_shown: Option<(String, f64)>,
    /// What the measure means, if the report does not say that elsewhere.
    pub explanation: &'static str,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Verdict {
    Better,
    Worse,
    NoClearDifference,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct PageOutcome {
    pub page: &'static str,
    pub measure: String,
    pub cases: usize,
    pub model: f64,
    pub baseline_name: String,
    pub baseline: f64,
    /// The 95% interval of the model's value less the baseline's, paired by case.
    pub difference: Interval,
    pub verdict: Verdict,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub most_shown: Option<serde_json::Value>,
    pub sentence: String,
    #[serde(skip)]
    pub explanation: &'static str,
}

#[derive(Serialize)]
pub struct Interval {
    pub value: f64,
    pub low: f64,
    pub high: f64,
}

impl PageComparison {
    pub fn new(
        page: &'static str,
        measure: String,
        unit: &'static str,
        baselines: &[&str],
        cases: Vec<Vec<f64>>,
    ) -> Self {
        Self {
            page,
            measure,
            unit,
            baselines: baselines.iter().map(ToString::to_string).collect(),
            cases,
            most_shown: None,
            explanation: "",
        }
    }

    /// Adds this to the comparison of the same page in `all`, which an earlier fold may have begun.
    pub fn add_to(self, all: &mut Vec<Self>) {
        match all.iter_mut().find(|known| known.page == self.page) {
            Some(known) => known.cases.extend(self.cases),
            None if self.cases.is_empty() => {}
            None => all.push(self),
        }
    }

    pub fn outcome(&self) -> PageOutcome {
        let mean = |at: usize| Mean::of(self.cases.iter().map(|case| case[at])).value;
        let strongest = (1..=self.baselines.len()).rev().max_by(|&a, &b| mean(a).total_cmp(&mean(b))).unwrap_or(0);
        let model = mean(0);
        let baseline = mean(strongest);
        let name = &self.baselines[strongest - 1];
        let cases = self.cases.len();
        let Mean { value, standard_error, .. } = Mean::of(self.cases.iter().map(|case| case[0] - case[strongest]));
        // This is close to Student's t, which widens the interval for few cases.
        let freedom = cases.saturating_sub(1).max(1) as f64;
        let margin = (1.96 + 2.4 / freedom + 3.5 / freedom.powi(2)) * standard_error;
        let (verdict, words) = match cases >= LEAST_CASES && value.abs() > margin {
            false => (Verdict::NoClearDifference, "shows no clear difference from"),
            true if value > 0.0 => (Verdict::Better, "is better than"),
            true => (Verdict::Worse, "is worse than"),
        };
        let Self { page, measure, unit, .. } = self;
        let low = value - margin;
        let high = value + margin;
        let counted = crossrec_base::terminal::count(cases as u64);
        let shown = self.most_shown.as_ref().map(|(item, share)| {
            format!(
                " Its most shown item, {}, is in the top four of {:.1}% of the pages.",
                crossrec_base::error::quoted(item),
                100.0 * share
            )
        });
        PageOutcome {
            sentence: if cases < LEAST_CASES {
                format!("\"{page}\" {words} {name}, since the test has fewer than {LEAST_CASES} {unit}.")
            } else {
                format!(
                    "\"{page}\" {words} {name}: {measure} is {model:.4} against {baseline:.4} on {counted} {unit}, and the difference lies between {low:+.4} and {high:+.4}.{}",
                    shown.unwrap_or_default()
                )
            },
            page,
            measure: measure.clone(),
            explanation: self.explanation,
            cases,
            model,
            baseline_name: name.clone(),
            baseline,
            difference: Interval { value, low, high },
            verdict,
            most_shown: self.most_shown.as_ref().map(|(item, share)| serde_json::json!({"item": item, "share": share})),
        }
    }
}
