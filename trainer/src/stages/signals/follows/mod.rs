//! The signal `follows`: the items that came soon after each target.

use super::pair_walk::{self, Pairing, PartnerCounts};
use super::{Definition, SignalRole};
use crate::work::histories::Histories;
use crossrec_base::time::NO_TIME;
use crossrec_kernel::follows::{self, Successor, Walker};
use crossrec_kernel::repeats::RepeatLimit;
use crossrec_schemas::model::blend::ListKeys;
use crossrec_schemas::model::history::HistoryEntry;
use crossrec_schemas::signals::FOLLOWS;
use serde::{Deserialize, Serialize};

/// The most events that are read for one user.
const NEWEST_EVENTS: usize = 2000;

pub const SIGNAL: Definition = Definition {
    name: Follows::SIGNAL.0,
    keys: Follows::SIGNAL.1,
    role: SignalRole::Blended { usual_mix: [0.1, 0.15, 0.05, 0.0] },
    register: pair_walk::register::<Follows>,
    count: |training, inputs| {
        let keep = training.spec.params.indicators.iter().map(|indicator| indicator.max_correlators);
        pair_walk::count::<Follows>(training, inputs, keep.collect())
    },
};

#[derive(Default, Serialize, Deserialize)]
struct Follows;

impl Pairing for Follows {
    const SIGNAL: (&str, ListKeys) = (FOLLOWS, ListKeys::Targets);
    const FUNCTIONS: [&str; 3] = ["count_successors", "deal_successors", "top_successors"];
    const SQL: &str = include_str!("follows.sql");
    type Buffers = (Walker, RepeatLimit);

    fn walk(
        (walker, repeats): &mut Self::Buffers,
        histories: &Histories,
        entries: &[HistoryEntry],
        visit: impl FnMut(&[u32], &[Successor]),
    ) {
        let timed = entries.iter().filter(|entry| entry.column < histories.columns() && entry.time != NO_TIME);
        repeats.start_user();
        let newest = timed.take(NEWEST_EVENTS);
        let counted = newest.filter(|entry| entry.column >= histories.items() || repeats.admits(entry.column));
        walker.walk(counted.map(|entry| (entry.column, entry.time)), histories.items(), visit);
    }

    fn weight(counts: &PartnerCounts, target: u32, _: u32, shares: u64) -> Option<f64> {
        Some(follows::weight(shares, counts.of_columns[target as usize][0]))
    }

    fn least_shares(counts: &PartnerCounts, target: u32, weight: f64) -> u64 {
        follows::least_shares(weight, counts.of_columns[target as usize][0])
    }
}
