//! Works out each correlator's weight, and the totals that scale and describe the model.

mod learn;
mod memory;
mod totals;
mod users;

pub use memory::LearningMemory;
pub use totals::Totals;

use crate::stages::prepare::targets::Targets;
use crate::work::cache::Output;
use crate::work::lists::{Correlated, ListBlock};
use crate::work::matrix::{Margins, Matrix};
use crate::work::method::WeightMethod;
use crate::work::pack::{bytes, pack};
use crate::work::training::Training;
use anyhow::Result;
use crossrec_dataflow::functions::Task;
use crossrec_dataflow::job::{Job, LoadedOnce, save};
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// This gives every correlator its weight. For `learned`, it regresses each item's column on its correlators' columns.
#[derive(Serialize, Deserialize)]
pub struct Weigh {
    matrix: Matrix,
    keep: Vec<usize>,
    blocks: Vec<ListBlock>,
    /// Each task's blocks.
    groups: Vec<Range<u32>>,
    weighting: WeightMethod,
    rare_below: u32,
    memory: LearningMemory,
    #[serde(skip)]
    users: LoadedOnce<users::UserGroups>,
    /// A task that learns takes all of its process's threads and memory.
    #[serde(skip)]
    turn: parking_lot::Mutex<()>,
}

#[derive(Serialize, Deserialize)]
pub struct Weighed {
    pub totals: Totals,
    /// For `Learned`, a file holds one block's weights. For `Idf`, it holds one task's count of the lists with each
    /// column.
    pub files: Vec<String>,
}

pub fn run(training: &Training, targets: &Targets, lists: &Output<Correlated>) -> Result<Output<Weighed>> {
    let runner = &training.runner;
    let weighting = WeightMethod::of(training.spec);
    let matrix = &lists.cells.matrix;
    let memory = LearningMemory::new(&weighting, matrix, targets.budget, &runner.resources);
    let Margins { users, pairs, .. } = &lists.cells.margins;
    let rare_below = learn::rare_below(&users[..pairs.len()]);
    let cost = |block: &ListBlock| {
        let lengths = block.items.clone().map(|item| lists.method.list_length(pairs[item as usize]));
        lengths.map(|length| memory.gram_bytes(length)).sum()
    };
    let groups = memory.groups(&lists.blocks.iter().map(cost).collect_vec(), &runner.resources);
    let spec = || Weigh {
        matrix: matrix.clone(),
        keep: lists.method.keep.clone(),
        blocks: lists.blocks.clone(),
        groups: groups.clone(),
        weighting: weighting.clone(),
        rare_below,
        memory,
        users: Default::default(),
        turn: Default::default(),
    };
    training.stage("weigh", (lists, &weighting), || {
        let mut all = Weighed { totals: Totals::new(matrix.indicators()), files: Vec::new() };
        for part in runner.tasks(spec, groups.len())? {
            all.totals.add(&part.totals);
            all.files.extend(part.files);
        }
        Ok(all)
    })
}

impl Task for Weigh {
    const NAME: &str = "weigh_correlators";
    type Receipt = Weighed;

    fn run(job: &Job<Self>, group: usize) -> Result<Weighed> {
        let Self { matrix, keep, weighting, .. } = &job.spec;
        let blocks = &job.spec.blocks[job.spec.groups[group].start as usize..job.spec.groups[group].end as usize];
        if let WeightMethod::Learned { lambda } = *weighting {
            return learn::learn(job, blocks, lambda as f32);
        }
        let mut totals = Totals::new(matrix.indicators());
        let mut files = Vec::new();
        let mut holders = (*weighting == WeightMethod::Idf).then(|| vec![0u32; matrix.columns()]);
        for block in blocks {
            let lists = block.load(&matrix.starts, keep)?;
            totals.add_lists(&lists, &matrix.starts);
            match &mut holders {
                Some(holders) => lists.correlators.iter().for_each(|kept| holders[kept.column as usize] += 1),
                None => (0..block.items.len())
                    .for_each(|index| totals.add_item_weights(lists.of(index).iter().map(|kept| kept.score))),
            }
        }
        if let Some(holders) = holders {
            files.push(save(&job.folder, &format!("holders-{group}"), pack(&[bytes(&holders)]))?);
        }
        Ok(Weighed { totals, files })
    }
}
