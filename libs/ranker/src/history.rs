//! A user's history, from the model and from newer events.

use crossrec_base::time::Millis;
use crossrec_kernel::sampling::hash_id;
use std::borrow::Cow;
use std::cmp::Reverse;

#[derive(Debug, Clone, PartialEq)]
pub struct Action<'a> {
    /// An index into the engine's kinds.
    pub kind: usize,
    pub target: Cow<'a, str>,
    pub time: Millis,
    pub rating: f32,
    pub arrival: i64,
}

impl Action<'_> {
    /// Sorts the newest first. The hash keeps a cut among equal times from favouring small ids.
    pub fn recency(&self) -> (Reverse<(Millis, i64)>, u64) {
        (Reverse((self.time, self.arrival)), hash_id(self.target.as_bytes(), 0))
    }
}

/// The newest distinct targets of one kind, or all of them in any order if they are few enough.
pub fn newest_targets<'a>(history: &'a [Action], kind: usize, most: usize) -> Vec<&'a str> {
    let mut actions: Vec<&Action> = history.iter().filter(|action| action.kind == kind).collect();
    if actions.len() > most {
        actions.sort_by_cached_key(|action| action.recency());
    }
    let mut seen = foldhash::HashSet::with_capacity_and_hasher(actions.len().min(most), Default::default());
    actions.into_iter().map(|action| action.target.as_ref()).filter(|target| seen.insert(*target)).take(most).collect()
}
