//! Keeps impressions in memory until the background writes them. A query never waits for that, or fails by it.

use crate::metrics::Metrics;
use anyhow::{Context, Result};
use crossrec_schemas::impressions::{self, Impression};
use crossrec_store::Store;
use parking_lot::Mutex;

/// Past this, impressions are dropped.
const WAITING_BYTES: usize = 64 << 20;

#[derive(Default)]
struct Waiting {
    impressions: Vec<Impression>,
    /// This also counts the impressions that are being written.
    bytes: usize,
}

pub struct ImpressionLog {
    location: String,
    /// This is held while a file is written.
    writing: Mutex<()>,
    waiting: Mutex<Waiting>,
}

impl ImpressionLog {
    pub fn new(location: &str) -> Self {
        Self { location: location.to_owned(), writing: Mutex::default(), waiting: Mutex::default() }
    }

    pub fn add(&self, impression: Impression, metrics: &Metrics) {
        let bytes = impression.bytes();
        let mut waiting = self.waiting.lock();
        if waiting.bytes + bytes > WAITING_BYTES {
            metrics.impressions_dropped.inc();
            return;
        }
        waiting.bytes += bytes;
        waiting.impressions.push(impression);
    }

    pub fn has_waiting(&self) -> bool {
        self.waiting.lock().bytes > 0
    }

    /// Writes the impressions that pass `stands`, and drops the others. After a failure, they wait for the next attempt.
    pub fn flush(&self, metrics: &Metrics, stands: impl Fn(&Impression) -> bool) -> Result<()> {
        let _alone = self.writing.lock();
        let mut taken = std::mem::take(&mut self.waiting.lock().impressions);
        let dropped: usize = taken.extract_if(.., |shown| !stands(shown)).map(|shown| shown.bytes()).sum();
        self.waiting.lock().bytes -= dropped;
        if taken.is_empty() {
            return Ok(());
        }
        let written = Store::open(&self.location).and_then(|store| impressions::write(&store, &taken));
        if written.is_ok() {
            let bytes: usize = taken.iter().map(Impression::bytes).sum();
            self.waiting.lock().bytes -= bytes;
            metrics.impressions_logged.inc_by(taken.len() as u64);
        } else {
            self.waiting.lock().impressions.extend(taken);
        }
        written.with_context(|| format!("cannot log impressions in {}", self.location))
    }
}
