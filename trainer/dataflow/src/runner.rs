//! Runs each stage's SQL, here or on a cluster, and accepts its output only when it is whole.

use super::functions::{Extensions, Sink, Task};
use super::job::{Job, Spec};
use super::table::SqlTable;
use crate::cluster::supervisor::Supervisor;
use crate::progress::Progress;
use crate::resources::Resources;
use crate::session::{self, runtime};
use crate::{from_datafusion, held_files};
use anyhow::{Result, ensure};
use arrow::array::{AsArray, RecordBatch};
use crossrec_store::Store;
use datafusion::common::ScalarValue;
use datafusion::prelude::{SessionConfig, SessionContext};
use futures::TryStreamExt;
use std::cell::Cell;
use std::collections::HashMap;
use std::sync::Arc;

pub struct Statement<'a> {
    pub sql: &'a str,
    pub tables: Vec<(&'a str, SqlTable)>,
    /// Values for `$name`. They are bound, never spliced into the text.
    pub parameters: Vec<(&'a str, ScalarValue)>,
}

pub struct Runner {
    pub resources: Resources,
    pub progress: Progress,
    extensions: &'static Extensions,
    runtime: tokio::runtime::Runtime,
    supervisor: Option<Supervisor>,
    work: Store,
    folders_made: Cell<usize>,
}

impl Runner {
    pub fn new(
        extensions: &'static Extensions,
        resources: Resources,
        supervisor: Option<Supervisor>,
        work: Store,
        progress: Progress,
    ) -> Result<Self> {
        // Functions block their thread, so the number of workers is also the number of blocks in memory.
        let runtime = runtime(if supervisor.is_some() { 1 } else { resources.threads })?;
        Ok(Self { extensions, resources, progress, runtime, supervisor, work, folders_made: Cell::new(0) })
    }

    /// A new folder for work files.
    pub fn folder(&self, name: &str) -> Result<Store> {
        self.work.child(&format!("{}-{name}", self.folders_made.replace(self.folders_made.get() + 1)))
    }

    pub fn folders_made(&self) -> usize {
        self.folders_made.get()
    }

    /// Removes the folders made between two readings of [`Runner::folders_made`].
    pub fn remove_folders(&self, made: std::ops::Range<usize>) -> Result<()> {
        let is_meant = |name: &str| {
            name.split('-').next().and_then(|number| number.parse().ok()).is_some_and(|number| made.contains(&number))
        };
        let start = format!("{}/", self.work.location());
        held_files::release(|location| location.strip_prefix(&start).is_some_and(is_meant));
        self.work.folders("")?.iter().filter(|name| is_meant(name)).try_for_each(|name| self.work.delete_folder(name))
    }

    pub fn is_on_cluster(&self) -> bool {
        self.supervisor.is_some()
    }

    pub fn job<T: Spec>(&self, name: &str, spec: T) -> Result<Arc<Job<T>>> {
        let job = Job::register(spec, self.folder(name)?);
        if self.is_on_cluster() {
            job.share()?;
        }
        Ok(job)
    }

    /// Calls `attempt` once here. On a cluster it is called again after a lost executor, a stall or wrong totals.
    pub fn with_retries<T>(&self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        match &self.supervisor {
            Some(supervisor) => supervisor.with_retries(attempt, &self.progress),
            None => attempt(),
        }
    }

    /// Runs a statement, and hands each batch of its result to `take`.
    pub fn query(&self, statement: Statement, mut take: impl FnMut(RecordBatch) -> Result<()>) -> Result<()> {
        let run = async |context: SessionContext| {
            let start = async {
                for (name, table) in statement.tables {
                    context.register_table(name, Arc::new(table))?;
                }
                let parameters: HashMap<_, _> = statement.parameters.into_iter().collect();
                context.sql(statement.sql).await?.with_param_values(parameters)?.execute_stream().await
            };
            let mut batches = start.await.map_err(from_datafusion)?;
            while let Some(batch) = batches.try_next().await.map_err(from_datafusion)? {
                take(batch)?;
            }
            Ok(())
        };
        match &self.supervisor {
            Some(supervisor) => {
                self.runtime.block_on(supervisor.watch(self.extensions, self.resources.partitions, &self.work, run))
            }
            None => self.runtime.block_on(run(session::local(self.extensions, &self.resources, SessionConfig::new())?)),
        }
    }

    /// Runs a task for each of `blocks`. Returns the receipts in order, once each block has given exactly one.
    pub fn tasks<T: Task>(&self, spec: impl Fn() -> T, blocks: usize) -> Result<Vec<T::Receipt>> {
        if blocks == 0 {
            return Ok(Vec::new());
        }
        let for_each_block = format!("SELECT {}($job, block) FROM blocks", T::NAME);
        self.with_retries(|| {
            let job = self.job(T::NAME, spec())?;
            let statement = Statement {
                sql: &for_each_block,
                tables: vec![("blocks", SqlTable::blocks(blocks))],
                parameters: vec![job_parameter(&job)],
            };
            let mut receipts: Vec<(usize, T::Receipt)> = Vec::new();
            self.query(statement, |batch| {
                for receipt in batch.column(0).as_string::<i32>().iter().flatten() {
                    receipts.push(serde_json::from_str(receipt)?);
                }
                self.progress.advance(receipts.len(), blocks);
                Ok(())
            })?;
            receipts.sort_by_key(|(block, _)| *block);
            ensure!(
                receipts.iter().map(|(block, _)| *block).eq(0..blocks),
                "{} receipts came back for {blocks} blocks",
                receipts.len()
            );
            self.count_output(&job.folder)?;
            Ok(receipts.into_iter().map(|(_, receipt)| receipt).collect())
        })
    }

    /// Runs a statement that ends in the sink `S`, and returns the receipts of its partitions.
    pub fn sink<S: Sink>(&self, job: &Job<S::Spec>, mut statement: Statement) -> Result<Vec<S::Receipt>> {
        statement.parameters.push(job_parameter(job));
        let mut receipts = Vec::new();
        self.query(statement, |batch| {
            for line in batch.column(0).as_string::<i32>().iter().flatten().flat_map(str::lines) {
                receipts.push(serde_json::from_str(line)?);
            }
            Ok(())
        })?;
        self.count_output(&job.folder)?;
        Ok(receipts)
    }

    fn count_output(&self, folder: &Store) -> Result<()> {
        self.progress.wrote(held_files::size_of_folder(&format!("{}/", folder.location())));
        self.progress.wrote(folder.list("")?.iter().map(|file| file.size).sum());
        Ok(())
    }
}

/// A string view, because an aggregate gets it repeated for every row.
fn job_parameter<T: Spec>(job: &Job<T>) -> (&'static str, ScalarValue) {
    ("job", ScalarValue::Utf8View(Some(job.location().to_owned())))
}
