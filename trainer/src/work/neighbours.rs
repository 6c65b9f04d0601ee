//! Lists of weights from targets to items, as the signals of `blended` make them.

use super::pack::{Unpack, arrays_of, pack};
use anyhow::Result;
use crossrec_dataflow::job::save;
use crossrec_kernel::names::Names;
use crossrec_kernel::sparse::SparseRows;
use crossrec_schemas::model::{ModelFile, tables};
use crossrec_store::Store;
use crossrec_store::pages::{self, PlainColumn, PlainValues};
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// Weights are summed as integers, so that the cut into blocks cannot change their mean.
const FIXED_POINT: f64 = (1u64 << 28) as f64;

/// The lists of some consecutive targets.
#[derive(Clone, Serialize, Deserialize)]
pub struct NeighbourBlock {
    location: String,
    pub targets: usize,
    pairs: u64,
    weight_sum: u64,
    /// Its part of the model's table.
    pub file: Option<ModelFile>,
}

impl NeighbourBlock {
    pub fn save(lists: &SparseRows, folder: &Store, number: usize) -> Result<Self> {
        Ok(Self {
            location: save(folder, &format!("neighbours-{number}"), pack(&arrays_of(lists)))?,
            targets: lists.len(),
            pairs: lists.ids.len() as u64,
            weight_sum: lists.values.iter().map(|&weight| (f64::from(weight) * FIXED_POINT) as u64).sum(),
            file: None,
        })
    }

    pub fn load(&self) -> Result<SparseRows> {
        Unpack::fetch(&self.location)?.next_rows()
    }
}

/// The blocks of all targets, in order.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct NeighbourLists {
    pub blocks: Vec<NeighbourBlock>,
    /// The ids of the items, if both the targets and the listed items are numbered by these and not as columns.
    #[serde(skip)]
    pub own_numbers: Option<Arc<Names>>,
    /// The lists without the held-out events, if those would give the fit's answers away.
    #[serde(skip)]
    pub blind: Option<Arc<NeighbourLists>>,
}

impl NeighbourLists {
    pub fn pairs(&self) -> u64 {
        self.blocks.iter().map(|block| block.pairs).sum()
    }

    pub fn mean_weight(&self) -> Option<f32> {
        let sum: u64 = self.blocks.iter().map(|block| block.weight_sum).sum();
        (sum > 0).then(|| (sum as f64 / FIXED_POINT / self.pairs() as f64) as f32)
    }

    pub fn files(&self) -> impl Iterator<Item = ModelFile> {
        self.blocks.iter().filter_map(|block| block.file.clone())
    }

    /// A row for each target, which is empty unless it is wanted.
    pub fn load(&self, is_wanted: impl Fn(usize) -> bool) -> Result<SparseRows> {
        let mut all = SparseRows::default();
        for block in &self.blocks {
            let lists = block.load()?;
            for row in 0..lists.len() {
                if is_wanted(all.len()) {
                    lists.cells(row).for_each(|(item, weight)| all.push(item, weight));
                }
                all.end_row();
            }
        }
        Ok(all)
    }
}

/// The lists as a Parquet file. `target` gives a row's name and kind; the kinds are written if they have names.
pub fn table<'a>(
    lists: &SparseRows,
    kinds: Option<&[String]>,
    target: impl Fn(usize) -> (&'a str, usize),
    item: impl Fn(u32) -> &'a str,
) -> Result<Vec<u8>> {
    let schema = tables::neighbours_schema(kinds.is_some());
    let rows = (0..lists.len()).filter(|&row| !lists.row(row).is_empty()).collect_vec();
    let names = || rows.iter().map(|&row| target(row).0);
    let Some(bounds) = names().minmax().into_option() else { return pages::file(&schema, Vec::new(), ("", "")) };
    let length = |row: usize| lists.row(row).len() as u32;
    let target_runs = rows.iter().zip(0..).map(|(&row, index)| (index, length(row))).collect_vec();
    let kind_runs = rows.iter().map(|&row| (target(row).1 as u32, length(row))).collect_vec();
    let items = pages::Distinct::of_small(
        lists.ids.iter().copied(),
        lists.ids.iter().max().map_or(0, |&last| last as usize + 1),
    );
    let mut columns = vec![PlainColumn::Runs(PlainValues::of_texts(names()), &target_runs)];
    columns.extend(
        kinds.map(|kinds| PlainColumn::Runs(PlainValues::of_texts(kinds.iter().map(String::as_str)), &kind_runs)),
    );
    columns.push(PlainColumn::Indexed(
        PlainValues::of_texts(items.values.iter().map(|&number| item(number))),
        &items.indexes,
    ));
    columns.push(PlainColumn::Numbers(PlainValues::of_numbers(
        lists.values.iter().map(|&weight| f64::from(weight).to_le_bytes()),
    )));
    pages::file(&schema, columns, bounds)
}
