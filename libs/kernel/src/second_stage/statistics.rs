//! What the second stage knows about each item. Every statistic is a column of the model's table `item_statistics`.

use super::numbers::ln;
use crate::blend;

/// Each window of the trend holds this share of all primary events, counted from the newest.
pub const WINDOWS: [f64; 3] = [0.02, 0.1, 0.3];

/// What was counted for one item, or summed over all items.
#[derive(Clone, Copy, Default)]
pub struct ItemCounts {
    pub users: f64,
    pub events: f64,
    pub recent: [f64; 3],
    /// The shares of all primary events that came after the item's first and its last.
    pub since_first: f64,
    pub since_last: f64,
    /// The days from each user's first event to their last, summed over the users.
    pub days_spanned: f64,
    /// The users with one secondary event on the item, and those of them who have the primary event too.
    pub seen: f64,
    pub seen_and_bought: f64,
}

impl ItemCounts {
    pub fn plus(self, other: Self) -> Self {
        Self {
            users: self.users + other.users,
            events: self.events + other.events,
            recent: std::array::from_fn(|window| self.recent[window] + other.recent[window]),
            days_spanned: self.days_spanned + other.days_spanned,
            seen: self.seen + other.seen,
            seen_and_bought: self.seen_and_bought + other.seen_and_bought,
            ..self
        }
    }
}

struct Statistic {
    column: &'static str,
    /// This is what a merchandiser reads. In both texts, `{}` stands for each secondary event in turn.
    name: &'static str,
    /// This is added before the logarithm is taken.
    prior: f32,
    /// The value for one item, given the sums over all items. Ratios are 1 for an item without events.
    value: fn(&ItemCounts, &ItemCounts) -> f64,
}

const STATISTICS: &[Statistic] = &[
    Statistic { column: "users", name: "popularity", prior: 5.0, value: |item, _| item.users },
    Statistic { column: "short_trend", name: "the very latest sales", prior: 0.0, value: trend::<0> },
    Statistic { column: "trend", name: "recent sales", prior: 0.0, value: trend::<1> },
    Statistic { column: "long_trend", name: "the longer trend of sales", prior: 0.0, value: trend::<2> },
    Statistic { column: "age", name: "how new the item is", prior: 0.03, value: |item, _| item.since_first },
    Statistic { column: "idle", name: "time since the last sale", prior: 0.003, value: |item, _| item.since_last },
    Statistic {
        column: "repeat_rate",
        name: "how often it is bought again",
        prior: 0.0,
        value: |item, all| relative(item.events - item.users, item.events, (all.events - all.users) / all.events, 10.0),
    },
    Statistic {
        column: "repeat_gap",
        name: "how soon it is bought again",
        prior: 0.0,
        value: |item, all| {
            relative(item.days_spanned, item.events - item.users, all.days_spanned / (all.events - all.users), 3.0)
        },
    },
    Statistic {
        column: "buyers_per_{}",
        name: "buyers for each {}",
        prior: 0.0,
        value: |item, all| relative(item.users, item.seen, all.users / all.seen, 5.0),
    },
    Statistic {
        column: "conversion_of_{}",
        name: "how often a {} leads to a sale",
        prior: 0.0,
        value: |item, all| relative(item.seen_and_bought, item.seen, all.seen_and_bought / all.seen, 10.0),
    },
];

fn trend<const WINDOW: usize>(item: &ItemCounts, all: &ItemCounts) -> f64 {
    blend::trend(item.recent[WINDOW] as u64, item.events as u64, all.recent[WINDOW] / all.events.max(1.0))
}

/// A rate relative to the usual one. It is smoothed as if `more` further cases had gone the usual way.
fn relative(part: f64, whole: f64, usual: f64, more: f64) -> f64 {
    if usual > 0.0 && usual.is_finite() { (part / usual + more) / (whole + more) } else { 1.0 }
}

/// One statistic, for one secondary event if it is about such events.
pub struct StatisticColumn {
    pub key: String,
    pub(super) name: String,
    /// The number of the secondary event whose users fill [`ItemCounts::seen`].
    pub indicator: usize,
    statistic: &'static Statistic,
}

impl StatisticColumn {
    pub fn value(&self, item: &ItemCounts, all: &ItemCounts) -> f64 {
        (self.statistic.value)(item, all)
    }

    /// The number that the net is given for a value.
    pub fn feature(&self, value: f64) -> f32 {
        ln((value as f32 + self.statistic.prior).max(f32::MIN_POSITIVE))
    }

    /// The feature of an item that came after training.
    pub fn without_events(&self) -> f32 {
        self.feature(self.value(&ItemCounts::default(), &ItemCounts::default()))
    }
}

/// The columns of a model with these indicators. Popularity comes first.
pub fn columns(indicators: &[String]) -> Vec<StatisticColumn> {
    let of_statistic = |statistic: &'static Statistic| {
        let meant = if statistic.column.contains("{}") { 1..indicators.len() } else { 0..1 };
        meant.map(move |indicator| StatisticColumn {
            key: statistic.column.replace("{}", &indicators[indicator]),
            name: statistic.name.replace("{}", &indicators[indicator]),
            indicator,
            statistic,
        })
    };
    STATISTICS.iter().flat_map(of_statistic).collect()
}
