//! Writes a model's small tables from this process.

use anyhow::Result;
use arrow::array::RecordBatch;
use crossrec_schemas::model::ModelFile;
use crossrec_store::{Store, parquet};

const FILE_ROWS: usize = 100_000;
/// A file is put together in memory, so rows that are large there make shorter files.
const FILE_BYTES: u64 = 16 << 20;

/// Always writes at least one file, so that an empty table still has its columns. `bytes` gives a row's size.
pub fn write_table<T>(
    store: &Store,
    folder: &str,
    rows: impl Iterator<Item = T>,
    bytes: impl Fn(&T) -> u64,
    batch: impl Fn(&[T]) -> Result<RecordBatch>,
) -> Result<Vec<ModelFile>> {
    let mut rows = rows.peekable();
    let mut files = Vec::new();
    while files.is_empty() || rows.peek().is_some() {
        let mut some = Vec::new();
        let mut size = 0;
        while let Some(row) = rows.next_if(|_| some.len() < FILE_ROWS && size < FILE_BYTES) {
            size += bytes(&row);
            some.push(row);
        }
        files.push(ModelFile::write(
            store,
            &format!("{folder}{:06}.parquet", files.len()),
            parquet::encode(&batch(&some)?)?,
        )?);
    }
    Ok(files)
}
