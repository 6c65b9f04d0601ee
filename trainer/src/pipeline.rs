//! The stages of training, in order. Each one sizes its own blocks, and skips work that it has done before.

use crate::stages::fit::product_pages::ProductLists;
use crate::stages::fit::{self, BlindModel, holdout};
use crate::stages::prepare::downsample::{self, Sampled};
use crate::stages::prepare::encode::{self, Encoded};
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
use crate::work::lists::Correlated;
use crate::work::method::Method;
use crate::work::split::HeldOut;
use crate::work::training::Training;
use anyhow::Result;
use crossrec_base::time::Millis;
use crossrec_schemas::models::StoredModel;
use crossrec_schemas::models::pages::Pages;

/// A model whose manifest is not written yet, with what was learned on the way.
pub struct Built {
    pub model: StoredModel,
    pub now: Millis,
    pub changes: Output<Changes>,
    pub targets: Output<Targets>,
    pub sampled: Output<Sampled>,
    pub correlators: Output<Correlators>,
    pub trend: Option<Output<Trend>>,
}

pub fn build(training: &Training) -> Result<Built> {
    let changes = properties::run(training)?;
    let targets = targets::run(training, &changes)?;
    let encoded = encode::run(training, &changes, &targets)?;
    let sampled = downsample::run(training, &targets, &encoded)?;
    let (correlators, together) = correlators(training, &targets, &encoded, &sampled)?;
    let trend = training.spec.keeps_steps().then(|| trend::run(training, &sampled)).transpose()?;
    let blended = trend.as_ref().filter(|_| training.spec.is_blended()).map(|trend| {
        let blended = match &together {
            Some(together) => blend(training, &changes, &targets, &encoded, &sampled, together, trend)?,
            None => Blended::kept(training.spec)?,
        };
        factor::run(training, &targets, trend, blended)
    });
    let blended = blended.transpose()?;
    let catalogue = catalogue::run(training, &changes, &targets, &sampled, trend.as_deref())?;
    let model = manifest::describe(training, &targets, &encoded, &sampled, &correlators, blended, catalogue);
    Ok(Built { model, now: training.now(), changes, targets, sampled, correlators, trend })
}

/// The items' correlators in work files, and their weights.
type Together = (Output<Correlated>, Output<Weighed>);

fn count_together(
    training: &Training,
    method: Method,
    targets: &Targets,
    encoded: &Encoded,
    sampled: &Output<Sampled>,
) -> Result<Together> {
    let lists = correlate::run(training, method, targets, encoded, &thin::run(training, targets, sampled)?)?;
    let weighed = weigh::run(training, targets, &lists)?;
    Ok((lists, weighed))
}

/// The second part is absent if nothing was counted.
fn correlators(
    training: &Training,
    targets: &Targets,
    encoded: &Encoded,
    sampled: &Output<Sampled>,
) -> Result<(Output<Correlators>, Option<Together>)> {
    if let Some(kept) = training.spec.correlators_from {
        return Ok((copy::run(training, kept)?, None));
    }
    let Some(method) = Method::of(training.spec) else { return Ok((write::nothing(training)?, None)) };
    let (lists, weighed) = count_together(training, method, targets, encoded, sampled)?;
    Ok((write::run(training, targets, sampled, &lists, &weighed)?, Some((lists, weighed))))
}

fn blend(
    training: &Training,
    changes: &Output<Changes>,
    targets: &Targets,
    encoded: &Output<Encoded>,
    sampled: &Output<Sampled>,
    (lists, weighed): &Together,
    trend: &Trend,
) -> Result<Blended> {
    let inputs = Inputs { tags: &tags::run(training, changes)?, targets, sampled, trend };
    let (counted, params, progress) =
        (signals::count(training, inputs)?, training.spec.params, &training.runner.progress);
    let whole =
        ProductLists { params, changes, dictionary: &targets.dictionary, lists, weighed, counted: &counted, trend };
    let (mut fitted, mut pages) = (fit::unfitted(training, targets, &signals::blended(&counted)), Pages::default());
    // Evaluation measures the pages by real queries.
    let checks_pages = !training.spec.has_baselines;
    if checks_pages {
        progress.stage("pages", || whole.survey(&mut pages))?;
    }
    if let Some(holdout) = &*holdout::run(training, sampled)? {
        let spec = holdout.applied_to(training.spec);
        let blind = training.for_fit(&spec);
        let sampled = downsample::run(&blind, targets, encoded)?;
        let (lists, weighed) = count_together(&blind, lists.method.clone(), targets, encoded, &sampled)?;
        let trend = trend::run(&blind, &sampled)?;
        let counted = signals::count_again(&blind, Inputs { sampled: &sampled, trend: &trend, ..inputs }, &counted)?;
        if checks_pages {
            let blind = ProductLists { lists: &lists, weighed: &weighed, counted: &counted, trend: &trend, ..whole };
            progress
                .stage("fit pages", || blind.measure_recall(HeldOut::read_all(&sampled.held_out_files)?, &mut pages))?;
        }
        let model = BlindModel {
            by_time: holdout.by_time,
            sampled,
            lists,
            weighed,
            signals: signals::blended(&counted),
            trend,
        };
        fitted = fit::run(training, changes, targets, &model, &fitted)?;
    }
    Ok(Blended::new(fitted, pages, &counted))
}
