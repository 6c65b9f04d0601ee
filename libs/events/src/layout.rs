//! The columns of an event file.

use super::owners::OWNERS_KEY;
use super::{Event, FORMAT_VERSION, Owners, Stamp};
use anyhow::Result;
use arrow::array::{
    Array, ArrayRef, AsArray, Int32Array, RecordBatch, StringViewArray, TimestampMicrosecondArray,
    TimestampMillisecondArray, TimestampNanosecondArray,
};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit};
use crossrec_base::time::Millis;
use crossrec_base::{bad_input, json, limits};
use crossrec_store::pages;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::{ArrowColumnChunk, ArrowWriterOptions, compute_leaves};
use parquet::basic::{Compression, Encoding, ZstdLevel};
use parquet::file::metadata::KeyValue;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::file::writer::SerializedFileWriter;
use serde_json::{Map, Value};
use std::io::Write;
use std::sync::Arc;

pub(super) const FORMAT_KEY: &str = "crossrec.events.version";
/// Spark 3 refuses times in nanoseconds. So a file holds `creationTime` in microseconds, and the rest in this column.
pub(super) const ARRIVAL_NANOS: &str = "creationNanos";
/// A lenient reader adds this column to a batch in which some row cannot be read. It says why.
pub(super) const FAULT: &str = "fault";
const ROW_GROUP_ROWS: usize = 256 << 10;
const ROW_GROUP_BYTES: usize = 32 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Column {
    Event,
    EntityType,
    EntityId,
    TargetType,
    TargetId,
    Properties,
    Time,
    Id,
    Arrival,
}

impl Column {
    pub const ALL: [Self; 9] = [
        Self::Event,
        Self::EntityType,
        Self::EntityId,
        Self::TargetType,
        Self::TargetId,
        Self::Properties,
        Self::Time,
        Self::Id,
        Self::Arrival,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Event => "event",
            Self::EntityType => "entityType",
            Self::EntityId => "entityId",
            Self::TargetType => "targetEntityType",
            Self::TargetId => "targetEntityId",
            Self::Properties => "properties",
            Self::Time => "eventTime",
            Self::Id => "eventId",
            Self::Arrival => "creationTime",
        }
    }

    /// A batch of [`Column::ALL`] with another array for this column.
    pub fn replaced_in(self, batch: &RecordBatch, array: ArrayRef) -> Result<RecordBatch> {
        let mut arrays = batch.columns().to_vec();
        arrays[self as usize] = array;
        Ok(RecordBatch::try_new(batch.schema(), arrays)?)
    }

    pub fn data_type(self) -> DataType {
        match self {
            Self::Time => DataType::Timestamp(TimeUnit::Millisecond, Some("UTC".into())),
            Self::Arrival => DataType::Timestamp(TimeUnit::Nanosecond, Some("UTC".into())),
            _ => DataType::Utf8View,
        }
    }
}

pub fn schema(columns: &[Column]) -> SchemaRef {
    Arc::new(Schema::new(Vec::from_iter(
        columns.iter().map(|column| Field::new(column.name(), column.data_type(), true)),
    )))
}

/// A batch of [`Column::ALL`] as a file holds it.
fn stored_form(batch: &RecordBatch) -> Result<RecordBatch> {
    let arrivals: &TimestampNanosecondArray = batch.column(Column::Arrival as usize).as_primitive();
    let micros: TimestampMicrosecondArray = arrivals.unary(|nanos| nanos.div_euclid(1000));
    let rest: Int32Array = arrivals.unary(|nanos| nanos.rem_euclid(1000) as i32);
    let arrival: [(&str, ArrayRef); 2] =
        [(Column::Arrival.name(), Arc::new(micros.with_timezone("UTC"))), (ARRIVAL_NANOS, Arc::new(rest))];
    let others = Column::ALL.map(Column::name).into_iter().zip(batch.columns().iter().cloned());
    crossrec_store::parquet::table(others.take(Column::Arrival as usize).chain(arrival))
}

pub struct EventWriter<W: Write + Send>(ArrowWriter<W>);

impl<W: Write + Send> EventWriter<W> {
    pub fn new(out: W) -> Result<Self> {
        let mut properties = WriterProperties::builder()
            .set_compression(Compression::ZSTD(ZstdLevel::default()))
            // Readers pick whole row groups. And a file has an index of pages for all columns or for none.
            .set_statistics_enabled(EnabledStatistics::Chunk)
            .set_offset_index_disabled(true)
            .set_max_row_group_row_count(Some(ROW_GROUP_ROWS))
            .set_key_value_metadata(Some(vec![KeyValue::new(FORMAT_KEY.into(), FORMAT_VERSION.to_string())]));
        for name in [Column::Time.name(), Column::Arrival.name(), ARRIVAL_NANOS, Column::Id.name()] {
            let encoding = if name == Column::Id.name() { Encoding::PLAIN } else { Encoding::DELTA_BINARY_PACKED };
            properties =
                properties.set_column_dictionary_enabled(name.into(), false).set_column_encoding(name.into(), encoding);
        }
        // Older Arrow readers would refuse the file if it asked for string views.
        let options = ArrowWriterOptions::new().with_properties(properties.build()).with_skip_arrow_metadata(true);
        let stored = stored_form(&RecordBatch::new_empty(schema(&Column::ALL)))?.schema();
        Ok(Self(ArrowWriter::try_new_with_options(out, stored, options)?))
    }

    pub fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        self.0.write(&stored_form(batch)?)?;
        if self.0.in_progress_size() > ROW_GROUP_BYTES {
            self.0.flush()?;
        }
        Ok(())
    }

    pub fn end_row_group(&mut self) -> Result<()> {
        Ok(self.0.flush()?)
    }

    pub fn finish(self) -> Result<W> {
        Ok(self.0.into_inner()?)
    }

    pub(super) fn finish_with(mut self, owners: &Owners) -> Result<W> {
        self.0.append_key_value_metadata(KeyValue::new(OWNERS_KEY.into(), serde_json::to_string(owners)?));
        self.finish()
    }

    /// The same file, for [`EncodedGroup::append_to`].
    pub(super) fn for_groups(self) -> Result<SerializedFileWriter<W>> {
        Ok(self.0.into_serialized_writer()?.0)
    }
}

/// A row group that is ready for a file, so that several can be encoded at once.
pub struct EncodedGroup {
    chunks: Vec<EncodedColumn>,
    pub rows: usize,
}

enum EncodedColumn {
    ByArrow(ArrowColumnChunk),
    Ours(pages::ColumnChunk),
}

impl EncodedGroup {
    pub fn of(batch: &RecordBatch) -> Result<Self> {
        let stored = stored_form(batch)?;
        let (file, factory) = EventWriter::new(std::io::sink())?.0.into_serialized_writer()?;
        let mut chunks = Vec::new();
        for (at, mut writer) in factory.create_column_writers(0)?.into_iter().enumerate() {
            let texts = if at <= Column::TargetId as usize { stored.column(at).as_string_view_opt() } else { None };
            if let Some(chunk) = texts.and_then(|texts| pages::text_chunk(texts, file.schema_descr().column(at))) {
                chunks.push(EncodedColumn::Ours(chunk?));
                continue;
            }
            compute_leaves(stored.schema_ref().field(at), stored.column(at))?
                .iter()
                .try_for_each(|leaf| writer.write(leaf))?;
            chunks.push(EncodedColumn::ByArrow(writer.close()?));
        }
        Ok(Self { chunks, rows: batch.num_rows() })
    }

    pub(super) fn append_to<W: Write + Send>(self, file: &mut SerializedFileWriter<W>) -> Result<()> {
        let mut group = file.next_row_group()?;
        self.chunks.into_iter().try_for_each(|chunk| match chunk {
            EncodedColumn::ByArrow(chunk) => chunk.append_to_row_group(&mut group),
            EncodedColumn::Ours((content, chunk)) => group.append_column(&content, chunk),
        })?;
        Ok(group.close().map(drop)?)
    }
}

/// Row access to a batch of event columns. A column that the batch lacks reads as null.
pub struct EventRows<'a> {
    texts: [Option<&'a StringViewArray>; Column::ALL.len()],
    times: Option<&'a TimestampMillisecondArray>,
    arrivals: Option<&'a TimestampNanosecondArray>,
    faults: Option<&'a StringViewArray>,
}

impl<'a> EventRows<'a> {
    pub fn new(batch: &'a RecordBatch) -> Self {
        let array = |column: Column| batch.column_by_name(column.name());
        Self {
            texts: Column::ALL.map(|column| array(column)?.as_string_view_opt()),
            times: array(Column::Time).and_then(|array| array.as_primitive_opt()),
            arrivals: array(Column::Arrival).and_then(|array| array.as_primitive_opt()),
            faults: batch.column_by_name(FAULT).and_then(|array| array.as_string_view_opt()),
        }
    }

    /// Why the row cannot be used, with its file's name. Only a lenient reader lets such a row through.
    #[inline]
    pub fn fault(&self, row: usize) -> Option<&'a str> {
        self.faults.filter(|array| array.is_valid(row)).map(|array| array.value(row))
    }

    pub fn faults(&self) -> Option<&'a StringViewArray> {
        self.faults
    }

    #[inline]
    pub fn text(&self, column: Column, row: usize) -> Option<&'a str> {
        self.texts[column as usize].filter(|array| array.is_valid(row)).map(|array| array.value(row))
    }

    #[inline]
    pub fn name(&self, row: usize) -> &'a str {
        self.text(Column::Event, row).unwrap_or_default()
    }

    /// Files of other tools may leave the type out: then `$` events are about items, and the rest about users.
    #[inline]
    pub fn entity_type(&self, row: usize) -> &'a str {
        self.text(Column::EntityType, row).unwrap_or_else(|| {
            if self.name(row).starts_with('$') && self.name(row) != super::MERGE { "item" } else { "user" }
        })
    }

    #[inline]
    pub fn time(&self, row: usize) -> Option<Millis> {
        self.times.filter(|array| array.is_valid(row)).map(|array| array.value(row))
    }

    #[inline]
    pub fn stamp(&self, row: usize) -> Stamp {
        super::stamp(self.time(row), self.arrivals.map_or(0, |array| array.value(row)))
    }

    pub fn event(&self, row: usize) -> Result<Event> {
        let text = |column: Column| self.text(column, row).map(str::to_owned);
        let target_id = text(Column::TargetId).filter(|id| !id.is_empty());
        let properties = match self.text(Column::Properties, row).map(str::trim) {
            None | Some("" | "null") => Ok(Map::new()),
            Some(text) => match json::parse_within(text.as_bytes(), limits::STORED_NESTING, usize::MAX) {
                Ok(Value::Object(properties)) => Ok(properties),
                Ok(_) => Err(bad_input!("not a JSON object")),
                Err(error) => Err(error),
            },
        };
        let entity_id = text(Column::EntityId).unwrap_or_default();
        let whose = || format!("the properties of {}", crossrec_base::error::quoted(&entity_id));
        Ok(Event {
            event: self.name(row).to_owned(),
            entity_type: self.entity_type(row).to_owned(),
            properties: properties.map_err(|error| error.context(whose()))?,
            entity_id,
            target_type: target_id.as_ref().map(|_| text(Column::TargetType).unwrap_or_else(|| "item".into())),
            target_id,
            time: self.time(row),
            id: text(Column::Id).filter(|id| !id.is_empty()),
            arrival: self.stamp(row).1,
        })
    }
}
