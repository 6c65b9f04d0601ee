//! Stands between the trainer and Ballista, whose recovery from a lost executor can hang or count rows twice.
//!
//! Every statement is a job of its own that writes to a fresh folder. Its result is accepted only if the executors
//! did not change meanwhile and the stage's totals agree with its input. Otherwise, or when it stalls, the job is
//! cancelled and the stage runs again.

use super::{CANCEL_ROUTE, ExecutorStatus, SchedulerAddress, build};
use crate::functions::Extensions;
use crate::progress::Progress;
use crate::resources::Resources;
use crate::session::configure;
use anyhow::{Result, anyhow, bail, ensure};
use ballista::prelude::{SessionConfigExt, SessionContextExt};
use crossrec_base::error::{describe, is_bad_input};
use crossrec_base::require;
use crossrec_store::{Store, block_on, is_not_found};
use datafusion::prelude::SessionContext;
use std::time::{Duration, Instant};

const ATTEMPTS: u32 = 6;
const POLL: Duration = Duration::from_millis(250);
/// How long the scheduler may be silent, or have no executor, before the run fails.
const PATIENCE: Duration = Duration::from_secs(15);

#[derive(Clone)]
pub struct Supervisor {
    scheduler: SchedulerAddress,
    stall_timeout: Duration,
}

/// The cluster is gone, so another attempt would be in vain.
#[derive(Debug, thiserror::Error)]
#[error("{0}; nothing was published")]
struct ClusterDown(String);

impl Supervisor {
    pub fn connect(url: &str, stall_timeout: Duration) -> Result<Self> {
        Ok(Self { scheduler: SchedulerAddress::parse(url)?, stall_timeout })
    }

    /// Sizes the blocks for the executor with the least memory per thread.
    pub fn fit(&self, resources: &mut Resources, memory_limit: Option<u64>) -> Result<()> {
        let executors = block_on(self.executors())?;
        let sizes =
            executors.iter().filter_map(|executor| Some((executor.build_and_memory()?.1, executor.threads.max(1))));
        resources.memory =
            sizes.clone().map(|(memory, _)| memory).chain(memory_limit).min().unwrap_or(resources.memory);
        resources.threads = sizes.clone().map(|(_, threads)| threads).max().unwrap_or(1);
        resources.partitions = sizes.map(|(_, threads)| threads).sum();
        Ok(())
    }

    /// Waits until the scheduler answers and has an executor.
    async fn executors(&self) -> Result<Vec<ExecutorStatus>> {
        let started = Instant::now();
        loop {
            let problem = match self.scheduler.status().await {
                Ok(status) if !status.executors.is_empty() => return check_builds(status.executors),
                Ok(_) => "the scheduler has no executors; start some with `trainer executor`".to_owned(),
                Err(error) if is_bad_input(&error) => return Err(error),
                Err(error) => format!("{} ({})", self.scheduler.unreachable(), error.root_cause()),
            };
            ensure!(started.elapsed() < PATIENCE, ClusterDown(problem));
            tokio::time::sleep(POLL).await;
        }
    }

    pub fn with_retries<T>(&self, mut attempt: impl FnMut() -> Result<T>, progress: &Progress) -> Result<T> {
        for number in 1..ATTEMPTS {
            match attempt() {
                Err(error) if !(is_bad_input(&error) || is_not_found(&error) || error.is::<ClusterDown>()) => {
                    let cause: String = describe(&error).chars().take(300).collect();
                    progress.notice(&format!("warning: running the stage again, after: {cause}"));
                    // Long enough, in all, for the scheduler to notice a lost executor.
                    std::thread::sleep(Duration::from_secs(number.into()));
                }
                result => return result,
            }
        }
        attempt().map_err(|error| error.context(format!("a stage failed {ATTEMPTS} times; nothing was published")))
    }

    /// Runs one statement on the cluster. `work` is watched for signs of progress.
    pub async fn watch(
        &self,
        extensions: &'static Extensions,
        partitions: usize,
        work: &Store,
        run: impl AsyncFnOnce(SessionContext) -> Result<()>,
    ) -> Result<()> {
        let executors = self.executors().await?;
        let name = uuid::Uuid::new_v4().to_string();
        let state = super::session_state(
            extensions,
            configure(super::session_config(extensions), partitions).with_ballista_job_name(&name),
        )?;
        let context = SessionContext::remote_with_state(&self.scheduler.url(""), state).await?;
        // Connecting resets the session's functions.
        extensions.register(&mut context.state_ref().write())?;
        let result = tokio::select! {
            result = run(context) => result,
            trouble = self.trouble(&executors, work) => trouble,
        };
        if result.is_err() {
            // A job that runs on only wastes time: it writes to a folder that nobody reads.
            let _ = self.scheduler.client.post(self.scheduler.url(CANCEL_ROUTE)).body(name).send().await;
        }
        result?;
        self.check_unchanged(&executors).await
    }

    async fn check_unchanged(&self, before: &[ExecutorStatus]) -> Result<()> {
        ensure!(self.executors().await? == before, "the set of executors changed");
        Ok(())
    }

    /// Returns only with an error.
    async fn trouble(&self, executors: &[ExecutorStatus], work: &Store) -> Result<()> {
        let mut files = None;
        let mut last_look = Instant::now();
        let mut last_progress = last_look;
        loop {
            tokio::time::sleep(POLL).await;
            self.check_unchanged(executors).await?;
            if last_look.elapsed() < self.stall_timeout / 4 {
                continue;
            }
            last_look = Instant::now();
            let work = work.clone();
            let found =
                tokio::task::spawn_blocking(move || work.list("")).await.map_err(|error| anyhow!(error))??.len();
            if files.replace(found) != Some(found) {
                last_progress = last_look;
            } else if last_progress.elapsed() > self.stall_timeout {
                bail!("the stage wrote nothing for {} s (see --stall-timeout)", self.stall_timeout.as_secs());
            }
        }
    }
}

fn check_builds(executors: Vec<ExecutorStatus>) -> Result<Vec<ExecutorStatus>> {
    for executor in &executors {
        let found = executor.build_and_memory().map_or("unknown", |(build, _)| build);
        require!(
            found == build(),
            "the executor at {} is version {found}, and this program is {}; run one version everywhere",
            executor.address,
            build()
        );
    }
    Ok(executors)
}
