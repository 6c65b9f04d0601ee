//! The outcome of a search for parameters.

use super::Evaluation;
use super::grid::Overrides;
use super::metrics::{Estimate, Metric};
use crate::stages::prepare::downsample::Settings;
use crossrec_schemas::config::{Config, Scoring};
use itertools::Itertools;
use serde::Serialize;
use serde_json::json;

#[derive(Serialize)]
pub struct ParameterSet {
    pub parameters: Overrides,
    pub label: String,
    pub score: Estimate,
    pub seconds: f64,
    /// The stages that had to run; the others were reused.
    pub stages: Vec<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Tuning {
    pub metric: Metric,
    pub validation_held_out: String,
    /// The candidates come best first.
    pub candidates: Vec<ParameterSet>,
    pub test: Evaluation,
    /// The config's own parameters on the same test data.
    pub test_before: Estimate,
}

/// Names a set of parameters for people, as in `lambda=30 scoring=learned`.
pub fn label(overrides: &Overrides) -> String {
    let pairs = overrides
        .iter()
        .map(|(key, value)| format!("{key}={}", value.as_str().map_or_else(|| value.to_string(), str::to_owned)));
    if overrides.is_empty() { "(the config as it is)".into() } else { pairs.collect_vec().join(" ") }
}

/// A key to sort parameter sets by. The settings of early stages come first, so that neighbours can reuse those stages.
pub fn stage_order(config: &Config) -> String {
    let params = &config.params;
    let lists = params.indicators.iter().map(|indicator| (indicator.max_correlators, indicator.min_llr)).collect_vec();
    json!([
        params.reading,
        Settings::new(params, 0, &[]),
        params.algorithm,
        params.scoring == Scoring::Classic,
        lists,
        params.scoring,
        params.lambda
    ])
    .to_string()
}
