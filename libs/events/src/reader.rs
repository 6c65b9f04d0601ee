//! Reads any tool's event file as our columns.

use super::arrivals::{ARRIVALS_KEY, Arrivals};
use super::convert::{Converted, ids_as_text, json_text, times};
use super::layout::{ARRIVAL_NANOS, FAULT, FORMAT_KEY};
use super::owners::OWNERS_KEY;
use super::{Column, EventRows, FORMAT_VERSION, Owner, Owners, schema};
use crate::ledger::has_our_name;
use anyhow::{Context, Result};
use arrow::array::{
    Array, ArrayRef, AsArray, RecordBatch, RecordBatchOptions, StringViewArray, TimestampNanosecondArray,
    new_null_array,
};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int32Type, TimeUnit};
use crossrec_base::error::{BadFile, describe, quoted_list};
use crossrec_base::require;
use crossrec_store::parquet::{ParquetFile, table};
use crossrec_store::{FileInfo, Store, is_not_found};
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
    /// The value comes from a Hive partition such as `event=view`.
    Folder(String),
    /// The file lies in the folder that Hive and Spark use for a null.
    Null,
    Absent,
}

#[derive(Clone)]
pub struct EventFile {
    store: Store,
    info: FileInfo,
    parquet: ParquetFile,
    origins: [Origin; Column::ALL.len()],
    /// The place of the column that completes `creationTime`.
    arrival_nanos: Option<usize>,
    arrivals: Arc<Arrivals>,
    owners: Arc<Owners>,
    partitioned: bool,
    is_lenient: bool,
}

/// An erasure or another tool may replace a file while it is read. It then looks damaged, and is not.
fn unless_replaced(store: &Store, file: &FileInfo, error: anyhow::Error) -> anyhow::Error {
    if has_our_name(&file.path) {
        return error;
    }
    store.require_unchanged(file).err().filter(is_not_found).unwrap_or(error)
}

impl EventFile {
    pub fn open(store: &Store, info: &FileInfo) -> Result<Self> {
        let parquet = ParquetFile::open(store, info).map_err(|error| unless_replaced(store, info, error))?;
        if let Some(version) = parquet.note(FORMAT_KEY) {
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
                (_, Some((_, "__HIVE_DEFAULT_PARTITION__"))) => Origin::Null,
                (_, Some((_, value))) => {
                    Origin::Folder(percent_encoding::percent_decode_str(value).decode_utf8_lossy().into_owned())
                }
                _ => Origin::Absent,
            }
        });
        let has = |column: Column| !matches!(origins[column as usize], Origin::Absent);
        // A file of property events has no need of targets.
        let third = if has(Column::Properties) { Column::Properties } else { Column::TargetId };
        if let Some(missing) = [Column::Event, Column::EntityId, third].into_iter().find(|&column| !has(column)) {
            let message = format!(
                "{} has no column {}, only {}; move it out of the event store and read it with `trainer import`",
                parquet.name(),
                missing.name(),
                quoted_list(&names)
            );
            return Err(BadFile::error(parquet.name(), message));
        }
        let is_nanos = |name: &&str| *name == ARRIVAL_NANOS && has(Column::Arrival);
        let owners = parquet.note(FORMAT_KEY).map(|_| Owners::of_our_file(&info.path, parquet.note(OWNERS_KEY)));
        Ok(Self {
            store: store.clone(),
            info: info.clone(),
            arrival_nanos: names.iter().position(is_nanos),
            origins,
            arrivals: Arc::new(Arrivals::new(parquet.note(ARRIVALS_KEY), info.modified)),
            owners: Arc::new(owners.unwrap_or_default()),
            partitioned: !folders.is_empty(),
            is_lenient: false,
            parquet,
        })
    }

    /// Makes [`EventFile::read`] mark a row that it cannot read with a [fault](super::EventRows::fault), and go on.
    pub fn lenient(self) -> Self {
        Self { is_lenient: true, ..self }
    }

    /// Completes "skipped for having".
    pub fn fault_in(&self, column: Column) -> String {
        format!("an unreadable value of {} in {}", column.name(), self.parquet.name())
    }

    /// Whether Crossrec wrote the file, in any release.
    pub fn is_ours(&self) -> bool {
        has_our_name(&self.info.path) && self.parquet.note(FORMAT_KEY).is_some() && !self.has_foreign_data()
    }

    /// Whether it is a file of ours that Spark 3 cannot read.
    pub fn has_old_layout(&self) -> bool {
        self.is_ours() && self.arrival_nanos.is_none()
    }

    /// The value of [`ARRIVALS_KEY`] for a copy of this file that holds only these rows.
    pub fn arrivals_of(&self, kept: impl Iterator<Item = u64>) -> String {
        self.arrivals.note_for(kept)
    }

    pub fn owners(&self) -> &Owners {
        &self.owners
    }

    /// The number of a row group's first row in the file.
    pub fn first_row_of(&self, row_group: usize) -> u64 {
        (0..row_group).map(|earlier| self.rows_in(earlier)).sum()
    }

    pub fn rows(&self) -> u64 {
        (0..self.parquet.footer().num_row_groups()).map(|group| self.rows_in(group)).sum()
    }

    pub fn info(&self) -> &FileInfo {
        &self.info
    }

    pub fn parquet(&self) -> &ParquetFile {
        &self.parquet
    }

    pub fn has(&self, column: Column) -> bool {
        !matches!(self.origins[column as usize], Origin::Absent)
    }

    /// Whether the file has columns or partition folders that our layout would lose.
    fn has_foreign_data(&self) -> bool {
        let stored = self.origins.iter().filter(|origin| matches!(origin, Origin::Stored(_))).count();
        self.partitioned || stored + usize::from(self.arrival_nanos.is_some()) < self.parquet.schema().fields().len()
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
            Origin::Absent | Origin::Null => Some(false),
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
                if field.data_type() != &DataType::Utf8View {
                    return None;
                }
                let statistics = trusted?;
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
            let mut stored = Vec::from_iter(stored);
            if columns.contains(&Column::Arrival) {
                stored.extend(file.arrival_nanos);
            }
            let (batches, failure) = match file.parquet.read(&stored, vec![group]) {
                Ok(batches) => (Some(batches), None),
                Err(error) => (None, Some(Err(error))),
            };
            let shared = shared.clone();
            let mut first_row = file.first_row_of(group);
            batches.into_iter().flatten().chain(failure).map(move |batch| {
                let (file, columns) = &*shared;
                let batch = batch.map_err(|error| unless_replaced(&file.store, &file.info, error))?;
                let converted = file.convert(&batch, columns, first_row);
                first_row += batch.num_rows() as u64;
                converted
            })
        })
    }

    /// Calls `visit` with each row of the wanted row groups, and with its owner.
    pub fn each_row(
        &self,
        wanted: Wanted,
        mut visit: impl FnMut(&EventRows, usize, &Owner) -> Result<()>,
    ) -> Result<()> {
        for group in self.row_groups(wanted) {
            let mut first = self.first_row_of(group);
            for batch in self.read(&Column::ALL, vec![group]) {
                let batch = batch?;
                let rows = EventRows::new(&batch);
                (0..batch.num_rows()).try_for_each(|row| visit(&rows, row, self.owners.of(first + row as u64)))?;
                first += batch.num_rows() as u64;
            }
        }
        Ok(())
    }

    fn convert_column(&self, batch: &RecordBatch, column: Column, first_row: u64) -> Result<Converted> {
        let rows = batch.num_rows();
        let array: ArrayRef = match &self.origins[column as usize] {
            Origin::Stored(index) => {
                batch.column_by_name(self.parquet.schema().field(*index).name()).context("it was not read")?.clone()
            }
            Origin::Folder(value) => Arc::new(StringViewArray::from_iter_values(std::iter::repeat_n(value, rows))),
            _ if column == Column::Arrival => new_null_array(&DataType::Null, rows),
            _ => return Ok(Converted::whole(new_null_array(&column.data_type(), rows))),
        };
        match column {
            Column::Time => times(&array),
            Column::Arrival => Ok(Converted::whole(self.arrivals(&array, batch, first_row))),
            Column::Properties => json_text(&array).map(Converted::whole),
            // An event is whole without an id of its own.
            Column::Id => ids_as_text(&array).map(|ids| Converted::whole(ids.array)),
            _ => ids_as_text(&array),
        }
    }

    fn convert(&self, batch: &RecordBatch, columns: &[Column], first_row: u64) -> Result<RecordBatch> {
        let rows = batch.num_rows();
        let mut arrays = Vec::new();
        let mut faults = Vec::new();
        for &column in columns {
            let mut convert = || {
                let converted = self.convert_column(batch, column, first_row)?;
                if !self.is_lenient || converted.unreadable.is_empty() {
                    return converted.strictly(first_row);
                }
                faults.resize(rows, None);
                for &row in &converted.unreadable {
                    faults[row] = Some(self.fault_in(column));
                }
                Ok(converted.array)
            };
            arrays.push(convert().map_err(|error| {
                let name = self.parquet.name();
                BadFile::error(name.clone(), format!("{name}, column {}: {}", column.name(), describe(&error)))
            })?);
        }
        if !faults.is_empty() {
            let faults: ArrayRef = Arc::new(StringViewArray::from_iter(faults));
            return table(columns.iter().map(|column| column.name()).zip(arrays).chain([(FAULT, faults)]));
        }
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(RecordBatch::try_new_with_options(schema(columns), arrays, &options)?)
    }

    /// Rows that do not say when they arrived came with their file, in its order.
    fn arrivals(&self, given: &ArrayRef, batch: &RecordBatch, first_row: u64) -> ArrayRef {
        let is_time = matches!(given.data_type(), DataType::Timestamp(..));
        let known = is_time.then(|| cast(given, &DataType::Timestamp(TimeUnit::Nanosecond, None)).ok()).flatten();
        let known: Option<&TimestampNanosecondArray> = known.as_ref().map(|known| known.as_primitive());
        let rest = batch.column_by_name(ARRIVAL_NANOS).and_then(|rest| rest.as_primitive_opt::<Int32Type>());
        let arrivals: TimestampNanosecondArray = match (known.filter(|known| known.null_count() == 0), rest) {
            (Some(known), None) => known.clone(),
            (Some(known), Some(rest)) => {
                let sums = known.values().iter().zip(rest.values()).map(|(time, &rest)| time.wrapping_add(rest.into()));
                TimestampNanosecondArray::from_iter_values(sums)
            }
            (None, _) => TimestampNanosecondArray::from_iter_values((0..given.len()).map(|row| {
                let known = known.filter(|known| known.is_valid(row)).map(|known| known.value(row));
                known.unwrap_or_else(|| self.arrivals.of(first_row + row as u64))
            })),
        };
        Arc::new(arrivals.with_timezone("UTC"))
    }
}
