//! Counts what `trend.sql` counts, and all that the second stage asks about an item, in one walk through the histories.

use super::RECENT_WINDOW;
use crate::stages::prepare::targets::Targets;
use crate::work::dictionary::SharedDictionary;
use crate::work::histories::Histories;
use crate::work::item_targets::ItemTargets;
use crate::work::pack::{Unpack, bytes, pack};
use crate::work::training::Training;
use anyhow::Result;
use bytemuck::{Pod, Zeroable};
use crossrec_base::time::{DAY, Millis, NO_TIME};
use crossrec_dataflow::functions::Task;
use crossrec_dataflow::job::{Job, save};
use crossrec_kernel::repeats::RepeatLimit;
use crossrec_kernel::second_stage::statistics::{ItemCounts, StatisticColumn, WINDOWS};
use crossrec_kernel::sparse::prefetch;
use itertools::Itertools;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

const MINUTE: Millis = 60_000;

/// The primary events on one item. All sums are integers, so that the cut into parts cannot change them.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct ItemSales {
    first: Millis,
    last: Millis,
    minutes_spanned: u64,
    events: u64,
    users: u32,
    recent: [u32; 3],
    /// During the walk, this is the time of the latest event here.
    latest_time: Millis,
}

impl Default for ItemSales {
    fn default() -> Self {
        Self { first: Millis::MAX, last: NO_TIME, ..Self::zeroed() }
    }
}

/// The users of a secondary event on one target.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
struct SecondaryUsers {
    users: u32,
    buyers: u32,
    /// The item with the target's id, or a number past all items.
    item: u32,
    latest_user: u32,
}

pub struct ItemTally {
    sales: Vec<ItemSales>,
    /// Each indicator has, for each item, its users and those of them who bought the item. The primary one has none.
    sightings: Vec<Vec<[u32; 2]>>,
    /// A sorted sample of the primary events' times.
    times: Vec<Millis>,
}

impl ItemTally {
    pub fn count(
        training: &Training,
        targets: &Targets,
        item_targets: &ItemTargets,
        histories: &Histories,
        times: Vec<Millis>,
    ) -> Result<Self> {
        let items = histories.items() as usize;
        let parts = histories.parts(training.runner.resources.partitions);
        let since =
            WINDOWS.map(|share| times.get((times.len() as f64 * (1.0 - share)) as usize).copied().unwrap_or(NO_TIME));
        let sightings = (0..histories.starts.len() - 1).map(|kind| vec![[0; 2]; if kind == 0 { 0 } else { items }]);
        let mut tally = Self { sales: vec![ItemSales::default(); items], sightings: sightings.collect(), times };
        let task = || TallyItems {
            histories: histories.clone(),
            parts,
            since,
            dictionary: targets.for_tasks(),
            item_targets: item_targets.clone(),
        };
        for file in training.runner.tasks(task, parts)? {
            let mut file = Unpack::fetch(&file)?;
            for (all, part) in tally.sales.iter_mut().zip(file.next::<ItemSales>()?) {
                all.first = all.first.min(part.first);
                all.last = all.last.max(part.last);
                all.users += part.users;
                all.events += part.events;
                all.minutes_spanned += part.minutes_spanned;
                all.recent = std::array::from_fn(|at| all.recent[at].saturating_add(part.recent[at]));
            }
            for (part, column) in file.next::<SecondaryUsers>()?.into_iter().zip(histories.items()..) {
                if let Some(all) = tally.sightings[targets.dictionary.kind(column)].get_mut(part.item as usize) {
                    *all = [all[0] + part.users, all[1] + part.buyers];
                }
            }
        }
        Ok(tally)
    }

    pub fn events_and_recent(&self) -> [Vec<u64>; 2] {
        self.sales.iter().map(|sales| (sales.events, u64::from(sales.recent[RECENT_WINDOW]))).unzip().into()
    }

    /// Gives each column's value for each item.
    pub fn statistics(&self, columns: &[StatisticColumn]) -> Vec<Vec<f32>> {
        let share_after = |time: Millis| {
            (self.times.len() - self.times.partition_point(|&other| other <= time)) as f32
                / self.times.len().max(1) as f32
        };
        let since: Vec<[f32; 2]> =
            self.sales.par_iter().map(|sales| [sales.first, sales.last].map(share_after)).collect();
        let of_column = |column: &StatisticColumn| {
            let counts = self.sales.iter().zip(&since).enumerate().map(|(item, (sales, since))| {
                let [seen, seen_and_bought] = self.sightings[column.indicator].get(item).copied().unwrap_or_default();
                ItemCounts {
                    users: sales.users.into(),
                    events: sales.events as f64,
                    recent: sales.recent.map(f64::from),
                    since_first: since[0].into(),
                    since_last: since[1].into(),
                    days_spanned: sales.minutes_spanned as f64 / (DAY / MINUTE) as f64,
                    seen: seen.into(),
                    seen_and_bought: seen_and_bought.into(),
                }
            });
            let all = counts.clone().fold(ItemCounts::default(), ItemCounts::plus);
            counts.map(|item| column.value(&item, &all) as f32).collect_vec()
        };
        columns.par_iter().map(of_column).collect()
    }
}

#[derive(Serialize, Deserialize)]
pub struct TallyItems {
    histories: Histories,
    parts: usize,
    /// The start of each of the trend's windows.
    since: [Millis; 3],
    dictionary: SharedDictionary,
    item_targets: ItemTargets,
}

impl Task for TallyItems {
    const NAME: &str = "count_recent_events";
    /// A file of each item's [`ItemSales`], and each secondary target's [`SecondaryUsers`].
    type Receipt = String;

    fn run(job: &Job<Self>, part: usize) -> Result<String> {
        let Self { histories, parts, since, .. } = &job.spec;
        let dictionary = job.spec.dictionary.get()?;
        let items = histories.items();
        let mut user = 0u32;
        // These lie apart from the sales, so that the many secondary events find them in the processor's cache.
        let mut latest_buyers = vec![0; items as usize + 1];
        let item_of = |column: u32| job.spec.item_targets.item(&dictionary, column).unwrap_or(items);
        let sightings = (items..histories.columns())
            .map(|column| SecondaryUsers { item: item_of(column), ..SecondaryUsers::default() });
        let mut sales = vec![ItemSales::default(); items as usize];
        let mut sightings = sightings.collect_vec();
        let mut repeats = RepeatLimit::default();
        histories.each_user(*parts, part, |_, entries| {
            user += 1;
            repeats.start_user();
            for entry in entries {
                prefetch(&sales, entry.column.min(items) as usize);
                prefetch(&sightings, entry.column.saturating_sub(items) as usize);
            }
            for entry in entries {
                let Some(sales) = sales.get_mut(entry.column as usize) else { continue };
                if entry.time >= since[RECENT_WINDOW] && !repeats.admits(entry.column) {
                    continue;
                }
                sales.events += 1;
                sales.recent.iter_mut().zip(since).for_each(|(count, &since)| *count += u32::from(entry.time >= since));
                let is_repeat = std::mem::replace(&mut latest_buyers[entry.column as usize], user) == user;
                sales.users += u32::from(!is_repeat);
                if entry.time != NO_TIME {
                    sales.first = sales.first.min(entry.time);
                    sales.last = sales.last.max(entry.time);
                    sales.minutes_spanned +=
                        if is_repeat { sales.latest_time.abs_diff(entry.time) / MINUTE as u64 } else { 0 };
                    sales.latest_time = entry.time;
                }
            }
            for entry in entries {
                let Some(seen) = sightings.get_mut(entry.column.wrapping_sub(items) as usize) else { continue };
                let is_new = std::mem::replace(&mut seen.latest_user, user) != user;
                seen.users += u32::from(is_new);
                seen.buyers += u32::from(is_new & (latest_buyers[seen.item as usize] == user));
            }
        })?;
        save(&job.folder, &format!("tally-{part}"), pack(&[bytes(&sales), bytes(&sightings)]))
    }
}
