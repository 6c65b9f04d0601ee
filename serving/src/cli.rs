//! The command line.

use crate::commands::{offline, serve};
use crate::setup::options::{LogFormat, ServerArgs, ServingOptions};
use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use crossrec_schemas::config::Config;
use std::io::{IsTerminal, Write};

/// Answers queries and takes events, as PredictionIO's two servers do. Without a command, it runs both.
#[derive(Debug, Parser)]
#[command(
    name = "serving",
    version = concat!(env!("CARGO_PKG_VERSION"), " (", env!("CROSSREC_COMMIT"), ")"),
    after_help = "\
Examples:
  serving                                       queries on port 8000, events on 7070
  CROSSREC_ACCESS_KEY=... serving --host 0.0.0.0
  serving --config shops/ --harness-port 9090   every app in a folder, also on Harness's routes
  serving query '{\"user\": \"u1\", \"num\": 4}'      one answer, with no server"
)]
pub struct ServingCli {
    #[command(subcommand)]
    command: Option<ServingCommand>,
    #[command(flatten)]
    common: ServingOptions,
    #[command(flatten)]
    server: ServerArgs,
}

#[derive(Debug, Subcommand)]
enum ServingCommand {
    /// Answer one query, or one per line of standard input, with no server
    #[command(
        after_help = "Examples:\n  serving query '{\"item\": \"Tamper\", \"explain\": true}'\n  serving query < queries.jsonl"
    )]
    Query { json: Option<String> },
    /// Push the current model to Elasticsearch
    #[command(after_help = "Example:\n  ES_API_KEY=... serving publish -v shop.json")]
    Publish {
        /// Take the alias even if it leads to another app's index. If Crossrec made that index, it is removed
        #[arg(long)]
        force: bool,
    },
    /// Print the OpenAPI document of both servers
    Openapi,
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(serving completions bash)")]
    Completions { shell: clap_complete::Shell },
}

fn start_logging(format: Option<LogFormat>) {
    let is_terminal = std::io::stderr().is_terminal();
    let filter = tracing_subscriber::EnvFilter::try_from_default_env()
        .unwrap_or_else(|_| "warn,serving=info,crossrec_events=info".into());
    let logs = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .with_ansi(is_terminal)
        .log_internal_errors(false);
    match format.unwrap_or(if is_terminal { LogFormat::Text } else { LogFormat::Json }) {
        LogFormat::Text => logs.with_target(false).init(),
        LogFormat::Json => logs.json().flatten_event(true).init(),
    }
}

impl ServingCli {
    pub fn run(self) -> Result<()> {
        let asked_for = crossrec_base::terminal::speaks_json().then_some(LogFormat::Json);
        start_logging(if self.command.is_some() {
            asked_for.or(Some(LogFormat::Text))
        } else {
            self.server.log_format.or(asked_for)
        });
        let config = || {
            let [config] = &self.common.config[..] else { crossrec_base::refuse!("this command takes one --config") };
            Config::load(config)
                .inspect(|config| config.warnings.iter().for_each(|warning| tracing::warn!("{warning}")))
        };
        match &self.command {
            None => serve::run(&self.common, &self.server),
            Some(ServingCommand::Query { json }) => offline::query(&config()?, &self.common, json.as_deref()),
            Some(ServingCommand::Publish { force }) => offline::publish(&config()?, &self.common, *force),
            Some(ServingCommand::Openapi) => Ok(writeln!(std::io::stdout(), "{:#}", crate::http::openapi::document())?),
            Some(ServingCommand::Completions { shell }) => {
                let mut script = Vec::new();
                clap_complete::generate(*shell, &mut Self::command(), "serving", &mut script);
                Ok(std::io::stdout().write_all(&script)?)
            }
        }
    }
}
