//! Counts each item's recent events, and works out its other statistics.

mod tally;

use crate::stages::prepare::downsample::Sampled;
use crate::stages::prepare::targets::Targets;
use crate::work::cache::Output;
use crate::work::histories::{Histories, draw};
use crate::work::item_targets::ItemTargets;
use crate::work::training::Training;
use anyhow::Result;
use arrow::array::AsArray;
use arrow::datatypes::Int64Type;
use crossrec_base::time::{Millis, NO_TIME};
use crossrec_dataflow::functions::{Extensions, Task};
use crossrec_dataflow::job::Job;
use crossrec_dataflow::runner::Statement;
use crossrec_kernel::blend;
use crossrec_kernel::sampling::hash_id;
use crossrec_kernel::second_stage::statistics::WINDOWS;
use itertools::{Itertools, izip};
use serde::{Deserialize, Serialize};
use std::cmp::Reverse;
use tally::ItemTally;

const SAMPLED_TIMES: f64 = 20_000.0;
const RECENT_WINDOW: usize = 1;
const RECENT_SHARE: f64 = WINDOWS[RECENT_WINDOW];
/// In the order of recent bestsellers, all of an item's events count this much beside its recent ones.
const WEIGHT_OF_ALL: f64 = 0.01;

/// The lists have an entry for each item. A user's events on an item at one time count once, and only a few
/// of their recent ones count.
pub struct Trend {
    pub users: Vec<u32>,
    pub events: Vec<u64>,
    recent: Vec<u64>,
    recent_share: f64,
    /// This is how often the average buyer of an item buys it again.
    usual_repeats: f64,
    /// The mean logarithm of popularity, which the factor is centred on.
    centre: f64,
    /// Each of the second stage's statistics has a value for each item.
    pub statistics: Vec<Vec<f32>>,
}

impl Trend {
    pub fn of(&self, item: usize) -> f64 {
        blend::trend(self.recent[item], self.events[item], self.recent_share)
    }

    pub fn log_popularity(&self, users: u32) -> f64 {
        blend::popularity(users).ln() - self.centre
    }

    pub fn repeat_rate(&self, item: usize) -> f64 {
        blend::repeat_rate(self.events[item], self.users[item], self.usual_repeats)
    }

    pub fn recent_sales(&self, item: usize) -> u32 {
        self.recent[item].try_into().unwrap_or(u32::MAX)
    }

    pub fn recent_rank(&self, item: usize) -> f64 {
        self.recent[item] as f64 + WEIGHT_OF_ALL * self.events[item] as f64
    }

    /// The items that have events, best first.
    pub fn recent_bestsellers(&self) -> Vec<u32> {
        let sold = (0..self.events.len()).filter(|&item| self.events[item] > 0);
        sold.map(|item| (Reverse(self.recent_rank(item).to_bits()), item as u32))
            .sorted_unstable()
            .map(|one| one.1)
            .collect()
    }
}

pub fn register(extensions: &mut Extensions) {
    extensions.add_task::<SampleTimes>();
    extensions.add_task::<tally::TallyItems>();
}

pub fn run(
    training: &Training,
    targets: &Targets,
    item_targets: &ItemTargets,
    sampled: &Output<Sampled>,
) -> Result<Output<Trend>> {
    let runner = &training.runner;
    let histories = &sampled.histories;
    training.stage("trend", (sampled, item_targets), || {
        let items = histories.items() as usize;
        let parts = histories.parts(runner.resources.partitions);
        let rate = SAMPLED_TIMES / sampled.event_counts.kinds[0].events.max(1) as f64;
        let mut times = runner.tasks(|| SampleTimes { histories: histories.clone(), parts, rate }, parts)?.concat();
        times.sort_unstable();
        let tally = ItemTally::count(training, targets, item_targets, histories, times)?;
        let [events, recent] = if training.uses_plain_sql() {
            count_in_sql(training, histories, rate)?
        } else {
            tally.events_and_recent()
        };
        let users = sampled.cells.margins.users[..items].to_vec();
        let logs = users.iter().filter(|&&users| users > 0).map(|&users| blend::popularity(users).ln()).collect_vec();
        let recent_share = recent.iter().sum::<u64>() as f64 / events.iter().sum::<u64>().max(1) as f64;
        let buyers = users.iter().copied().map(u64::from).sum::<u64>();
        let usual_repeats = events.iter().sum::<u64>().saturating_sub(buyers) as f64 / buyers.max(1) as f64;
        let centre = logs.iter().sum::<f64>() / logs.len().max(1) as f64;
        let statistics = tally.statistics(&training.spec.statistics());
        Ok(Trend { centre, users, events, recent, recent_share, usual_repeats, statistics })
    })
}

/// Counts each item's events and its recent ones. `rate` is the share of the events that is sampled.
fn count_in_sql(training: &Training, histories: &Histories, rate: f64) -> Result<[Vec<u64>; 2]> {
    let (_held, history) = histories.table(training)?;
    let mut counts = [(); 2].map(|()| vec![0u64; histories.items() as usize]);
    training.runner.with_retries(|| {
        let parameters = vec![("rate", rate.into()), ("recent_share", RECENT_SHARE.into())];
        let statement =
            Statement { sql: include_str!("trend.sql"), tables: vec![("history", history.clone())], parameters };
        training.runner.query(statement, |batch| {
            let [items, events, recent] = [0, 1, 2].map(|at| batch.column(at).as_primitive::<Int64Type>().values());
            for (&item, &events, &recent) in izip!(items, events, recent) {
                counts[0][item as usize] = events as u64;
                counts[1][item as usize] = recent as u64;
            }
            Ok(())
        })
    })?;
    Ok(counts)
}

/// This draws the sample of `trend.sql`.
#[derive(Serialize, Deserialize)]
struct SampleTimes {
    histories: Histories,
    parts: usize,
    rate: f64,
}

impl Task for SampleTimes {
    const NAME: &str = "sample_times";
    type Receipt = Vec<Millis>;

    fn run(job: &Job<Self>, part: usize) -> Result<Vec<Millis>> {
        let Self { histories, parts, rate } = &job.spec;
        let mut times = Vec::new();
        histories.each_user(*parts, part, |user, entries| {
            let user = hash_id(user.as_bytes(), 0);
            let timed = entries.iter().filter(|entry| entry.column < histories.items() && entry.time != NO_TIME);
            let drawn = timed.filter(|entry| draw(user, entry) < *rate);
            times.extend(drawn.map(|entry| entry.time));
        })?;
        Ok(times)
    }
}
