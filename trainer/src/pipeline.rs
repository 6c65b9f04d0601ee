//! The stages of training, in order. Each one sizes its own blocks, and skips work that it has done before.

use crate::stages::fit::holdout::{self, Holdout};
use crate::stages::fit::product_pages::ProductLists;
use crate::stages::fit::{self, BlindModel};
use crate::stages::prepare::downsample::{self, Sampled};
use crate::stages::prepare::encode::{self, Encoded};
use crate::stages::prepare::item_targets;
use crate::stages::prepare::properties::{self, Changes};
use crate::stages::prepare::targets::{self, Targets};
use crate::stages::publish::factor::{self, Blended};
use crate::stages::publish::{catalogue, copy, manifest};
use crate::stages::signals::together::weigh::{self, Weighed};
use crate::stages::signals::together::write::{self, Correlators};
use crate::stages::signals::together::{correlate, thin};
use crate::stages::signals::trend::{self, Trend};
use crate::stages::signals::{self, Inputs, tags};
use crate::work::cache::Output;
use crate::work::item_targets::ItemTargets;
use crate::work::lists::Correlated;
use crate::work::method::Method;
use crate::work::training::Training;
use anyhow::Result;
use crossrec_base::time::Millis;
use crossrec_schemas::model::StoredModel;
use crossrec_schemas::model::pages::Pages;

/// A model whose manifest is not written yet, with what was learned on the way.
pub struct BuiltModel {
    pub model: StoredModel,
    pub now: Millis,
    pub changes: Output<Changes>,
    pub targets: Output<Targets>,
    pub encoded: Output<Encoded>,
    pub sampled: Output<Sampled>,
    pub item_targets: Output<ItemTargets>,
    pub correlators: Output<Correlators>,
    pub trend: Option<Output<Trend>>,
}

pub fn build(training: &Training) -> Result<BuiltModel> {
    let spec = training.spec;
    let changes = properties::run(training)?;
    let targets = targets::run(training, &changes)?;
    let encoded = encode::run(training, &changes, &targets)?;
    let sampled = downsample::run(training, &targets, &encoded)?;
    training.finish_with(encode::STAGE)?;
    let item_targets = item_targets::run(training, &changes, &targets, &sampled)?;
    let is_fitted = spec.is_blended() && spec.correlators_from.is_none();
    let holdout = if is_fitted { Some(holdout::run(training, &sampled)?) } else { None };
    let prepared = Prepared {
        changes: &changes,
        targets: &targets,
        encoded: &encoded,
        sampled: &sampled,
        item_targets: &item_targets,
    };
    let together = match (Method::of(spec), &holdout) {
        (None, _) => None,
        _ if spec.correlators_from.is_some() => None,
        (Some(method), Some(holdout)) if holdout.counts_once => {
            let training = training.without(&holdout.hidden_cells);
            Some(count_together(&training, method, prepared, &holdout.part(&holdout.sampled))?)
        }
        (Some(method), _) => Some(count_together(training, method, prepared, &sampled)?),
    };
    let correlators = match (spec.correlators_from, &together) {
        (Some(kept), _) => copy::run(training, kept)?,
        (None, Some((lists, weighed))) => write::run(training, &targets, &sampled, lists, weighed)?,
        (None, None) => write::nothing(training)?,
    };
    let trend = if spec.keeps_steps() { Some(trend::run(training, &targets, &item_targets, &sampled)?) } else { None };
    let mut blended = None;
    if let Some(trend) = &trend
        && spec.is_blended()
    {
        let mixed = match together.zip(holdout) {
            Some((together, holdout)) => blend(training, prepared, together, holdout, trend)?,
            None => Blended::kept(spec)?,
        };
        blended = Some(factor::run(training, &targets, trend, mixed)?);
    }
    let catalogue = catalogue::run(training, &changes, &targets, &sampled, trend.as_deref())?;
    let mut model = manifest::describe(training, &targets, &encoded, &sampled, &correlators, blended, catalogue);
    for (indicator, &are_items) in model.manifest.parameters.indicators.iter_mut().zip(&item_targets.are_items) {
        indicator.targets_are_items = Some(are_items);
    }
    Ok(BuiltModel { model, now: training.now(), changes, targets, encoded, sampled, item_targets, correlators, trend })
}

/// What the first stages give to all later ones.
#[derive(Clone, Copy)]
struct Prepared<'a> {
    changes: &'a Output<Changes>,
    targets: &'a Targets,
    encoded: &'a Encoded,
    sampled: &'a Output<Sampled>,
    item_targets: &'a ItemTargets,
}

/// The items' correlators in work files, and their weights.
type Together = (Output<Correlated>, Output<Weighed>);

fn count_together(
    training: &Training,
    method: Method,
    Prepared { targets, encoded, .. }: Prepared,
    sampled: &Output<Sampled>,
) -> Result<Together> {
    let lists = correlate::run(training, method, targets, encoded, &thin::run(training, targets, sampled)?)?;
    let weighed = weigh::run(training, targets, &lists)?;
    Ok((lists, weighed))
}

fn blend(
    training: &Training,
    prepared: Prepared,
    (lists, weighed): Together,
    holdout: Output<Holdout>,
    trend: &Trend,
) -> Result<Blended> {
    let Prepared { changes, targets, sampled, item_targets, .. } = prepared;
    let params = training.spec.params;
    let blind_events = holdout.part(&holdout.sampled);
    let inputs = Inputs { tags: &tags::run(training, changes)?, targets, sampled, blind: &blind_events, trend };
    let counted = signals::count(training, inputs)?;
    let progress = &training.runner.progress;
    let dictionary = &targets.dictionary;
    let is_set = &changes.set_or_deleted().collect();
    let whole = ProductLists {
        params,
        changes,
        dictionary,
        item_targets,
        lists: &lists,
        weighed: &weighed,
        counted: &counted,
        trend,
        is_set,
    };
    let mut fitted = fit::unfitted(training, item_targets, &signals::blended(&counted));
    let mut pages = Pages::default();
    // Evaluation measures the pages by real queries.
    let checks_pages = !training.spec.has_baselines;
    if checks_pages {
        progress.stage("pages", || whole.survey(&mut pages))?;
    }
    if !holdout.users.is_empty() {
        let blind = training.without(&holdout.hidden_cells).for_fit();
        let (lists, weighed) = if holdout.counts_once {
            (lists.clone(), weighed.clone())
        } else {
            count_together(&blind, lists.method.clone(), prepared, &blind_events)?
        };
        let trend = trend::run(&blind, targets, item_targets, &blind_events)?;
        let counted = signals::blind(&counted);
        if checks_pages {
            let blind = ProductLists { lists: &lists, weighed: &weighed, counted: &counted, trend: &trend, ..whole };
            progress.stage("fit pages", || blind.measure_recall(&holdout.users, &mut pages))?;
        }
        let tags = inputs.tags.clone();
        let signals = signals::blended(&counted);
        fitted = fit::run(
            training,
            changes,
            targets,
            &BlindModel { holdout, tags, lists, weighed, signals, trend, item_targets: item_targets.clone() },
            &fitted,
        )?;
    }
    Blended::new(training.spec, fitted, pages, &counted)
}
