//! Remembers each stage's latest output, so that `trainer tune` repeats only what a parameter affects.

use anyhow::Result;
use crossrec_dataflow::runner::Runner;
use serde::{Serialize, Serializer};
use std::any::Any;
use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::ops::{Deref, Range};
use std::sync::Arc;

/// What one run of a stage gave. In a later stage's key, it stands for that run.
pub struct Output<T> {
    run: u64,
    value: Arc<T>,
}

impl<T> Output<T> {
    /// A part of the output, as an output of the same run.
    pub fn part<P>(&self, part: &Arc<P>) -> Output<P> {
        Output { run: self.run, value: part.clone() }
    }
}

impl<T> Clone for Output<T> {
    fn clone(&self) -> Self {
        Self { run: self.run, value: self.value.clone() }
    }
}

impl<T> Deref for Output<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> Serialize for Output<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_u64(self.run)
    }
}

struct CachedStage {
    key: String,
    output: Box<dyn Any>,
    /// The numbers of the work folders that hold its files.
    folders: Range<usize>,
}

#[derive(Default)]
pub struct Cache {
    by_stage: RefCell<HashMap<String, CachedStage>>,
    runs: Cell<u64>,
}

impl Cache {
    pub fn get<T: 'static>(
        &self,
        runner: &Runner,
        stage: &str,
        key: String,
        compute: impl FnOnce() -> Result<T>,
    ) -> Result<Output<T>> {
        let reusable =
            |latest: &CachedStage| if latest.key == key { latest.output.downcast_ref().cloned() } else { None };
        if let Some(output) = self.by_stage.borrow().get(stage).and_then(reusable) {
            return Ok(output);
        }
        self.forget(runner, stage)?;
        let first = runner.folders_made();
        let output = Output { value: Arc::new(compute()?), run: self.runs.replace(self.runs.get() + 1) };
        let latest = CachedStage { key, output: Box::new(output.clone()), folders: first..runner.folders_made() };
        self.by_stage.borrow_mut().insert(stage.to_owned(), latest);
        Ok(output)
    }

    /// Removes the work files of a stage's latest run.
    pub fn forget(&self, runner: &Runner, stage: &str) -> Result<()> {
        self.by_stage.borrow_mut().remove(stage).map_or(Ok(()), |latest| runner.remove_folders(latest.folders))
    }
}
