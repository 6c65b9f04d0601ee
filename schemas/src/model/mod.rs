//! A model: an immutable folder of Parquet files, history files and a manifest.

pub mod blend;
pub mod history;
mod manifest;
pub mod pointer;
pub mod tables;
mod whole;

pub use manifest::{Counts, EventCount, FORMAT_VERSION, IndicatorCounts, MANIFEST, Manifest, ModelFile, StageTime};
pub use whole::{AddedCounts, AddedParams, Additions, StoredModel};

use crate::store::Store;
use crate::store::parquet::ParquetFile;
use anyhow::{Result, ensure};
use bytes::Bytes;
use std::io::Read;

pub const CORRELATORS: &str = "correlators/";
pub const FOLLOWS: &str = "follows/";
pub const ALIKE: &str = "alike/";
pub const FACTORS: &str = "factors/";
pub const ITEMS: &str = "items/";
pub const TARGETS: &str = "serving/targets/";
pub const STATES: &str = "serving/states/";
pub const HISTORY: &str = "serving/history/";
pub const ERASURES: &str = "serving/erasures.json";
pub const REPORT: &str = "report.html";

#[derive(Debug, Clone)]
pub struct ModelFolder {
    pub store: Store,
    pub manifest: Manifest,
}

impl ModelFolder {
    pub fn open(models: &Store, version: &str) -> Result<Self> {
        StoredModel::open(models, version).map(|model| model.folder)
    }

    /// The model that `current.json` names, if there is one.
    pub fn current(models: &Store) -> Result<Option<Self>> {
        Ok(StoredModel::current(models)?.map(|model| model.folder))
    }

    /// Like [`ModelFolder::current`], for commands that cannot do without.
    pub fn required(models: &Store) -> Result<Self> {
        StoredModel::required(models).map(|model| model.folder)
    }

    /// The files below a folder such as [`CORRELATORS`], in order.
    pub fn files(&self, folder: &str) -> impl Iterator<Item = &ModelFile> {
        self.manifest.files.iter().filter(move |file| file.path.starts_with(folder))
    }

    /// Fetches a file, and checks it against the manifest.
    pub fn fetch(&self, file: &ModelFile) -> Result<Bytes> {
        let content = self.store.get(&file.path)?;
        self.require_whole(file, ModelFile::of(&file.path, &content) == *file).map(|()| content)
    }

    /// Internal. Like [`ModelFolder::fetch`], for a file that need not fit in memory. It is read twice.
    pub fn read_with<T>(&self, file: &ModelFile, read: impl FnOnce(&mut dyn Read) -> Result<T>) -> Result<T> {
        let (info, mut hasher) = (self.store.head(&file.path)?, xxhash_rust::xxh3::Xxh3::new());
        let (mut content, mut part) = (self.store.reader(&info), vec![0; 1 << 16]);
        while let length @ 1.. = content.read(&mut part)? {
            hasher.update(&part[..length]);
        }
        self.require_whole(file, format!("{:016x}", hasher.digest()) == file.checksum)?;
        read(&mut self.store.reader(&info))
    }

    fn require_whole(&self, file: &ModelFile, is_whole: bool) -> Result<()> {
        ensure!(
            is_whole,
            "{} is damaged: it differs from the manifest's checksum; train again, or run `trainer rollback`",
            self.store.describe(&file.path)
        );
        Ok(())
    }

    pub fn parquet(&self, file: &ModelFile) -> Result<ParquetFile> {
        ParquetFile::from_bytes(&self.store, &file.path, self.fetch(file)?)
    }

    /// Calls `visit` with every batch of a table.
    pub fn each_batch(
        &self,
        folder: &str,
        mut visit: impl FnMut(&arrow::array::RecordBatch) -> Result<()>,
    ) -> Result<()> {
        self.files(folder).try_for_each(|file| self.parquet(file)?.read_all()?.try_for_each(|batch| visit(&batch?)))
    }
}
