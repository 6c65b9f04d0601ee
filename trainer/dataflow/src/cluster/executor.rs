//! `trainer executor`: Ballista's executor, with our functions.

use super::{EXECUTOR_PREFIX, MESSAGE_BYTES, SchedulerAddress, build};
use crate::codec::Codec;
use crate::functions::Extensions;
use crate::job;
use crate::resources::Resources;
use crate::session::runtime;
use anyhow::{Context, Result};
use ballista_core::registry::BallistaFunctionRegistry;
use ballista_executor::executor_process::{ExecutorProcessConfig, start_executor_process};
use crossrec_base::error::is_bad_input;
use crossrec_store::scratch::Workspace;
use std::sync::Arc;
use std::time::{Duration, Instant};

const WAIT_FOR_SCHEDULER: Duration = Duration::from_secs(30);

#[derive(Debug, clap::Args)]
pub struct ExecutorArgs {
    /// The scheduler, as df://HOST:PORT
    #[arg(long, value_name = "URL", default_value = "df://127.0.0.1:50050")]
    scheduler: String,
    /// The address to listen on, which the scheduler, the trainer and other executors must be able to reach
    #[arg(long, default_value = "127.0.0.1")]
    host: String,
    /// For results
    #[arg(long, default_value_t = 50051)]
    port: u16,
    /// For tasks
    #[arg(long, default_value_t = 50052)]
    grpc_port: u16,
    /// The name that others reach this machine by [default: --host]
    #[arg(long, value_name = "HOST")]
    external_host: Option<String>,
    /// Listen beyond loopback, although there is no authentication. The network must be private
    #[arg(long)]
    force: bool,
}

pub fn run(extensions: &'static Extensions, args: &ExecutorArgs, resources: &Resources) -> Result<()> {
    super::require_loopback(&args.host, args.force)?;
    super::start_logging();
    let scheduler = SchedulerAddress::parse(&args.scheduler)?;
    for port in [args.port, args.grpc_port] {
        std::net::TcpListener::bind((args.host.as_str(), port))
            .with_context(|| format!("cannot listen on {}:{port}", args.host))?;
    }
    let workspace = Workspace::create(&resources.temp_dir)?;
    let config = ExecutorProcessConfig {
        executor_id: format!("{EXECUTOR_PREFIX}_{}_{}_{}", build(), resources.memory, uuid::Uuid::new_v4().simple()),
        bind_host: args.host.clone(),
        external_host: Some(super::external_host(&args.host, &args.external_host)?),
        port: args.port,
        grpc_port: args.grpc_port,
        scheduler_host: scheduler.host.clone(),
        scheduler_port: scheduler.port,
        vcores: resources.threads,
        work_dir: Some(workspace.path().to_string_lossy().into_owned()),
        memory_pool_size: Some(resources.datafusion_bytes() as u64),
        executor_heartbeat_interval_seconds: 1,
        grpc_max_decoding_message_size: MESSAGE_BYTES as u32,
        grpc_max_encoding_message_size: MESSAGE_BYTES as u32,
        override_function_registry: Some(Arc::new(BallistaFunctionRegistry::from(&super::session_state(
            extensions,
            super::session_config(extensions),
        )?))),
        override_config_producer: Some(Arc::new(move || super::session_config(extensions))),
        override_logical_codec: Some(Codec::new(extensions)),
        override_physical_codec: Some(Codec::new(extensions)),
        ..ExecutorProcessConfig::default()
    };
    std::thread::spawn(|| {
        loop {
            std::thread::sleep(Duration::from_secs(1));
            job::release_idle();
        }
    });
    runtime(2)?.block_on(async {
        wait_for(&scheduler).await?;
        tracing::info!("executor {} is joining {} with {} threads", build(), args.scheduler, resources.threads);
        Ok(start_executor_process(Arc::new(config)).await?)
    })
}

/// Waits until the scheduler answers, and refuses one of another version.
async fn wait_for(scheduler: &SchedulerAddress) -> Result<()> {
    let started = Instant::now();
    loop {
        match scheduler.status().await {
            Ok(_) => return Ok(()),
            Err(error) if is_bad_input(&error) => return Err(error),
            Err(error) if started.elapsed() > WAIT_FOR_SCHEDULER => return Err(error.context(scheduler.unreachable())),
            Err(_) => tokio::time::sleep(Duration::from_millis(200)).await,
        }
    }
}
