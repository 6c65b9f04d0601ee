//! Chooses the decays and the powers of `blended`, for the best NDCG on held-out events.

mod ascent;
mod candidates;
mod case;
mod defaults;
mod gather;
pub mod holdout;
mod item_facts;
mod lists;
mod setting;

pub use defaults::defaults;

use crate::stages::prepare::downsample::Sampled;
use crate::stages::prepare::properties::Changes;
use crate::stages::prepare::targets::Targets;
use crate::stages::signals::Counted;
use crate::stages::signals::together::weigh::Weighed;
use crate::stages::signals::trend::Trend;
use crate::work::cache::Output;
use crate::work::lists::Correlated;
use crate::work::training::Training;
use anyhow::Result;
use ascent::Ascent;
use case::Case;
use crossrec_dataflow::functions::Extensions;
use crossrec_schemas::models::blend::{Blend, Fit};
use gather::Gather;
use item_facts::ItemFacts;
use itertools::Itertools;
use setting::Setting;

/// Better decays bring other candidates, so they are gathered again.
const ROUNDS: usize = 2;
/// The memory for one pair, including its transposed copy.
const BYTES_PER_PAIR: u64 = 24;

/// The parts of a model that has not seen the held-out events.
pub struct BlindModel {
    pub by_time: bool,
    pub sampled: Output<Sampled>,
    pub lists: Output<Correlated>,
    pub weighed: Output<Weighed>,
    pub signals: Vec<Counted>,
    pub trend: Output<Trend>,
}

pub fn register(extensions: &mut Extensions) {
    extensions.add_task::<holdout::FindUsers>();
    extensions.add_task::<Gather>();
}

pub fn run(
    training: &Training,
    changes: &Changes,
    targets: &Targets,
    model: &BlindModel,
    defaults: &Blend,
) -> Result<Blend> {
    let (runner, spec) = (&training.runner, training.spec);
    let caps = spec.params.indicators.iter().map(|indicator| indicator.max_query_targets).collect_vec();
    let key = (&model.weighed, &model.signals, defaults, &caps, spec.blacklist_kinds);
    let fitted = training.stage("fit", key, || {
        let facts = ItemFacts::new(changes, &targets.dictionary, model);
        let facts_file = facts.save(&runner.folder("facts")?)?;
        let pairs = model.weighed.totals.correlators.iter().sum::<u64>()
            + model.signals.iter().map(|signal| signal.lists.pairs()).sum::<u64>();
        // A task keeps only the lists of its own users' targets.
        let for_memory = (pairs * BYTES_PER_PAIR).div_ceil(targets.budget.per_task.max(1)) as usize;
        let parts = model.sampled.histories.parts(for_memory.max(runner.resources.partitions));
        let gather = |setting: &Setting| -> Result<Vec<Case>> {
            let task = || Gather::new(training, targets, model, setting, &facts_file, parts);
            let cases = runner.tasks(task, parts)?.into_iter().map(|file| Case::load_all(&file));
            Ok(cases.flatten_ok().collect::<Result<Vec<_>>>()?.into_iter().sorted_by_key(|case| case.user).collect())
        };
        let start = Setting::new(defaults, &spec.params.reading.kinds, model.by_time);
        let mut ascent = Ascent::new(&start, start.clone(), Vec::new(), &facts.logs);
        for _ in 0..ROUNDS {
            let setting = ascent.finish();
            let cases = gather(&setting)?;
            if cases.len() < holdout::LEAST_USERS / 2 {
                return Ok(defaults.clone());
            }
            ascent = Ascent::new(&start, setting, cases, &facts.logs);
            ascent.climb();
        }
        let fit = judge(&ascent, &spec.params.blending.signals, model.by_time);
        Ok(Blend { fit: Some(fit), ..ascent.finish().into_blend(&start, defaults) })
    })?;
    Ok(Blend::clone(&fitted))
}

fn judge(ascent: &Ascent, signals: &[String], by_time: bool) -> Fit {
    let without = |signal: &String| (signal.clone(), ascent.ndcg(&ascent.setting.without(signal)));
    let flat = ("factor".to_owned(), ascent.ndcg(&Setting { powers: [0.0; 2], ..ascent.setting.clone() }));
    Fit {
        users: ascent.users() as u64,
        by_time,
        ndcg: ascent.ndcg(&ascent.setting),
        recent_bestsellers: ascent.baseline(),
        without: signals.iter().map(without).chain([flat]).collect(),
    }
}
