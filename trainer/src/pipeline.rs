//! The stages of training, in order. Each one sizes its own blocks, and skips work that it has done before.

use crate::stages::fit::{self, BlindModel, holdout};
use crate::stages::prepare::downsample::{self, Sampled};
use crate::stages::prepare::encode::{self, Encoded};
use crate::stages::prepare::properties::{self, Changes};
use crate::stages::prepare::targets::{self, Targets};
use crate::stages::publish::factor::{self, Blended};
use crate::stages::publish::{catalogue, copy, manifest};
use crate::stages::signals::together::write::{self, Correlators};
use crate::stages::signals::together::{correlate, thin, weigh};
use crate::stages::signals::trend::{self, Trend};
use crate::stages::signals::{self, Inputs};
use crate::work::cache::Output;
use crate::work::method::Method;
use crate::work::training::Training;
use anyhow::Result;
use crossrec_base::time::Millis;
use crossrec_schemas::models::{Manifest, StoredModel};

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
    let blended = blended
        .map(|trend| {
            blend(training, Inputs { changes: &changes, targets: &targets, sampled: &sampled }, &encoded, trend)
        })
        .transpose()?;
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

fn blend(training: &Training, inputs: Inputs, encoded: &Output<Encoded>, trend: &Trend) -> Result<Blended> {
    let targets = inputs.targets;
    if let Some(Manifest { blend: Some(blend), signals, .. }) =
        training.spec.correlators_from.map(|kept| &kept.manifest)
    {
        return factor::run(
            training,
            targets,
            trend,
            Blended { blend: blend.clone(), signals: signals.clone(), files: Vec::new() },
        );
    }
    let counted = signals::count(training, inputs)?;
    let mut blend = fit::defaults(training, targets, &counted);
    if let (Some(holdout), Some(method)) = (&*holdout::run(training, inputs.sampled)?, Method::of(training.spec)) {
        let spec = holdout.applied_to(training.spec);
        let blind = training.for_fit(&spec);
        let sampled = downsample::run(&blind, targets, encoded)?;
        let lists = correlate::run(&blind, method, targets, encoded, &thin::run(&blind, targets, &sampled)?)?;
        let weighed = weigh::run(&blind, targets, &lists)?;
        let signals = signals::count_again(&blind, Inputs { sampled: &sampled, ..inputs }, &counted)?;
        let trend = trend::run(&blind, &sampled)?;
        let model = BlindModel { by_time: holdout.by_time, sampled, lists, weighed, signals, trend };
        blend = fit::run(training, inputs.changes, targets, &model, &blend)?;
    }
    let files = counted.iter().flat_map(|one| one.lists.files()).collect();
    factor::run(
        training,
        targets,
        trend,
        Blended { blend, signals: counted.into_iter().map(|one| one.signal).collect(), files },
    )
}
