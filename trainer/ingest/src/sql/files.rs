//! Several files as one table for SQL.
//!
//! Delimited text and spreadsheets give text, so that no id loses a zero. The other formats keep their types.

use super::provider::Provider;
use crate::bad_rows::BadRows;
use crate::cells::names::{Role, plain};
use crate::cells::texts::Texts;
use crate::groups::{Groups, HashedRow, of_fullest_part};
use crate::guess::columns;
use crate::options::ReadOptions;
use crate::parallel;
use crate::read::batches::batch_of;
use crate::read::input::Input;
use crate::read::table::{Rows, Selection, Shape, Table};
use crate::read::{Opening, Readable, continuation};
use crate::report::Report;
use anyhow::{Context, Result};
use arrow::array::{
    ArrayRef, AsArray, BooleanArray, BooleanBufferBuilder, RecordBatch, StringArray, UInt32Array, new_null_array,
};
use arrow::compute::{CastOptions, cast_with_options, filter_record_batch};
use arrow::datatypes::{DataType, Field, Fields, Schema};
use crossrec_base::error::quoted;
use crossrec_base::{bad_input, limits, refuse, require};
use crossrec_dataflow::resources::Resources;
use crossrec_store::parquet::BATCH_ROWS;
use itertools::Itertools;
use parking_lot::Mutex;
use std::collections::HashSet;
use std::sync::Arc;
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub struct FileSet {
    /// Each comes with the tag of its export.
    pub inputs: Vec<(u32, Input)>,
    /// The columns of all files. A file that lacks one has nulls there.
    pub fields: Fields,
    pub shape: Shape,
    options: ReadOptions,
    room: u64,
}

/// The names and values of the folders such as `day=2025-01-31` that the file lies in.
fn partitions(input: &Input) -> Vec<(String, Option<String>)> {
    let folders = input.file.path.rsplit('/').skip(1).filter_map(|folder| folder.split_once('='));
    let decoded = |value: &str| percent_encoding::percent_decode_str(value).decode_utf8_lossy().into_owned();
    folders
        .map(|(name, value)| (name.to_owned(), (value != "__HIVE_DEFAULT_PARTITION__").then(|| decoded(value))))
        .collect()
}

/// The type that holds the values of both. A column that was always empty in some file is text there.
fn common_type(known: &DataType, own: &DataType) -> Option<DataType> {
    Some(match (known, own) {
        (DataType::Null, other) | (other, DataType::Null) => other.clone(),
        (a, b) if a == b => a.clone(),
        (a, b) if a.is_integer() && b.is_integer() => DataType::Int64,
        (a, b) if a.is_numeric() && b.is_numeric() => DataType::Float64,
        (DataType::Timestamp(..), DataType::Timestamp(..)) => known.clone(),
        (DataType::List(a), DataType::List(b)) => DataType::new_list(common_type(a.data_type(), b.data_type())?, true),
        (DataType::Struct(a), DataType::Struct(b)) => DataType::Struct(united(a, b).ok()?),
        (a, b) if a.is_string() || b.is_string() || !(a.is_nested() || b.is_nested()) => DataType::Utf8,
        _ => return None,
    })
}

fn united(known: &Fields, own: &Fields) -> Result<Fields> {
    let mut fields = known.to_vec();
    for field in own {
        let place = fields.iter().position(|other| other.name() == field.name()).unwrap_or(fields.len());
        let earlier = fields.get(place).map_or(&DataType::Null, |other| other.data_type());
        let Some(common) = common_type(earlier, field.data_type()) else {
            refuse!(
                "the column {} is {} here, and {earlier} in an earlier file",
                quoted(field.name()),
                field.data_type()
            )
        };
        fields.splice(place..fields.len().min(place + 1), [Field::new(field.name(), common, true).into()]);
    }
    require!(
        fields.len() <= limits::TABLE_COLUMNS,
        "there are more columns than the limit of {}",
        limits::TABLE_COLUMNS
    );
    Ok(fields.into())
}

fn conformed(array: &ArrayRef, field: &Field) -> Result<ArrayRef> {
    let array = match field.data_type() {
        same if same == array.data_type() => return Ok(array.clone()),
        DataType::Utf8 => &Texts::as_stored(array).trimmed(),
        _ => array,
    };
    let strict = CastOptions { safe: false, ..CastOptions::default() };
    cast_with_options(array, field.data_type(), &strict)
        .map_err(|error| bad_input!("the column {}: {error}", quoted(field.name())))
}

impl FileSet {
    pub fn open(inputs: Vec<(u32, Input)>, options: &ReadOptions, room: u64) -> Result<Self> {
        let shape = Shape { is_typed: true, ..Shape::default() };
        let mut files = Self { inputs: Vec::new(), fields: Fields::empty(), shape, options: options.clone(), room };
        for (tag, input) in inputs {
            let Some(table) = files.open_one(&input).with_context(|| input.name.clone())? else { continue };
            let folders = partitions(&input).into_iter().filter(|(name, _)| table.fields.find(name).is_none());
            let own = table
                .fields
                .iter()
                .cloned()
                .chain(folders.map(|(name, _)| Field::new(name, DataType::Utf8, true).into()));
            files.fields = united(&files.fields, &own.collect()).with_context(|| input.name.clone())?;
            files.shape.is_typed &= table.shape.is_typed;
            files.shape.delimiter = table.shape.delimiter;
            files.inputs.push((tag, input));
        }
        Ok(files)
    }

    fn open_one(&self, input: &Input) -> Result<Option<Table>> {
        let opening = Opening { options: &self.options, picks_columns: true, room: self.room };
        Readable::File(input.clone()).open(opening, &mut Report::default())
    }

    /// One of the files, with the columns and the types of all.
    pub fn table(&self, input: &Input) -> Result<Table> {
        let mut own = self.open_one(input)?.context("the file has become empty")?;
        let mut least_width = 2;
        // What the query will make of the columns is not known, so their names have to tell what a row must have.
        if !own.shape.is_typed
            && !own.names().is_empty()
            && let Ok(roles) = columns::of_events(&own, &self.options, None, false)
        {
            least_width = columns::least_width(&own, &roles);
            own = continuation::inherit(&own, columns::shared_by_order(&own, &roles, &[]));
        }
        let places =
            self.fields.iter().map(|field| own.fields.find(field.name()).map(|(place, _)| place)).collect_vec();
        let own_places = places.clone();
        let needs = move |selection: &Selection| Selection {
            least_width,
            ..Selection::of(selection.columns.iter().filter_map(|&column| own_places[column]))
        };
        let fields = self.fields.clone();
        let folders = partitions(input);
        Ok(own.derive(self.fields.clone(), self.shape.clone(), needs, move |rows, selection| {
            let column = |&column: &usize| {
                let field = &fields[column];
                let array = match (places[column], folders.iter().find(|(name, _)| name == field.name())) {
                    (Some(place), _) => rows.columns[place].clone(),
                    (_, Some((_, value))) => {
                        Arc::new(StringArray::from_iter(std::iter::repeat_n(value.as_deref(), rows.len())))
                    }
                    _ => new_null_array(field.data_type(), rows.len()),
                };
                anyhow::Ok((column, conformed(&array, field)?))
            };
            let columns: Vec<_> = selection.columns.iter().map(column).try_collect()?;
            Ok(Rows { columns: Rows::new(fields.len(), columns, rows.lines.clone()).columns, ..rows })
        }))
    }

    fn each_chunk(&self, selection: &Selection, mut visit: impl FnMut(usize, Rows) -> Result<()>) -> Result<()> {
        self.inputs.iter().enumerate().try_for_each(|(place, (_, input))| {
            let mut read =
                || parallel::in_order(self.table(input)?.chunks(selection)?).try_for_each(|rows| visit(place, rows?));
            read().with_context(|| input.name.clone())
        })
    }

    /// Whether each row of all files counts. Of rows that several exports share, those of the newest do.
    fn without_overlaps(&self, resources: &Resources) -> Result<BooleanArray> {
        // An order is still the same one when its status has changed.
        let may_change = |name: &str| {
            [Role::Status, Role::Cancellation].iter().any(|role| role.rank(name).is_some())
                || ["updated", "modified"].iter().any(|word| plain(name).contains(word))
        };
        let lasting = self.fields.iter().positions(|field| !may_change(field.name())).collect_vec();
        let mut groups = Groups::new(resources.memory / 8, &resources.temp_dir);
        let mut count = 0;
        self.each_chunk(&Selection::of(0..self.fields.len()), |place, rows| {
            let columns = lasting.iter().map(|&column| Texts::as_stored(&rows.columns[column])).collect_vec();
            for row in 0..rows.len() {
                let group = columns.iter().fold(0, |seed, texts| xxh3_64_with_seed(texts.text(row).as_bytes(), seed));
                groups.add(HashedRow { group, ..HashedRow::default() }.at(place, count + row))?;
            }
            count += rows.len();
            Ok(())
        })?;
        let mut counts = BooleanBufferBuilder::new(count);
        counts.append_n(count, false);
        groups.each(|equal| {
            of_fullest_part(equal).iter().for_each(|entry| counts.set_bit(entry.row(), true));
            Ok(())
        })?;
        Ok(counts.finish().into())
    }

    /// The rows of all files, for a query that looks at several at once.
    pub fn provider(self, bad_rows: BadRows, resources: &Resources) -> Result<Provider> {
        let counts = (self.inputs.len() > 1).then(|| self.without_overlaps(resources)).transpose()?;
        // A query may read a file twice, and each bad row counts once.
        let reported = Mutex::new(HashSet::new());
        Ok(Provider::new(Arc::new(Schema::new(self.fields.clone())), move |schema, _, emit| {
            let places =
                schema.fields().iter().filter_map(|field| Some(self.fields.find(field.name())?.0)).collect_vec();
            // Whether a row is bad depends on the columns that are read, so they must be the same as before.
            let selection =
                if counts.is_some() { Selection::of(0..self.fields.len()) } else { Selection::of(places.clone()) };
            let mut first = 0;
            self.each_chunk(&selection, |place, mut rows| {
                rows.bad.retain(|row| reported.lock().insert((place, row.line)));
                bad_rows.add(&self.inputs[place].1.name, std::mem::take(&mut rows.bad), &self.options)?;
                let mut batch = batch_of(
                    schema.clone(),
                    places.iter().map(|&column| rows.columns[column].clone()).collect(),
                    rows.len(),
                )?;
                if let Some(counts) = &counts {
                    require!(first + rows.len() <= counts.len(), "the file has changed while it was read");
                    batch = filter_record_batch(&batch, &counts.slice(first, rows.len()))?;
                }
                first += rows.len();
                // A sort can spill only between batches.
                (0..batch.num_rows()).step_by(BATCH_ROWS).try_for_each(|start| emit(detached(&batch, start)?))
            })
        }))
    }
}

/// Some rows from `start` on, without the texts of the others, which would count against the memory limit.
fn detached(batch: &RecordBatch, start: usize) -> Result<RecordBatch> {
    let rows = BATCH_ROWS.min(batch.num_rows() - start);
    let copy = |array: &ArrayRef| match array.as_string_view_opt() {
        Some(texts) => Ok(Arc::new(texts.slice(start, rows).gc()) as ArrayRef),
        None => arrow::compute::take(array, &UInt32Array::from_iter_values(start as u32..(start + rows) as u32), None),
    };
    batch_of(batch.schema(), batch.columns().iter().map(copy).try_collect()?, rows)
}
