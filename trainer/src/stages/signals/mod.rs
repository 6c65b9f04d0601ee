//! These stages count what leads from an event to an item.

mod alike;
mod follows;
mod plain_sql;
pub mod together;
pub mod trend;

use super::prepare::downsample::Sampled;
use super::prepare::properties::Changes;
use super::prepare::targets::Targets;
use crate::work::cache::Output;
use crate::work::neighbours::Neighbours;
use crate::work::training::Training;
use anyhow::Result;
use crossrec_dataflow::functions::Extensions;
use crossrec_kernel::blend::ByBase;
use crossrec_schemas::models::blend::{Keys, Signal};
use serde::Serialize;

/// The signals that `blended` adds to `together`. The fit, the model's tables and the ranker all follow from this list.
pub const ADDED: &[Definition] = &[follows::SIGNAL, alike::SIGNAL];

pub struct Definition {
    pub name: &'static str,
    keys: Keys,
    /// The decay that the fit starts from, for a weight of the signal's mean size.
    pub usual_mix: ByBase,
    /// The fit must count such a signal again, without the held-out events.
    reads_usage_events: bool,
    register: fn(&mut Extensions),
    count: fn(&Training, Inputs) -> Result<Output<Neighbours>>,
}

/// What signals are counted from.
#[derive(Clone, Copy)]
pub struct Inputs<'a> {
    pub changes: &'a Output<Changes>,
    pub targets: &'a Targets,
    pub sampled: &'a Output<Sampled>,
}

/// A signal with its lists, which are empty if the config leaves it out.
#[derive(Clone, Serialize)]
pub struct Counted {
    pub signal: Signal,
    pub lists: Output<Neighbours>,
}

pub fn register(extensions: &mut Extensions) {
    together::register(extensions);
    trend::register(extensions);
    ADDED.iter().for_each(|definition| (definition.register)(extensions));
}

impl Definition {
    fn run(&self, training: &Training, inputs: Inputs) -> Result<Counted> {
        let lists = match training.spec.params.blending.uses(self.name) {
            true => (self.count)(training, inputs)?,
            false => training.stage(self.name, (), || Ok(Neighbours::default()))?,
        };
        Ok(Counted { signal: Signal { name: self.name.into(), keys: self.keys }, lists })
    }
}

/// Counts each of [`ADDED`].
pub fn count(training: &Training, inputs: Inputs) -> Result<Vec<Counted>> {
    ADDED.iter().map(|definition| definition.run(training, inputs)).collect()
}

/// Counts the signals for the fit. Those that the held-out events cannot change are taken from `whole`.
pub fn count_again(training: &Training, inputs: Inputs, whole: &[Counted]) -> Result<Vec<Counted>> {
    let again = |(definition, whole): (&Definition, &Counted)| match definition.reads_usage_events {
        true => definition.run(training, inputs),
        false => Ok(whole.clone()),
    };
    ADDED.iter().zip(whole).map(again).collect()
}
