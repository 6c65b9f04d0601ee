//! The stages of training, in order. Each one sizes its own blocks, and skips work that it has done before.

use crate::stages::downsample::Sampled;
use crate::stages::encode::Encoded;
use crate::stages::factor::Blended;
use crate::stages::properties::Changes;
use crate::stages::targets::Targets;
use crate::stages::trend::Trend;
use crate::stages::write::Correlators;
use crate::stages::*;
use crate::work::cache::Output;
use crate::work::method::Method;
use crate::work::training::Training;
use anyhow::Result;
use crossrec_schemas::model::StoredModel;
use crossrec_schemas::model::blend::Blend;
use crossrec_schemas::time::Millis;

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
    let correlators = correlators(training, &targets, &encoded, &sampled)?;
    let trend = training.spec.keeps_steps().then(|| trend::run(training, &sampled)).transpose()?;
    let blended = trend.as_ref().filter(|_| training.spec.is_blended());
    let blended = blended.map(|trend| blend(training, &changes, &targets, &encoded, &sampled, trend)).transpose()?;
    let catalogue = catalogue::run(training, &changes, &targets, &sampled, trend.as_deref())?;
    let model = manifest::describe(training, &targets, &encoded, &sampled, &correlators, blended, catalogue);
    Ok(Built { model, now: training.now(), changes, targets, sampled, correlators, trend })
}

fn correlators(
    training: &Training,
    targets: &Targets,
    encoded: &Encoded,
    sampled: &Output<Sampled>,
) -> Result<Output<Correlators>> {
    if let Some(kept) = training.spec.correlators_from {
        return copy::run(training, kept);
    }
    let Some(method) = Method::of(training.spec) else { return write::nothing(training) };
    let cells = thin::run(training, targets, sampled)?;
    let lists = correlate::run(training, method, targets, encoded, &cells)?;
    let weighed = weigh::run(training, targets, &lists)?;
    write::run(training, targets, sampled, &lists, &weighed)
}

fn blend(
    training: &Training,
    changes: &Output<Changes>,
    targets: &Targets,
    encoded: &Output<Encoded>,
    sampled: &Output<Sampled>,
    trend: &Trend,
) -> Result<Blended> {
    if let Some(kept) = training.spec.correlators_from.and_then(|kept| kept.additions.blend.clone()) {
        return factor::run(training, targets, trend, kept, Vec::new());
    }
    let follows = follows::run(training, targets, sampled)?;
    let alike = alike::run(training, changes, targets)?;
    let mut blend: Blend = fit::defaults(training, targets, &follows, &alike);
    if let (Some(holdout), Some(method)) = (&*holdout::run(training, sampled)?, Method::of(training.spec)) {
        let spec = holdout.applied_to(training.spec);
        let blind = training.for_fit(&spec);
        let sampled = downsample::run(&blind, targets, encoded)?;
        let lists = correlate::run(&blind, method, targets, encoded, &thin::run(&blind, targets, &sampled)?)?;
        let weighed = weigh::run(&blind, targets, &lists)?;
        let (follows, trend) = (follows::run(&blind, targets, &sampled)?, trend::run(&blind, &sampled)?);
        let judged =
            fit::Judged { by_time: holdout.by_time, sampled, lists, weighed, follows, alike: alike.clone(), trend };
        blend = fit::run(training, changes, targets, &judged, &blend)?;
    }
    factor::run(training, targets, trend, blend, follows.files().chain(alike.lists.files()).collect())
}
