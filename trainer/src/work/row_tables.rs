//! Shows rows from memory to SQL as a table.

use anyhow::Result;
use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use crossrec_store::parquet::BATCH_ROWS;
use std::sync::Arc;

/// A schema of whole numbers with these names, followed by the `others`.
pub fn schema_of(integers: &[&str], others: &[(&str, DataType)]) -> SchemaRef {
    let columns = integers.iter().map(|&name| (name, DataType::Int64)).chain(others.iter().cloned());
    Arc::new(Schema::new(Vec::from_iter(columns.map(|(name, data_type)| Field::new(name, data_type, name == "time")))))
}

pub fn integers<T>(rows: &[T], value: impl Fn(&T) -> i64) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(rows.iter().map(value)))
}

/// `column` is given some of the rows, and the name of a column that the statement uses.
pub fn batches<T>(rows: &[T], schema: &SchemaRef, column: impl Fn(&[T], &str) -> ArrayRef) -> Result<Vec<RecordBatch>> {
    let batch = |rows: &[T]| {
        let arrays = schema.fields().iter().map(|field| column(rows, field.name()));
        Ok(RecordBatch::try_new(schema.clone(), arrays.collect())?)
    };
    rows.chunks(BATCH_ROWS).map(batch).collect()
}
