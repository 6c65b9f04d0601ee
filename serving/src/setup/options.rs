//! The flags that the servers and the commands are given.

use anyhow::Result;
use crossrec_base::bad_input;
use crossrec_schemas::config::{self, Config};
use crossrec_store::scratch::Workspace;
use std::net::{IpAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

#[derive(Debug, clap::Args)]
pub struct ServingOptions {
    /// The engine's config. Several, or a folder of them, serve several apps
    #[arg(long, short = 'v', global = true, value_name = "FILE", default_value = config::DEFAULT_FILE)]
    pub config: Vec<PathBuf>,
    /// The write-ahead log, which must outlast the process. A server on a bucket needs it [default: _wal in the event store]
    #[arg(long, global = true, value_name = "FOLDER")]
    pub wal_dir: Option<PathBuf>,
    /// Where users' history is kept while serving; a disk, not memory [default: the system's temporary folder]
    #[arg(long, global = true, value_name = "FOLDER")]
    temp_dir: Option<PathBuf>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Servers")]
pub struct ServerArgs {
    /// The address to listen on. Beyond loopback, an access key is required, and queries need a key too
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
    /// A key that queries then need, and that opens nothing else; several may be given, with commas between
    #[arg(
        long,
        env = "CROSSREC_QUERY_KEY",
        hide_env_values = true,
        value_name = "KEY",
        value_delimiter = ',',
        allow_hyphen_values = true
    )]
    pub query_key: Vec<String>,
    /// Let anyone who reaches the port ask queries, for PredictionIO's SDKs on a trusted network. Answers show what users have bought
    #[arg(long)]
    pub open_queries: bool,
    /// Serve every port over HTTPS with this PEM certificate and its chain. POST /reload reads it again
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,
    /// The certificate's private key, as PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,
    /// Also answer on Harness's routes, at this port; Harness itself uses 9090
    #[arg(long, value_name = "PORT")]
    pub harness_port: Option<u16>,
    /// The status of an answer on Harness's routes. The Python SDK in harness-cli needs 201
    #[arg(long, value_name = "STATUS", default_value_t = 200, value_parser = clap::value_parser!(u16).range(200..=201))]
    pub harness_query_status: u16,
    /// An origin whose pages may call both servers, or *; may be repeated
    #[arg(long, value_name = "ORIGIN")]
    pub cors: Vec<String>,
    /// How long a client may take to send a request, or pause in taking an answer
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
    pub log_format: Option<LogFormat>,
}

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.01..=86_400.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected seconds, from 0.01 to 86400")
}

impl ServerArgs {
    pub fn address(&self) -> Result<IpAddr> {
        let host = self.host.as_str();
        let mut addresses =
            (host, 0).to_socket_addrs().map_err(|error| bad_input!("--host {host} is not an address: {error}"))?;
        addresses.next().map(|address| address.ip()).ok_or_else(|| bad_input!("--host {host} has no address"))
    }
}

impl ServingOptions {
    pub fn workspace(&self) -> Result<Workspace> {
        Workspace::create(&self.temp_dir.clone().unwrap_or_else(std::env::temp_dir))
    }

    pub fn log_folders(&self, config: &Config) -> Vec<PathBuf> {
        config.log_folders(self.wal_dir.as_deref())
    }
}
