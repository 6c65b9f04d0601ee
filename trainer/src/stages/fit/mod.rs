//! Chooses the decays and the powers of `blended` for the best NDCG on held-out events, and then fits its second stage.

mod ascent;
mod blend_weights;
mod candidates;
mod case;
mod defaults;
mod gather;
mod held_out_query;
pub mod holdout;
mod item_facts;
mod list_numbering;
mod lists;
pub mod product_pages;
mod routing;
mod second_stage;

use crate::stages::prepare::properties::Changes;
use crate::stages::prepare::targets::Targets;
use crate::stages::signals::CountedSignal;
use crate::stages::signals::tags::ItemTags;
use crate::stages::signals::together::weigh::Weighed;
use crate::stages::signals::trend::Trend;
use crate::work::cache::Output;
use crate::work::item_targets::ItemTargets;
use crate::work::lists::Correlated;
use crate::work::training::{ModelSpec, Training};
use anyhow::Result;
use ascent::Ascent;
use blend_weights::BlendWeights;
use case::FitCase;
use crossrec_dataflow::functions::Extensions;
use crossrec_kernel::second_stage::Net;
use crossrec_schemas::model::blend::{Blend, Fit};
use crossrec_schemas::model::mean::Mean;
use crossrec_schemas::model::pages::Goal;
use crossrec_schemas::query::Repeats;
use gather::{GatherCases, Queries, load_notes};
use held_out_query::FitTarget;
use holdout::Holdout;
use item_facts::ItemFacts;
use itertools::Itertools;
use std::collections::BTreeMap;

/// Better decays bring other candidates, so they are gathered again. A user's own items stay the same, and take one round.
const ROUNDS: usize = 2;
/// A first round only has to bring better candidates, so on large data about this many users are enough for it.
const USERS_OF_ROUGH_ROUND: usize = 1500;
/// The memory for one pair, including its transposed copy.
const BYTES_PER_PAIR: u64 = 24;

/// The parts of a model that has not seen the held-out events.
pub struct BlindModel {
    pub holdout: Output<Holdout>,
    pub tags: Output<ItemTags>,
    pub lists: Output<Correlated>,
    pub weighed: Output<Weighed>,
    pub signals: Vec<CountedSignal>,
    pub trend: Output<Trend>,
    pub item_targets: ItemTargets,
}

pub fn register(extensions: &mut Extensions) {
    holdout::register(extensions);
    routing::register(extensions);
    extensions.add_task::<GatherCases>();
    extensions.add_task::<second_stage::GatherExamples>();
}

/// The blend of each goal. The main one is always there.
#[derive(Clone)]
pub struct Fitted {
    pub blends: BTreeMap<Goal, Blend>,
    /// The held-out NDCG@10 of the goals that had enough users.
    pub ndcg: BTreeMap<Goal, Mean>,
    /// The second stage of each goal that it helps.
    pub nets: BTreeMap<Goal, Net>,
}

/// What stays if there are too few users to fit on.
pub fn unfitted(training: &Training, item_targets: &ItemTargets, counted: &[CountedSignal]) -> Fitted {
    let usual = defaults::defaults(training, item_targets, counted);
    Fitted {
        blends: [(Goal::Repeated, defaults::for_repeated_items(&usual)), (Goal::Any, usual)].into(),
        ndcg: BTreeMap::new(),
        nets: BTreeMap::new(),
    }
}

/// Each goal with the kinds whose targets it hides. Where the main blend hides repeats, it serves new items too.
fn goals(spec: &ModelSpec) -> Vec<(Goal, Vec<usize>)> {
    let hidden =
        |repeats| (0..spec.params.reading.kinds.len()).filter(|&kind| spec.defaults.hides(kind, repeats)).collect_vec();
    // With a default for `repeats`, the main blend answers only queries that allow some.
    let mut goals = vec![
        (Goal::Any, hidden(spec.defaults.repeats.and(Some(Repeats::Only)))),
        (Goal::Repeated, hidden(Some(Repeats::Only))),
    ];
    if !goals[0].1.contains(&0) {
        goals.push((Goal::New, hidden(Some(Repeats::Never))));
    }
    goals
}

pub fn run(
    training: &Training,
    changes: &Changes,
    targets: &Targets,
    model: &BlindModel,
    unfitted: &Fitted,
) -> Result<Fitted> {
    let runner = &training.runner;
    let spec = training.spec;
    let caps = spec.params.indicators.iter().map(|indicator| indicator.max_query_targets).collect_vec();
    let routed = training.stage("route", (&model.weighed, &model.signals, &model.item_targets, &caps), || {
        let facts = ItemFacts::new(changes, &targets.dictionary, model).share(runner)?;
        let pairs = model.weighed.totals.correlators.iter().sum::<u64>()
            + model.signals.iter().map(|signal| signal.lists.pairs()).sum::<u64>();
        // A task holds only the lists of its own users' targets.
        let for_memory = (pairs * BYTES_PER_PAIR).div_ceil(targets.budget.per_task.max(1)) as usize;
        let parts = for_memory.max(1).next_multiple_of(runner.resources.partitions).min(routing::MOST_PARTS);
        Ok((routing::run(runner, model, &facts, &caps, parts)?, facts))
    })?;
    let queries = |fit_targets: Vec<FitTarget>| Queries {
        fit_targets,
        parts: routed.0.parts.clone(),
        caps: caps.clone(),
        facts: routed.1.clone(),
        thinning: 1,
    };
    let blends = training.stage("fit", (&routed, &unfitted.blends, goals(spec)), || {
        fit_blends(training, queries, &model.holdout, unfitted)
    })?;
    if spec.defaults.skips_second_stage {
        return Ok(Fitted::clone(&blends));
    }
    let fitted = training.stage("second stage", &blends, || {
        let mut fitted = Fitted::clone(&blends);
        let fit_target = |(goal, hidden_kinds): (Goal, Vec<usize>)| {
            let blend = blends.blends.get(&goal).filter(|blend| blend.fit.is_some())?;
            Some(FitTarget {
                goal,
                hidden_kinds,
                blend_weights: BlendWeights::new(blend, &spec.params.reading.kinds, true),
            })
        };
        let queries = queries(goals(spec).into_iter().filter_map(fit_target).collect());
        second_stage::run(training, &targets.dictionary, model, (queries, &routed.0.neighbours), &mut fitted)?;
        Ok(fitted)
    })?;
    Ok(Fitted::clone(&fitted))
}

fn fit_blends(
    training: &Training,
    queries: impl Fn(Vec<FitTarget>) -> Queries,
    holdout: &Holdout,
    unfitted: &Fitted,
) -> Result<Fitted> {
    let spec = training.spec;
    let by_time = holdout.by_time;
    let mut fitted = unfitted.clone();
    let defaults = |goal: Goal| unfitted.blends.get(&goal).unwrap_or(&unfitted.blends[&Goal::Any]);
    let start = |goal: Goal| BlendWeights::new(defaults(goal), &spec.params.reading.kinds, by_time);
    let mut fit_targets = goals(spec)
        .into_iter()
        .map(|(goal, hidden_kinds)| FitTarget { goal, hidden_kinds, blend_weights: start(goal) })
        .collect_vec();
    for round in 1..=ROUNDS {
        let mut queries = queries(std::mem::take(&mut fit_targets));
        if round < ROUNDS && holdout.counts_once {
            queries.thinning = (holdout.users.len() / USERS_OF_ROUGH_ROUND).max(1) as u64;
        }
        let first_folder = training.runner.folders_made();
        let files = training.runner.tasks(|| GatherCases(queries.clone()), queries.parts.len())?;
        let facts = queries.facts.get()?;
        // The goals take turns, so that only one goal's cases are in memory.
        for (at, mut fit_target) in queries.fit_targets.into_iter().enumerate() {
            let cases = load_notes(&files, at, FitCase::read)?;
            if cases.len() < holdout::LEAST_USERS / 2 {
                if queries.thinning > 1 && fit_target.goal == Goal::Any {
                    fit_targets.push(fit_target);
                }
                continue;
            }
            let start = start(fit_target.goal);
            let mut ascent = Ascent::new(&start, fit_target.blend_weights, cases, &facts.logs);
            ascent.climb(fit_target.goal);
            if round == ROUNDS || fit_target.goal == Goal::Repeated {
                fitted.ndcg.insert(fit_target.goal, ascent.measure(&ascent.blend_weights));
                let fit = Some(judge(&ascent, &spec.params.blending.signals, by_time));
                let own_items_ndcg = Some(ascent.baselines()[1]);
                fitted.blends.insert(
                    fit_target.goal,
                    Blend { fit, own_items_ndcg, ..ascent.finish().into_blend(&start, defaults(fit_target.goal)) },
                );
            } else {
                fit_target.blend_weights = ascent.finish();
                fit_targets.push(fit_target);
            }
        }
        training.runner.remove_folders(first_folder..training.runner.folders_made())?;
        if fit_targets.is_empty() {
            break;
        }
    }
    Ok(fitted)
}

fn judge(ascent: &Ascent, signals: &[String], by_time: bool) -> Fit {
    let without = |signal: &String| (signal.clone(), ascent.ndcg(&ascent.blend_weights.without(signal)));
    let flat = ("factor".to_owned(), ascent.ndcg(&BlendWeights { powers: [0.0; 3], ..ascent.blend_weights.clone() }));
    Fit {
        users: ascent.users() as u64,
        by_time,
        ndcg: ascent.ndcg(&ascent.blend_weights),
        recent_bestsellers: ascent.baselines()[0],
        without: signals.iter().map(without).chain([flat]).collect(),
    }
}
