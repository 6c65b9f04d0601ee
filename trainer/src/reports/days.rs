//! The chart of one kind's events over time.

use crate::stages::prepare::downsample::counts::KindCounts;
use crossrec_base::time::{self, DAY};
use serde::Serialize;

const MOST_BARS: u32 = 400;

#[derive(Serialize)]
pub struct Chart<'a> {
    name: &'a str,
    days_per_bar: u32,
    without_time: u64,
    /// Each bar's first day, and its events.
    bars: Vec<(String, u64)>,
    last_day: String,
    peak: u64,
}

/// `None` if no event has a time.
pub fn chart<'a>(name: &'a str, event_counts: &KindCounts) -> Option<Chart<'a>> {
    let &first = event_counts.by_day.keys().next()?;
    let &last = event_counts.by_day.keys().next_back()?;
    let days_per_bar = (last - first + 1).div_ceil(MOST_BARS);
    let date = |day: u32| time::format(i64::from(day) * DAY)[..10].to_owned();
    let bar =
        |day: u32| (date(day), event_counts.by_day.range(day..day + days_per_bar).map(|(_, events)| events).sum());
    let bars: Vec<(String, u64)> = (first..=last).step_by(days_per_bar as usize).map(bar).collect();
    Some(Chart {
        name,
        days_per_bar,
        without_time: event_counts.without_time,
        last_day: date(last),
        peak: bars.iter().map(|bar| bar.1).max()?,
        bars,
    })
}
