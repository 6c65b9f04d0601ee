//! `trainer tune`: chooses parameters on validation data, and reports on test data that the choice never saw.

use super::ConfigArgs;
use crate::evaluation::metrics::Metric;
use crate::evaluation::trials::Trials;
use crate::evaluation::tuning::{ParameterSet, Tuning, label, stage_order};
use crate::evaluation::{Depth, EvalArgs, SplitKind, grid};
use crate::reports::{self, metrics_table, text_table};
use anyhow::{Context, Result};
use crossrec_base::terminal;
use crossrec_schemas::config::Config;
use itertools::Itertools;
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

pub fn run(common: &ConfigArgs, args: &TuneArgs) -> Result<()> {
    let config = common.load_config()?;
    let engines = grid::candidates(&config, &args.grid, &args.params)?;
    let mut trials = Trials::new(
        &common.resources,
        common.now,
        &args.eval,
        &config,
        engines.iter().any(|(_, config)| config.params.ranks_given_lists_only()),
    )?;
    // With folds, the others were training data while choosing, so only the first is untouched.
    let test = [trials.test_holdouts(&config)?.swap_remove(0)];
    let validation = [trials.validation_holdout(&config, &test[0], args.validation)?];
    let metric = format!("{}@{}", args.metric.label(), args.eval.k);
    terminal::inform(&format!(
        "choosing among {} parameter sets by {metric}, on {} of the training data",
        engines.len(),
        validation[0].describe()
    ));

    let mut scored = Vec::new();
    for (place, (overrides, candidate)) in
        engines.iter().enumerate().sorted_by_cached_key(|(_, (_, config))| stage_order(config))
    {
        let started = Instant::now();
        let label = label(overrides);
        let score = trials.evaluate(candidate, &validation, Depth::ModelOnly)?.results[0].get(args.metric);
        terminal::inform(&format!("{:>4}/{}  {:.4}  {label}", scored.len() + 1, engines.len(), score.value));
        let seconds = started.elapsed().as_secs_f64();
        let stages = trials.latest_stages.clone();
        scored.push((place, ParameterSet { parameters: overrides.clone(), label, score, seconds, stages }));
    }
    // A tie goes to the config as it is, and then to the earlier candidate.
    scored.sort_by(|a, b| b.1.score.value.total_cmp(&a.1.score.value).then(a.0.cmp(&b.0)));
    let best = &engines[scored[0].0].1;
    write_config(best, &args.output)?;

    let tuning = Tuning {
        metric: args.metric,
        validation_held_out: validation[0].describe(),
        candidates: scored.into_iter().map(|(_, candidate)| candidate).collect(),
        test_before: trials.evaluate(&config, &test, Depth::ModelOnly)?.results[0].get(args.metric),
        test: trials.evaluate(best, &test, Depth::Full)?,
    };
    let rows = tuning.candidates.iter().map(|candidate| {
        vec![format!("{:.4} ±{:.4}", candidate.score.value, candidate.score.margin), candidate.label.clone()]
    });
    let text = format!(
        "Validation. Held out: {} of the training data.\n\n{}\nTest, with the best parameters. {}\nTest {metric}: {:.4} with the config as it is, {:.4} with the best.\nUse it with `trainer -v {best}` and `serving -v {best}`.",
        tuning.validation_held_out,
        text_table::render(&[&metric, "parameters"], rows.collect()),
        metrics_table::render(&tuning.test),
        tuning.test_before.value,
        tuning.test.results[0].get(args.metric).value,
        best = args.output.display(),
    );
    let page = reports::evaluation(&config.app_name, &tuning.test, Some(&tuning))?;
    super::eval::finish(&args.eval, Path::new("tune.html"), &page, &tuning, &text)
}

fn write_config(best: &Config, path: &Path) -> Result<()> {
    let mut document = Value::Object(best.document.clone());
    // Relative paths would mean something else from another folder.
    if std::path::absolute(path)?.parent() != Some(&best.folder) {
        document["storage"] = json!({"events": best.events_location, "model": best.model_location});
        if best.document.get("storage").is_some_and(|storage| !storage["impressions"].is_null()) {
            document["storage"]["impressions"] = json!(best.impressions_location);
        }
        if let Some(certificate) = best.search.as_ref().and_then(|search| search.ca_cert.as_ref()) {
            document["search"]["caCert"] = json!(certificate);
        }
        for (place, source) in best.sources.iter().enumerate() {
            let from_anywhere = |path: &str| {
                if path.contains("://") || path.starts_with("${") { json!(path) } else { json!(best.folder.join(path)) }
            };
            let written = &mut document["sources"][place];
            if let Some(url) = &source.url {
                written["url"] = from_anywhere(url);
            }
            if let Some(file) = &source.sql_file {
                written["sqlFile"] = from_anywhere(file);
            }
            source.tables.iter().flatten().for_each(|(name, url)| written["tables"][name] = from_anywhere(url));
        }
    }
    std::fs::write(path, format!("{document:#}\n"))
        .with_context(|| format!("cannot write {}; name another place with --output", path.display()))
}
