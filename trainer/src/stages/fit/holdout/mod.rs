//! Chooses what the fit holds out.

use crate::stages::prepare::downsample::Sampled;
use crate::work::cache::Output;
use crate::work::histories::Histories;
use crate::work::split::Split;
use crate::work::training::{ModelSpec, Training};
use anyhow::Result;
use crossrec_base::time::{Millis, NO_TIME};
use crossrec_dataflow::functions::Task;
use crossrec_dataflow::job::Job;
use crossrec_kernel::sampling::hash_id;
use crossrec_store::Store;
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

pub struct Holdout {
    /// Evaluation's splits, and then the fit's.
    splits: Vec<Split>,
    pub by_time: bool,
    /// The histories without the held-out events are written here.
    folder: Store,
}

impl Holdout {
    pub fn applied_to<'a>(&'a self, spec: &ModelSpec<'a>) -> ModelSpec<'a> {
        ModelSpec { splits: &self.splits, store: &self.folder, ..*spec }
    }
}

/// `None` if there are too few users.
pub fn run(training: &Training, sampled: &Output<Sampled>) -> Result<Output<Option<Holdout>>> {
    let (runner, spec, histories) = (&training.runner, training.spec, &sampled.histories);
    training.stage("holdout", sampled, || {
        let most = (sampled.event_counts.kinds[0].users as usize / LARGEST_SHARE).min(MOST_USERS);
        if most < LEAST_USERS {
            return Ok(None);
        }
        let (parts, mut all) = (histories.parts(runner.resources.partitions), Eligible::default());
        for part in
            runner.tasks(|| FindUsers { histories: histories.clone(), parts, seed: spec.params.seed, most }, parts)?
        {
            all.with_steps.add_all(part.with_steps, most);
            all.with_others.add_all(part.with_others, most);
        }
        let by_time = all.with_steps.count >= LEAST_USERS.max(all.with_others.count / LEAST_SHARE_WITH_STEPS);
        let (chosen, most) = match by_time {
            true => (
                all.with_steps,
                most.min((MOST_USERS_TIMES_INDICATORS / spec.params.indicators.len()).max(LEAST_USERS)),
            ),
            false => (all.with_others, most),
        };
        let mut users: Vec<u64> = chosen.first.iter().take(most).map(|user| user.1).collect();
        if users.len() < LEAST_USERS {
            return Ok(None);
        }
        users.sort_unstable();
        let splits = [spec.splits, &[if by_time { Split::LastStep(users) } else { Split::OneItem(users) }]].concat();
        Ok(Some(Holdout { splits, by_time, folder: runner.folder("held-out")? }))
    })
}

/// A count of users, and the first of them by a time and then by their hash.
#[derive(Default, Serialize, Deserialize)]
struct Users {
    count: usize,
    first: Vec<(Reverse<Millis>, u64)>,
}

impl Users {
    fn add(&mut self, time: Millis, user: u64, most: usize) {
        self.count += 1;
        self.first.push((Reverse(time), user));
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
    with_steps: Users,
    with_others: Users,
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
        let (Self { histories, parts, seed, most }, mut found) = (&job.spec, Eligible::default());
        histories.each_user(*parts, part, |user, entries| {
            let Some(last) = entries.iter().find(|entry| entry.column < histories.items()) else { return };
            let (user, indicators) =
                (hash_id(user.as_bytes(), *seed), || entries.iter().filter(|entry| entry.column < histories.columns()));
            if indicators().any(|entry| entry.time < last.time) {
                found.with_steps.add(last.time, user, *most);
            }
            if indicators().any(|entry| entry.column != last.column) {
                found.with_others.add(NO_TIME, user, *most);
            }
        })?;
        Ok(found)
    }
}
