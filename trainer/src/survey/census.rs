//! Counts the events that a reader finds.

use super::ratings::Ratings;
use anyhow::Result;
use crossrec_base::time::DAY;
use crossrec_base::{json, limits, require};
use crossrec_events::{Column, EventRows};
use crossrec_ingest::convert::EventBatch;
use crossrec_ingest::store::spans::TimeSpan;
use crossrec_kernel::sampling::{hash_id, mix};
use foldhash::{HashMap, HashSet};
use itertools::Itertools;
use std::collections::BTreeMap;

/// Pairs of user and item that are followed, for each kind of event, to see whether they recur.
const MOST_PAIRS: usize = 1 << 20;
/// Customers buy again if at least this share of their purchases, and this many, repeat an earlier day's.
const REPEAT_SHARE: f64 = 0.1;
const LEAST_REPEATS: u64 = 5;

#[derive(Default)]
pub struct KindCensus {
    pub events: u64,
    pub users: HashSet<u64>,
    pub targets: HashSet<u64>,
    pub is_unseen: bool,
    pub span: TimeSpan,
    /// The latest day of each pair.
    days: HashMap<u64, i64>,
    repeats: u64,
}

impl KindCensus {
    pub fn has_target(&self, id: &str) -> bool {
        self.targets.contains(&hash_id(id.as_bytes(), 0))
    }

    fn add_pair(&mut self, pair: u64, day: i64) {
        if self.days.len() < MOST_PAIRS || self.days.contains_key(&pair) {
            self.repeats += u64::from(self.days.insert(pair, day).is_some_and(|known| known != day));
        }
    }

    /// The share of the events that repeat an earlier day's, if it is large enough to matter.
    pub fn repeat_share(&self) -> Option<f64> {
        let share = self.repeats as f64 / (self.repeats as f64 + self.days.len() as f64);
        (self.repeats >= LEAST_REPEATS && share >= REPEAT_SHARE).then_some(share)
    }
}

#[derive(Default)]
pub struct EventCensus {
    pub kinds: BTreeMap<String, KindCensus>,

    pub bad_rows: u64,
    /// Where it is, and what is wrong with it.
    pub first_bad_row: Option<String>,
    pub ratings: Ratings,
}

impl EventCensus {
    /// Notes a kind of event whose rows were not looked at.
    pub fn expect(&mut self, name: &str) {
        self.kinds.entry(name.to_owned()).or_default().is_unseen = true;
    }

    pub fn add(&mut self, other: Self) {
        for (name, kind) in other.kinds {
            let own = self.kinds.entry(name).or_default();
            own.events += kind.events;
            own.repeats += kind.repeats;
            own.users.extend(kind.users);
            own.targets.extend(kind.targets);
            for (pair, day) in kind.days {
                own.add_pair(pair, day);
            }
            own.span.join(kind.span);
        }
        self.bad_rows += other.bad_rows;
        self.first_bad_row = self.first_bad_row.take().or(other.first_bad_row);
    }

    pub fn count(&mut self, events: EventBatch) -> Result<()> {
        let rows = EventRows::new(&events.batch);
        let hash = |id: &str| hash_id(id.as_bytes(), 0);
        for (events, name) in (0..events.batch.num_rows()).map(|row| rows.name(row)).dedup_with_count() {
            match self.kinds.get_mut(name) {
                Some(kind) => kind.events += events as u64,
                None => drop(
                    self.kinds.insert(name.to_owned(), KindCensus { events: events as u64, ..KindCensus::default() }),
                ),
            }
        }
        require!(
            self.kinds.len() <= 10 * limits::EVENT_KINDS,
            "the event names are too many to be event names; see --event-column and --event"
        );

        for row in 0..events.batch.num_rows() {
            let Some(kind) = self.kinds.get_mut(rows.name(row)) else { continue };
            let user = hash(rows.text(Column::EntityId, row).unwrap_or_default());
            let target = rows.text(Column::TargetId, row).map(hash);
            kind.users.insert(user);
            kind.targets.extend(target);
            if let Some(time) = rows.time(row) {
                kind.span.add(Some(time));
                kind.add_pair(mix(user, target.unwrap_or(0)), time.div_euclid(DAY));
            }
            let properties = rows.text(Column::Properties, row).filter(|text| text.contains("pio_rating"));
            self.ratings.add(properties.and_then(|text| json::parse(text.as_bytes()).ok()?["pio_rating"].as_f64()));
        }
        Ok(())
    }
}
