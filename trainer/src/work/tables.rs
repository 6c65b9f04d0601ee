//! Writes a model's small tables from this process.

use anyhow::Result;
use arrow::array::RecordBatch;
use crossrec_schemas::model::ModelFile;
use crossrec_schemas::store::{Store, parquet};
use itertools::Itertools;

const FILE_ROWS: usize = 100_000;

/// Always writes at least one file, so that an empty table still has its columns.
pub fn write_table<T>(
    store: &Store,
    folder: &str,
    rows: impl Iterator<Item = T>,
    batch: impl Fn(&[T]) -> Result<RecordBatch>,
) -> Result<Vec<ModelFile>> {
    let (mut rows, mut files) = (rows.peekable(), Vec::new());
    while files.is_empty() || rows.peek().is_some() {
        let content = parquet::encode(&batch(&rows.by_ref().take(FILE_ROWS).collect_vec())?)?;
        files.push(ModelFile::write(store, &format!("{folder}{:06}.parquet", files.len()), content)?);
    }
    Ok(files)
}
