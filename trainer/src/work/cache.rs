//! Remembers a stage's latest result, so that `trainer tune` repeats only what a parameter affects.

use crate::dataflow::runner::Runner;
use anyhow::Result;
use std::ops::Range;
use std::sync::Arc;

pub struct Memo<K, V> {
    /// With the numbers of the work folders that hold its files.
    latest: Option<(K, Arc<V>, Range<usize>)>,
    /// How often the stage has run. Later stages put it in their own key.
    pub runs: usize,
}

impl<K, V> Default for Memo<K, V> {
    fn default() -> Self {
        Self { latest: None, runs: 0 }
    }
}

impl<K: PartialEq, V> Memo<K, V> {
    pub fn get(&mut self, runner: &Runner, key: K, compute: impl FnOnce() -> Result<V>) -> Result<Arc<V>> {
        match &self.latest {
            Some((known, value, _)) if *known == key => return Ok(value.clone()),
            Some((_, _, folders)) => runner.remove_folders(folders.clone())?,
            None => {}
        }
        self.latest = None;
        let first = runner.folders_made();
        let value = Arc::new(compute()?);
        self.latest = Some((key, value.clone(), first..runner.folders_made()));
        self.runs += 1;
        Ok(value)
    }
}
