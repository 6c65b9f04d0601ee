//! How weighing is cut to fit in memory.

use crate::work::matrix::Matrix;
use crate::work::method::WeightMethod;
use crossrec_dataflow::resources::{Budget, Resources};
use crossrec_kernel::gram;
use crossrec_kernel::sparse::ranges_within;
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// Each pass of `learned` walks the whole matrix. With this much room per cell, walking is a small part of a pass.
const GRAM_BYTES_PER_CELL: u64 = 96;
/// Positions within a pass are 32-bit.
const GRAM_BYTES: Range<u64> = 256 << 20..3 << 30;
/// A task's last pass is only partly full, so a task gets several.
const PASSES_PER_TASK: u64 = 8;

/// The bytes that learning may hold in one process.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct LearningMemory {
    pub users: u64,
    pub grams: u64,
    learns: bool,
}

impl LearningMemory {
    pub fn new(weighting: &WeightMethod, matrix: &Matrix, budget: Budget, resources: &Resources) -> Self {
        let useful = (GRAM_BYTES_PER_CELL * matrix.cells()).clamp(GRAM_BYTES.start, GRAM_BYTES.end);
        Self {
            users: budget.shared,
            grams: useful.min(budget.per_task * resources.threads as u64),
            learns: matches!(weighting, WeightMethod::Learned { .. }),
        }
    }

    /// What an item with this many correlators takes during a pass.
    pub fn gram_bytes(&self, correlators: u64) -> u64 {
        if self.learns { gram::most_bytes(correlators + 1) } else { 0 }
    }

    /// Deals the blocks out to tasks. `costs` holds the [`LearningMemory::gram_bytes`] of each block.
    pub fn groups(&self, costs: &[u64], resources: &Resources) -> Vec<Range<u32>> {
        // One task that learns keeps all of its process's threads busy, and each further task costs a pass.
        let workers = if self.learns { resources.processes() } else { resources.partitions };
        group_blocks(costs, PASSES_PER_TASK * self.grams, workers)
    }
}

/// Few groups of blocks that fit in `room`, and the same number for every thread where that is possible.
fn group_blocks(costs: &[u64], room: u64, partitions: usize) -> Vec<Range<u32>> {
    let total: u64 = costs.iter().sum();
    if total == 0 {
        return ranges_within(costs.iter().map(|_| 1), costs.len().div_ceil(2 * partitions) as u64);
    }
    let wanted = ranges_within(costs.iter().copied(), room).len().next_multiple_of(partitions);
    let limits = (0..=16).map(|step| total / wanted as u64 * (16 + step) / 16);
    let mut groupings = limits.map(|limit| ranges_within(costs.iter().copied(), limit.min(room)));
    groupings.find(|groups| groups.len() <= wanted).unwrap_or_else(|| ranges_within(costs.iter().copied(), room))
}
