//! Writes each block of items as a Parquet file of the model.

use crate::stages::prepare::downsample::Sampled;
use crate::stages::prepare::targets::Targets;
use crate::stages::signals::together::weigh::{Totals, Weighed};
use crate::work::add_into;
use crate::work::cache::Output;
use crate::work::dictionary::SharedDictionary;
use crate::work::lists::{Correlated, CorrelatorLists, ListBlock};
use crate::work::matrix::{Margins, Matrix};
use crate::work::method::WeightMethod;
use crate::work::pack::{Unpack, bytes, pack};
use crate::work::training::Training;
use anyhow::Result;
use crossrec_dataflow::functions::Task;
use crossrec_dataflow::job::{Job, save};
use crossrec_kernel::llr::{idf, llr};
use crossrec_schemas::model::{CORRELATORS, ModelFile, tables};
use crossrec_store::Store;
use crossrec_store::pages::{self, Distinct, PlainColumn, PlainValues};
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use std::cmp::Reverse;

/// Correlators shown per sample item and indicator.
const SAMPLE_LENGTH: usize = 5;
const SAMPLE_ITEMS: usize = 12;

pub struct Correlators {
    pub files: Vec<ModelFile>,
    pub totals: Totals,
    pub samples: Vec<Sample>,
}

pub fn run(
    training: &Training,
    targets: &Targets,
    sampled: &Sampled,
    lists: &Correlated,
    weighed: &Output<Weighed>,
) -> Result<Output<Correlators>> {
    let runner = &training.runner;
    let model = training.spec;
    let matrix = &lists.cells.matrix;
    training.stage("write", weighed, || {
        let popular = (0u32..).zip(&sampled.popularity.events);
        let popular = popular.k_smallest_by_key(SAMPLE_ITEMS, |&(item, events)| (Reverse(*events), item));
        let samples = popular.map(|(item, _)| item).collect_vec();
        let weights = weights(training, targets, matrix, weighed)?;
        let spec = || Write {
            matrix: matrix.clone(),
            keep: lists.method.keep.clone(),
            blocks: lists.blocks.clone(),
            weights: weights.clone(),
            indicator_names: model.params.reading.kinds[..matrix.indicators()].to_vec(),
            samples: samples.clone(),
            model_location: model.store.location().to_owned(),
            dictionary: targets.for_tasks(),
        };
        let (mut files, rows): (Vec<_>, Vec<_>) = runner.tasks(spec, lists.blocks.len())?.into_iter().flatten().unzip();
        if files.is_empty() {
            files.push(empty_file(model.store)?);
        }
        runner.progress.wrote(files.iter().map(|file| file.size).sum());
        let rows = rows.concat().into_iter().sorted_by_key(|row| samples.iter().position(|&item| item == row.item));
        Ok(Correlators { files, totals: weighed.totals.clone(), samples: rows.collect() })
    })
}

/// This stands in for the stage where the algorithm stores no correlators.
pub fn nothing(training: &Training) -> Result<Output<Correlators>> {
    training.stage("write", (), || {
        Ok(Correlators { files: vec![empty_file(training.spec.store)?], totals: Totals::new(1), samples: Vec::new() })
    })
}

fn weights(
    training: &Training,
    targets: &Targets,
    matrix: &Matrix,
    Weighed { totals, files }: &Weighed,
) -> Result<CorrelatorWeights> {
    Ok(match WeightMethod::of(training.spec) {
        WeightMethod::Score if training.spec.params.ranks_given_lists_only() => CorrelatorWeights::Similarity,
        WeightMethod::Score => CorrelatorWeights::ScaledLlr(totals.scale()),
        WeightMethod::Learned { .. } => CorrelatorWeights::Learned(files.clone(), totals.scale()),
        WeightMethod::Idf => {
            let mut holders = vec![0u32; matrix.columns()];
            for file in files {
                add_into(&mut holders, &Unpack::fetch(file)?.next()?);
            }
            let of_column =
                |(&holders, column): (&u32, u32)| idf(holders.into(), totals.items[targets.dictionary.kind(column)]);
            let weights = holders.iter().zip(0..).map(of_column).collect_vec();
            CorrelatorWeights::ByColumn(save(&training.runner.folder("idf")?, "idf", pack(&[bytes(&weights)]))?)
        }
    })
}

#[derive(Clone, Serialize, Deserialize)]
pub enum CorrelatorWeights {
    ScaledLlr(f64),
    /// A file with a weight for each column.
    ByColumn(String),
    /// A file for each block, and the scale.
    Learned(Vec<String>, f64),
    /// The lists' scores are the weights, and the LLR has yet to be worked out.
    Similarity,
}

/// This turns numbers into text again, and writes one Parquet file of the model for each block of items.
#[derive(Serialize, Deserialize)]
pub struct Write {
    pub matrix: Matrix,
    pub keep: Vec<usize>,
    pub blocks: Vec<ListBlock>,
    pub weights: CorrelatorWeights,
    pub indicator_names: Vec<String>,
    /// Items whose strongest correlators the report shows.
    pub samples: Vec<u32>,
    /// The files' bytes do not depend on the attempt, so attempts may share the folder.
    pub model_location: String,
    pub dictionary: SharedDictionary,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Sample {
    pub item: u32,
    pub column: u32,
    pub cooccurrences: u32,
    pub weight: f64,
}

fn floats(values: impl IntoIterator<Item = f64>) -> PlainValues {
    PlainValues::of_numbers(values.into_iter().map(f64::to_le_bytes))
}

/// The file of a model that has no correlators, so that the table still exists.
fn empty_file(model: &Store) -> Result<ModelFile> {
    ModelFile::write(model, &path_of(0), pages::file(&tables::correlators_schema(), Vec::new(), ("", ""))?)
}

fn path_of(block: usize) -> String {
    format!("{CORRELATORS}{block:06}.parquet")
}

impl Task for Write {
    const NAME: &str = "write_correlators";
    /// No file, if the block has no correlators.
    type Receipt = Option<(ModelFile, Vec<Sample>)>;

    fn run(job: &Job<Self>, number: usize) -> Result<Self::Receipt> {
        let spec = &job.spec;
        let block = &job.spec.blocks[number];
        let lists = block.load(&spec.matrix.starts, &spec.keep)?;
        let Some(most) = lists.correlators.iter().map(|row| row.cooccurrences as usize).max() else { return Ok(None) };
        let dictionary = spec.dictionary.get()?;

        let mut items = Vec::new();
        let mut item_runs = Vec::new();
        let mut indicator_runs = Vec::new();
        for (index, item) in block.items.clone().enumerate().filter(|(index, _)| !lists.of(*index).is_empty()) {
            item_runs.push((items.len() as u32, lists.of(index).len() as u32));
            items.push(dictionary.name(item));
            indicator_runs.extend(
                lists.by_indicator(index, &spec.matrix.starts).map(|(kind, span)| (kind as u32, span.len() as u32)),
            );
        }
        let targets = Distinct::of_small(lists.correlators.iter().map(|row| row.column), spec.matrix.columns());
        let counts = Distinct::of_small(lists.correlators.iter().map(|row| row.cooccurrences), most + 1);
        let ratios = match spec.weights {
            CorrelatorWeights::Similarity => Distinct::of_floats(spec.ratios_of_neighbours(block, &lists)?.into_iter()),
            _ => Distinct::of_floats(lists.correlators.iter().map(|row| row.score)),
        };
        // Where the weight follows from another column, it shares that column's indexes.
        let (weights, weight_indexes): (Vec<f64>, _) = match &spec.weights {
            CorrelatorWeights::ScaledLlr(scale) => {
                (ratios.values.iter().map(|ratio| ratio * scale).collect(), Some(&ratios.indexes))
            }
            CorrelatorWeights::ByColumn(file) => {
                let by_column: Vec<f64> = Unpack::fetch(file)?.next()?;
                (targets.values.iter().map(|&column| by_column[column as usize]).collect(), Some(&targets.indexes))
            }
            CorrelatorWeights::Learned(files, scale) => (
                Unpack::fetch(&files[number])?
                    .next::<f32>()?
                    .into_iter()
                    .map(|weight| f64::from(weight) * scale)
                    .collect(),
                None,
            ),
            CorrelatorWeights::Similarity => (lists.correlators.iter().map(|row| row.score).collect(), None),
        };
        let samples =
            spec.samples(block, &lists, |row| weights[weight_indexes.map_or(row, |indexes| indexes[row] as usize)]);
        let columns = vec![
            PlainColumn::Runs(PlainValues::of_texts(items.iter().copied()), &item_runs),
            PlainColumn::Runs(PlainValues::of_texts(spec.indicator_names.iter().map(String::as_str)), &indicator_runs),
            PlainColumn::Indexed(
                PlainValues::of_texts(targets.values.iter().map(|&column| dictionary.name(column))),
                &targets.indexes,
            ),
            PlainColumn::Indexed(
                PlainValues::of_numbers(counts.values.iter().map(|&count| i64::from(count).to_le_bytes())),
                &counts.indexes,
            ),
            PlainColumn::Indexed(floats(ratios.values.iter().copied()), &ratios.indexes),
            match weight_indexes {
                Some(indexes) => PlainColumn::Indexed(floats(weights), indexes),
                None => PlainColumn::Numbers(floats(weights)),
            },
        ];
        let content = pages::file(&tables::correlators_schema(), columns, (items[0], items[items.len() - 1]))?;
        Ok(Some((ModelFile::write(&Store::open(&spec.model_location)?, &path_of(number), content)?, samples)))
    }
}

impl Write {
    fn ratios_of_neighbours(&self, block: &ListBlock, lists: &CorrelatorLists) -> Result<Vec<f64>> {
        let users = &Margins::load(&self.matrix.margins_file)?.users;
        let all = self.matrix.users() as u32;
        let of_item = |(index, item): (usize, u32)| {
            lists
                .of(index)
                .iter()
                .map(move |row| llr(row.cooccurrences, users[item as usize], users[row.column as usize], all))
        };
        Ok(block.items.clone().enumerate().flat_map(of_item).collect())
    }

    fn samples(&self, block: &ListBlock, lists: &CorrelatorLists, weight: impl Fn(usize) -> f64) -> Vec<Sample> {
        let mut samples = Vec::new();
        for &item in self.samples.iter().filter(|item| block.items.contains(item)) {
            for (_, span) in lists.by_indicator((item - block.items.start) as usize, &self.matrix.starts) {
                let mut rows: Vec<usize> = span.collect();
                rows.sort_by(|&a, &b| weight(b).total_cmp(&weight(a)));
                samples.extend(rows.into_iter().take(SAMPLE_LENGTH).map(|row| Sample {
                    item,
                    column: lists.correlators[row].column,
                    cooccurrences: lists.correlators[row].cooccurrences,
                    weight: weight(row),
                }));
            }
        }
        samples
    }
}
