//! Hands tasks to the executors' free threads, counting those afresh each time.
//!
//! Ballista 55 keeps a running balance instead, and never refunds a task whose stage it has rolled back. Losing one
//! executor thus takes threads from the others for good, and with none left every later job waits forever.

use async_trait::async_trait;
use ballista_core::JobId;
use ballista_core::serde::protobuf::AvailableVcores;
use ballista_core::serde::scheduler::ExecutorData;
use ballista_scheduler::cluster::memory::InMemoryClusterState;
use ballista_scheduler::cluster::{BoundTask, ClusterState, DistributionPolicy};
use ballista_scheduler::config::TaskDistributionPolicy;
use ballista_scheduler::state::task_manager::JobInfoCache;
use datafusion::error::{DataFusionError, Result};
use std::collections::HashMap;
use std::sync::Arc;

type Jobs = Arc<HashMap<JobId, JobInfoCache>>;

pub struct FreeThreads(pub Arc<dyn ClusterState>);

impl FreeThreads {
    async fn bind(
        &self,
        balances: Vec<&mut AvailableVcores>,
        jobs: Jobs,
    ) -> ballista_core::error::Result<Vec<BoundTask>> {
        let busy = busy_threads(&jobs).await;
        // Ballista offers its own way of binding tasks only through a cluster state.
        let counted = InMemoryClusterState::default();
        for balance in balances {
            // The executor may have been lost a moment ago.
            let Ok(executor) = self.0.get_executor_metadata(&balance.executor_id).await else { continue };
            let total_vcores = executor.specification.vcores;
            // Nothing is drawn from this balance, so Ballista's refunds would only pile up in it.
            balance.vcores = total_vcores;
            let available_vcores = total_vcores.saturating_sub(busy.get(&executor.id).copied().unwrap_or(0));
            let threads = ExecutorData { executor_id: executor.id.clone(), total_vcores, available_vcores };
            counted.register_executor(executor, threads).await?;
        }
        // The default fills one executor first, and `learned` has one task for each.
        counted.bind_schedulable_tasks(TaskDistributionPolicy::RoundRobin, jobs, None).await
    }
}

/// Counts the running tasks of each executor.
async fn busy_threads(jobs: &Jobs) -> HashMap<String, u32> {
    let mut busy = HashMap::new();
    for job in jobs.values() {
        let graph = job.execution_graph.read().await;
        for task in graph.running_tasks() {
            *busy.entry(task.executor_id).or_default() += graph.task_vcores(task.stage_id, task.task_id).unwrap_or(1);
        }
    }
    busy
}

#[async_trait]
impl DistributionPolicy for FreeThreads {
    async fn bind_tasks(&self, balances: Vec<&mut AvailableVcores>, jobs: Jobs) -> Result<Vec<BoundTask>> {
        self.bind(balances, jobs).await.map_err(|error| DataFusionError::External(error.into()))
    }

    fn name(&self) -> &str {
        "free threads"
    }
}

impl std::fmt::Debug for FreeThreads {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str(self.name())
    }
}
