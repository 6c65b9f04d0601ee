//! Counts users' events as they pass, for the rankings and the report.

use super::counts::{EventCounts, KindCounts, Popularity};
use super::{Settings, rankings};
use crate::work::dictionary::Dictionary;
use crate::work::usage::Usage;
use crossrec_base::time::{DAY, NO_TIME};

/// Days from 1970 that the report's chart can show.
const DAYS: usize = 1 << 15;

pub struct EventTally<'a> {
    settings: &'a Settings,
    pub event_counts: EventCounts,
    days: Vec<Vec<u64>>,
    popularity: Popularity,
}

impl<'a> EventTally<'a> {
    pub fn new(settings: &'a Settings, dictionary: &Dictionary) -> Self {
        let kinds = dictionary.starts().len() - 1;
        Self {
            settings,
            event_counts: EventCounts {
                kinds: vec![KindCounts::default(); kinds],
                events_in_window: vec![0; settings.rankings.len()],
                ..EventCounts::default()
            },
            days: vec![vec![0; DAYS]; kinds],
            popularity: Popularity::new(dictionary, &settings.rankings),
        }
    }

    /// Counts one user's events of one kind.
    pub fn count(&mut self, kind: usize, events: &[Usage], is_counted: bool) {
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
            for same in events.chunk_by(|a, b| a.column == b.column) {
                let amounts =
                    same.iter().filter_map(|event| rankings::contribution(ranking, self.settings.now, event.time));
                for amount in amounts.take(self.settings.ranked_repeats) {
                    self.popularity.ranks[at][same[0].column as usize] += amount;
                    self.event_counts.events_in_window[at] += 1;
                }
            }
        }
    }

    pub fn finish(mut self) -> (EventCounts, Popularity) {
        for (kind, days) in self.event_counts.kinds.iter_mut().zip(self.days) {
            kind.by_day = (0..).zip(days).filter(|&(_, events)| events > 0).collect();
        }
        (self.event_counts, self.popularity)
    }
}
