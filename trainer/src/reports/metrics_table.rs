//! An evaluation, for the terminal.

use super::text_table;
use crate::evaluation::metrics::{COVERAGE, Metric};
use crate::evaluation::{Evaluation, ScoredLine};
use crossrec_base::terminal;
use itertools::Itertools;

pub fn render(evaluation: &Evaluation) -> String {
    let labels = Metric::ALL.map(|metric| format!("{}@{}", metric.label(), evaluation.k));
    let header = ["", "users"].into_iter().chain(labels.iter().map(String::as_str)).chain(["coverage"]).collect_vec();
    let row = |outcome: &ScoredLine| {
        let metrics = Metric::ALL
            .map(|metric| outcome.get(metric))
            .map(|estimate| format!("{:.4} ±{:.4}", estimate.value, estimate.margin));
        let coverage = outcome.coverage.map(|share| format!("{:.1}%", 100.0 * share)).unwrap_or_default();
        [outcome.name.clone(), terminal::count(outcome.users)].into_iter().chain(metrics).chain([coverage]).collect()
    };
    let table = text_table::render(&header, evaluation.results.iter().map(row).collect());
    let left_out = terminal::count(evaluation.new_users_left_out);
    let pages: String =
        evaluation.pages.iter().chain(&evaluation.others).map(|page| format!("\n{}\n", page.sentence)).collect();
    let legend: String = Metric::ALL.map(|metric| format!("{}: {}\n", metric.label(), metric.meaning())).concat();
    let legend = format!(
        "Each measure looks at the first {} places, and lies between 0 and 1.\n{legend}coverage: {COVERAGE}\n",
        evaluation.k
    );
    format!(
        "Held out: {}. Left out: {left_out} users with no history. ± is the 95% interval.\n\n{table}{pages}\n{legend}",
        evaluation.held_out
    )
}
