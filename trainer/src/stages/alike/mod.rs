//! The signal `alike`: each item's neighbours by its properties.

use super::properties::Changes;
use super::targets::Targets;
use crate::work::cache::Output;
use crate::work::neighbours::{self, Block, Neighbours};
use crate::work::pack::{Unpack, bytes, pack};
use crate::work::share;
use crate::work::training::Training;
use anyhow::Result;
use crossrec_dataflow::functions::Task;
use crossrec_dataflow::job::{Job, Shared, save};
use crossrec_kernel::content::{Index, NEIGHBOURS, Vocabulary};
use crossrec_kernel::names::Names;
use crossrec_kernel::sparse::Rows;
use crossrec_schemas::config::Signal;
use crossrec_schemas::content;
use crossrec_schemas::model::{ALIKE, ModelFile};
use crossrec_schemas::store::Store;
use itertools::Itertools;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// A neighbour in its list, in a work file and in its Parquet row.
const BYTES_PER_NEIGHBOUR: usize = 48;
const LARGEST_BLOCK_BYTES: u64 = 64 << 20;

#[derive(Default)]
pub struct Alike {
    /// Both targets and items are numbered as in `content`.
    pub lists: Neighbours,
    pub content: Arc<Content>,
}

/// The items that have tags.
#[derive(Default)]
pub struct Content {
    pub ids: Names,
    index: Index,
}

impl Content {
    fn of(changes: &Changes, properties: Option<&[String]>) -> Self {
        let described = changes.states.iter().filter(|(_, state)| state.is_set()).collect_vec();
        let tags: Vec<_> = described.par_iter().map(|(_, state)| content::tags(state, properties)).collect();
        let vocabulary = Vocabulary::new(&tags);
        let (index, order) =
            Index::build(&tags.into_par_iter().map(|tags| vocabulary.vector(&tags)).collect::<Vec<_>>());
        Self { ids: order.iter().map(|&at| described[at as usize].0.as_str()).collect(), index }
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
        Ok(Self { ids: ids.iter().map(String::as_str).collect(), index })
    }
}

pub fn run(training: &Training, changes: &Output<Changes>, targets: &Targets) -> Result<Output<Alike>> {
    let (runner, spec) = (&training.runner, training.spec);
    let properties = spec.blending.content_properties.as_deref();
    training.stage("alike", (changes, properties, spec.uses(Signal::Alike)), || {
        if !spec.uses(Signal::Alike) {
            return Ok(Alike::default());
        }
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
        Ok(Alike { lists: Neighbours(runner.tasks(task, blocks)?), content })
    })
}

#[derive(Serialize, Deserialize)]
pub struct MostAlike {
    blocks: usize,
    content_file: String,
    model_location: String,
    #[serde(skip)]
    content: Shared<Content>,
}

impl Task for MostAlike {
    const NAME: &str = "most_alike";
    const SQL: &str = include_str!("alike.sql");
    type Receipt = Block;

    fn run(job: &Job<Self>, number: usize) -> Result<Block> {
        let Content { ids, index } = &*job.spec.content.get(|| Content::load(&job.spec.content_file))?;
        let (places, mut lists, mut sums) = (share(ids.len(), job.spec.blocks, number), Rows::default(), Vec::new());
        for place in places.clone() {
            let found = index.neighbours(
                &index.vectors.cells(place).collect_vec(),
                place as u32,
                Some(place as u32),
                &mut sums,
            );
            found.into_iter().for_each(|(other, likeness)| lists.push(other, likeness));
            lists.end_row();
        }
        let content =
            neighbours::table(&lists, None, |row| (ids.name((places.start + row) as u32), 0), |item| ids.name(item))?;
        let file =
            ModelFile::write(&Store::open(&job.spec.model_location)?, &format!("{ALIKE}{number:06}.parquet"), content)?;
        let mut block = Block::save(&lists, &job.folder, number)?;
        block.file = Some(file);
        Ok(block)
    }
}
