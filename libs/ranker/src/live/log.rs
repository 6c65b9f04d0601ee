//! Where users' actions since training are kept.

use crate::Action;
use anyhow::Result;
use crossrec_base::limits;
use foldhash::{HashMap, HashSet};
use parking_lot::RwLock;

/// Holds users' newer actions. A user's history starts afresh with each `epoch`.
pub trait ActionLog: Send + Sync {
    fn append(&self, user: &str, epoch: u32, action: Action<'static>) -> Result<()>;
    /// The newest [`limits::HISTORY_EVENTS`] of each kind.
    fn read(&self, user: &str, epoch: u32) -> Result<Vec<Action<'static>>>;
}

/// For commands that end soon; a server keeps its log on disk.
#[derive(Default)]
pub struct MemoryLog(RwLock<HashMap<(String, u32), Vec<Action<'static>>>>);

impl MemoryLog {
    pub fn users(&self) -> HashSet<String> {
        self.0.read().keys().map(|(user, _)| user.clone()).collect()
    }
}

impl ActionLog for MemoryLog {
    fn append(&self, user: &str, epoch: u32, action: Action<'static>) -> Result<()> {
        self.0.write().entry((user.to_owned(), epoch)).or_default().push(action);
        Ok(())
    }

    fn read(&self, user: &str, epoch: u32) -> Result<Vec<Action<'static>>> {
        let mut actions = self.0.read().get(&(user.to_owned(), epoch)).cloned().unwrap_or_default();
        actions.sort_by_cached_key(|action| (action.kind, action.recency()));
        actions.dedup();
        let kinds = actions.chunk_by(|a, b| a.kind == b.kind);
        Ok(kinds.flat_map(|of_kind| of_kind.iter().take(limits::HISTORY_EVENTS)).cloned().collect())
    }
}
