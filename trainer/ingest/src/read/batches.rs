//! Arrow's batches as a table, for Parquet and Arrow files alike.

use super::input::Input;
use super::table::{Rows, Shape, Table};
use crate::parallel::Job;
use anyhow::Result;
use arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions, UInt64Array};
use arrow::datatypes::{Fields, SchemaRef};
use itertools::Itertools;

const CHUNK_ROWS: usize = 128 << 10;
const CHUNK_BYTES: usize = 16 << 20;

pub type Batches = Box<dyn Iterator<Item = Result<RecordBatch>>>;

/// A batch knows its length even if it has no columns, as for `count(*)`.
pub fn batch_of(schema: SchemaRef, arrays: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    Ok(RecordBatch::try_new_with_options(schema, arrays, &RecordBatchOptions::new().with_row_count(Some(rows)))?)
}

/// The bytes that a row takes at most. A file holds a repeated value once, and events hold it each time.
fn row_bytes(batch: &RecordBatch) -> usize {
    let longest = |array: &ArrayRef| match array.as_string_view_opt() {
        Some(texts) => texts.lengths().max().unwrap_or(0) as usize,
        None => array.to_data().get_slice_memory_size().unwrap_or(0) / array.len().max(1),
    };
    batch.columns().iter().map(longest).sum::<usize>().max(1)
}

/// Cuts large batches and gathers small ones. The first lot is one slice, since most readings stop within it.
fn in_lots(batches: Batches) -> impl Iterator<Item = Result<Vec<RecordBatch>>> {
    let slices = |batch: RecordBatch| {
        let rows = batch.num_rows();
        let bytes = row_bytes(&batch);
        let step = (CHUNK_BYTES / bytes).clamp(1, CHUNK_ROWS / 8);
        (0..rows).step_by(step).map(move |start| (batch.slice(start, step.min(rows - start)), bytes))
    };
    let mut slices = batches.map_ok(slices).flatten_ok();
    let mut most_rows = 1;
    let mut next = move || {
        let mut lot = Vec::new();
        let mut rows = 0;
        let mut bytes = 0;
        while rows < most_rows
            && bytes < CHUNK_BYTES
            && let Some((slice, row_bytes)) = slices.next().transpose()?
        {
            rows += slice.num_rows();
            bytes += row_bytes * slice.num_rows();
            lot.push(slice);
        }
        most_rows = CHUNK_ROWS;
        Ok(if lot.is_empty() { None } else { Some(lot) })
    };
    std::iter::from_fn(move || next().transpose())
}

/// `read` gives the batches from the start, with the columns at these places.
pub fn table(
    input: &Input,
    fields: Fields,
    read: impl Fn(&[usize]) -> Result<Batches> + Send + Sync + 'static,
) -> Table {
    let width = fields.len();
    let shape = Shape { is_typed: true, ..Shape::named_after(&fields) };
    let input = input.clone();
    Table::new(fields, shape, move |selection| {
        // A temporary file must last as long as its table.
        let _ = &input;
        let columns = selection.columns.clone();
        let mut last_line = 0;
        Ok(Box::new(in_lots(read(&columns)?).map_ok(move |lot| {
            let first_line = last_line + 1;
            last_line += lot.iter().map(|batch| batch.num_rows() as u64).sum::<u64>();
            let lines = UInt64Array::from_iter_values(first_line..=last_line);
            let columns = columns.clone();
            Box::new(move || {
                let batch = arrow::compute::concat_batches(lot[0].schema_ref(), &lot)?;
                Ok(Rows::new(width, columns.into_iter().zip(batch.columns().iter().cloned()), lines))
            }) as Job<Rows>
        })))
    })
}
