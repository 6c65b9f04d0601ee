//! Notices an event that two servers have both taken, because a client retried before they had heard of each other's.

use crossrec_events::Identity;
use foldhash::HashMap;

/// Such retries lie seconds apart, so the latest events are enough to remember.
const REMEMBERED: usize = 100_000;

#[derive(Default)]
pub struct Retries {
    /// The arrival of each event, by its key.
    newer: HashMap<u128, i64>,
    older: HashMap<u128, i64>,
}

impl Retries {
    /// Whether the same event has also arrived at another time.
    pub fn has_twin(&mut self, identity: &Identity) -> bool {
        if self.newer.len() >= REMEMBERED {
            self.older = std::mem::take(&mut self.newer);
        }
        let known = self.newer.insert(identity.key(), identity.arrival);
        known.or_else(|| self.older.get(&identity.key()).copied()).is_some_and(|arrival| arrival != identity.arrival)
    }
}
