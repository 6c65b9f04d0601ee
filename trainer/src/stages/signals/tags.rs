//! The items' words and tags, and the blocks of items that are compared by them.

use super::plain_sql;
use crate::stages::prepare::properties::Changes;
use crate::work::cache::Output;
use crate::work::neighbours::{self, NeighbourBlock};
use crate::work::pack::{Unpack, bytes, pack};
use crate::work::row_tables::{batches, integers, schema_of};
use crate::work::share;
use crate::work::training::Training;
use anyhow::Result;
use arrow::array::Float32Array;
use arrow::datatypes::{DataType, SchemaRef};
use crossrec_dataflow::job::{Job, LoadedOnce, save};
use crossrec_dataflow::runner::{Runner, Statement};
use crossrec_dataflow::table::{BatchStream, SqlTable, TableSpec};
use crossrec_kernel::content::{TagIndex, Vocabulary, salt};
use crossrec_kernel::names::Names;
use crossrec_kernel::sparse::SparseRows;
use crossrec_schemas::model::{ModelFile, words};
use crossrec_store::Store;
use itertools::Itertools;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use std::ops::Range;
use std::sync::Arc;

/// A neighbour in its list, in a work file and in its Parquet row.
const BYTES_PER_NEIGHBOUR: usize = 48;
pub const USUAL_BLOCK_BYTES: u64 = 64 << 20;

/// The items that have tags. An item's place in the index is its number.
pub struct Tagged {
    pub ids: Arc<Names>,
    pub index: TagIndex,
}

impl Tagged {
    fn of(changes: &Changes, properties: Option<&[String]>) -> Self {
        let described = changes.states.iter().filter(|(_, state)| state.is_set()).collect_vec();
        let tags: Vec<_> = described.par_iter().map(|(_, state)| words::of_item(state, properties)).collect();
        let vocabulary = Vocabulary::new(&tags);
        let (index, order) =
            TagIndex::build(&tags.into_par_iter().map(|tags| vocabulary.vector(&tags)).collect::<Vec<_>>());
        Self { ids: Arc::new(order.iter().map(|&at| described[at as usize].0.as_str()).collect()), index }
    }

    fn save(&self, folder: &Store) -> Result<String> {
        let ids = serde_json::to_vec(&self.ids.iter().collect_vec())?;
        let SparseRows { starts, ids: tags, values } = &self.index.vectors;
        save(folder, "content", pack(&[&ids, bytes(starts), bytes(tags), bytes(values)]))
    }

    fn load(location: &str) -> Result<Self> {
        let mut file = Unpack::fetch(location)?;
        let ids: Vec<String> = serde_json::from_slice(&file.next_bytes()?)?;
        let index = TagIndex::new(file.next_rows()?);
        Ok(Self { ids: Arc::new(ids.iter().map(String::as_str).collect()), index })
    }
}

pub struct ItemTags {
    pub tagged: Arc<Tagged>,
    /// This is empty on one machine, where the tasks share this process's copy.
    file: String,
}

pub fn run(training: &Training, changes: &Output<Changes>) -> Result<Output<ItemTags>> {
    let runner = &training.runner;
    let properties = training.spec.params.blending.content_properties.as_deref();
    training.stage("tags", (changes, properties), || {
        let tagged = Arc::new(Tagged::of(changes, properties));
        Ok(ItemTags {
            file: if runner.is_on_cluster() { tagged.save(&runner.folder("tags")?)? } else { String::new() },
            tagged,
        })
    })
}

/// The tagged items, cut into blocks that each give one file of a table.
#[derive(Serialize, Deserialize)]
pub struct ItemBlocks {
    pub count: usize,
    table_location: String,
    table: String,
    tags_file: String,
    /// For SQL, this file holds each item's column and its recent sales.
    pub sales_file: Option<String>,
    #[serde(skip)]
    tagged: LoadedOnce<Tagged>,
}

impl ItemBlocks {
    /// A block holds up to `neighbours` others for each of its items, within `memory`.
    pub fn new(training: &Training, tags: &ItemTags, table: &str, neighbours: usize, memory: u64) -> Self {
        let items = tags.tagged.ids.len();
        let largest = memory.max(1) as usize;
        let for_memory = (items * neighbours * BYTES_PER_NEIGHBOUR).div_ceil(largest);
        Self {
            count: for_memory.next_multiple_of(training.runner.resources.partitions).min(items).max(1),
            table_location: training.spec.store.location().to_owned(),
            table: table.to_owned(),
            tags_file: tags.file.clone(),
            sales_file: None,
            tagged: tags.tagged.clone().into(),
        }
    }

    pub fn tagged(&self) -> Result<Arc<Tagged>> {
        self.tagged.get(|| Tagged::load(&self.tags_file))
    }

    pub fn places(&self, block: usize) -> Result<Range<u32>> {
        let places = share(self.tagged()?.ids.len(), self.count, block);
        Ok(places.start as u32..places.end as u32)
    }

    /// Writes a block's lists to the model's table, and to a work file in `folder`.
    pub fn write(&self, folder: &Store, number: usize, lists: &SparseRows) -> Result<NeighbourBlock> {
        let ids = &self.tagged()?.ids;
        let first = self.places(number)?.start;
        let mut block = NeighbourBlock::save(lists, folder, number)?;
        let content = neighbours::table(lists, None, |row| (ids.name(first + row as u32), 0), |item| ids.name(item))?;
        block.file = Some(ModelFile::write(
            &Store::open(&self.table_location)?,
            &format!("{}/{number:06}.parquet", self.table),
            content,
        )?);
        Ok(block)
    }

    /// Makes the lists by a statement that reads the table `tags`, and the `others`.
    pub fn by_plain_sql(self, runner: &Runner, sql: &str, others: &[(&str, SqlTable)]) -> Result<Vec<NeighbourBlock>> {
        let job = runner.job("tags", self)?;
        let tags = SqlTable::of(
            &job,
            1,
            schema_of(&["item", "tag", "salt", "target", "recent_sales"], &[("weight", DataType::Float32)]),
        );
        let statement =
            || Statement { sql, tables: [others, &[("tags", tags.clone())]].concat(), parameters: Vec::new() };
        let block = |number| {
            job.spec.write(&job.folder, number, &plain_sql::lists(runner, job.spec.places(number)?, statement)?)
        };
        (0..job.spec.count).map(block).collect()
    }

    /// Each item's column, which lies past the items if it has none, and its recent sales.
    pub fn sales(&self) -> Result<Vec<[u32; 2]>> {
        self.sales_file.as_ref().map_or(Ok(Vec::new()), |file| Unpack::fetch(file)?.next())
    }
}

impl TableSpec for ItemBlocks {
    const NAME: &str = "tags";

    fn read(job: Arc<Job<Self>>, _: usize, schema: SchemaRef) -> Result<BatchStream> {
        let vectors = &job.spec.tagged()?.index.vectors;
        let sales = job.spec.sales()?;
        let rows = (0..vectors.len())
            .flat_map(|item| vectors.cells(item).map(move |(tag, weight)| (item as u32, tag, weight)));
        let of_sales = |item: u32, which: usize| sales.get(item as usize).map_or(0, |sales| sales[which].into());
        let all = batches(&rows.collect_vec(), &schema, |rows, name| match name {
            "item" => integers(rows, |row| row.0.into()),
            "tag" => integers(rows, |row| row.1.into()),
            "salt" => integers(rows, |row| salt(row.0).into()),
            "target" => integers(rows, |row| of_sales(row.0, 0)),
            "recent_sales" => integers(rows, |row| of_sales(row.0, 1)),
            _ => Arc::new(Float32Array::from_iter_values(rows.iter().map(|row| row.2))),
        })?;
        Ok(Box::new(all.into_iter().map(Ok)))
    }
}
