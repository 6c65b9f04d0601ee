//! What happens when the scratch folder fails a read.
//!
//! It holds who is deleted, so a failed look-up must never pass for "not found". A command ends at once, which is safe
//! at any moment. A server goes on, refuses the answers that may be affected, and builds its state again.

use anyhow::{Result, anyhow, ensure};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

const MESSAGE: &str = "the scratch folder has failed a read; check the disk of --temp-dir";

static FAILURES: AtomicU64 = AtomicU64::new(0);
static IS_SURVIVED: AtomicBool = AtomicBool::new(false);

/// Lets the process go on after a failed read. It must then check a [`ScratchWatch`] before each answer.
pub fn survive() {
    IS_SURVIVED.store(true, Ordering::Relaxed);
}

/// Gives what was read, or `None` after it has noted the failure.
pub(crate) fn note<T>(read: Result<T, impl std::fmt::Display>) -> Option<T> {
    let cause = match read {
        Ok(value) => return Some(value),
        Err(cause) => cause,
    };
    if !IS_SURVIVED.load(Ordering::Relaxed) {
        crossrec_base::error::exit_status(Err(anyhow!("{MESSAGE} ({cause})")));
        std::process::exit(1);
    }
    tracing::error!("{MESSAGE} ({cause})");
    FAILURES.fetch_add(1, Ordering::SeqCst);
    None
}

/// Tells whether all reads since its start have succeeded.
#[derive(Debug, Clone, Copy)]
pub struct ScratchWatch {
    failures_at_start: u64,
}

impl ScratchWatch {
    pub fn start() -> Self {
        Self { failures_at_start: FAILURES.load(Ordering::SeqCst) }
    }

    pub fn check(self) -> Result<()> {
        ensure!(FAILURES.load(Ordering::SeqCst) == self.failures_at_start, MESSAGE);
        Ok(())
    }
}
