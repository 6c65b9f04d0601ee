//! What downsampling counts on its way through the users, for the rankings and the report.

use crate::work::add_into;
use crate::work::dictionary::Dictionary;
use crate::work::pack::{Unpack, bytes, pack};
use anyhow::Result;
use crossrec_schemas::config::RankingParams;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct KindCounts {
    pub events: u64,
    pub without_time: u64,
    pub duplicates: u64,
    pub users: u64,
    pub counted_users: u64,
    pub uncounted_events: u64,
    pub sampled_away: u64,
    /// The events of each day, counted from 1970.
    pub by_day: BTreeMap<u32, u64>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct EventCounts {
    pub events_in: u64,
    pub users: u64,
    pub kinds: Vec<KindCounts>,
    /// The events within each ranking's window.
    pub events_in_window: Vec<u64>,
    /// The user with the most primary events, after their number.
    pub busiest_user: (u64, String),
}

impl EventCounts {
    pub fn add(&mut self, other: &Self) {
        self.events_in += other.events_in;
        self.users += other.users;
        self.busiest_user = std::mem::take(&mut self.busiest_user).max(other.busiest_user.clone());
        self.events_in_window.resize(other.events_in_window.len(), 0);
        add_into(&mut self.events_in_window, &other.events_in_window);
        self.kinds.resize(other.kinds.len(), KindCounts::default());
        for (sum, kind) in self.kinds.iter_mut().zip(&other.kinds) {
            sum.events += kind.events;
            sum.without_time += kind.without_time;
            sum.duplicates += kind.duplicates;
            sum.users += kind.users;
            sum.counted_users += kind.counted_users;
            sum.uncounted_events += kind.uncounted_events;
            sum.sampled_away += kind.sampled_away;
            for (&day, &events) in &kind.by_day {
                *sum.by_day.entry(day).or_default() += events;
            }
        }
    }
}

/// Counts over all users, whether or not they enter the matrix.
pub struct Popularity {
    /// The number of each item's primary events.
    pub events: Vec<u64>,
    /// The most primary events that one user has on each item.
    pub most_of_one_user: Vec<u32>,
    /// Each ranking has a rank for each column, unless it counts no events.
    pub ranks: Vec<Vec<i64>>,
}

impl Popularity {
    pub fn new(dictionary: &Dictionary, rankings: &[RankingParams]) -> Self {
        let columns = |ranking: &RankingParams| match ranking.kinds.last() {
            Some(&kind) if ranking.counts_events() => dictionary.range(kind).end,
            _ => 0,
        };
        Self {
            events: vec![0; dictionary.range(0).len()],
            most_of_one_user: vec![0; dictionary.range(0).len()],
            ranks: rankings.iter().map(|ranking| vec![0; columns(ranking) as usize]).collect(),
        }
    }

    pub fn pack(&self) -> Vec<u8> {
        pack(&Vec::from_iter(
            [bytes(&self.events), bytes(&self.most_of_one_user)]
                .into_iter()
                .chain(self.ranks.iter().map(|ranks| bytes(ranks))),
        ))
    }

    pub fn add_file(&mut self, location: &str) -> Result<()> {
        let mut file = Unpack::fetch(location)?;
        add_into(&mut self.events, &file.next()?);
        self.most_of_one_user.iter_mut().zip(file.next::<u32>()?).for_each(|(most, other)| *most = other.max(*most));
        self.ranks.iter_mut().try_for_each(|ranks| file.next().map(|part| add_into(ranks, &part)))
    }
}
