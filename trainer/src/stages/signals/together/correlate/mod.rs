//! Counts A'A and A'B, scores the pairs, and keeps each item's best, in blocks of items.

mod fused;
mod join;

use crate::stages::prepare::encode::Encoded;
use crate::stages::prepare::targets::Targets;
use crate::stages::signals::together::weigh::LearningMemory;
use crate::work::cache::Output;
use crate::work::lists::Correlated;
use crate::work::matrix::Cells;
use crate::work::method::{Method, WeightMethod};
use crate::work::training::Training;
use anyhow::Result;
use crossrec_dataflow::functions::Extensions;
use crossrec_dataflow::resources::Budget;
use crossrec_kernel::sparse::ranges_within;
use std::ops::Range;

/// A correlator in a list, its copy on the way to a file, and its Parquet row.
const BYTES_PER_CORRELATOR: u64 = 56;
/// Smaller blocks would cost more in files than they gain in balance.
const LEAST_BLOCK_BYTES: u64 = 4 << 20;
/// Larger ones would fall out of the processor's cache as they are written.
const USUAL_BLOCK_BYTES: u64 = 64 << 20;
const BLOCKS_PER_PARTITION: u64 = 4;

pub fn register(extensions: &mut Extensions) {
    extensions.add_task::<fused::Correlate>();
    join::register(extensions);
}

pub fn run(
    training: &Training,
    method: Method,
    targets: &Targets,
    encoded: &Encoded,
    cells: &Output<Cells>,
) -> Result<Output<Correlated>> {
    let items = item_blocks(training, &method, cells, targets.budget);
    training.stage("correlate", (cells, method.clone(), &items), || {
        let blocks = if training.uses_plain_sql() {
            join::correlate(training, &method, targets, encoded, cells, &items)?
        } else {
            fused::correlate(&training.runner, cells, &method, &items, targets.budget)?
        };
        Ok(Correlated { blocks, method, cells: cells.clone() })
    })
}

/// Cuts the items into blocks that keep every thread busy, and fit in memory here and when they are weighed.
fn item_blocks(training: &Training, method: &Method, cells: &Cells, budget: Budget) -> Vec<Range<u32>> {
    let resources = &training.runner.resources;
    let largest = budget.per_task.min(USUAL_BLOCK_BYTES);
    let learning = LearningMemory::new(&WeightMethod::of(training.spec), &cells.matrix, budget, resources);
    let bytes_of_item = |(&pairs, &users): (&u64, &u32)| {
        let length = method.list_length(pairs);
        (length * BYTES_PER_CORRELATOR).max(learning.gram_bytes(length) * largest / learning.grams)
            + 8 * u64::from(users)
    };
    let costs = || cells.margins.pairs.iter().zip(&cells.margins.users).map(bytes_of_item);
    let total = costs().sum::<u64>();
    let partitions = resources.partitions as u64;
    let blocks = total.div_ceil(largest).max(BLOCKS_PER_PARTITION * partitions).next_multiple_of(partitions);
    // The slack keeps a last sliver from becoming a block of its own.
    let even = total / blocks + costs().max().unwrap_or(0);
    ranges_within(costs(), even.max(LEAST_BLOCK_BYTES).min(largest))
}
