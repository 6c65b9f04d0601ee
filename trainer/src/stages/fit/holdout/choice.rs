//! Chooses the users whom the fit judges by, and what is cut from each one's history.

use crate::stages::prepare::downsample::Sampled;
use crate::work::histories::{Cut, Cuts, Histories};
use crate::work::training::Training;
use anyhow::Result;
use crossrec_base::time::{Millis, NO_TIME};
use crossrec_dataflow::functions::Task;
use crossrec_dataflow::job::Job;
use crossrec_kernel::sampling::{hash_id, mix};
use serde::{Deserialize, Serialize};
use std::cmp::Reverse;

/// With fewer, a fit would mostly follow chance.
pub const LEAST_USERS: usize = 200;
const MOST_USERS: usize = 20_000;
/// With steps, each indicator has 16 numbers per candidate, and the fit holds them in memory.
const MOST_USERS_TIMES_INDICATORS: usize = 18_000;
/// The rest must still give a model like the whole one.
const LARGEST_SHARE: usize = 4;
/// Steps count if at least one in this many users has several.
const LEAST_SHARE_WITH_STEPS: usize = 10;

/// Returns `None` if there are too few users.
pub fn choose(training: &Training, sampled: &Sampled) -> Result<Option<Cuts>> {
    let runner = &training.runner;
    let params = training.spec.params;
    let histories = &sampled.histories;
    let most = (sampled.event_counts.kinds[0].users as usize / LARGEST_SHARE).min(MOST_USERS);
    if most < LEAST_USERS {
        return Ok(None);
    }
    let parts = histories.parts(runner.resources.partitions);
    let mut all = Eligible::default();
    for part in runner.tasks(|| FindUsers { histories: histories.clone(), parts, seed: params.seed, most }, parts)? {
        all.with_steps.add_all(part.with_steps, most);
        all.with_others.add_all(part.with_others, most);
    }
    let (chosen, most) = if all.with_steps.count >= LEAST_USERS.max(all.with_others.count / LEAST_SHARE_WITH_STEPS) {
        (all.with_steps, most.min((MOST_USERS_TIMES_INDICATORS / params.indicators.len()).max(LEAST_USERS)))
    } else {
        (all.with_others, most)
    };
    let users = foldhash::HashMap::from_iter(chosen.first.iter().take(most).map(|&(_, user, cut)| (user, cut)));
    Ok((users.len() >= LEAST_USERS).then_some(Cuts { seed: params.seed, users }))
}

/// A count of users, and the first of them by a time and then by their hash.
#[derive(Default, Serialize, Deserialize)]
struct ChosenUsers {
    count: usize,
    first: Vec<(Reverse<Millis>, u64, Cut)>,
}

impl ChosenUsers {
    fn add(&mut self, time: Millis, user: u64, cut: Cut, most: usize) {
        self.count += 1;
        self.first.push((Reverse(time), user, cut));
        if self.first.len() > 2 * most {
            self.first.select_nth_unstable(most);
            self.first.truncate(most);
        }
    }

    fn add_all(&mut self, other: Self, most: usize) {
        self.count += other.count;
        self.first.extend(other.first);
        self.first.sort_unstable();
        self.first.truncate(most);
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Eligible {
    with_steps: ChosenUsers,
    with_others: ChosenUsers,
}

/// This finds the users whom the fit may judge by: those with a step before their newest primary event, the most recent
/// first. In case there are no times, it also makes a seeded choice of those with a primary event and any other.
#[derive(Serialize, Deserialize)]
pub struct FindUsers {
    histories: Histories,
    parts: usize,
    seed: u64,
    most: usize,
}

impl Task for FindUsers {
    const NAME: &str = "users_to_hold_out";
    type Receipt = Eligible;

    fn run(job: &Job<Self>, part: usize) -> Result<Eligible> {
        let Self { histories, parts, seed, most } = &job.spec;
        let mut found = Eligible::default();
        histories.each_user(*parts, part, |user, entries| {
            let Some(last) = entries.iter().find(|entry| entry.column < histories.items()) else { return };
            let user = hash_id(user.as_bytes(), *seed);
            let indicators = || entries.iter().filter(|entry| entry.column < histories.columns());
            if indicators().any(|entry| entry.time < last.time) {
                found.with_steps.add(last.time, user, Cut::From(last.time), *most);
            }
            if indicators().any(|entry| entry.column != last.column) {
                let items = entries.iter().map(|entry| entry.column).filter(|&column| column < histories.items());
                let item = items.max_by_key(|&item| mix(user, item.into())).unwrap_or(last.column);
                found.with_others.add(NO_TIME, user, Cut::Item(item), *most);
            }
        })?;
        Ok(found)
    }
}
