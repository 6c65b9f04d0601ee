//! `--plan join`: `together`'s counts and scores in plain SQL, from the events on. It samples the users' targets by itself, so it
//! checks the downsample and thin stages as well as the fused function.

mod matrices;
mod pairs;

use crate::stages::prepare::encode::Encoded;
use crate::stages::prepare::targets::Targets;
use crate::work::lists::ListBlock;
use crate::work::matrix::Cells;
use crate::work::method::{Method, Score};
use crate::work::training::Training;
use anyhow::Result;
use crossrec_base::refuse;
use crossrec_dataflow::functions::Extensions;
use std::ops::Range;

pub fn register(extensions: &mut Extensions) {
    extensions.add_table::<matrices::UsageTable>();
    extensions.add_sink::<matrices::StoreCells>();
    extensions.add_table::<pairs::Join>();
    extensions.add_sink::<pairs::StoreCorrelators>();
}

/// `fused` is only compared with.
pub fn correlate(
    training: &Training,
    method: &Method,
    targets: &Targets,
    encoded: &Encoded,
    fused: &Cells,
    blocks: &[Range<u32>],
) -> Result<Vec<ListBlock>> {
    let Score::Llr { keep_repelled } = method.score else {
        refuse!("--plan join states the `ur` algorithm only; leave it out")
    };
    let runner = &training.runner;
    let matrices = runner.with_retries(|| matrices::run(training, targets, encoded, fused))?;
    let run_in_turn = |(done, items)| {
        runner.progress.advance(done, blocks.len());
        runner.with_retries(|| pairs::run(runner, &matrices, method, keep_repelled, fused, items))
    };
    blocks.iter().enumerate().map(run_in_turn).collect()
}
