//! The command line.

use crate::{commands, server};
use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use crossrec_schemas::config::{self, Engine};
use crossrec_schemas::scratch::Workspace;
use std::io::{IsTerminal, Write};
use std::path::PathBuf;
use std::time::Duration;

/// Answers queries and takes events, as PredictionIO's two servers do. Without a command, it runs both.
#[derive(Debug, Parser)]
#[command(
    name = "serving",
    version,
    after_help = "\
Examples:
  serving                                       queries on port 8000, events on 7070
  CROSSREC_ACCESS_KEY=... serving --host 0.0.0.0
  serving query '{\"user\": \"u1\", \"num\": 4}'      one answer, with no server"
)]
pub struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    server: ServerArgs,
}

#[derive(Debug, clap::Args)]
pub struct Common {
    /// The engine's config
    #[arg(long, short = 'v', global = true, value_name = "FILE", default_value = config::DEFAULT_FILE)]
    pub config: PathBuf,
    /// The write-ahead log, which must outlast the process [default: _wal in a local event store, or data/wal beside the config]
    #[arg(long, global = true, value_name = "FOLDER")]
    wal_dir: Option<PathBuf>,
    /// Where users' history is kept while serving; a disk, not memory [default: the system's temporary folder]
    #[arg(long, global = true, value_name = "FOLDER")]
    temp_dir: Option<PathBuf>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Servers")]
pub struct ServerArgs {
    /// The address to listen on. Beyond loopback, an access key is required
    #[arg(long, default_value = "127.0.0.1")]
    pub host: String,
    /// The query server's port
    #[arg(long, default_value_t = 8000)]
    pub port: u16,
    /// The event server's port
    #[arg(long, default_value_t = 7070)]
    pub event_port: u16,
    /// A key for events, /reload and /rollback; several may be given, with commas between
    #[arg(
        long,
        env = "CROSSREC_ACCESS_KEY",
        hide_env_values = true,
        value_name = "KEY",
        value_delimiter = ',',
        allow_hyphen_values = true
    )]
    pub access_key: Vec<String>,
    /// An origin whose pages may call both servers, or *; may be repeated
    #[arg(long, value_name = "ORIGIN")]
    pub cors: Vec<String>,
    /// How long a client may take to send a request, or stay idle
    #[arg(long, value_name = "SECONDS", default_value = "30", value_parser = parse_seconds)]
    pub timeout: Duration,
    /// How often accepted events are written to the event store
    #[arg(long, value_name = "SECONDS", default_value = "2", value_parser = parse_seconds)]
    pub flush_interval: Duration,
    /// How often to look for new event files and models
    #[arg(long, value_name = "SECONDS", default_value = "1", value_parser = parse_seconds)]
    pub poll_interval: Duration,
    /// [default: text on a terminal, otherwise json]
    #[arg(long, value_name = "FORMAT")]
    log_format: Option<LogFormat>,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Answer one query, or one per line of standard input, with no server
    #[command(
        after_help = "Examples:\n  serving query '{\"item\": \"Tamper\", \"explain\": true}'\n  serving query < queries.jsonl"
    )]
    Query { json: Option<String> },
    /// Push the current model to Elasticsearch
    #[command(after_help = "Example:\n  ES_API_KEY=... serving publish -v shop.json")]
    Publish,
    /// Print the OpenAPI document of both servers
    Openapi,
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(serving completions bash)")]
    Completions { shell: clap_complete::Shell },
}

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.01..=86_400.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected seconds, from 0.01 to 86400")
}

impl Common {
    pub fn workspace(&self) -> Result<Workspace> {
        Workspace::create(&self.temp_dir.clone().unwrap_or_else(std::env::temp_dir))
    }

    /// One folder per event store, so that a log is never replayed into another.
    pub fn wal_dir(&self, engine: &Engine) -> PathBuf {
        let for_remote_store = |base: PathBuf| {
            base.join(format!("{:016x}", xxhash_rust::xxh3::xxh3_64(engine.events_location.as_bytes())))
        };
        match (&self.wal_dir, engine.events_location.starts_with("s3://")) {
            (Some(given), _) => given.clone(),
            (None, true) => for_remote_store(engine.folder.join("data/wal")),
            (None, false) => PathBuf::from(&engine.events_location).join("_wal"),
        }
    }
}

fn start_logging(format: Option<LogFormat>) {
    let is_terminal = std::io::stderr().is_terminal();
    let filter = tracing_subscriber::EnvFilter::try_from_default_env().unwrap_or_else(|_| "warn,serving=info".into());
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

impl Cli {
    pub fn run(self) -> Result<()> {
        start_logging(if self.command.is_some() { Some(LogFormat::Text) } else { self.server.log_format });
        let engine = || {
            Engine::load(&self.common.config)
                .inspect(|engine| engine.warnings.iter().for_each(|warning| tracing::warn!("{warning}")))
        };
        match &self.command {
            None => server::run(engine()?, &self.common, &self.server),
            Some(Command::Query { json }) => commands::query(&engine()?, &self.common, json.as_deref()),
            Some(Command::Publish) => commands::publish(&engine()?, &self.common),
            Some(Command::Openapi) => Ok(writeln!(std::io::stdout(), "{:#}", crate::http::openapi::document())?),
            Some(Command::Completions { shell }) => {
                let mut script = Vec::new();
                clap_complete::generate(*shell, &mut Self::command(), "serving", &mut script);
                Ok(std::io::stdout().write_all(&script)?)
            }
        }
    }
}
