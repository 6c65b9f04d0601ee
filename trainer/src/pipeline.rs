//! The stages of training, in order. Each one sizes its own blocks, and skips work that it has done before.

use crate::stages::downsample::Sampled;
use crate::stages::encode::Encoded;
use crate::stages::properties::Changes;
use crate::stages::targets::Targets;
use crate::stages::write::Correlators;
use crate::stages::*;
use crate::work::cache::Output;
use crate::work::method::Method;
use crate::work::training::Training;
use anyhow::Result;
use crossrec_schemas::model::ModelFolder;
use crossrec_schemas::time::Millis;

/// A model whose manifest is not written yet, with what was learned on the way.
pub struct Built {
    pub model: ModelFolder,
    pub now: Millis,
    pub changes: Output<Changes>,
    pub targets: Output<Targets>,
    pub sampled: Output<Sampled>,
    pub correlators: Output<Correlators>,
}

pub fn build(training: &Training) -> Result<Built> {
    let changes = properties::run(training)?;
    let targets = targets::run(training, &changes)?;
    let encoded = encode::run(training, &changes, &targets)?;
    let sampled = downsample::run(training, &targets, &encoded)?;
    let correlators = correlators(training, &targets, &encoded, &sampled)?;
    let catalogue = catalogue::run(training, &changes, &targets, &sampled)?;
    let model = manifest::describe(training, &targets, &encoded, &sampled, &correlators, catalogue);
    Ok(Built { model, now: training.now(), changes, targets, sampled, correlators })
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
