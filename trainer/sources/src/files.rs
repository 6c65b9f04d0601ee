//! A source's files: which are new, and how SQL reads them.

use crate::FetchRequest;
use crate::provider::{Emit, Provider};
use anyhow::{Result, bail};
use arrow::array::{BooleanArray, BooleanBufferBuilder, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use crossrec_base::time;
use crossrec_import::for_sql::{Files, Receiver};
use crossrec_import::groups::{Groups, HashedRow, of_fullest_part};
use crossrec_import::input::{Input, split_pattern};
use crossrec_import::{BadRow, BadRows};
use crossrec_store::Store;
use itertools::Itertools;
use parking_lot::Mutex;
use std::collections::BTreeSet;
use std::fmt::Write;
use std::ops::Range;
use std::sync::Arc;
use xxhash_rust::xxh3::xxh3_64;

/// A file that is younger may change again without getting a later time.
const SETTLED_AFTER: time::Millis = 5000;

/// The files at a URL, each with its mark unless it is too young to have one.
pub fn list(url: &str, request: &FetchRequest) -> Result<Vec<(Input, Option<u64>)>> {
    let found = Input::list(url, request.folder)?;
    if found.is_empty() {
        let place = split_pattern(url).map_or(url, |(folder, _)| folder);
        let store = Store::open(&crossrec_store::locate(place, request.folder)?)?;
        if !store.local_folder().map_or(request.was_synced_before, |folder| folder.is_dir()) {
            bail!("cannot read {}: there is no such file or folder", store.location());
        }
    }
    let mark = |input: Input| {
        let is_settled = input.file.modified / 1_000_000 < time::now() - SETTLED_AFTER;
        let mark = xxh3_64(format!("{} {} {}", input.location(), input.file.size, input.file.modified).as_bytes());
        (input, is_settled.then_some(mark))
    };
    Ok(found.into_iter().map(mark).collect())
}

/// Unpacks those of the files that are not among `known`.
pub fn unpack(listed: Vec<(Input, Option<u64>)>, known: &BTreeSet<u64>, request: &FetchRequest) -> Result<Vec<Input>> {
    let new = listed.into_iter().filter(|(_, mark)| !mark.is_some_and(|mark| known.contains(&mark)));
    new.map(|(input, _)| input.unpack(&request.resources.temp_dir)).flatten_ok().collect()
}

pub struct FileTable {
    pub files: Files,
    bad_rows: Arc<Mutex<BadRows>>,
    /// A query may read a file twice, and each bad row counts once.
    reported: Mutex<BTreeSet<(usize, u64)>>,
}

struct FileReading<'a> {
    table: &'a FileTable,
    place: usize,
    emit: Emit<'a>,
}

impl Receiver for FileReading<'_> {
    fn batch(&mut self, batch: RecordBatch) -> Result<()> {
        (self.emit)(batch)
    }

    fn bad_row(&mut self, row: BadRow) -> Result<()> {
        let mut reported = self.table.reported.lock();
        if !reported.contains(&(self.place, row.line)) {
            let line = row.line;
            self.table.bad_rows.lock().add(&self.table.files.inputs[self.place].name, row)?;
            reported.insert((self.place, line));
        }
        Ok(())
    }
}

impl FileTable {
    pub fn open(inputs: Vec<Input>, request: &FetchRequest) -> Result<Arc<Self>> {
        let files = Files::open(inputs, request.options, request.resources.memory)?;
        Ok(Arc::new(Self { files, bad_rows: request.bad_rows.clone(), reported: Mutex::default() }))
    }

    /// The rows of the files at these places.
    pub fn of_some(self: &Arc<Self>, places: Range<usize>) -> Provider {
        let table = self.clone();
        Provider::new(self.files.schema.clone(), move |schema, _, emit| {
            places
                .clone()
                .try_for_each(|place| table.files.read(place, schema, &mut FileReading { table: &table, place, emit }))
        })
    }

    /// The rows of all files, where those that several files share come once.
    pub fn without_overlaps(self: &Arc<Self>, request: &FetchRequest) -> Result<Provider> {
        let places = 0..self.files.inputs.len();
        if places.len() <= 1 {
            return Ok(self.of_some(places));
        }
        let table = self.clone();
        let kept = self.rows_to_keep(request)?;
        Ok(Provider::new(self.files.schema.clone(), move |schema, _, emit| {
            let columns: Vec<usize> =
                schema.fields().iter().map(|field| table.files.schema.index_of(field.name())).try_collect()?;
            let mut first = 0;
            // Whether a row is bad depends on the columns that are read, so they must be the same as before.
            let mut emit = |batch: RecordBatch| {
                let keep = BooleanArray::from(kept.slice(first, batch.num_rows()));
                first += batch.num_rows();
                emit(arrow::compute::filter_record_batch(&batch.project(&columns)?, &keep)?)
            };
            places.clone().try_for_each(|place| {
                table.files.read(place, &table.files.schema, &mut FileReading { table: &table, place, emit: &mut emit })
            })
        }))
    }

    fn rows_to_keep(&self, request: &FetchRequest) -> Result<BooleanBuffer> {
        let mut groups = Groups::new(request.resources.memory / 8, &request.resources.temp_dir);
        let mut rows = 0;
        let mut text = String::new();
        let options = FormatOptions::new().with_display_error(true);
        for place in 0..self.files.inputs.len() {
            let mut emit = |batch: RecordBatch| {
                let columns: Vec<_> =
                    batch.columns().iter().map(|array| ArrayFormatter::try_new(array, &options)).try_collect()?;
                for row in 0..batch.num_rows() {
                    text.clear();
                    columns.iter().try_for_each(|column| write!(text, "{}\0", column.value(row)))?;
                    groups.add(HashedRow::new(xxh3_64(text.as_bytes()), place, rows + row, 0))?;
                }
                rows += batch.num_rows();
                Ok(())
            };
            self.files.read(place, &self.files.schema, &mut FileReading { table: self, place, emit: &mut emit })?;
        }
        let mut kept = BooleanBufferBuilder::new(rows);
        kept.append_n(rows, false);
        groups.each(|equal| {
            for entry in of_fullest_part(equal) {
                kept.set_bit(entry.row(), true);
            }
            Ok(())
        })?;
        Ok(kept.finish())
    }
}
