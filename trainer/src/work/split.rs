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
}

/// A user's held-out items, with their ratings.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct HeldOut {
    pub user: String,
    pub items: Vec<(String, f32)>,
    /// The orders of two or more items among the held-out events, as places in `items`.
    pub orders: Vec<Vec<u32>>,
}

impl HeldOut {
    /// `events` are places in `items`, with their times.
    pub fn new(user: String, items: Vec<(String, f32)>, events: Vec<(u32, Millis)>) -> Self {
        Self { user, items, orders: orders_among(events) }
    }

    pub fn read_all(files: &[String]) -> Result<Vec<Self>> {
        files.iter().map(|file| Ok(serde_json::from_slice::<Vec<Self>>(&fetch(file)?)?)).flatten_ok().collect()
    }
}

/// Finds the orders of two or more items among one user's primary events, which are items with their times.
fn orders_among(mut events: Vec<(u32, Millis)>) -> Vec<Vec<u32>> {
    let mut orders = Vec::new();
    events.retain(|(_, time)| *time != NO_TIME);
    events.sort_by_key(|&(item, time)| (std::cmp::Reverse(time), mix(item.into(), time as u64)));
    Orders::default().each(events.into_iter(), |order| {
        if order.len() > 1 {
            orders.push(order.to_vec());
        }
    });
    orders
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
        }
    }

    /// Removes what is held out from one user's sorted events, and returns the primary ones that are to be predicted.
    /// Columns below `items` are primary.
    pub fn take(&self, events: &mut Vec<Usage>, items: u32, hash: impl Fn(u32) -> u64) -> Vec<Usage> {
        match *self {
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
                let Some((time, _, column)) = firsts.clone().max() else {
                    return Vec::new();
                };
                if firsts.count() == 1 {
                    return Vec::new();
                }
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
        let held = Split::Last.take(&mut events, 2, u64::from);
        let pairs = |events: &[Usage]| events.iter().map(|event| (event.column, event.time)).collect::<Vec<_>>();
        assert_eq!(pairs(&held), [(1, 7), (1, 5)]);
        assert_eq!(pairs(&events), [(0, 1), (3, 4)]);
    }
}
