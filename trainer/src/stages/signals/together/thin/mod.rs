//! Samples popular targets down, as Mahout does.

use crate::stages::prepare::downsample::Sampled;
use crate::stages::prepare::targets::Targets;
use crate::work::cache::Output;
use crate::work::dictionary::{SharedDictionary, kind_of};
use crate::work::matrix::{Cells, Margins, Matrix, ShardFile, target_hashes};
use crate::work::method::WeightMethod;
use crate::work::training::{ModelSpec, Training};
use anyhow::Result;
use crossrec_dataflow::functions::Task;
use crossrec_dataflow::job::{Job, LoadedOnce};
use crossrec_kernel::sampling::survives_thinning;
use serde::{Deserialize, Serialize};

/// Only `classic` and Mahout's own job sample popular targets down.
pub fn applies(spec: &ModelSpec) -> bool {
    WeightMethod::of(spec) == WeightMethod::Idf || spec.mahout_job.is_some()
}

pub fn run(training: &Training, targets: &Targets, sampled: &Output<Sampled>) -> Result<Output<Cells>> {
    if !applies(training.spec) {
        return Ok(sampled.part(&sampled.cells));
    }
    let runner = &training.runner;
    let matrix = &sampled.cells.matrix;
    let params = training.spec.params;
    let blocks = matrix.shards.len().min(runner.resources.partitions);
    let spec = || Thin {
        matrix: matrix.clone(),
        blocks,
        caps: params.indicators.iter().map(|indicator| indicator.max_targets_per_user).collect(),
        seed: params.seed,
        dictionary: targets.for_tasks(),
        columns: Default::default(),
    };
    training.stage("thin", sampled, || {
        Matrix::assemble(&runner.tasks(spec, blocks)?, &matrix.starts, matrix.rated, &runner.folder("matrix")?)
    })
}

/// As in Mahout, a target with more users than the cap is sampled down to about the cap.
#[derive(Serialize, Deserialize)]
pub struct Thin {
    pub matrix: Matrix,
    pub blocks: usize,
    /// Each indicator has its own cap.
    pub caps: Vec<usize>,
    pub seed: u64,
    pub dictionary: SharedDictionary,
    /// Each column's users before thinning, and its target's hash.
    #[serde(skip)]
    pub columns: LoadedOnce<(Vec<u32>, Vec<u64>)>,
}

impl Task for Thin {
    const NAME: &str = "thin_popular_targets";
    /// The new shards and their margins.
    type Receipt = (Vec<ShardFile>, String);

    fn run(job: &Job<Self>, block: usize) -> Result<Self::Receipt> {
        let spec = &job.spec;
        let matrix = &job.spec.matrix;
        let (users, hashes) = &*spec.columns.get(|| {
            let dictionary = spec.dictionary.get()?;
            Ok((Margins::load(&matrix.margins_file)?.users, target_hashes(&dictionary, spec.seed)))
        })?;
        matrix.filter((spec.blocks, block), &job.folder, |user| {
            move |column: u32| {
                let cap = spec.caps[kind_of(&matrix.starts, column)];
                survives_thinning(user, hashes[column as usize], users[column as usize], cap)
            }
        })
    }
}
