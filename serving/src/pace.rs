//! Every query is first tried on the thread of its connection. One that proves heavy starts again on a worker.

use anyhow::Result;
use crossrec_base::effort;
use crossrec_ranker::live::{Live, State};
use std::time::Duration;

/// How long a query may keep the others on its thread waiting.
const QUICK: Duration = Duration::from_millis(3);

#[derive(Debug, Clone, Copy)]
pub enum Pace {
    /// Fails with [`effort::Exhausted`] rather than take long.
    Quick,
    Patient,
}

impl Pace {
    pub fn read<T>(self, live: &Live, work: impl FnOnce(&State) -> Result<T>) -> Result<T> {
        match self {
            Self::Quick => effort::within(QUICK, None, || work(&live.read())),
            Self::Patient => live.read_at_length(work),
        }
    }
}
