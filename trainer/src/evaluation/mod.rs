//! Trains without the held-out events, and asks the ranker that serves for them.

mod comparison;
mod given_events;
pub mod grid;
pub mod metrics;
mod other_methods;
mod overlap;
mod pages;
mod scoring;
pub mod scratch;
pub mod trials;
pub mod tuning;

use anyhow::Result;
use comparison::{PageComparison, PageOutcome};
use crossrec_base::terminal;
use crossrec_base::time::{self, Millis};
use scoring::LineScores;
pub use scoring::{Depth, LineKind, ScoredLine};
use serde::Serialize;
use std::path::PathBuf;
use trials::{TestSplit, Trials};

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
    pub split: Option<SplitKind>,
    /// Test on the primary events in this file or folder, which is read as `import` reads it, and train on the whole store
    #[arg(long, value_name = "FILE")]
    pub test: Option<String>,
    /// With --test: the events in this file or folder join the users' histories after training, as live events would
    #[arg(long, value_name = "FILE", requires = "test")]
    pub later: Option<String>,
    /// Also score another method's lists, from a table with the columns user, rank and item; may be repeated
    #[arg(long, value_name = "NAME=FILE", value_parser = other_methods::parse_flag, conflicts_with = "query")]
    pub others: Vec<(String, String)>,
    /// With --test: go on past bad rows
    #[arg(long, requires = "test")]
    pub skip_bad_rows: bool,
    /// Split by time, at this ISO 8601 time
    #[arg(long, value_name = "TIME", value_parser = parse_time, conflicts_with = "test")]
    pub split_time: Option<Millis>,
    /// The share of the primary events that a split by time holds out
    #[arg(long, value_name = "SHARE", default_value_t = 0.2, value_parser = parse_share)]
    pub test_share: f64,
    /// The number of folds [default: evalK, or 5]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(2..=100), conflicts_with_all = ["test", "split_time"])]
    pub folds: Option<u64>,
    /// The length of the lists
    #[arg(short, long, default_value_t = 10, value_parser = clap::value_parser!(u16).range(1..=crossrec_kernel::ndcg::LONGEST_LIST as i64))]
    pub k: u16,
    /// Test on a seeded sample, if there are more users than this
    #[arg(long, value_name = "N", default_value_t = 50_000, value_parser = clap::value_parser!(u32).range(1..))]
    pub max_users: u32,
    /// The query to measure [default: user, or list for an item ranking algorithm]
    #[arg(long)]
    pub query: Option<QueryKind>,
    /// Measure this stored query, in place of the usual pages
    #[arg(long, value_name = "NAME")]
    pub placement: Option<String>,
    /// The property that substitutes are judged by [default: the finest that is named like a category]
    #[arg(long, value_name = "PROPERTY")]
    pub category: Option<String>,
    /// For list queries: how many other items the held-out ones are ranked among
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u16).range(1..=5000))]
    pub negatives: u16,
    /// For item ranking: a held-out item with a lower rating does not count as wanted
    #[arg(long, value_name = "RATING", default_value_t = 3.0)]
    pub min_rating: f32,
    /// Go on even if test rows are also in training, or an event file is damaged
    #[arg(long)]
    pub force: bool,
    /// Also keep the item properties that have a date of their own after a split by time
    #[arg(long)]
    pub keep_properties: bool,
    /// Print JSON instead of a table
    #[arg(long)]
    pub json: bool,
    /// Where the HTML report goes [default: eval.html or tune.html]
    #[arg(long, value_name = "FILE")]
    pub report: Option<PathBuf>,
    #[command(flatten)]
    pub read: crossrec_ingest::options::ReadOptions,
}

pub fn parse_time(text: &str) -> Result<Millis, &'static str> {
    time::parse_iso(text).ok_or("expected ISO 8601, such as 2025-01-31T12:00:00Z")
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
    pub results: Vec<ScoredLine>,
    /// The list of `results` comes first, and then each other page that the data allows.
    pub pages: Vec<PageOutcome>,
    /// The list of `results`, beside each of `--others`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub others: Vec<PageOutcome>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub placement: Option<String>,
}

impl Trials<'_> {
    pub fn evaluate(
        &mut self,
        config: &crossrec_schemas::config::Config,
        holdouts: &[TestSplit],
        depth: Depth,
    ) -> Result<Evaluation> {
        let mut scores = LineScores::default();
        let mut new_users = 0;
        let mut other_pages = Vec::new();
        for holdout in holdouts {
            if depth == Depth::Full {
                terminal::inform(&format!("training without {} ...", holdout.describe()));
            }
            let trial = self.train(config, holdout)?;
            if depth == Depth::Full && trial.properties_held_out > 0 {
                terminal::warn([format!(
                    "{} property events are newer than the split, and were held out too; see --keep-properties",
                    trial.properties_held_out
                )]);
            }
            new_users += trial.new_users;
            scores.add(&trial, self.args, self.query, &self.others, depth)?;
            if depth == Depth::Full && self.query == QueryKind::User && self.args.placement.is_none() {
                for page in pages::compare(&trial, self.args)? {
                    page.add_to(&mut other_pages);
                }
            }
        }
        let held_out =
            if let [only] = holdouts { only.describe() } else { format!("each of {} folds", holdouts.len()) };
        let results = scores.outcomes();
        crossrec_base::require!(
            !results.is_empty(),
            "there is nothing to test: with {held_out} held out, no user has both some history and a held-out item that is \
             new to them. Try another --split, or add events"
        );
        terminal::warn(scores.warnings());
        let main_page = match self.query {
            _ if self.args.placement.is_some() => "The placement",
            QueryKind::User => "For you",
            QueryKind::Item => "After the latest item",
            QueryKind::List => "The given list",
        };
        let main = (depth == Depth::Full).then(|| scores.comparison(main_page, self.args.k));
        Ok(Evaluation {
            pages: main.iter().chain(&other_pages).map(PageComparison::outcome).collect(),
            others: scores.beside_others(main_page, self.args.k).iter().map(PageComparison::outcome).collect(),
            placement: self.args.placement.clone(),
            held_out,
            query: self.query,
            k: self.args.k,
            users: results[0].users,
            new_users_left_out: new_users,
            results,
        })
    }
}
