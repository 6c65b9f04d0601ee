//! Takes one user at a time through downsampling, and makes their row of the matrix.

use super::Settings;
use super::tally::EventTally;
use crate::work::dictionary::{Dictionary, kind_of};
use crate::work::matrix::Shard;
use crate::work::split::HeldOut;
use crate::work::usage::{Usage, drop_duplicates};
use anyhow::Result;
use crossrec_kernel::sampling::{hash_id, mix};
use crossrec_schemas::model::history::{HistoryEntry, HistoryWriter};
use std::cmp::Reverse;

pub struct Worker<'a> {
    settings: &'a Settings,
    dictionary: &'a Dictionary,
    target_hashes: &'a [u64],
    pub tally: EventTally<'a>,
    pub held_out: Vec<HeldOut>,
    /// The newest event on each target, with the rating that stands.
    distinct: Vec<Usage>,
}

impl<'a> Worker<'a> {
    pub fn new(settings: &'a Settings, dictionary: &'a Dictionary, target_hashes: &'a [u64]) -> Self {
        Self {
            settings,
            dictionary,
            target_hashes,
            tally: EventTally::new(settings, dictionary),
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
        let settings = self.settings;
        let starts = self.dictionary.starts();
        let user_hash = hash_id(user.as_bytes(), settings.seed);
        self.tally.event_counts.events_in += events.len() as u64;
        drop_duplicates(events, settings.remove_duplicates, |column, dropped| {
            self.tally.event_counts.kinds[kind_of(starts, column)].duplicates += dropped as u64;
        });
        self.hold_out(user, user_hash, events);
        if events.is_empty() {
            return Ok(());
        }
        self.tally.event_counts.users += 1;
        let primary_events = events.partition_point(|event| event.column < starts[1]);
        let is_counted = primary_events >= settings.min_events;
        let busiest = &mut self.tally.event_counts.busiest_user;
        if (primary_events as u64, user) > (busiest.0, &busiest.1) {
            *busiest = (primary_events as u64, user.to_owned());
        }
        let mut rest = events.as_slice();
        while let Some(first) = rest.first() {
            let kind = kind_of(starts, first.column);
            let of_kind;
            (of_kind, rest) = rest.split_at(rest.partition_point(|event| event.column < starts[kind + 1]));
            self.tally.count(kind, of_kind, is_counted);
            if is_counted && kind < settings.caps.len() {
                self.add_cells(kind, of_kind, user_hash, shard);
            }
        }
        if is_counted {
            shard.rows.end_row();
            shard.user_hashes.push(user_hash);
        }
        super::history::trim(events, settings, self.dictionary, self.target_hashes);
        history.add(
            user,
            events.iter().map(|&Usage { column, time, rating, arrival, .. }| HistoryEntry {
                column,
                time,
                rating,
                arrival,
            }),
        )
    }

    fn hold_out(&mut self, user: &str, user_hash: u64, events: &mut Vec<Usage>) {
        let item_count = self.dictionary.starts()[1];
        let mut taken = Vec::new();
        for (split, turn) in self.settings.splits.iter().zip(1..) {
            taken =
                split.take(events, item_count, |column| mix(mix(user_hash, self.target_hashes[column as usize]), turn));
        }
        if !taken.is_empty() {
            let items = taken
                .chunk_by(|a, b| a.column == b.column)
                .map(|item| (self.dictionary.name(item[0].column).to_owned(), self.rating(item)));
            let by_item = taken.chunk_by(|a, b| a.column == b.column).zip(0..);
            let times = by_item.flat_map(|(events, at)| events.iter().map(move |event| (at, event.time)));
            self.held_out.push(HeldOut::new(user.to_owned(), items.collect(), times.collect()));
        }
    }

    fn rating(&self, newest_first: &[Usage]) -> f32 {
        self.settings.conflict.map_or(1.0, |conflict| conflict.settle(newest_first.iter().map(|event| event.rating)))
    }

    fn add_cells(&mut self, kind: usize, events: &[Usage], user_hash: u64, shard: &mut Shard) {
        let mut distinct = std::mem::take(&mut self.distinct);
        distinct.extend(
            events.chunk_by(|a, b| a.column == b.column).map(|same| Usage { rating: self.rating(same), ..same[0] }),
        );
        let cap = self.settings.caps[kind];
        if distinct.len() > cap {
            self.tally.event_counts.kinds[kind].sampled_away += (distinct.len() - cap) as u64;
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
