//! Reads any tool's event file as our columns.

use super::convert::{ids_as_text, json_text, times_as_millis};
use super::layout::{FORMAT_KEY, FORMAT_VERSION};
use super::{Column, Event, EventRows, schema};
use crate::error::quoted_list;
use crate::store::parquet::ParquetFile;
use crate::store::{FileInfo, Store};
use crate::{refuse, require};
use anyhow::{Context, Result};
use arrow::array::{
    Array, ArrayRef, RecordBatch, RecordBatchOptions, StringViewArray, TimestampNanosecondArray, new_null_array,
};
use arrow::compute::cast;
use arrow::datatypes::DataType;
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
