//! Gathers a database's rows into a file for the importer.

use crate::cells::texts::json_field;
use crate::read::input::Input;
use crate::sql::spool::{RESULT, Spool};
use anyhow::Result;
use arrow::array::{ArrayRef, BinaryBuilder, Float64Builder, Int64Builder, RecordBatch};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit, UInt64Type};
use itertools::Itertools;
use std::borrow::Cow;
use std::path::Path;
use std::sync::Arc;

const BATCH_ROWS: usize = 16 << 10;
const BATCH_BYTES: usize = 4 << 20;

/// How a column reaches the importer.
#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    Boolean,
    Signed,
    Unsigned,
    Time,
    Float32,
    Float64,
    Text,
    /// Decimals of any length, arrays and objects.
    Json,
    Bytes,
    Uuid,
}

impl Form {
    pub fn field(self, name: &str) -> Field {
        let data_type = match self {
            Self::Boolean => DataType::Boolean,
            Self::Signed => DataType::Int64,
            Self::Unsigned => DataType::UInt64,
            Self::Time => DataType::Timestamp(TimeUnit::Millisecond, None),
            Self::Float32 => DataType::Float32,
            Self::Float64 => DataType::Float64,
            Self::Text | Self::Json => DataType::Utf8,
            Self::Bytes => DataType::Binary,
            Self::Uuid => DataType::FixedSizeBinary(16),
        };
        if self == Self::Json { json_field(name) } else { Field::new(name, data_type, true) }
    }
}

/// One value of a row. Its column's form says what it means.
pub enum Cell<'a> {
    Null,
    /// A number, a boolean as 0 or 1, or a time in milliseconds. An unsigned number keeps its bits.
    Whole(i64),
    Float(f64),
    Bytes(Cow<'a, [u8]>),
}

impl<'a> Cell<'a> {
    pub fn bytes(bytes: &'a [u8]) -> Self {
        Self::Bytes(bytes.into())
    }

    pub fn text(text: String) -> Self {
        Self::Bytes(text.into_bytes().into())
    }

    /// Drops the zeros that only pad a decimal, so that the id 7.00 is 7. NaN and infinity are missing values.
    pub fn decimal(digits: &'a [u8]) -> Self {
        let mut text = std::str::from_utf8(digits).unwrap_or_default();
        if !text.ends_with(|c: char| c.is_ascii_digit()) {
            return Self::Null;
        }
        if text.contains('.') {
            text = text.trim_end_matches('0').trim_end_matches('.');
        }
        // MySQL's ZEROFILL also pads the front, which JSON does not allow.
        while let [b'0', b'0'..=b'9', ..] = text.as_bytes() {
            text = &text[1..];
        }
        Self::bytes(text.as_bytes())
    }
}

enum ColumnBuilder {
    Wholes(Int64Builder),
    Floats(Float64Builder),
    Bytes(BinaryBuilder),
}

impl ColumnBuilder {
    fn new(data_type: &DataType) -> Self {
        match data_type {
            DataType::Float32 | DataType::Float64 => Self::Floats(Float64Builder::new()),
            DataType::Utf8 | DataType::Binary | DataType::FixedSizeBinary(_) => Self::Bytes(BinaryBuilder::new()),
            _ => Self::Wholes(Int64Builder::new()),
        }
    }

    fn finish(&mut self, data_type: &DataType) -> Result<ArrayRef> {
        let array: ArrayRef = match self {
            Self::Wholes(wholes) if *data_type == DataType::UInt64 => {
                Arc::new(wholes.finish().unary::<_, UInt64Type>(i64::cast_unsigned))
            }
            Self::Wholes(wholes) => Arc::new(wholes.finish()),
            Self::Floats(floats) => Arc::new(floats.finish()),
            Self::Bytes(bytes) => Arc::new(bytes.finish()),
        };
        Ok(cast_with_options(&array, data_type, &CastOptions { safe: false, ..Default::default() })?)
    }
}

pub struct FetchedRows {
    columns: Vec<ColumnBuilder>,
    schema: SchemaRef,
    spool: Spool,
    waiting_rows: usize,
    waiting_bytes: usize,
}

impl FetchedRows {
    pub fn new(fields: Vec<Field>, temp_dir: &Path) -> Result<Self> {
        let columns = fields.iter().map(|field| ColumnBuilder::new(field.data_type())).collect();
        let schema = Arc::new(Schema::new(fields));
        Ok(Self { columns, spool: Spool::new(&schema, temp_dir)?, schema, waiting_rows: 0, waiting_bytes: 0 })
    }

    pub fn add(&mut self, column: usize, cell: Cell) {
        match (&mut self.columns[column], cell) {
            (ColumnBuilder::Wholes(wholes), Cell::Whole(number)) => wholes.append_value(number),
            (ColumnBuilder::Floats(floats), Cell::Float(number)) if number.is_finite() => floats.append_value(number),
            (ColumnBuilder::Bytes(bytes), Cell::Bytes(value)) => {
                self.waiting_bytes += value.len();
                bytes.append_value(value);
            }
            (ColumnBuilder::Wholes(wholes), _) => wholes.append_null(),
            (ColumnBuilder::Floats(floats), _) => floats.append_null(),
            (ColumnBuilder::Bytes(bytes), _) => bytes.append_null(),
        }
    }

    pub fn end_row(&mut self) -> Result<()> {
        self.waiting_rows += 1;
        if self.waiting_rows == BATCH_ROWS || self.waiting_bytes > BATCH_BYTES { self.write() } else { Ok(()) }
    }

    fn write(&mut self) -> Result<()> {
        self.waiting_rows = 0;
        self.waiting_bytes = 0;
        let columns = self.columns.iter_mut().zip(self.schema.fields());
        let arrays = columns.map(|(column, field)| column.finish(field.data_type())).try_collect()?;
        self.spool.add(&RecordBatch::try_new(self.schema.clone(), arrays)?)
    }

    pub fn finish(mut self) -> Result<Input> {
        self.write()?;
        self.spool.finish(RESULT)
    }
}
