//! One user at a time: from their events to their history, their row of the matrix, and the counts.

use super::counts::{EventCounts, KindCounts, Popularity};
use super::{Settings, rankings};
use crate::work::dictionary::{Dictionary, kind_of};
use crate::work::matrix::Shard;
use crate::work::split::HeldOut;
use crate::work::usage::{Usage, drop_duplicates};
use anyhow::Result;
use crossrec_kernel::sampling::{hash_id, mix};
use crossrec_schemas::limits::HISTORY_EVENTS;
use crossrec_schemas::model::history::{Entry, HistoryWriter};
use crossrec_schemas::time::{DAY, NO_TIME};
use std::cmp::Reverse;

/// Days from 1970 that the report's chart can show.
const DAYS: usize = 1 << 15;

pub struct Worker<'a> {
    settings: &'a Settings,
    dictionary: &'a Dictionary,
    target_hashes: &'a [u64],
    pub event_counts: EventCounts,
    pub days: Vec<Vec<u64>>,
    pub popularity: Popularity,
    pub held_out: Vec<HeldOut>,
    /// The newest event on each target, with the rating that stands.
    distinct: Vec<Usage>,
}

impl<'a> Worker<'a> {
    pub fn new(settings: &'a Settings, dictionary: &'a Dictionary, target_hashes: &'a [u64]) -> Self {
        let kinds = dictionary.starts().len() - 1;
        Self {
            settings,
            dictionary,
            target_hashes,
            event_counts: EventCounts {
                kinds: vec![KindCounts::default(); kinds],
                events_in_window: vec![0; settings.rankings.len()],
                ..EventCounts::default()
            },
            days: vec![vec![0; DAYS]; kinds],
            popularity: Popularity::new(dictionary, &settings.rankings),
            held_out: Vec::new(),
            distinct: Vec::new(),
        }
    }

    pub fn add_user(
        &mut self,
        user: &str,
        events: &mut Vec<Usage>,
        history: &mut HistoryWriter,
        shard: &mut Shard,
    ) -> Result<()> {
        let (settings, starts) = (self.settings, self.dictionary.starts());
        let user_hash = hash_id(user.as_bytes(), settings.seed);
        self.event_counts.events_in += events.len() as u64;
        drop_duplicates(events, settings.remove_duplicates, |column, dropped| {
            self.event_counts.kinds[kind_of(starts, column)].duplicates += dropped as u64;
        });
        self.hold_out(user, user_hash, events);
        if events.is_empty() {
            return Ok(());
        }
        self.event_counts.users += 1;
        let primary_events = events.partition_point(|event| event.column < starts[1]);
        let (is_counted, busiest) = (primary_events >= settings.min_events, &mut self.event_counts.busiest_user);
        if (primary_events as u64, user) > (busiest.0, &busiest.1) {
            *busiest = (primary_events as u64, user.to_owned());
        }
        let mut rest = events.as_slice();
        while let Some(first) = rest.first() {
            let kind = kind_of(starts, first.column);
            let of_kind;
            (of_kind, rest) = rest.split_at(rest.partition_point(|event| event.column < starts[kind + 1]));
            self.count(kind, of_kind, is_counted);
            if is_counted && kind < settings.caps.len() {
                self.add_cells(kind, of_kind, user_hash, shard);
            }
        }
        if is_counted {
            shard.rows.end_row();
            shard.user_hashes.push(user_hash);
        }
        // Item ranking settles ratings at query time, together with newer events, so it needs them all.
        if settings.conflict.is_none() {
            events.dedup_by_key(|event| (event.column, settings.keeps_steps.then_some(event.time)));
            self.keep_newest(events);
            if settings.keeps_steps {
                events.sort_unstable_by_key(|event| {
                    (Reverse(event.time), self.target_hashes[event.column as usize], event.column)
                });
            }
        }
        history.add(
            user,
            events.iter().map(|&Usage { column, time, rating, arrival, .. }| Entry { column, time, rating, arrival }),
        )
    }

    /// Bounds what a query has to read for one user. Repeats go first, since the blacklist needs every target.
    fn keep_newest(&self, events: &mut Vec<Usage>) {
        if events.len() > HISTORY_EVENTS {
            let key = |(at, event): (usize, &Usage)| {
                let is_repeat = at > 0 && events[at - 1].column == event.column;
                (
                    self.dictionary.kind(event.column),
                    is_repeat,
                    Reverse(event.time),
                    self.target_hashes[event.column as usize],
                    at,
                )
            };
            let mut keys: Vec<_> = events.iter().enumerate().map(key).collect();
            keys.sort_unstable();
            let newest = keys.chunk_by(|a, b| a.0 == b.0).flat_map(|of_kind| of_kind.iter().take(HISTORY_EVENTS));
            *events = newest.map(|key| events[key.4]).collect();
            events.sort_unstable_by_key(Usage::order);
        }
    }

    fn hold_out(&mut self, user: &str, user_hash: u64, events: &mut Vec<Usage>) {
        let (items, mut taken) = (self.dictionary.starts()[1], Vec::new());
        for (split, turn) in self.settings.splits.iter().zip(1..) {
            taken = split.take(user_hash, events, items, |column| {
                mix(mix(user_hash, self.target_hashes[column as usize]), turn)
            });
        }
        if !taken.is_empty() {
            let items = taken
                .chunk_by(|a, b| a.column == b.column)
                .map(|item| (self.dictionary.name(item[0].column).to_owned(), self.rating(item)));
            self.held_out.push(HeldOut { user: user.to_owned(), items: items.collect() });
        }
    }

    fn rating(&self, newest_first: &[Usage]) -> f32 {
        self.settings.conflict.map_or(1.0, |conflict| conflict.settle(newest_first.iter().map(|event| event.rating)))
    }

    fn count(&mut self, kind: usize, events: &[Usage], is_counted: bool) {
        let event_counts = &mut self.event_counts.kinds[kind];
        event_counts.events += events.len() as u64;
        event_counts.users += 1;
        event_counts.counted_users += u64::from(is_counted);
        event_counts.uncounted_events += if is_counted { 0 } else { events.len() as u64 };
        for event in events {
            match event.time {
                NO_TIME => event_counts.without_time += 1,
                time => self.days[kind][(time / DAY).clamp(0, DAYS as i64 - 1) as usize] += 1,
            }
        }
        if kind == 0 {
            for same in events.chunk_by(|a, b| a.column == b.column) {
                let item = same[0].column as usize;
                self.popularity.events[item] += same.len() as u64;
                self.popularity.most_of_one_user[item] = self.popularity.most_of_one_user[item].max(same.len() as u32);
            }
        }
        for (at, ranking) in
            self.settings.rankings.iter().enumerate().filter(|(_, ranking)| ranking.kinds.contains(&kind))
        {
            for event in events {
                if let Some(amount) = rankings::contribution(ranking, self.settings.now, event.time) {
                    self.popularity.ranks[at][event.column as usize] += amount;
                    self.event_counts.events_in_window[at] += 1;
                }
            }
        }
    }

    fn add_cells(&mut self, kind: usize, events: &[Usage], user_hash: u64, shard: &mut Shard) {
        let mut distinct = std::mem::take(&mut self.distinct);
        distinct.extend(
            events.chunk_by(|a, b| a.column == b.column).map(|same| Usage { rating: self.rating(same), ..same[0] }),
        );
        let cap = self.settings.caps[kind];
        if distinct.len() > cap {
            self.event_counts.kinds[kind].sampled_away += (distinct.len() - cap) as u64;
            distinct.select_nth_unstable_by_key(cap, |cell| {
                (Reverse(cell.time), mix(user_hash, self.target_hashes[cell.column as usize]))
            });
            distinct.truncate(cap);
            distinct.sort_unstable_by_key(|cell| cell.column);
        }
        shard.rows.ids.extend(distinct.iter().map(|cell| cell.column));
        if self.settings.conflict.is_some() {
            shard.rows.values.extend(distinct.iter().map(|cell| cell.rating));
        }
        distinct.clear();
        self.distinct = distinct;
    }
}
