//! Which of a user's events are held out of training.

use crate::work::usage::Usage;
use anyhow::Result;
use crossrec_base::time::{self, Millis, NO_TIME};
use crossrec_dataflow::job::fetch;
use crossrec_kernel::orders::Orders;
use crossrec_kernel::sampling::mix;
use itertools::Itertools;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Split {
    /// Every event from this time on.
    Time(Millis),
    /// The item that the user came to last, and every event after that. Without times, a seeded choice.
    Last,
    /// A seeded share of the pairs of user and item.
    Fold { index: u64, of: u64 },
    /// The fit holds out these users' newest step that has a primary event, and all after it. Users are sorted hashes.
    LastStep(Vec<u64>),
    /// Without times, the fit holds out a seeded item of each of these users.
    OneItem(Vec<u64>),
}

/// A user's held-out items, with their ratings.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct HeldOut {
    pub user: String,
    pub items: Vec<(String, f32)>,
    /// The orders of two or more items among the held-out events, as places in `items`.
    pub orders: Vec<Vec<u32>>,
    /// Where each line has its own time, the split may cut an order in two. This is the last item before the cut.
    pub earlier_in_order: Option<String>,
}

impl HeldOut {
    /// `events` are places in `items`, with their times.
    pub fn new(user: String, items: Vec<(String, f32)>, mut events: Vec<(u32, Millis)>) -> Self {
        let mut orders = Vec::new();
        events.retain(|(_, time)| *time != NO_TIME);
        events.sort_by_key(|&(item, time)| (std::cmp::Reverse(time), mix(item.into(), time as u64)));
        Orders::default().each(events.into_iter(), |order| orders.extend((order.len() > 1).then(|| order.to_vec())));
        Self { user, items, orders, earlier_in_order: None }
    }

    pub fn read_all(files: &[String]) -> Result<Vec<Self>> {
        files.iter().map(|file| Ok(serde_json::from_slice::<Vec<Self>>(&fetch(file)?)?)).flatten_ok().collect()
    }
}

impl Split {
    pub fn time(&self) -> Option<Millis> {
        if let Self::Time(time) = self { Some(*time) } else { None }
    }

    pub fn describe(&self) -> String {
        match self {
            Self::Time(time) => format!("events from {} on", time::format(*time)),
            Self::Last => "each user's last item".into(),
            Self::Fold { index, of } => format!("fold {} of {of}", index + 1),
            Self::LastStep(_) => "the last step of the users who were active last".into(),
            Self::OneItem(_) => "one item of some users".into(),
        }
    }

    /// Removes what is held out from one user's sorted events, and returns the primary ones that are to be predicted.
    /// Columns below `items` are primary.
    pub fn take(&self, user: u64, events: &mut Vec<Usage>, items: u32, hash: impl Fn(u32) -> u64) -> Vec<Usage> {
        let primary = events.iter().take_while(|event| event.column < items);
        match *self {
            Self::LastStep(ref users) | Self::OneItem(ref users) if users.binary_search(&user).is_err() => Vec::new(),
            Self::LastStep(_) => {
                let last = primary.map(|event| event.time).max();
                last.map_or_else(Vec::new, |last| {
                    Self::Time(last).take(user, events, items, &hash as &dyn Fn(u32) -> u64)
                })
            }
            Self::OneItem(_) => {
                let chosen = primary.map(|event| event.column).max_by_key(|&column| hash(column));
                events.extract_if(.., |event| Some(event.column) == chosen).collect()
            }
            Self::Time(start) => {
                events.extract_if(.., |event| event.time >= start).filter(|event| event.column < items).collect()
            }
            Self::Fold { index, of } => {
                events.extract_if(.., |event| event.column < items && hash(event.column) % of == index).collect()
            }
            Self::Last => {
                let primary = events.chunk_by(|a, b| a.column == b.column).take_while(|same| same[0].column < items);
                let firsts = primary.map(|same| (same[same.len() - 1].time, hash(same[0].column), same[0].column));
                // A user's only item stays, or nothing would be known of their taste.
                let Some((time, _, column)) = firsts.clone().max().filter(|_| firsts.count() > 1) else {
                    return Vec::new();
                };
                let is_later = |event: &Usage| time != NO_TIME && event.time > time;
                events
                    .extract_if(.., |event| event.column == column || is_later(event))
                    .filter(|event| event.column == column)
                    .collect()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_item_takes_its_repeats_and_everything_later_with_it() {
        let event = |(column, time)| Usage { column, time, ..Usage::default() };
        let mut events = [(0, 9), (0, 1), (1, 7), (1, 5), (2, 6), (3, 4)].map(event).to_vec();
        let held = Split::Last.take(0, &mut events, 2, u64::from);
        let pairs = |events: &[Usage]| events.iter().map(|event| (event.column, event.time)).collect::<Vec<_>>();
        assert_eq!(pairs(&held), [(1, 7), (1, 5)]);
        assert_eq!(pairs(&events), [(0, 1), (3, 4)]);
    }
}
