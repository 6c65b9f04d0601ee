//! `trainer tune`: chooses parameters on validation data, and reports on test data that the choice never saw.

use super::bench::Bench;
use super::grid::{self, Overrides};
use super::metrics::{Estimate, Metric};
use super::scoring::Depth;
use super::{EvalArgs, Evaluation, SplitKind};
use crate::stages::downsample::Settings;
use crate::{Common, report, text_table};
use anyhow::{Context, Result};
use crossrec_schemas::config::{Engine, Scoring};
use itertools::Itertools;
use serde::Serialize;
use serde_json::{Value, json};
use std::path::{Path, PathBuf};
use std::time::Instant;

#[derive(Debug, clap::Args)]
pub struct TuneArgs {
    /// Values to try for one parameter, such as lambda=10,30,100. Several flags give every combination
    #[arg(long, value_name = "NAME=VALUES", value_parser = grid::parse_axis)]
    grid: Vec<(String, Value)>,
    /// One set of parameters to try, as JSON; may be repeated
    #[arg(long, value_name = "JSON")]
    params: Vec<String>,
    /// The metric that decides
    #[arg(long, default_value = "ndcg")]
    metric: Metric,
    /// How validation data is cut from the training data [default: as the test data is]
    #[arg(long, value_name = "SPLIT")]
    validation: Option<SplitKind>,
    /// Where the winning config goes
    #[arg(long, value_name = "FILE", default_value = "best.json")]
    output: PathBuf,
    #[command(flatten)]
    eval: EvalArgs,
}

#[derive(Serialize)]
pub struct Candidate {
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
    /// Best first.
    pub candidates: Vec<Candidate>,
    pub test: Evaluation,
    /// The config's own parameters on the same test data.
    pub test_before: Estimate,
}

fn label(overrides: &Overrides) -> String {
    let pairs = overrides
        .iter()
        .map(|(key, value)| format!("{key}={}", value.as_str().map_or_else(|| value.to_string(), str::to_owned)));
    if overrides.is_empty() { "(the config as it is)".into() } else { pairs.collect_vec().join(" ") }
}

/// Sorts candidates that share the most stages next to each other.
fn stage_order(engine: &Engine) -> String {
    let params = &engine.params;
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

pub fn run(common: &Common, args: &TuneArgs) -> Result<()> {
    let engine = common.engine()?;
    let engines = grid::candidates(&engine, &args.grid, &args.params)?;
    let mut bench = Bench::new(
        common,
        &args.eval,
        &engine,
        engines.iter().any(|(_, engine)| engine.params.ranks_given_lists_only()),
    )?;
    // With folds, the others were training data while choosing, so only the first is untouched.
    let test = [bench.test_holdouts(&engine)?.swap_remove(0)];
    let validation = [bench.validation_holdout(&engine, &test[0], args.validation)?];
    let metric = format!("{}@{}", args.metric.label(), args.eval.k);
    eprintln!(
        "choosing among {} parameter sets by {metric}, on {} of the training data",
        engines.len(),
        validation[0].describe()
    );

    let mut scored = Vec::new();
    for (place, (overrides, candidate)) in
        engines.iter().enumerate().sorted_by_cached_key(|(_, (_, engine))| stage_order(engine))
    {
        let (started, label) = (Instant::now(), label(overrides));
        let score = bench.evaluate(candidate, &validation, Depth::ModelOnly)?.results[0].get(args.metric);
        eprintln!("{:>4}/{}  {:.4}  {label}", scored.len() + 1, engines.len(), score.value);
        let (seconds, stages) = (started.elapsed().as_secs_f64(), bench.latest_stages.clone());
        scored.push((place, Candidate { parameters: overrides.clone(), label, score, seconds, stages }));
    }
    // A tie goes to the config as it is, and then to the earlier candidate.
    scored.sort_by(|a, b| b.1.score.value.total_cmp(&a.1.score.value).then(a.0.cmp(&b.0)));
    let best = &engines[scored[0].0].1;
    write_config(best, &args.output)?;

    let tuning = Tuning {
        metric: args.metric,
        validation_held_out: validation[0].describe(),
        candidates: scored.into_iter().map(|(_, candidate)| candidate).collect(),
        test_before: bench.evaluate(&engine, &test, Depth::ModelOnly)?.results[0].get(args.metric),
        test: bench.evaluate(best, &test, Depth::Full)?,
    };
    let rows = tuning.candidates.iter().map(|candidate| {
        vec![format!("{:.4} ±{:.4}", candidate.score.value, candidate.score.margin), candidate.label.clone()]
    });
    let text = format!(
        "Validation. Held out: {} of the training data.\n\n{}\nTest, with the best parameters. {}\nTest {metric}: {:.4} with the config as it is, {:.4} with the best.\nUse it with `trainer -v {best}` and `serving -v {best}`.",
        tuning.validation_held_out,
        text_table::render(&[&metric, "parameters"], rows.collect()),
        tuning.test.to_text(),
        tuning.test_before.value,
        tuning.test.results[0].get(args.metric).value,
        best = args.output.display(),
    );
    let page = report::evaluation(&engine.app_name, &tuning.test, Some(&tuning))?;
    super::finish(&args.eval, Path::new("tune.html"), &page, &tuning, &text)
}

fn write_config(best: &Engine, path: &Path) -> Result<()> {
    let mut document = Value::Object(best.document.clone());
    // Relative paths would mean something else from another folder.
    if std::path::absolute(path)?.parent() != Some(&best.folder) {
        document["storage"] = json!({"events": best.events_location, "model": best.model_location});
        if let Some(certificate) = best.search.as_ref().and_then(|search| search.ca_cert.as_ref()) {
            document["search"]["caCert"] = json!(certificate);
        }
    }
    std::fs::write(path, format!("{document:#}\n"))
        .with_context(|| format!("cannot write {}; name another place with --output", path.display()))
}
