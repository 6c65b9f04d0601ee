//! The `events` table: the files of one listing, whatever tool wrote them, as our columns.
//!
//! For training it adds these columns:
//! - `kind`: the number of the event's kind, or null if the config does not name it;
//! - `person`: `entityId`, or the first id of the person whom it was merged into;
//! - `rating`;
//! - `erased`: the event or its user was deleted;
//! - `countedTime`: `eventTime`, or the arrival if that is earlier;
//! - `identity`: tells copies from other events of the same user and target;
//! - `fault`: why the row cannot be used, and `file`: where it lies.
//!
//! Reading a fixed list of files also keeps DataFusion's cache of listings out.

use anyhow::{Context, Result};
use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Float32Array, RecordBatch, RecordBatchOptions, StringViewArray, UInt8Array,
    UInt64Array, new_null_array,
};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimestampMillisecondType, TimestampNanosecondType};
use crossrec_base::json;
use crossrec_dataflow::job::Job;
use crossrec_dataflow::table::{BatchStream, SqlTable, TableSpec};
use crossrec_events::{
    Column, Erasures, EventFile, EventRows, Reading, ShortIdentity, Skipped, Wanted, has_our_name, open_each,
};
use crossrec_store::{FileInfo, Store};
use serde::{Deserialize, Serialize};
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

const KIND: &str = "kind";
const PERSON: &str = "person";
const RATING: &str = "rating";
const ERASED: &str = "erased";
const COUNTED_TIME: &str = "countedTime";
const IDENTITY: &str = "identity";
const FAULT: &str = "fault";
pub const FILE: &str = "file";

/// One row group.
#[derive(Clone, Serialize, Deserialize)]
pub struct Piece {
    file: FileInfo,
    row_group: usize,
    rows: u64,
    /// It may hold `$` events.
    special: bool,
}

/// The row groups of some files, from their footers.
#[derive(Clone)]
pub struct Inventory {
    location: String,
    pieces: Vec<Piece>,
    /// The digest of each file that another tool wrote, by its path.
    pub foreign_digests: BTreeMap<String, String>,
    /// An unreadable row is an error, and not a row with a `fault`.
    pub strict: bool,
}

impl Inventory {
    /// Leaves out the files that cannot be opened as events, and notes them in `skipped`.
    pub fn read(store: &Store, files: &[FileInfo], skipped: &mut Skipped) -> Result<Self> {
        let mut pieces = Vec::new();
        let mut foreign_digests = BTreeMap::new();
        for (info, file) in open_each(store, files) {
            let Some(file) = skipped.pass_over(file)? else { continue };
            if !has_our_name(&info.path) {
                foreign_digests.insert(info.path.clone(), file.parquet().digest());
            }
            let special = file.row_groups(Wanted::Special);
            let piece = |row_group| Piece {
                file: info.clone(),
                row_group,
                rows: file.rows_in(row_group),
                special: special.contains(&row_group),
            };
            pieces.extend(file.row_groups(Wanted::All).into_iter().map(piece).filter(|piece| piece.rows > 0));
        }
        Ok(Self { location: store.location().to_owned(), pieces, foreign_digests, strict: false })
    }

    pub fn rows(&self) -> u64 {
        self.pieces.iter().map(|piece| piece.rows).sum()
    }

    /// Only the row groups that may hold `$` events.
    pub fn special(&self) -> Self {
        Self {
            location: self.location.clone(),
            pieces: self.pieces.iter().filter(|piece| piece.special).cloned().collect(),
            foreign_digests: BTreeMap::new(),
            strict: self.strict,
        }
    }

    /// Deals the row groups into partitions of about equal size.
    pub fn scan(&self, partitions: usize, reading: &Reading, erasures: &Erasures) -> EventScan {
        let mut dealt: Vec<(u64, Vec<Piece>)> = vec![(0, Vec::new()); partitions.min(self.pieces.len()).max(1)];
        let mut pieces = self.pieces.clone();
        pieces.sort_by_key(|piece| Reverse(piece.rows));
        for piece in pieces {
            if let Some((rows, lightest)) = dealt.iter_mut().min_by_key(|(rows, _)| *rows) {
                *rows += piece.rows;
                lightest.push(piece);
            }
        }
        let partitions = dealt.into_iter().map(|(_, pieces)| pieces).collect();
        EventScan {
            location: self.location.clone(),
            partitions,
            reading: reading.clone(),
            erasures: erasures.clone(),
            hide_deleted: false,
            strict: self.strict,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct EventScan {
    location: String,
    partitions: Vec<Vec<Piece>>,
    reading: Reading,
    erasures: Erasures,
    hide_deleted: bool,
    strict: bool,
}

impl EventScan {
    /// The table as people see it: only the stored columns, and nothing that was deleted.
    pub fn for_people(self) -> Self {
        Self { hide_deleted: true, ..self }
    }

    pub fn table(job: &Job<Self>) -> SqlTable {
        let added = [
            (KIND, DataType::UInt8),
            (PERSON, DataType::Utf8View),
            (RATING, DataType::Float32),
            (ERASED, DataType::Boolean),
            (COUNTED_TIME, Column::Time.data_type()),
            (IDENTITY, DataType::UInt64),
            (FAULT, DataType::Utf8View),
            (FILE, DataType::Utf8View),
        ];
        let added = added.map(|(name, data_type)| Arc::new(Field::new(name, data_type, true)));
        let fields =
            [&crossrec_events::schema(&Column::ALL).fields()[..], if job.spec.hide_deleted { &[] } else { &added }]
                .concat();
        SqlTable::of(job, job.spec.partitions.len(), Arc::new(Schema::new(fields)))
    }

    fn columns_for(&self, schema: &Schema) -> Vec<Column> {
        let has = |name: &str| schema.field_with_name(name).is_ok();
        let erases = !self.erasures.is_empty() && (has(ERASED) || self.hide_deleted);
        let needed = |column: &Column| match column {
            _ if has(column.name()) || has(IDENTITY) => true,
            Column::Time | Column::Arrival if has(COUNTED_TIME) => true,
            Column::Event => true,
            Column::EntityId if has(PERSON) => true,
            Column::Properties => has(RATING) && self.reading.ratings.is_some(),
            Column::TargetType => false,

            _ => erases,
        };
        Column::ALL.into_iter().filter(needed).collect()
    }

    fn shape(&self, batch: &RecordBatch, schema: &SchemaRef, file: &str) -> Result<RecordBatch> {
        let rows = EventRows::new(batch);
        let count = batch.num_rows();
        let column = |field: &Arc<Field>| -> Result<ArrayRef> {
            Ok(match field.name().as_str() {
                KIND => Arc::new(self.kinds(batch.column(0).as_string_view())),
                PERSON if self.erasures.has_merges() => Arc::new(StringViewArray::from_iter(
                    (0..count).map(|row| Some(self.erasures.person(rows.text(Column::EntityId, row)?))),
                )),
                PERSON => batch.column_by_name(Column::EntityId.name()).context("a column was not read")?.clone(),
                RATING if self.reading.ratings.is_none() => Arc::new(Float32Array::from(vec![1.0; count])),
                RATING => Arc::new(Float32Array::from_iter((0..count).map(|row| self.rating(&rows, row)))),
                ERASED if self.erasures.is_empty() => Arc::new(BooleanArray::from(BooleanBuffer::new_unset(count))),
                ERASED => Arc::new(BooleanArray::from(BooleanBuffer::collect_bool(count, |row| {
                    self.erasures.row_is_deleted(&rows, row)
                        || self.erasures.row_is_of_deleted_user(&rows, row, &self.reading)
                }))),
                COUNTED_TIME => counted_times(batch)?,
                IDENTITY => {
                    Arc::new(UInt64Array::from_iter_values((0..count).map(|row| ShortIdentity::of_row(&rows, row).0)))
                }
                FAULT => {
                    batch.column_by_name(FAULT).cloned().unwrap_or_else(|| new_null_array(&DataType::Utf8View, count))
                }
                FILE => datafusion::common::ScalarValue::Utf8View(Some(file.to_owned())).to_array_of_size(count)?,
                name => batch.column_by_name(name).context("a column was not read")?.clone(),
            })
        };
        let arrays = schema.fields().iter().map(column).collect::<Result<_>>()?;
        let shaped = RecordBatch::try_new_with_options(
            schema.clone(),
            arrays,
            &RecordBatchOptions::new().with_row_count(Some(count)),
        )?;
        if !self.hide_deleted {
            return Ok(shaped);
        }
        let shown = BooleanBuffer::collect_bool(count, |row| self.erasures.row_stands(&rows, row, &self.reading));
        Ok(arrow::compute::filter_record_batch(&shaped, &shown.into())?)
    }

    fn kinds(&self, names: &StringViewArray) -> UInt8Array {
        let kinds = map_repeated(names, |name| self.reading.kind_of(name).map_or(u8::MAX, |kind| kind as u8));
        let known = kinds
            .contains(&u8::MAX)
            .then(|| NullBuffer::new(BooleanBuffer::collect_bool(kinds.len(), |row| kinds[row] != u8::MAX)));
        UInt8Array::new(kinds.into(), known)
    }

    fn rating(&self, rows: &EventRows, row: usize) -> Option<f32> {
        let property =
            |name: &str| json::parse(rows.text(Column::Properties, row)?.as_bytes()).ok()?.get(name).cloned();
        self.reading.rating(rows.name(row), property)
    }
}

fn counted_times(batch: &RecordBatch) -> Result<ArrayRef> {
    let column = |column: Column| batch.column_by_name(column.name()).context("a column was not read");
    let times = column(Column::Time)?.as_primitive::<TimestampMillisecondType>();
    let arrivals = column(Column::Arrival)?.as_primitive::<TimestampNanosecondType>();
    let counted = arrow::compute::binary::<_, _, _, TimestampMillisecondType>(times, arrivals, |time, arrival| {
        crossrec_events::stamp(Some(time), arrival).0
    })?;
    Ok(Arc::new(counted.with_timezone("UTC")))
}

/// Maps a column of few distinct texts, calling `map` about once for each. A null counts as empty text.
pub fn map_repeated<T: Copy>(texts: &StringViewArray, mut map: impl FnMut(&str) -> T) -> Vec<T> {
    let for_empty = map("");
    // Within one array equal views are equal texts, and the empty text's view is 0.
    let mut recent = [(0u128, for_empty); 64];
    let mapped = texts.views().iter().enumerate().map(|(row, &view)| {
        let view = if texts.is_null(row) { 0 } else { view };
        let slot =
            &mut recent[((view as u64 ^ (view >> 64) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 58) as usize];
        if slot.0 != view {
            *slot = (view, if view == 0 { for_empty } else { map(texts.value(row)) });
        }
        slot.1
    });
    mapped.collect()
}

impl TableSpec for EventScan {
    const NAME: &str = "events";

    fn read(job: Arc<Job<Self>>, partition: usize, schema: SchemaRef) -> Result<BatchStream> {
        let store = Store::open(&job.spec.location)?;
        let columns = job.spec.columns_for(&schema);
        let batches = job.spec.partitions[partition].clone().into_iter().flat_map(move |piece| -> BatchStream {
            let job = job.clone();
            let schema = schema.clone();
            let name = store.describe(&piece.file.path);
            match EventFile::open(&store, &piece.file).map(|file| if job.spec.strict { file } else { file.lenient() }) {
                Ok(file) => Box::new(
                    file.read(&columns, vec![piece.row_group])
                        .map(move |batch| job.spec.shape(&batch?, &schema, &name)),
                ),
                Err(error) => Box::new(std::iter::once(Err(error))),
            }
        });
        Ok(Box::new(batches))
    }
}
