//! DataFusion's sessions, and the threads that they run on.

use crate::functions::Extensions;
use crate::resources::Resources;
use anyhow::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::memory_pool::FairSpillPool;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{DataFrame, SQLOptions, SessionConfig, SessionContext};
use std::sync::Arc;

/// Unoptimised planner code has large frames.
pub const STACK_BYTES: usize = 16 << 20;

pub fn runtime(threads: usize) -> Result<tokio::runtime::Runtime> {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    Ok(builder.worker_threads(threads).thread_stack_size(STACK_BYTES).enable_all().build()?)
}

/// A session on this machine that knows the functions, and spills within the memory limit.
pub fn local(extensions: &Extensions, resources: &Resources, config: SessionConfig) -> Result<SessionContext> {
    let pool = Arc::new(FairSpillPool::new(resources.datafusion_bytes()));
    let environment =
        RuntimeEnvBuilder::new().with_memory_pool(pool).with_temp_file_path(&resources.temp_dir).build_arc()?;
    let builder = SessionStateBuilder::new().with_default_features().with_runtime_env(environment);
    let mut state = builder.with_config(configure(config, resources.partitions)).build();
    extensions.register(&mut state)?;
    Ok(SessionContext::new_with_state(state))
}

/// The settings that every stage relies on, here and on a cluster.
pub(crate) fn configure(config: SessionConfig, partitions: usize) -> SessionConfig {
    config
        .with_target_partitions(partitions)
        // The tables are cut into partitions with care already.
        .with_round_robin_repartition(false)
        .with_repartition_file_scans(false)
        // A hash join cannot spill.
        .set_bool("datafusion.optimizer.prefer_hash_join", false)
        .set_usize("datafusion.execution.sort_spill_reservation_bytes", 2 << 20)
}

/// The settings for SQL that a user wrote. Names keep their case, so that entityId needs no quotes.
pub fn config_for_users() -> SessionConfig {
    SessionConfig::new().set_bool("datafusion.sql_parser.enable_ident_normalization", false)
}

/// Plans a user's query, which may only read.
pub async fn read_only(session: &SessionContext, query: &str) -> Result<DataFrame> {
    let options = SQLOptions::new().with_allow_ddl(false).with_allow_dml(false).with_allow_statements(false);
    session.sql_with_options(query, options).await.map_err(crate::from_users_query)
}
