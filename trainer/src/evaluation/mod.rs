//! `trainer eval`: trains without the held-out events, and asks the ranker that serves for them.

mod bench;
mod grid;
pub mod metrics;
mod scoring;
pub mod split;
pub mod tune;

use crate::{Common, progress, report, text_table};
use anyhow::{Context, Result};
use bench::{Bench, Holdout};
use crossrec_schemas::time::Millis;
use itertools::Itertools;
use metrics::Metric;
pub use scoring::Outcome;
use scoring::{Depth, Scores};
use serde::Serialize;
use std::io::Write;
use std::path::{Path, PathBuf};

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum SplitKind {
    /// Hold out the newest events
    Time,
    /// Hold out each user's last item
    Last,
    /// Hold out each of evalK parts in turn
    Folds,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "camelCase")]
pub enum QueryKind {
    /// {"user"}: rank the whole catalogue
    #[default]
    User,
    /// {"item"}, with the user's latest item
    Item,
    /// {"uid", "iids"}: rank the held-out items among sampled others
    List,
}

#[derive(Debug, Clone, clap::Args)]
#[command(next_help_heading = "Evaluation")]
pub struct EvalArgs {
    /// What to hold out [default: folds if evalK is set, time if events have times, else last]
    #[arg(long, conflicts_with = "test")]
    split: Option<SplitKind>,
    /// Test on the primary events in this folder of Parquet, and train on the whole store
    #[arg(long, value_name = "FOLDER")]
    test: Option<String>,
    /// Split by time, at this ISO 8601 time
    #[arg(long, value_name = "TIME", value_parser = crate::parse_time, conflicts_with = "test")]
    split_time: Option<Millis>,
    /// The share of the primary events that a split by time holds out
    #[arg(long, value_name = "SHARE", default_value_t = 0.2, value_parser = parse_share)]
    test_share: f64,
    /// The number of folds [default: evalK, or 5]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(2..=100), conflicts_with_all = ["test", "split_time"])]
    folds: Option<u64>,
    /// The length of the lists
    #[arg(short, long, default_value_t = 10, value_parser = clap::value_parser!(u16).range(1..=1000))]
    k: u16,
    /// Test on a seeded sample, if there are more users than this
    #[arg(long, value_name = "N", default_value_t = 50_000, value_parser = clap::value_parser!(u32).range(1..))]
    max_users: u32,
    /// The query to measure [default: user, or list for an item ranking algorithm]
    #[arg(long)]
    query: Option<QueryKind>,
    /// For list queries: how many other items the held-out ones are ranked among
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u16).range(1..=5000))]
    negatives: u16,
    /// For item ranking: a held-out item with a lower rating does not count as wanted
    #[arg(long, value_name = "RATING", default_value_t = 3.0)]
    min_rating: f32,
    /// Keep item properties that were set after a split by time, such as a catalogue imported today
    #[arg(long)]
    keep_properties: bool,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
    /// Where the HTML report goes [default: eval.html or tune.html]
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
}

fn parse_share(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|share| 0.0 < *share && *share < 1.0)
        .ok_or("expected a share between 0 and 1, such as 0.2")
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Evaluation {
    pub held_out: String,
    pub query: QueryKind,
    pub k: u16,
    pub users: u64,
    /// Users with held-out events and no history at all, for whom every method is the same.
    pub new_users_left_out: u64,
    pub results: Vec<Outcome>,
}

pub fn run(common: &Common, args: &EvalArgs) -> Result<()> {
    let engine = common.engine()?;
    let mut bench = Bench::new(common, args, &engine, engine.params.ranks_given_lists_only())?;
    let holdouts = bench.test_holdouts(&engine)?;
    let evaluation = bench.evaluate(&engine, &holdouts, Depth::Full)?;
    let page = report::evaluation(&engine.app_name, &evaluation, None)?;
    finish(args, Path::new("eval.html"), &page, &evaluation, &evaluation.to_text())
}

/// Writes the report, and prints the result for people or as JSON.
fn finish(args: &EvalArgs, default_report: &Path, page: &str, result: &impl Serialize, text: &str) -> Result<()> {
    writeln!(
        std::io::stdout(),
        "{}",
        if args.json { serde_json::to_string_pretty(result)? } else { text.trim_end().to_owned() }
    )?;
    let path = args.report.as_deref().unwrap_or(default_report);
    std::fs::write(path, page)
        .with_context(|| format!("cannot write {}; name another place with --report", path.display()))?;
    eprintln!("report: {}", path.display());
    Ok(())
}

impl Bench<'_> {
    fn evaluate(
        &mut self,
        engine: &crossrec_schemas::config::Engine,
        holdouts: &[Holdout],
        depth: Depth,
    ) -> Result<Evaluation> {
        let (mut scores, mut new_users) = (Scores::default(), 0);
        for holdout in holdouts {
            if depth == Depth::Full {
                eprintln!("training without {} ...", holdout.describe());
            }
            let trial = self.train(engine, holdout)?;
            if depth == Depth::Full && trial.properties_held_out > 0 {
                progress::warn([format!(
                    "{} property events are newer than the split, and were held out too; see --keep-properties",
                    trial.properties_held_out
                )]);
            }
            new_users += trial.new_users;
            scores.add(&trial, self.args, self.query, depth)?;
        }
        let held_out =
            if let [only] = holdouts { only.describe() } else { format!("each of {} folds", holdouts.len()) };
        let results = scores.outcomes();
        crossrec_schemas::require!(
            !results.is_empty(),
            "there is nothing to test: with {held_out} held out, no user has both some history and a held-out item that is \
             new to them. Try another --split, or add events"
        );
        Ok(Evaluation {
            held_out,
            query: self.query,
            k: self.args.k,
            users: results[0].users,
            new_users_left_out: new_users,
            results,
        })
    }
}

impl Evaluation {
    fn to_text(&self) -> String {
        let labels = Metric::ALL.map(|metric| format!("{}@{}", metric.label(), self.k));
        let header =
            ["", "users"].into_iter().chain(labels.iter().map(String::as_str)).chain(["coverage"]).collect_vec();
        let row = |outcome: &Outcome| {
            let metrics = Metric::ALL
                .map(|metric| outcome.get(metric))
                .map(|estimate| format!("{:.4} ±{:.4}", estimate.value, estimate.margin));
            let coverage = outcome.coverage.map(|share| format!("{:.1}%", 100.0 * share)).unwrap_or_default();
            [outcome.name.clone(), progress::count(outcome.users)]
                .into_iter()
                .chain(metrics)
                .chain([coverage])
                .collect()
        };
        let table = text_table::render(&header, self.results.iter().map(row).collect());
        let left_out = progress::count(self.new_users_left_out);
        format!(
            "Held out: {}. Left out: {left_out} users with no history. ± is the 95% interval.\n\n{table}",
            self.held_out
        )
    }
}
