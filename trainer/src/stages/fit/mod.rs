//! Chooses the decays and the powers of `blended`, for the best NDCG on held-out events.

mod ascent;
mod case;
mod defaults;
mod gather;
mod links;

pub use defaults::defaults;
pub use gather::Gather;

use super::alike::Alike;
use super::downsample::Sampled;
use super::properties::Changes;
use super::targets::Targets;
use super::trend::Trend;
use super::weigh::Weighed;
use crate::work::cache::Output;
use crate::work::lists::Correlated;
use crate::work::neighbours::Neighbours;
use crate::work::training::Training;
use anyhow::Result;
use ascent::Ascent;
use case::{Case, Setting};
use crossrec_schemas::config::Signal;
use crossrec_schemas::model::blend::{Blend, Fit};
use itertools::Itertools;
use links::Links;

/// Better decays bring other candidates, so they are gathered again.
const ROUNDS: usize = 2;
/// Of the lists that a task holds, with their transpose.
const BYTES_PER_PAIR: u64 = 24;

/// The parts of a model that has not seen the held-out events.
pub struct Judged {
    pub by_time: bool,
    pub sampled: Output<Sampled>,
    pub lists: Output<Correlated>,
    pub weighed: Output<Weighed>,
    pub follows: Output<Neighbours>,
    pub alike: Output<Alike>,
    pub trend: Output<Trend>,
}

pub fn run(
    training: &Training,
    changes: &Changes,
    targets: &Targets,
    judged: &Judged,
    defaults: &Blend,
) -> Result<Blend> {
    let (runner, spec) = (&training.runner, training.spec);
    let caps = spec.params.indicators.iter().map(|indicator| indicator.max_query_targets).collect_vec();
    let key = (&judged.weighed, &judged.follows, &judged.alike, defaults, &caps, spec.blacklist_kinds);
    let fitted = training.stage("fit", key, || {
        let links = Links::new(changes, &targets.dictionary, judged);
        let links_file = links.save(&runner.folder("links")?)?;
        let pairs =
            judged.weighed.totals.correlators.iter().sum::<u64>() + judged.follows.pairs() + judged.alike.lists.pairs();
        // A task keeps only the lists of its own users' targets.
        let for_memory = (pairs * BYTES_PER_PAIR).div_ceil(targets.budget.per_task.max(1)) as usize;
        let parts = judged.sampled.histories.parts(for_memory.max(runner.resources.partitions));
        let gather = |setting: &Setting| -> Result<Vec<Case>> {
            let task = || Gather::new(training, targets, judged, setting, &links_file, parts);
            let cases = runner.tasks(task, parts)?.into_iter().map(|file| Case::load_all(&file));
            Ok(cases.flatten_ok().collect::<Result<Vec<_>>>()?.into_iter().sorted_by_key(|case| case.user).collect())
        };
        let start = Setting::new(defaults, &spec.params.reading.kinds, judged.by_time);
        let mut ascent = Ascent::new(&start, start.clone(), Vec::new(), &links);
        for _ in 0..ROUNDS {
            let setting = ascent.finish();
            let cases = gather(&setting)?;
            if cases.len() < super::holdout::LEAST_USERS / 2 {
                return Ok(defaults.clone());
            }
            ascent = Ascent::new(&start, setting, cases, &links);
            ascent.climb();
        }
        let fit = judge(&ascent, &spec.blending.signals, judged.by_time);
        Ok(Blend { fit: Some(fit), ..ascent.finish().into_blend(&start, defaults) })
    })?;
    Ok(Blend::clone(&fitted))
}

fn judge(ascent: &Ascent, signals: &[Signal], by_time: bool) -> Fit {
    let without = |signal: &Signal| (signal.name().to_owned(), ascent.ndcg(&ascent.setting.without(*signal)));
    let flat = ("factor".to_owned(), ascent.ndcg(&Setting { powers: [0.0; 2], ..ascent.setting.clone() }));
    Fit {
        users: ascent.users() as u64,
        by_time,
        ndcg: ascent.ndcg(&ascent.setting),
        recent_bestsellers: ascent.baseline(),
        without: signals.iter().map(without).chain([flat]).collect(),
    }
}
