//! `trainer scheduler`: Ballista's scheduler, with two routes of our own for the supervisor.

use super::free_threads::FreeThreads;
use super::{CANCEL_ROUTE, ExecutorStatus, MESSAGE_BYTES, STATUS_ROUTE, Status, build};
use crate::codec::Codec;
use crate::functions::Extensions;
use crate::session::runtime;
use anyhow::{Context, Result};
use axum::extract::State;
use axum::routing::{get, post};
use axum::{Json, Router};
use ballista_core::serde::protobuf::executor_status;
use ballista_core::serde::protobuf::scheduler_grpc_server::SchedulerGrpcServer;
use ballista_scheduler::cluster::{BallistaCluster, ClusterState};
use ballista_scheduler::config::{SchedulerConfig, TaskDistributionPolicy};
use ballista_scheduler::scheduler_process::create_scheduler;
use ballista_scheduler::scheduler_server::SchedulerServer;
use datafusion_proto::protobuf::{LogicalPlanNode, PhysicalPlanNode};
use std::sync::Arc;
use tokio::signal::unix::{SignalKind, signal};

pub const DEFAULT_PORT: u16 = 50050;
/// An executor beats every second, and counts as lost after this many.
const EXECUTOR_TIMEOUT_SECONDS: u64 = 8;
/// A stopping executor beats until its tasks end. If forgotten sooner, it would join again with every beat.
const STOPPING_SECONDS: u64 = 3600;

type Scheduler = SchedulerServer<LogicalPlanNode, PhysicalPlanNode>;

#[derive(Debug, clap::Args)]
pub struct SchedulerArgs {
    /// The address to listen on, which executors must be able to reach
    #[arg(long, default_value = "127.0.0.1")]
    host: String,
    #[arg(long, default_value_t = DEFAULT_PORT)]
    port: u16,
    /// The name that executors reach this machine by [default: --host]
    #[arg(long, value_name = "HOST")]
    external_host: Option<String>,
    /// Listen beyond loopback, although there is no authentication. The network must be private
    #[arg(long)]
    force: bool,
}

pub fn run(extensions: &'static Extensions, args: &SchedulerArgs) -> Result<()> {
    super::require_loopback(&args.host, args.force)?;
    super::start_logging();
    runtime(2)?.block_on(serve(extensions, args))
}

async fn serve(extensions: &'static Extensions, args: &SchedulerArgs) -> Result<()> {
    let listener = tokio::net::TcpListener::bind((args.host.as_str(), args.port)).await;
    let listener = listener.with_context(|| format!("cannot listen on {}:{}", args.host, args.port))?;
    let address = listener.local_addr()?;
    let mut config = SchedulerConfig {
        external_host: super::external_host(&args.host, &args.external_host)?,
        bind_host: args.host.clone(),
        bind_port: address.port(),
        executor_timeout_seconds: EXECUTOR_TIMEOUT_SECONDS,
        executor_termination_grace_period: STOPPING_SECONDS,
        expire_dead_executor_interval_seconds: 1,
        finished_job_data_clean_up_interval_seconds: 60,
        grpc_server_max_decoding_message_size: MESSAGE_BYTES as u32,
        grpc_server_max_encoding_message_size: MESSAGE_BYTES as u32,
        grpc_client_max_message_size: MESSAGE_BYTES as u32,
        override_config_producer: Some(Arc::new(move || super::session_config(extensions))),
        override_session_builder: Some(Arc::new(move |config| super::session_state(extensions, config))),
        override_logical_codec: Some(Codec::new(extensions)),
        override_physical_codec: Some(Codec::new(extensions)),
        ..SchedulerConfig::default()
    };
    let cluster = BallistaCluster::new_from_config(&config).await?;
    let executors = cluster.cluster_state();
    config.task_distribution = TaskDistributionPolicy::Custom(Arc::new(FreeThreads(executors.clone())));
    let scheduler: Scheduler = create_scheduler(cluster, Arc::new(config)).await?;
    let grpc = SchedulerGrpcServer::new(scheduler.clone())
        .max_decoding_message_size(MESSAGE_BYTES)
        .max_encoding_message_size(MESSAGE_BYTES);
    let routes = Router::new()
        .route(STATUS_ROUTE, get(status).with_state(executors))
        .route(CANCEL_ROUTE, post(cancel))
        .fallback_service(grpc);
    tracing::info!("scheduler {} is listening on df://{address}", build());
    let mut terminate = signal(SignalKind::terminate())?;
    // Without this, each small gRPC reply waits for a delayed acknowledgement.
    let listener = axum::serve::ListenerExt::tap_io(listener, |connection| drop(connection.set_nodelay(true)));
    tokio::select! {
        result = axum::serve(listener, routes.with_state(scheduler)) => Ok(result?),
        _ = terminate.recv() => Ok(()),
    }
}

/// Lists the executors that take tasks, and so leaves out those that are stopping.
async fn status(State(executors): State<Arc<dyn ClusterState>>) -> Json<Status> {
    let is_active = |id: &str| {
        let status = executors.get_executor_heartbeat(id).and_then(|beat| beat.status?.status);
        matches!(status, Some(executor_status::Status::Active(_)))
    };
    let known = executors.registered_executor_metadata().await;
    let alive = known.into_iter().filter(|executor| is_active(&executor.id)).map(|executor| ExecutorStatus {
        address: format!("{}:{}", executor.host, executor.port),
        threads: executor.specification.vcores as usize,
        id: executor.id,
    });
    Json(Status { build: build(), executors: itertools::sorted(alive).collect() })
}

/// Cancels the running jobs whose name is the request's body.
async fn cancel(State(scheduler): State<Scheduler>, name: String) {
    for (id, job) in scheduler.state.task_manager.get_running_job_cache().iter() {
        let is_named = job.execution_graph.read().await.job_name() == name;
        if is_named && let Err(error) = scheduler.cancel_job(id.clone()).await {
            tracing::warn!("cannot cancel {name}: {error}");
        }
    }
}
