//! Reads any tool's event file as our columns.

use super::layout::{FORMAT_KEY, FORMAT_VERSION};
use super::{Column, Event, EventRows, schema};
use crate::error::{quoted, quoted_list};
use crate::store::parquet::ParquetFile;
use crate::store::{FileInfo, Store};
use crate::{bad_input, refuse, require, time};
use anyhow::{Context, Result};
use arrow::array::{
    Array, ArrayRef, AsArray, RecordBatch, RecordBatchOptions, StringViewArray, TimestampMillisecondArray,
    TimestampNanosecondArray, new_null_array,
};
use arrow::compute::{CastOptions, cast, cast_with_options};
use arrow::datatypes::{DataType, Field, Float64Type};
use arrow::json::writer::{EncoderOptions, make_encoder};
use std::sync::Arc;

/// The rows that a reader cares about, so that row groups whose statistics rule them out can be skipped.
#[derive(Clone, Copy)]
pub enum Wanted<'a> {
    All,
    /// Events whose name starts with `$`.
    Special,
    Equal(Column, &'a str),
    /// Both ends are inclusive.
    Between(Column, &'a str, &'a str),
}

#[derive(Clone)]
enum Origin {
    Stored(usize),
    /// From a Hive partition such as `event=view`.
    Folder(String),
    Absent,
}

#[derive(Clone)]
pub struct EventFile {
    parquet: ParquetFile,
    origins: [Origin; Column::ALL.len()],
    modified: i64,
    partitioned: bool,
}

impl EventFile {
    pub fn open(store: &Store, info: &FileInfo) -> Result<Self> {
        let parquet = ParquetFile::open(store, info)?;
        let notes = parquet.footer().file_metadata().key_value_metadata().into_iter().flatten();
        if let Some(version) = notes.filter(|note| note.key == FORMAT_KEY).find_map(|note| note.value.as_deref()) {
            require!(
                version.parse().is_ok_and(|version: u32| version <= FORMAT_VERSION),
                "{} has event format version {version}, and this program knows up to {FORMAT_VERSION}; upgrade Crossrec",
                parquet.name()
            );
        }
        let folders: Vec<(&str, &str)> =
            info.path.rsplit('/').skip(1).filter_map(|part| part.split_once('=')).collect();
        let names: Vec<&str> = parquet.schema().fields().iter().map(|field| field.name().as_str()).collect();
        let origins = Column::ALL.map(|column| {
            let exact = names.iter().position(|name| *name == column.name());
            let stored = exact.or_else(|| names.iter().position(|name| name.eq_ignore_ascii_case(column.name())));
            let folder = folders.iter().find(|(key, _)| key.eq_ignore_ascii_case(column.name()));
            match (stored, folder) {
                (Some(index), _) => Origin::Stored(index),
                (_, Some((_, value))) if *value != "__HIVE_DEFAULT_PARTITION__" => {
                    Origin::Folder(percent_encoding::percent_decode_str(value).decode_utf8_lossy().into_owned())
                }
                _ => Origin::Absent,
            }
        });
        let has = |column: Column| !matches!(origins[column as usize], Origin::Absent);
        // A file of property events has no need of targets.
        let third = if has(Column::Properties) { Column::Properties } else { Column::TargetId };
        if let Some(missing) = [Column::Event, Column::EntityId, third].into_iter().find(|&column| !has(column)) {
            refuse!(
                "{} has no column {}, only {}; move it out of the event store and read it with `trainer import`",
                parquet.name(),
                missing.name(),
                quoted_list(&names)
            );
        }
        Ok(Self { origins, modified: info.modified, partitioned: !folders.is_empty(), parquet })
    }

    pub fn parquet(&self) -> &ParquetFile {
        &self.parquet
    }

    pub fn has(&self, column: Column) -> bool {
        !matches!(self.origins[column as usize], Origin::Absent)
    }

    /// Whether the file has columns or partition folders that our layout would lose.
    pub fn has_foreign_data(&self) -> bool {
        let stored = self.origins.iter().filter(|origin| matches!(origin, Origin::Stored(_))).count();
        self.partitioned || stored < self.parquet.schema().fields().len()
    }

    pub fn rows_in(&self, row_group: usize) -> u64 {
        self.parquet.footer().row_group(row_group).num_rows() as u64
    }

    pub fn row_groups(&self, wanted: Wanted) -> Vec<usize> {
        let footer = self.parquet.footer();
        let all = 0..footer.num_row_groups();
        let (column, low, high) = match wanted {
            Wanted::All => return all.collect(),
            Wanted::Special => (Column::Event, "$", "%"),
            Wanted::Equal(column, value) => (column, value, value),
            Wanted::Between(column, low, high) => (column, low, high),
        };
        let may_hold = |group: usize| match &self.origins[column as usize] {
            Origin::Absent => Some(false),
            Origin::Folder(value) => Some((low..=high).contains(&value.as_str())),
            Origin::Stored(index) => {
                let field = self.parquet.schema().field(*index);
                let chunk = footer
                    .row_group(group)
                    .columns()
                    .iter()
                    .find(|chunk| chunk.column_path().parts() == [field.name().clone()]);
                // Old writers ordered bytes as signed, and numbers do not sort as their text does.
                let trusted = chunk?.statistics().filter(|stats| !stats.is_min_max_deprecated());
                let statistics = trusted.filter(|_| field.data_type() == &DataType::Utf8View)?;
                Some(statistics.min_bytes_opt()? <= high.as_bytes() && low.as_bytes() <= statistics.max_bytes_opt()?)
            }
        };
        all.filter(|&group| may_hold(group).unwrap_or(true)).collect()
    }

    /// The columns, in this order and with the types of [`schema`].
    pub fn read(
        &self,
        columns: &[Column],
        row_groups: Vec<usize>,
    ) -> impl Iterator<Item = Result<RecordBatch>> + Send + use<> {
        let shared = Arc::new((self.clone(), columns.to_vec()));
        row_groups.into_iter().flat_map(move |group| {
            let (file, columns) = &*shared;
            let stored = columns.iter().filter_map(|&column| match file.origins[column as usize] {
                Origin::Stored(index) => Some(index),
                _ => None,
            });
            let (batches, failure) = match file.parquet.read(&stored.collect::<Vec<_>>(), vec![group]) {
                Ok(batches) => (Some(batches), None),
                Err(error) => (None, Some(Err(error))),
            };
            let (shared, mut first_row) =
                (shared.clone(), (0..group).map(|earlier| file.rows_in(earlier)).sum::<u64>());
            batches.into_iter().flatten().chain(failure).map(move |batch| {
                let ((file, columns), batch) = (&*shared, batch?);
                let converted = file.convert(&batch, columns, first_row);
                first_row += batch.num_rows() as u64;
                converted
            })
        })
    }

    fn convert(&self, batch: &RecordBatch, columns: &[Column], first_row: u64) -> Result<RecordBatch> {
        let rows = batch.num_rows();
        let convert = |column: Column| -> Result<ArrayRef> {
            let array: ArrayRef = match &self.origins[column as usize] {
                Origin::Stored(index) => {
                    batch.column_by_name(self.parquet.schema().field(*index).name()).context("it was not read")?.clone()
                }
                Origin::Folder(value) => Arc::new(StringViewArray::from_iter_values(std::iter::repeat_n(value, rows))),
                Origin::Absent if column == Column::Arrival => new_null_array(&DataType::Null, rows),
                Origin::Absent => return Ok(new_null_array(&column.data_type(), rows)),
            };
            match column {
                Column::Time => times_as_millis(&array, first_row),
                Column::Arrival => Ok(self.arrivals(&array, first_row)),
                Column::Properties => json_text(&array),
                _ => ids_as_text(&array),
            }
        };
        let place = |column: Column| format!("{}, column {}", self.parquet.name(), column.name());
        let arrays =
            columns.iter().map(|&column| convert(column).with_context(|| place(column))).collect::<Result<_>>()?;
        Ok(RecordBatch::try_new_with_options(
            schema(columns),
            arrays,
            &RecordBatchOptions::new().with_row_count(Some(rows)),
        )?)
    }

    /// Rows that do not say when they arrived came with their file, in its order.
    fn arrivals(&self, given: &ArrayRef, first_row: u64) -> ArrayRef {
        let is_time = matches!(given.data_type(), DataType::Timestamp(..));
        let known = is_time.then(|| cast(given, &Column::Arrival.data_type()).ok()).flatten();
        known.filter(|known| known.null_count() == 0).unwrap_or_else(|| {
            let first = self.modified + first_row as i64;
            Arc::new(TimestampNanosecondArray::from_iter_values(first..first + given.len() as i64).with_timezone("UTC"))
        })
    }
}

fn strict_cast(array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    let strict = CastOptions { safe: false, ..Default::default() };
    cast_with_options(array, to, &strict)
        .map_err(|error| bad_input!("cannot read {} values: {error}", array.data_type()))
}

/// Any scalar column as string views.
pub fn ids_as_text(array: &ArrayRef) -> Result<ArrayRef> {
    match array.data_type() {
        DataType::Utf8View => Ok(array.clone()),
        // A data frame turns whole numbers into floats when one is missing; 7.0 is then the id 7.
        DataType::Float64 => {
            let text = |number: Option<f64>| number.filter(|number| !number.is_nan()).map(|number| number.to_string());
            Ok(Arc::new(StringViewArray::from_iter(array.as_primitive::<Float64Type>().iter().map(text))))
        }
        DataType::FixedSizeBinary(16) => {
            let text = |bytes: Option<&[u8]>| Some(uuid::Uuid::from_slice(bytes?).ok()?.to_string());
            Ok(Arc::new(StringViewArray::from_iter(array.as_fixed_size_binary().iter().map(text))))
        }
        nested if nested.is_nested() => refuse!("expected text or whole numbers, not {nested}"),
        _ => strict_cast(&strict_cast(array, &DataType::Utf8)?, &DataType::Utf8View),
    }
}

/// Structs, maps and lists as JSON text; other columns as their own text.
pub fn json_text(array: &ArrayRef) -> Result<ArrayRef> {
    if !array.data_type().is_nested() {
        return ids_as_text(array);
    }
    let (field, options) = (Arc::new(Field::new("", array.data_type().clone(), true)), EncoderOptions::default());
    let mut encoder =
        make_encoder(&field, array, &options).map_err(|error| bad_input!("cannot be read as JSON: {error}"))?;
    let texts = (0..array.len()).map(|row| {
        let mut text = Vec::new();
        array.is_valid(row).then(|| {
            encoder.encode(row, &mut text);
            String::from_utf8_lossy(&text).into_owned()
        })
    });
    Ok(Arc::new(StringViewArray::from_iter(texts)))
}

/// Timestamps, dates, ISO text or epoch numbers as milliseconds in UTC.
pub fn times_as_millis(array: &ArrayRef, first_row: u64) -> Result<ArrayRef> {
    if matches!(array.data_type(), DataType::Timestamp(..) | DataType::Date32 | DataType::Date64 | DataType::Null) {
        // Parquet's times count from 1970 in UTC with or without a zone, so the zone is only relabelled.
        let plain = strict_cast(array, &DataType::Timestamp(arrow::datatypes::TimeUnit::Millisecond, None))?;
        let millis: &TimestampMillisecondArray = plain.as_primitive();
        return Ok(Arc::new(millis.clone().with_timezone("UTC")));
    }
    let texts = ids_as_text(array)?;
    let times = texts.as_string_view().iter().zip(first_row + 1..).map(|(text, row)| {
        let Some(text) = text.filter(|text| !text.is_empty()) else { return Ok(None) };
        let time = text.parse().map_or_else(|_| time::parse_iso(text), time::from_epoch);
        time.map(Some)
            .ok_or_else(|| bad_input!("row {row}: {} is not a time such as 2025-01-31T12:00:00Z", quoted(text)))
    });
    Ok(Arc::new(times.collect::<Result<TimestampMillisecondArray>>()?.with_timezone("UTC")))
}

/// Calls `visit` with each event of the files that passes `keep`, which must pass no more than `wanted` does.
pub fn scan(
    store: &Store,
    files: &[FileInfo],
    wanted: Wanted,
    keep: impl Fn(&EventRows, usize) -> bool,
    mut visit: impl FnMut(Event) -> Result<()>,
) -> Result<()> {
    for info in files {
        let file = EventFile::open(store, info)?;
        for batch in file.read(&Column::ALL, file.row_groups(wanted)) {
            let batch = batch?;
            let rows = EventRows::new(&batch);
            for row in (0..batch.num_rows()).filter(|&row| keep(&rows, row)) {
                visit(rows.event(row).with_context(|| file.parquet.name())?)?;
            }
        }
    }
    Ok(())
}

/// The events that [`scan`] would visit, for when they are few.
pub fn find(
    store: &Store,
    files: &[FileInfo],
    wanted: Wanted,
    keep: impl Fn(&EventRows, usize) -> bool,
) -> Result<Vec<Event>> {
    let mut found = Vec::new();
    scan(store, files, wanted, keep, |event| {
        found.push(event);
        Ok(())
    })?;
    Ok(found)
}
