//! Training on Ballista: its scheduler and executors with our functions, and the supervisor in the trainer.

pub mod executor;
mod free_threads;
pub mod scheduler;
pub mod supervisor;

use crate::build;
use crate::codec::Codec;
use crate::functions::Extensions;
use anyhow::Result;
use ballista_core::extension::SessionConfigExt;
use crossrec_base::{bad_input, require};
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::prelude::SessionConfig;
use serde::{Deserialize, Serialize};
use std::net::ToSocketAddrs;
use std::time::Duration;

/// Ballista's default of 16 MB is too little for a batch of long ids.
const MESSAGE_BYTES: usize = 512 << 20;
const STATUS_ROUTE: &str = "/crossrec/status";
const CANCEL_ROUTE: &str = "/crossrec/cancel";
const EXECUTOR_PREFIX: &str = "crossrec";

#[derive(Debug, Clone, Serialize, Deserialize)]
struct Status {
    build: String,
    /// The executors are sorted.
    executors: Vec<ExecutorStatus>,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct ExecutorStatus {
    /// `crossrec_<build>_<memory>_<random>`: Ballista carries nothing else of ours to the scheduler.
    id: String,
    address: String,
    threads: usize,
}

impl ExecutorStatus {
    fn build_and_memory(&self) -> Option<(&str, u64)> {
        let [EXECUTOR_PREFIX, build, memory, _] = self.id.split('_').collect::<Vec<_>>()[..] else { return None };
        Some((build, memory.parse().ok()?))
    }
}

#[derive(Debug, Clone)]
struct SchedulerAddress {
    host: String,
    port: u16,
    client: reqwest::Client,
}

impl SchedulerAddress {
    fn parse(given: &str) -> Result<Self> {
        let url = url::Url::parse(given).ok().filter(|url| ["df", "http"].contains(&url.scheme()));
        let parts =
            url.and_then(|url| Some((url.host_str()?.to_owned(), url.port().unwrap_or(scheduler::DEFAULT_PORT))));
        let (host, port) = parts.ok_or_else(|| bad_input!("the scheduler's URL must look like df://HOST:PORT"))?;
        // Requests are made from several runtimes, so connections are not kept.
        let client =
            reqwest::Client::builder().no_proxy().pool_max_idle_per_host(0).timeout(Duration::from_secs(5)).build()?;
        Ok(Self { host, port, client })
    }

    fn url(&self, route: &str) -> String {
        format!("http://{}:{}{route}", self.host, self.port)
    }

    fn unreachable(&self) -> String {
        format!("no Crossrec scheduler answers at df://{}:{}", self.host, self.port)
    }

    async fn status(&self) -> Result<Status> {
        let status: Status = self.client.get(self.url(STATUS_ROUTE)).send().await?.error_for_status()?.json().await?;
        require!(
            status.build == build(),
            "the scheduler is version {}, and this program is {}; run one version everywhere",
            status.build,
            build()
        );
        Ok(status)
    }
}

fn session_config(extensions: &'static Extensions) -> SessionConfig {
    SessionConfig::new_with_ballista()
        .with_ballista_logical_extension_codec(Codec::new(extensions))
        .with_ballista_physical_extension_codec(Codec::new(extensions))
        .with_ballista_grpc_client_max_message_size(MESSAGE_BYTES)
        // The adaptive planner hangs after it loses an executor.
        .set_bool("ballista.planner.adaptive.enabled", false)
        .set_usize("ballista.scheduler.max_partitions_per_task", 1)
}

fn session_state(extensions: &Extensions, config: SessionConfig) -> datafusion::error::Result<SessionState> {
    let mut state = SessionStateBuilder::new().with_default_features().with_config(config).build();
    extensions.register(&mut state).map(|()| state)
}

/// Ballista has no authentication, so a process listens beyond loopback only if the user insists.
fn require_loopback(host: &str, is_forced: bool) -> Result<()> {
    let mut addresses =
        (host, 0).to_socket_addrs().map_err(|error| bad_input!("--host {host} is not an address: {error}"))?;
    require!(
        is_forced || addresses.all(|address| address.ip().is_loopback()),
        "--host {host} would let anyone who reaches it read and change the stores, since a cluster has no \
         authentication; pass --force if the network is private"
    );
    Ok(())
}

/// The name by which others reach a process that listens on `host`.
fn external_host(host: &str, given: &Option<String>) -> Result<String> {
    let listens_everywhere = host.parse::<std::net::IpAddr>().is_ok_and(|address| address.is_unspecified());
    require!(given.is_some() || !listens_everywhere, "--host {host} names no machine; add --external-host");
    Ok(given.clone().unwrap_or_else(|| host.to_owned()))
}

fn start_logging() {
    let filter =
        tracing_subscriber::EnvFilter::try_from_default_env().unwrap_or_else(|_| "warn,crossrec_dataflow=info".into());
    tracing_subscriber::fmt().with_env_filter(filter).with_ansi(false).with_writer(std::io::stderr).init();
}
