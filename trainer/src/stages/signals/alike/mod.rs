//! The signal `alike`: each item's neighbours by its properties.

use super::tags::{ItemBlocks, USUAL_BLOCK_BYTES};
use super::{Definition, Inputs, SignalRole};
use crate::work::cache::Output;
use crate::work::neighbours::{NeighbourBlock, NeighbourLists};
use crate::work::training::Training;
use anyhow::Result;
use crossrec_dataflow::functions::Task;
use crossrec_dataflow::job::Job;
use crossrec_kernel::content::{NEIGHBOURS, NeighbourSearch};
use crossrec_schemas::model::blend::ListKeys;
use crossrec_schemas::signals::ALIKE;
use serde::{Deserialize, Serialize};

pub const SIGNAL: Definition = Definition {
    name: ALIKE,
    keys: ListKeys::Items,
    role: SignalRole::Blended { usual_mix: [0.05; 4] },
    register: |extensions| extensions.add_task::<MostAlike>(),
    count,
};

fn count(training: &Training, Inputs { tags, targets, .. }: Inputs) -> Result<Output<NeighbourLists>> {
    training.stage(ALIKE, tags, || {
        let blocks =
            || ItemBlocks::new(training, tags, ALIKE, NEIGHBOURS, targets.budget.per_task.min(USUAL_BLOCK_BYTES));
        let blocks = if training.uses_plain_sql() {
            blocks().by_plain_sql(&training.runner, include_str!("alike.sql"), &[])?
        } else {
            training.runner.tasks(|| MostAlike(blocks()), blocks().count)?
        };
        Ok(NeighbourLists { blocks, own_numbers: Some(tags.tagged.ids.clone()), blind: None })
    })
}

/// This does what `alike.sql` states for a block of items, without comparing all pairs.
#[derive(Serialize, Deserialize)]
struct MostAlike(ItemBlocks);

impl Task for MostAlike {
    const NAME: &str = "most_alike";
    type Receipt = NeighbourBlock;

    fn run(job: &Job<Self>, number: usize) -> Result<NeighbourBlock> {
        let Self(blocks) = &job.spec;
        blocks.write(
            &job.folder,
            number,
            &blocks.tagged()?.index.lists(blocks.places(number)?, NeighbourSearch::MOST_ALIKE),
        )
    }
}
