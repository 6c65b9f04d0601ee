//! The signal `alike`: each item's neighbours by its properties.

use super::{Definition, Inputs, plain_sql};
use crate::stages::prepare::properties::Changes;
use crate::work::cache::Output;
use crate::work::neighbours::{self, Block, Neighbours};
use crate::work::pack::{Unpack, bytes, pack};
use crate::work::row_tables::{batches, integers, schema_of};
use crate::work::share;
use crate::work::training::Training;
use anyhow::Result;
use arrow::array::Float32Array;
use arrow::datatypes::{DataType, SchemaRef};
use crossrec_dataflow::functions::Task;
use crossrec_dataflow::job::{Job, Shared, save};
use crossrec_dataflow::runner::Statement;
use crossrec_dataflow::table::{Batches, Table, TableSpec};
use crossrec_kernel::content::{Index, NEIGHBOURS, Vocabulary, salt};
use crossrec_kernel::names::Names;
use crossrec_kernel::sparse::Rows;
use crossrec_schemas::models::blend::{ALIKE, Keys};
use crossrec_schemas::models::{ModelFile, tags};
use crossrec_store::Store;
use itertools::Itertools;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use std::ops::Range;
use std::sync::Arc;

/// A neighbour in its list, in a work file and in its Parquet row.
const BYTES_PER_NEIGHBOUR: usize = 48;
const LARGEST_BLOCK_BYTES: u64 = 64 << 20;

pub const SIGNAL: Definition = Definition {
    name: ALIKE,
    keys: Keys::Items,
    usual_mix: [0.05; 4],
    reads_usage_events: false,
    register: |extensions| {
        extensions.add_task::<MostAlike>();
        extensions.add_table::<MostAlike>();
    },
    count,
};

/// The items that have tags.
struct Content {
    ids: Arc<Names>,
    index: Index,
}

impl Content {
    fn of(changes: &Changes, properties: Option<&[String]>) -> Self {
        let described = changes.states.iter().filter(|(_, state)| state.is_set()).collect_vec();
        let tags: Vec<_> = described.par_iter().map(|(_, state)| tags::tags(state, properties)).collect();
        let vocabulary = Vocabulary::new(&tags);
        let (index, order) =
            Index::build(&tags.into_par_iter().map(|tags| vocabulary.vector(&tags)).collect::<Vec<_>>());
        Self { ids: Arc::new(order.iter().map(|&at| described[at as usize].0.as_str()).collect()), index }
    }

    fn save(&self, folder: &Store) -> Result<String> {
        let (ids, Rows { starts, ids: tags, values }) =
            (serde_json::to_vec(&self.ids.iter().collect_vec())?, &self.index.vectors);
        save(folder, "content", pack(&[&ids, bytes(starts), bytes(tags), bytes(values)]))
    }

    fn load(location: &str) -> Result<Self> {
        let mut file = Unpack::fetch(location)?;
        let ids: Vec<String> = serde_json::from_slice(&file.next_bytes()?)?;
        let index = Index::new(Rows { starts: file.next()?, ids: file.next()?, values: file.next()? });
        Ok(Self { ids: Arc::new(ids.iter().map(String::as_str).collect()), index })
    }
}

fn count(training: &Training, Inputs { changes, targets, .. }: Inputs) -> Result<Output<Neighbours>> {
    let (runner, spec) = (&training.runner, training.spec);
    let properties = spec.params.blending.content_properties.as_deref();
    training.stage(ALIKE, (changes, properties), || {
        let content = Arc::new(Content::of(changes, properties));
        let (items, largest) = (content.ids.len(), targets.budget.per_task.min(LARGEST_BLOCK_BYTES) as usize);
        let for_memory = (items * NEIGHBOURS * BYTES_PER_NEIGHBOUR).div_ceil(largest.max(1));
        let blocks = for_memory.next_multiple_of(runner.resources.partitions).min(items).max(1);
        let content_file =
            if runner.is_on_cluster() { content.save(&runner.folder("content")?)? } else { String::new() };
        let task = || MostAlike {
            blocks,
            content_file: content_file.clone(),
            model_location: spec.store.location().to_owned(),
            content: content.clone().into(),
        };
        let blocks = if training.uses_plain_sql() {
            let job = runner.job(ALIKE, task())?;
            let table = Table::of(&job, 1, schema_of(&["item", "tag", "salt"], &[("weight", DataType::Float32)]));
            let statement = || Statement {
                sql: include_str!("alike.sql"),
                tables: vec![("tags", table.clone())],
                parameters: Vec::new(),
            };
            let block =
                |number| write(&job, number, &plain_sql::lists(runner, job.spec.places(items, number), statement)?);
            (0..blocks).map(block).try_collect()?
        } else {
            runner.tasks(task, blocks)?
        };
        Ok(Neighbours { blocks, own_numbers: Some(content.ids.clone()) })
    })
}

/// This does what `alike.sql` states for a block of items, without comparing all pairs.
#[derive(Serialize, Deserialize)]
struct MostAlike {
    blocks: usize,
    content_file: String,
    model_location: String,
    #[serde(skip)]
    content: Shared<Content>,
}

impl MostAlike {
    fn content(&self) -> Result<Arc<Content>> {
        self.content.get(|| Content::load(&self.content_file))
    }

    fn places(&self, items: usize, block: usize) -> Range<u32> {
        let places = share(items, self.blocks, block);
        places.start as u32..places.end as u32
    }
}

impl Task for MostAlike {
    const NAME: &str = "most_alike";
    type Receipt = Block;

    fn run(job: &Job<Self>, number: usize) -> Result<Block> {
        let (Content { ids, index }, mut lists, mut sums) = (&*job.spec.content()?, Rows::default(), Vec::new());
        for place in job.spec.places(ids.len(), number) {
            let found =
                index.neighbours(&index.vectors.cells(place as usize).collect_vec(), place, Some(place), &mut sums);
            found.into_iter().for_each(|(other, likeness)| lists.push(other, likeness));
            lists.end_row();
        }
        write(job, number, &lists)
    }
}

impl TableSpec for MostAlike {
    const NAME: &str = "tags";

    fn read(job: Arc<Job<Self>>, _: usize, schema: SchemaRef) -> Result<Batches> {
        let vectors = &job.spec.content()?.index.vectors;
        let rows = (0..vectors.len())
            .flat_map(|item| vectors.cells(item).map(move |(tag, weight)| (item as u32, tag, weight)));
        let all = batches(&rows.collect_vec(), &schema, |rows, name| match name {
            "item" => integers(rows, |row| row.0.into()),
            "tag" => integers(rows, |row| row.1.into()),
            "salt" => integers(rows, |row| salt(row.0).into()),
            _ => Arc::new(Float32Array::from_iter_values(rows.iter().map(|row| row.2))),
        })?;
        Ok(Box::new(all.into_iter().map(Ok)))
    }
}

fn write(job: &Job<MostAlike>, number: usize, lists: &Rows) -> Result<Block> {
    let (ids, mut block) = (&job.spec.content()?.ids, Block::save(lists, &job.folder, number)?);
    let first = job.spec.places(ids.len(), number).start;
    let table = neighbours::table(lists, None, |row| (ids.name(first + row as u32), 0), |item| ids.name(item))?;
    block.file = Some(ModelFile::write(
        &Store::open(&job.spec.model_location)?,
        &format!("{ALIKE}/{number:06}.parquet"),
        table,
    )?);
    Ok(block)
}
