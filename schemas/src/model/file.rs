//! A file of a model. It is checked against the manifest's checksum whenever it is read.

use anyhow::{Result, ensure};
use arrow::array::RecordBatch;
use bytes::Bytes;
use crossrec_store::Store;
use crossrec_store::parquet::ParquetFile;
use serde::{Deserialize, Serialize};
use std::io::Read;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ModelFile {
    pub path: String,
    pub size: u64,
    /// XXH3, 64 bits, in hexadecimal.
    pub checksum: String,
}

impl ModelFile {
    pub fn of(path: &str, content: &[u8]) -> Self {
        let checksum = format!("{:016x}", xxhash_rust::xxh3::xxh3_64(content));
        Self { path: path.to_owned(), size: content.len() as u64, checksum }
    }

    /// Writes a file of a model, and returns its entry for the manifest.
    pub fn write(store: &Store, path: &str, content: Vec<u8>) -> Result<Self> {
        let file = Self::of(path, &content);
        store.put(path, content)?;
        store.start_sync(path);
        Ok(file)
    }

    /// Reads the whole file.
    pub fn fetch(&self, store: &Store) -> Result<Bytes> {
        let content = store.get(&self.path)?;
        self.require_whole(store, Self::of(&self.path, &content) == *self).map(|()| content)
    }

    /// Reads a file that need not fit in memory. That takes two passes, since the first checks it.
    pub fn read_with<T>(&self, store: &Store, read: impl FnOnce(&mut dyn Read) -> Result<T>) -> Result<T> {
        let info = store.head(&self.path)?;
        let mut hasher = xxhash_rust::xxh3::Xxh3::new();
        let mut content = store.reader(&info);
        let mut part = vec![0; 1 << 16];
        while let length @ 1.. = content.read(&mut part)? {
            hasher.update(&part[..length]);
        }
        self.require_whole(store, format!("{:016x}", hasher.digest()) == self.checksum)?;
        read(&mut store.reader(&info))
    }

    fn require_whole(&self, store: &Store, is_whole: bool) -> Result<()> {
        ensure!(
            is_whole,
            "{} is damaged: it differs from the manifest's checksum; train again, or run `trainer rollback`",
            store.describe(&self.path)
        );
        Ok(())
    }

    pub(crate) fn each_batch(&self, store: &Store, mut visit: impl FnMut(&RecordBatch) -> Result<()>) -> Result<()> {
        ParquetFile::from_bytes(store, &self.path, self.fetch(store)?)?.read_all()?.try_for_each(|batch| visit(&batch?))
    }
}
