//! A model is a folder of Parquet files, history files and a manifest, and it never changes.

pub mod blend;
mod file;
pub mod history;
pub(crate) mod manifest;
pub mod mean;
pub mod pages;
pub mod pointer;
pub mod second_stage;
pub mod tables;
pub mod tags;
pub mod words;

pub use file::ModelFile;
pub use manifest::{EventCount, FORMAT_VERSION, IndicatorCounts, MANIFEST, Manifest, ModelCounts, StageTime};

use anyhow::Result;
use arrow::array::RecordBatch;
use crossrec_base::bad_input;
use crossrec_events::Erasures;
use crossrec_store::Store;
use std::path::Path;

pub const CORRELATORS: &str = "correlators/";
pub const FACTORS: &str = "factors/";
pub const ITEMS: &str = "items/";
pub const TARGETS: &str = "serving/targets/";
pub const STATES: &str = "serving/states/";
pub const HISTORY: &str = "serving/history/";
pub const ERASURES: &str = "serving/erasures.json";
pub const REPORT: &str = "report.html";

#[derive(Debug, Clone)]
pub struct StoredModel {
    pub store: Store,
    pub manifest: Manifest,
}

impl StoredModel {
    pub fn new(store: Store, manifest: Manifest) -> Self {
        Self { store, manifest }
    }

    pub fn open(models: &Store, version: &str) -> Result<Self> {
        let store = models.child(version)?;
        Ok(Self { manifest: Manifest::read(&store)?, store })
    }

    /// The model that `current.json` names, if there is one.
    pub fn current(models: &Store) -> Result<Option<Self>> {
        pointer::current(models)?.map(|version| Self::open(models, &version)).transpose()
    }

    /// Returns the current model, or an error that says how to get one.
    pub fn required(models: &Store) -> Result<Self> {
        Self::current(models)?
            .ok_or_else(|| bad_input!("there is no model in {} yet; run `trainer`", models.location()))
    }

    /// The files below a folder such as [`CORRELATORS`], in order.
    pub fn files(&self, folder: &str) -> impl Iterator<Item = &ModelFile> {
        self.manifest.files.iter().filter(move |file| file.path.starts_with(folder))
    }

    /// The merges and deletions that the model was trained with. With a scratch folder, they may lie on disk.
    pub fn erasures(&self, scratch: Option<&Path>) -> Result<Erasures> {
        let Some(file) = self.files(ERASURES).next() else { return Ok(Erasures::new(scratch)) };
        file.read_with(&self.store, |content| Ok(Erasures::from_json(content, scratch)?))
    }

    /// Calls `visit` with every batch of a table.
    pub fn each_batch(&self, folder: &str, mut visit: impl FnMut(&RecordBatch) -> Result<()>) -> Result<()> {
        self.files(folder).try_for_each(|file| file.each_batch(&self.store, &mut visit))
    }
}
