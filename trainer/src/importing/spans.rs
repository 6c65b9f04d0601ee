//! Tells from an arrival which import an event may belong to, at a fixed cost for each import.

use crossrec_events::Owner;
use std::collections::BTreeMap;

/// The first and the last arrival of some events of each owner. Spans seldom overlap, and then all of them count.
#[derive(Default)]
pub struct Spans(BTreeMap<Owner, (i64, i64)>);

impl Spans {
    pub fn add(&mut self, owner: &Owner, arrival: i64) {
        if *owner != Owner::Nobody {
            let (first, last) = self.0.entry(owner.clone()).or_insert((arrival, arrival));
            *first = arrival.min(*first);
            *last = arrival.max(*last);
        }
    }

    pub fn owners_at(&self, arrival: i64) -> impl Iterator<Item = &Owner> {
        self.0.iter().filter(move |(_, (first, last))| (*first..=*last).contains(&arrival)).map(|(owner, _)| owner)
    }
}
