//! The first and the last of some events' times or arrivals, which stand for all of them at a fixed cost.

use crossrec_base::time::Millis;
use crossrec_events::Owner;
use crossrec_events::{Column, EventFile};
use parquet::basic::{LogicalType, TimeUnit};
use parquet::file::statistics::Statistics;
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

/// The times of some rows.
#[derive(Default, Clone, Copy)]
pub struct TimeSpan {
    /// The first and the last.
    pub times: Option<(Millis, Millis)>,
    pub has_timeless: bool,
}

impl TimeSpan {
    #[inline]
    pub fn add(&mut self, time: Option<Millis>) {
        let Some(time) = time else { return self.has_timeless = true };
        self.times = Some(self.times.map_or((time, time), |(first, last)| (first.min(time), last.max(time))));
    }

    pub fn join(&mut self, other: Self) {
        self.has_timeless |= other.has_timeless;
        other.times.into_iter().flat_map(<[Millis; 2]>::from).for_each(|time| self.add(Some(time)));
    }

    #[inline]
    pub fn holds(&self, time: Option<Millis>) -> bool {
        time.map_or(self.has_timeless, |time| self.times.is_some_and(|(first, last)| (first..=last).contains(&time)))
    }

    /// Whether a row group's statistics allow times within the span.
    pub fn may_meet(&self, file: &EventFile, group: usize) -> bool {
        let chunks = file.parquet().footer().row_group(group).columns();
        let in_millis = LogicalType::timestamp(true, TimeUnit::MILLIS);
        let chunk = chunks.iter().find(|chunk| {
            chunk.column_descr().name() == Column::Time.name()
                && chunk.column_descr().logical_type_ref() == Some(&in_millis)
        });
        let Some(Statistics::Int64(own)) = chunk.and_then(|chunk| chunk.statistics()) else { return true };
        let overlaps = |(first, last): (Millis, Millis)| {
            own.min_opt().is_none_or(|&min| min <= last) && own.max_opt().is_none_or(|&max| max >= first)
        };
        self.times.is_some_and(overlaps) || (self.has_timeless && own.null_count_opt() != Some(0))
    }
}
