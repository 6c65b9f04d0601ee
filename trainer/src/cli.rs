//! The command line.

use crate::commands::train::{self, TrainArgs};
use crate::commands::{
    ConfigArgs, audience, compact, erase, eval, export, import, init, itemsimilarity, models, recommend, sql, sync,
    tune,
};
use crate::evaluation::EvalArgs;
use crate::stages::EXTENSIONS;
use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use crossrec_base::require;
use crossrec_dataflow::cluster;
use crossrec_schemas::config;
use crossrec_schemas::model::pointer;
use crossrec_store::Store;
use std::io::Write;

/// Trains Crossrec's models. Without a command, it syncs any sources, trains and publishes.
#[derive(Debug, Parser)]
#[command(
    name = "trainer",
    version = concat!(env!("CARGO_PKG_VERSION"), " (", env!("CROSSREC_COMMIT"), ")"),
    after_help = "\
Examples:
  trainer init --sources orders.csv    look at a file or a database, and write engine.json
  trainer                              sync the sources, train, and publish the model
  trainer eval                         measure how good it is
  trainer import more.csv              put one file's events in the store

Exit status: 0, 2 for bad usage, config or input, and 1 otherwise."
)]
pub struct TrainerCli {
    #[command(subcommand)]
    command: Option<TrainerCommand>,
    #[command(flatten)]
    common: ConfigArgs,
    #[command(flatten)]
    train: TrainArgs,
}

#[derive(Debug, Subcommand)]
enum TrainerCommand {
    /// Sync any sources, train, and publish the model
    #[command(
        after_help = "Examples:\n  trainer train --memory-limit 2G\n  trainer train --cluster df://scheduler:50050"
    )]
    Train(TrainArgs),
    /// Look at some events, and write a config for them
    #[command(
        after_help = "Examples:\n  trainer init --sources orders.csv products.csv\n  trainer init --sources postgresql://reader@db/shop\n  trainer init orders.csv\n  trainer init s3://shop/events --primary checkout"
    )]
    Init(init::InitArgs),
    /// Read JSON, Parquet, Arrow, spreadsheets or delimited text into the event store
    #[command(after_help = "Examples:
  trainer import events.jsonl.gz
  trainer import orders.csv --user CustomerID --item StockCode --event purchase --skip-bad-rows
  trainer import products.xlsx --properties --item sku --list-separator '|'")]
    Import(import::ImportArgs),
    /// Bring the event store up to date with the config's sources
    #[command(after_help = "Examples:\n  trainer sync\n  trainer sync orders --dry-run\n  trainer sync --full")]
    Sync(sync::SyncArgs),
    /// Write the events as JSON Lines
    #[command(after_help = "Example:\n  trainer export --output events.jsonl")]
    Export(export::ExportArgs),
    /// Merge small event files, and apply eventWindow and erasures
    #[command(after_help = "Example:\n  trainer compact -v shop.json\n  trainer compact --dry-run")]
    Compact(compact::CompactArgs),
    /// Take users out of the events, logs, impressions, bad rows and models, for good
    #[command(after_help = "Example:\n  trainer erase u1 u2")]
    Erase(erase::EraseArgs),
    /// Measure accuracy on held-out events
    #[command(after_help = "Examples:\n  trainer eval\n  trainer eval --split last -k 20 --json")]
    Eval(Box<EvalArgs>),
    /// Search parameters, and write best.json
    #[command(
        after_help = "Examples:\n  trainer tune\n  trainer tune --grid lambda=10,30,100 --grid maxCorrelatorsPerEventType=50,100"
    )]
    Tune(Box<tune::TuneArgs>),
    /// Write the top N for every user or every item, as Parquet
    #[command(after_help = "Example:\n  trainer recommend --for items -n 5 --output s3://shop/similar.parquet")]
    Recommend(recommend::RecommendArgs),
    /// Write the users who are likeliest to want an item, as Parquet
    #[command(after_help = "Example:\n  trainer audience --item Tamper -n 200 --exclude-buyers")]
    Audience(audience::AudienceArgs),
    /// Query the events and the model's tables
    #[command(
        after_help = "Example:\n  trainer sql \"SELECT event, count(DISTINCT entityId) FROM events GROUP BY event\""
    )]
    Sql(sql::SqlArgs),
    /// Say what each placement and variant has earned
    #[command(after_help = "Example:\n  trainer outcomes --window \"3 days\"")]
    Outcomes(crate::commands::outcomes::OutcomesArgs),
    /// List the models that are kept
    Models {
        /// Print the current model's training report instead, as HTML
        #[arg(long)]
        report: bool,
    },
    /// Make an earlier model current
    #[command(after_help = "Example:\n  trainer rollback")]
    Rollback {
        /// As `trainer models` lists it [default: the one before the current]
        #[arg(id = "model", value_name = "VERSION")]
        version: Option<String>,
    },
    /// Mahout's itemsimilarity job; needs no config
    #[command(
        after_help = "Example:\n  trainer itemsimilarity -i ratings.dat -o similar -s SIMILARITY_LOGLIKELIHOOD -b TRUE"
    )]
    Itemsimilarity(itemsimilarity::ItemSimilarityArgs),
    /// Run a Ballista scheduler; needs no config
    #[command(after_help = "Example:\n  trainer scheduler --port 50050")]
    Scheduler(cluster::scheduler::SchedulerArgs),
    /// Run a Ballista executor; needs no config
    #[command(
        after_help = "Example:\n  trainer executor --scheduler df://127.0.0.1:50050 --port 50051 --grpc-port 50052"
    )]
    Executor(cluster::executor::ExecutorArgs),
    /// Print the JSON Schema of engine.json
    Schema,
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(trainer completions bash)")]
    Completions { shell: clap_complete::Shell },
}

impl TrainerCli {
    pub fn has_spare_memory(&self) -> bool {
        self.common.resources.spare_bytes() > 0
    }

    pub fn run(self) -> Result<()> {
        let common = &self.common;
        require!(
            self.command.is_none() || self.train == TrainArgs::default(),
            "training's flags go after `train`, and with no other command"
        );
        let models = || Store::open(&common.load_config()?.model_location);
        let print = |text: &str| Ok(writeln!(std::io::stdout(), "{}", text.trim_end())?);
        match self.command.unwrap_or(TrainerCommand::Train(self.train)) {
            TrainerCommand::Train(args) => train::run(common, &args),
            TrainerCommand::Init(args) => init::run(common, &args),
            TrainerCommand::Import(args) => import::run(common, &args),
            TrainerCommand::Sync(args) => sync::run(common, &common.load_config()?, &args),
            TrainerCommand::Export(args) => export::run(common, &args),
            TrainerCommand::Compact(args) => compact::run(common, &args),
            TrainerCommand::Erase(args) => erase::run(common, &args),
            TrainerCommand::Eval(args) => eval::run(common, &args),
            TrainerCommand::Tune(args) => tune::run(common, &args),
            TrainerCommand::Recommend(args) => recommend::run(common, &args),
            TrainerCommand::Audience(args) => audience::run(common, &args),
            TrainerCommand::Sql(args) => sql::run(common, &args),
            TrainerCommand::Outcomes(args) => crate::commands::outcomes::run(common, &args),
            TrainerCommand::Models { report: false } => print(&models::list(&models()?)?),
            TrainerCommand::Models { report: true } => print(&models::report(&models()?)?),
            TrainerCommand::Rollback { version } => {
                print(&format!("the current model is {}", pointer::roll_back(&models()?, version.as_deref())?))
            }
            TrainerCommand::Itemsimilarity(args) => itemsimilarity::run(common, &args),
            TrainerCommand::Scheduler(args) => cluster::scheduler::run(&EXTENSIONS, &args),
            TrainerCommand::Executor(args) => cluster::executor::run(&EXTENSIONS, &args, &common.resources.resolve()?),
            TrainerCommand::Schema => print(&format!("{:#}", config::file::json_schema())),
            TrainerCommand::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "trainer", &mut script);
                print(&String::from_utf8(script)?)
            }
        }
    }
}
