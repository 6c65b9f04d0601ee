//! These stages count what leads from an event to an item.

mod alike;
mod bought_together;
mod follows;
mod pair_walk;
mod plain_sql;
mod substitutes;
pub mod tags;
pub mod together;
pub mod trend;

use super::prepare::downsample::Sampled;
use super::prepare::targets::Targets;
use crate::work::cache::Output;
use crate::work::neighbours::NeighbourLists;
use crate::work::training::Training;
use anyhow::Result;
use crossrec_dataflow::functions::Extensions;
use crossrec_kernel::blend::ByBase;
use crossrec_schemas::model::blend::{ListKeys, Signal};
use serde::Serialize;

/// The lists that `blended` adds to `together`. The fit, the model's tables and the ranker all follow from this list.
pub const ADDED: &[Definition] = &[follows::SIGNAL, alike::SIGNAL, bought_together::SIGNAL, substitutes::SIGNAL];

pub struct Definition {
    pub name: &'static str,
    keys: ListKeys,
    role: SignalRole,
    register: fn(&mut Extensions),
    count: fn(&Training, Inputs) -> Result<Output<NeighbourLists>>,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
pub enum SignalRole {
    /// A signal of a user's list. The fit starts from this decay, for a weight of the signal's mean size.
    Blended { usual_mix: ByBase },
    /// Lists for product pages, which no user's list draws on.
    Page,
}

/// What signals are counted from.
#[derive(Clone, Copy)]
pub struct Inputs<'a> {
    pub tags: &'a Output<tags::ItemTags>,
    pub trend: &'a trend::Trend,
    pub targets: &'a Targets,
    pub sampled: &'a Output<Sampled>,
    /// The same without the held-out events.
    pub blind: &'a Output<Sampled>,
}

/// A signal with its lists, which are empty if the config leaves it out.
#[derive(Clone, Serialize)]
pub struct CountedSignal {
    pub signal: Signal,
    pub role: SignalRole,
    pub lists: Output<NeighbourLists>,
}

pub fn register(extensions: &mut Extensions) {
    together::register(extensions);
    trend::register(extensions);
    extensions.add_table::<tags::ItemBlocks>();
    for definition in ADDED {
        (definition.register)(extensions);
    }
}

impl Definition {
    fn run(&self, training: &Training, inputs: Inputs) -> Result<CountedSignal> {
        let lists = if self.role == SignalRole::Page || training.spec.params.blending.uses(self.name) {
            (self.count)(training, inputs)?
        } else {
            training.stage(self.name, (), || Ok(NeighbourLists::default()))?
        };
        Ok(CountedSignal { signal: Signal { name: self.name.into(), keys: self.keys }, role: self.role, lists })
    }
}

/// Counts each of [`ADDED`].
pub fn count(training: &Training, inputs: Inputs) -> Result<Vec<CountedSignal>> {
    ADDED.iter().map(|definition| definition.run(training, inputs)).collect()
}

/// Gives the signals as the fit may see them.
pub fn blind(counted: &[CountedSignal]) -> Vec<CountedSignal> {
    let blind = |one: &CountedSignal| one.lists.blind.as_ref().map_or(one.lists.clone(), |blind| one.lists.part(blind));
    counted.iter().map(|one| CountedSignal { lists: blind(one), ..one.clone() }).collect()
}

/// Those that users' lists are blended from.
pub fn blended(counted: &[CountedSignal]) -> Vec<CountedSignal> {
    counted.iter().filter(|one| one.role != SignalRole::Page).cloned().collect()
}
