//! From the matrix to the model's correlators: thin, correlate, weigh and write.

use super::Plan;
use super::memo::Memo;
use super::pipeline::Recipe;
use super::prepare::{Prepared, Sampled};
use crate::dataflow::job::save;
use crate::dataflow::runner::Runner;
use crate::stages::correlate::{self, Method, Score};
use crate::stages::lists::ListBlock;
use crate::stages::matrix::{Margins, Matrix};
use crate::stages::pack::{Unpack, bytes, pack};
use crate::stages::thin::Thin;
use crate::stages::weigh::{self, Room, Totals, Weighed, Weighting};
use crate::stages::write::{self, Sample, Weights, Write};
use crate::stages::{add_into, join};
use anyhow::Result;
use crossrec_kernel::sparse::ranges_within;
use crossrec_kernel::{gram, llr};
use crossrec_schemas::config::{AlgorithmName, Scoring};
use crossrec_schemas::model::{CORRELATORS, ModelFile, ModelFolder};
use crossrec_schemas::require;
use itertools::Itertools;
use std::cmp::Reverse;
use std::ops::Range;
use std::sync::Arc;

/// A correlator in a list, its copy on the way to a file, and its Parquet row.
const BYTES_PER_CORRELATOR: u64 = 56;
/// Each pass of `learned` walks the whole matrix. With this much room per cell, walking is a small part of a pass.
const GRAM_BYTES_PER_CELL: u64 = 96;
/// Positions within a pass are 32-bit.
const GRAM_BYTES: Range<u64> = 256 << 20..3 << 30;
/// A task's last pass is only partly full, so a task gets several.
const PASSES_PER_TASK: u64 = 8;
const SAMPLE_ITEMS: usize = 12;

pub struct Input<'a> {
    pub runner: &'a Runner,
    pub recipe: &'a Recipe<'a>,
    pub prepared: &'a Prepared,
    pub sampled: &'a Sampled,
    /// Tells one `sampled` from another.
    pub sampled_run: usize,
    pub plan: Plan,
}

pub struct Correlators {
    pub files: Vec<ModelFile>,
    pub totals: Totals,
    pub samples: Vec<Sample>,
}

/// The run of downsampling, whether it was thinned, the method, and the blocks of items.
type ListsKey = (usize, bool, Method, Vec<Range<u32>>);

#[derive(Default)]
pub struct Stages {
    thinned: Memo<usize, (Matrix, Margins)>,
    lists: Memo<ListsKey, Vec<ListBlock>>,
    /// By the run of `lists` and the weighting. The files are the latest that were written to the model's folder.
    written: Memo<Option<(usize, Weighting)>, Correlators>,
}

impl Stages {
    pub fn build(&mut self, input: &Input) -> Result<Arc<Correlators>> {
        let (runner, recipe, params) = (input.runner, input.recipe, input.recipe.params);
        if let Some(kept) = recipe.correlators_from {
            return runner.progress.stage("copy", || copy(kept, recipe)).map(Arc::new);
        }
        let Some((method, weighting)) = method_of(recipe) else {
            return self.written.get(runner, None, || {
                Ok(Correlators {
                    files: vec![write::empty_file(recipe.store)?],
                    totals: Totals::new(1),
                    samples: Vec::new(),
                })
            });
        };
        let thins = weighting == Weighting::Idf || recipe.mahout_job.is_some();
        let thinned = thins
            .then(|| self.thinned.get(runner, input.sampled_run, || runner.progress.stage("thin", || thin(input))))
            .transpose()?;
        let (matrix, margins) =
            thinned.as_deref().map_or((&input.sampled.matrix, &input.sampled.margins), |both| (&both.0, &both.1));

        let (budget, most) = (input.prepared.budget, method.keep.iter().sum::<usize>() as u64);
        let learns = matches!(weighting, Weighting::Learned { .. });
        // An item has no more correlators than pairs, unless the measure scores items that never meet.
        let length = |pairs: u64| if params.ranks_given_lists_only() { most } else { most.min(pairs) };
        let gram_bytes = |pairs: u64| if learns { gram::most_bytes(length(pairs) + 1) } else { 0 };
        let useful_room = (GRAM_BYTES_PER_CELL * matrix.cells()).clamp(GRAM_BYTES.start, GRAM_BYTES.end);
        let gram_room = useful_room.min(budget.per_task * runner.resources.threads as u64);
        let item_bytes = |pairs: u64| {
            (length(pairs) * BYTES_PER_CORRELATOR).max(gram_bytes(pairs) * correlate::largest_block(budget) / gram_room)
        };
        let blocks = correlate::item_blocks(margins, item_bytes, budget, runner.resources.partitions);
        let lists = self.lists.get(runner, (input.sampled_run, thins, method.clone(), blocks.clone()), || {
            runner.progress.stage("correlate", || match (input.plan, &method.score) {
                (Plan::Fused, _) => correlate::correlate(runner, matrix, margins, &method, &blocks, budget),
                (Plan::Join, score) => {
                    require!(
                        matches!(score, Score::Llr { .. }),
                        "--plan join states the `ur` algorithm only; leave it out"
                    );
                    join::correlate(runner, matrix, margins, &method, weighting == Weighting::Idf, &blocks)
                }
            })
        })?;

        self.written.get(runner, Some((self.lists.runs, weighting.clone())), || {
            let costs = blocks.iter().map(|items| {
                margins.pairs[items.start as usize..items.end as usize].iter().map(|&pairs| gram_bytes(pairs)).sum()
            });
            // One task that learns keeps all of its process's threads busy, and each further task costs a pass.
            let workers = runner.resources.partitions.div_ceil(if learns { runner.resources.threads } else { 1 });
            let groups = group_blocks(&costs.collect_vec(), PASSES_PER_TASK * gram_room, workers);
            let room = Room { users: budget.shared, grams: gram_room };
            let weighed = runner
                .progress
                .stage("weigh", || weigh::weigh(runner, matrix, &method.keep, &lists, &groups, &weighting, room))?;
            runner.progress.stage("write", || write_files(input, matrix, &method, &lists, &weighting, weighed))
        })
    }
}

/// `None` for the algorithms that store no correlators.
fn method_of(recipe: &Recipe) -> Option<(Method, Weighting)> {
    let (params, ranking) = (recipe.params, &recipe.params.item_ranking);
    let keep = params.indicators.iter().map(|indicator| indicator.max_correlators).collect();
    match params.algorithm {
        AlgorithmName::Ur => {
            let least = params.indicators.iter().map(|indicator| indicator.min_llr).collect();
            let weighting = match params.scoring {
                Scoring::Classic => Weighting::Idf,
                Scoring::Llr => Weighting::Score,
                Scoring::Learned => Weighting::Learned { lambda: params.lambda },
            };
            Some((
                Method { keep, least, score: Score::Llr { keep_repelled: params.scoring == Scoring::Classic } },
                weighting,
            ))
        }
        AlgorithmName::MahoutItemBased => {
            let formula = recipe.mahout_job.unwrap_or(crossrec_ranker::formula_of(ranking.measure));
            let score = Score::Similarity {
                formula,
                weighted: ranking.weighted,
                include_disjoint: recipe.mahout_job.is_none(),
            };
            Some((Method { keep, least: vec![ranking.threshold], score }, Weighting::Score))
        }
        _ => None,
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

fn thin(input: &Input) -> Result<(Matrix, Margins)> {
    let (runner, matrix, params) = (input.runner, &input.sampled.matrix, input.recipe.params);
    let blocks = matrix.shards.len().min(runner.resources.partitions);
    let spec = || Thin {
        matrix: matrix.clone(),
        blocks,
        caps: params.indicators.iter().map(|indicator| indicator.max_targets_per_user).collect(),
        seed: params.seed,
        dictionary_file: input.prepared.dictionary_file.clone(),
        dictionary: input.prepared.dictionary.clone().into(),
        columns: Default::default(),
    };
    Matrix::assemble(&runner.tasks(spec, blocks)?, &matrix.starts, matrix.rated, &runner.folder("matrix")?)
}

fn write_files(
    input: &Input,
    matrix: &Matrix,
    method: &Method,
    lists: &[ListBlock],
    weighting: &Weighting,
    weighed: Weighed,
) -> Result<Correlators> {
    let (runner, recipe, totals) = (input.runner, input.recipe, weighed.totals);
    let weights = match weighting {
        Weighting::Score if recipe.params.ranks_given_lists_only() => Weights::Similarity,
        Weighting::Score => Weights::ScaledLlr(totals.scale()),
        Weighting::Learned { .. } => Weights::Learned(weighed.files, totals.scale()),
        Weighting::Idf => {
            let mut holders = vec![0u32; matrix.columns()];
            for file in &weighed.files {
                add_into(&mut holders, &Unpack::fetch(file)?.next()?);
            }
            let lists_of_kind = |column: u32| totals.items[input.prepared.dictionary.kind(column)];
            let idf = holders
                .iter()
                .zip(0..)
                .map(|(&holders, column)| llr::idf(holders.into(), lists_of_kind(column)))
                .collect_vec();
            Weights::ByColumn(save(&runner.folder("idf")?, "idf", pack(&[bytes(&idf)]))?)
        }
    };
    let popular = (0u32..)
        .zip(&input.sampled.popularity.events)
        .k_smallest_by_key(SAMPLE_ITEMS, |&(item, events)| (Reverse(*events), item));
    let samples = popular.map(|(item, _)| item).collect_vec();
    let spec = || Write {
        matrix: matrix.clone(),
        keep: method.keep.clone(),
        blocks: lists.to_vec(),
        weights: weights.clone(),
        indicator_names: recipe.params.reading.kinds[..matrix.indicators()].to_vec(),
        samples: samples.clone(),
        dictionary_file: input.prepared.dictionary_file.clone(),
        model_location: recipe.store.location().to_owned(),
        dictionary: input.prepared.dictionary.clone().into(),
    };
    let (mut files, rows): (Vec<_>, Vec<_>) = runner.tasks(spec, lists.len())?.into_iter().flatten().unzip();
    if files.is_empty() {
        files.push(write::empty_file(recipe.store)?);
    }
    runner.progress.wrote(files.iter().map(|file| file.size).sum());
    let samples =
        rows.concat().into_iter().sorted_by_key(|row| samples.iter().position(|&item| item == row.item)).collect();
    Ok(Correlators { files, totals, samples })
}

/// For `backfill`. A model folder is whole by itself, so the files are copied rather than shared.
fn copy(kept: &ModelFolder, recipe: &Recipe) -> Result<Correlators> {
    let files =
        kept.files(CORRELATORS).map(|file| recipe.store.put(&file.path, kept.fetch(file)?).map(|()| file.clone()));
    let counts = &kept.manifest.counts;
    let mut totals = Totals::new(0);
    (totals.correlators, totals.items) =
        counts.indicators.iter().map(|counts| (counts.correlators, counts.items_with_correlators)).unzip();
    totals.items_with_any = counts.items_with_correlators;
    Ok(Correlators { files: files.collect::<Result<_>>()?, totals, samples: Vec::new() })
}
