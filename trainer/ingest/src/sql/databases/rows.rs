//! Gathers a database's rows into a file for the importer.

use crate::cells::texts::json_field;
use crate::read::input::Input;
use crate::sql::spool::{RESULT, Spool};
use anyhow::Result;
use arrow::array::{ArrayRef, BinaryBuilder, RecordBatch, StringBuilder, TimestampMillisecondBuilder};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit};
use crossrec_base::time::Millis;
use std::fmt::Write;
use std::path::Path;
use std::sync::Arc;

const BATCH_ROWS: usize = 16 << 10;
const BATCH_BYTES: usize = 4 << 20;

/// How a column reaches the importer.
#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    Text,
    /// Numbers, booleans, arrays and objects.
    Json,
    Time,
    Bytes,
}

pub enum ColumnBuilder {
    Texts(StringBuilder),
    Times(TimestampMillisecondBuilder),
    Bytes(BinaryBuilder),
}

impl ColumnBuilder {
    pub fn add_null(&mut self) {
        match self {
            Self::Texts(texts) => texts.append_null(),
            Self::Times(times) => times.append_null(),
            Self::Bytes(bytes) => bytes.append_null(),
        }
    }

    pub fn add_time(&mut self, time: Option<Millis>) {
        if let Self::Times(times) = self { times.append_option(time) } else { self.add_null() }
    }

    pub fn add_bytes(&mut self, value: &[u8]) {
        match self {
            Self::Texts(texts) => texts.append_value(String::from_utf8_lossy(value)),
            Self::Bytes(bytes) => bytes.append_value(value),
            Self::Times(times) => times.append_null(),
        }
    }

    pub fn add_shown(&mut self, value: impl std::fmt::Display) {
        match self {
            Self::Texts(texts) => drop(write!(texts, "{value}").map(|()| texts.append_value(""))),
            _ => self.add_null(),
        }
    }

    /// Drops the zeros that only pad a decimal number, so that the id 7.00 is 7.
    pub fn add_decimal(&mut self, value: &[u8]) {
        let text = String::from_utf8_lossy(value);
        match text.contains('.') && !text.contains(['e', 'E']) {
            _ if !text.ends_with(|c: char| c.is_ascii_digit()) => self.add_null(),
            true => self.add_bytes(text.trim_end_matches('0').trim_end_matches('.').as_bytes()),
            false => self.add_bytes(value),
        }
    }
}

pub struct FetchedRows {
    pub columns: Vec<ColumnBuilder>,
    schema: SchemaRef,
    spool: Spool,
    waiting: usize,
}

impl FetchedRows {
    pub fn new(columns: Vec<(String, Form)>, temp_dir: &Path) -> Result<Self> {
        let column = |(name, form): (String, Form)| {
            let (data_type, column) = match form {
                Form::Text | Form::Json => (DataType::Utf8, ColumnBuilder::Texts(StringBuilder::new())),
                Form::Time => {
                    (DataType::Timestamp(TimeUnit::Millisecond, None), ColumnBuilder::Times(Default::default()))
                }
                Form::Bytes => (DataType::Binary, ColumnBuilder::Bytes(BinaryBuilder::new())),
            };
            (if form == Form::Json { json_field(&name) } else { Field::new(name, data_type, true) }, column)
        };
        let (fields, columns): (Vec<_>, _) = columns.into_iter().map(column).unzip();
        let schema = Arc::new(Schema::new(fields));
        Ok(Self { columns, spool: Spool::new(&schema, temp_dir)?, schema, waiting: 0 })
    }

    pub fn end_row(&mut self) -> Result<()> {
        let bytes = |column: &ColumnBuilder| match column {
            ColumnBuilder::Texts(texts) => texts.values_slice().len(),
            ColumnBuilder::Bytes(bytes) => bytes.values_slice().len(),
            ColumnBuilder::Times(_) => 0,
        };
        self.waiting += 1;
        let is_full = self.waiting == BATCH_ROWS || self.columns.iter().map(bytes).sum::<usize>() > BATCH_BYTES;
        if is_full { self.write() } else { Ok(()) }
    }

    fn write(&mut self) -> Result<()> {
        let array = |column: &mut ColumnBuilder| match column {
            ColumnBuilder::Texts(texts) => Arc::new(texts.finish()) as ArrayRef,
            ColumnBuilder::Times(times) => Arc::new(times.finish()),
            ColumnBuilder::Bytes(bytes) => Arc::new(bytes.finish()),
        };
        self.waiting = 0;
        self.spool.add(&RecordBatch::try_new(self.schema.clone(), self.columns.iter_mut().map(array).collect())?)
    }

    pub fn finish(mut self) -> Result<Input> {
        self.write()?;
        self.spool.finish(RESULT)
    }
}
