//! Chooses the events that a user's history keeps.

use super::Settings;
use crate::work::dictionary::Dictionary;
use crate::work::usage::Usage;
use crossrec_base::limits::HISTORY_EVENTS;
use std::cmp::Reverse;

/// Leaves the history in `events`, in the order in which it is stored.
pub fn trim(events: &mut Vec<Usage>, settings: &Settings, dictionary: &Dictionary, target_hashes: &[u64]) {
    // Item ranking settles ratings at query time, together with newer events, so it needs them all.
    if settings.conflict.is_none() {
        events.dedup_by_key(|event| (event.column, settings.keeps_steps.then_some(event.time)));
        keep_newest(events, dictionary, target_hashes);
        if settings.keeps_steps {
            let tie_break = |event: &Usage| (target_hashes[event.column as usize], event.column);
            events.sort_unstable_by(|a, b| b.time.cmp(&a.time).then_with(|| tie_break(a).cmp(&tie_break(b))));
        }
    }
}

/// Bounds what a query has to read for one user. Repeats go first, since the blacklist needs every target.
fn keep_newest(events: &mut Vec<Usage>, dictionary: &Dictionary, target_hashes: &[u64]) {
    if events.len() > HISTORY_EVENTS {
        let key = |(at, event): (usize, &Usage)| {
            let is_repeat = at > 0 && events[at - 1].column == event.column;
            (dictionary.kind(event.column), is_repeat, Reverse(event.time), target_hashes[event.column as usize], at)
        };
        let mut keys: Vec<_> = events.iter().enumerate().map(key).collect();
        keys.sort_unstable();
        let newest = keys.chunk_by(|a, b| a.0 == b.0).flat_map(|of_kind| of_kind.iter().take(HISTORY_EVENTS));
        *events = newest.map(|key| events[key.4]).collect();
        events.sort_unstable_by_key(Usage::order);
    }
}
