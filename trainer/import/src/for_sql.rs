//! Files of any kind as one table of Arrow batches, for SQL to read.
//!
//! Delimited text and spreadsheets give text, so that no id loses a zero. The other formats keep their types.

use crate::batches::DELIMITER_KEY;
use crate::input::{FileKind, Input};
use crate::lines::NOT_UTF8;
use crate::options::{ReadOptions, ReadSetting};
use crate::table::Table;
use crate::visitor::BadRow;
use crate::{columns, continuation, delimited, event_table, feather, json_shape, nested, spreadsheet};
use anyhow::{Context, Result};
use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions, StringArray, StringBuilder, new_null_array};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use crossrec_base::error::{describe, quoted};
use crossrec_base::{bad_input, limits, refuse, require};
use crossrec_store::parquet::{BATCH_ROWS, ParquetFile};
use itertools::Itertools;
use std::sync::Arc;

const BATCH_BYTES: usize = 4 << 20;

/// Takes what is read.
pub trait Receiver {
    fn batch(&mut self, batch: RecordBatch) -> Result<()>;
    fn bad_row(&mut self, row: BadRow) -> Result<()>;
}

pub struct Files {
    pub inputs: Vec<Input>,
    options: ReadOptions,
    /// The memory that a workbook may take.
    room: u64,
    /// Has the columns of all files. A file that lacks one has nulls there.
    pub schema: SchemaRef,
}

/// The names and values of the folders such as `day=2025-01-31` that the file lies in.
fn partitions(input: &Input) -> impl Iterator<Item = (&str, Option<String>)> {
    let folders = input.file.path.rsplit('/').skip(1).filter_map(|folder| folder.split_once('='));
    let decoded = |value: &str| percent_encoding::percent_decode_str(value).decode_utf8_lossy().into_owned();
    folders.map(move |(name, value)| (name, (value != "__HIVE_DEFAULT_PARTITION__").then(|| decoded(value))))
}

fn common_type(known: &Field, own: &Field) -> Result<DataType> {
    let is_text = |kind: &DataType| matches!(kind, DataType::Utf8 | DataType::Utf8View | DataType::LargeUtf8);
    Ok(match (known.data_type(), own.data_type()) {
        (DataType::Null, other) | (other, DataType::Null) => other.clone(),
        (a, b) if a == b => a.clone(),
        (a, b) if a.is_integer() && b.is_integer() => DataType::Int64,
        (a, b) if a.is_numeric() && b.is_numeric() => DataType::Float64,
        (a @ DataType::Timestamp(..), DataType::Timestamp(..)) => a.clone(),
        (a, b) if is_text(a) || is_text(b) || !(a.is_nested() || b.is_nested()) => DataType::Utf8,
        (a, b) => refuse!("the column {} is {b} here, and {a} in an earlier file", quoted(own.name())),
    })
}

impl Files {
    pub fn open(inputs: Vec<Input>, options: &ReadOptions, room: u64) -> Result<Self> {
        Ok(Self { schema: Self::schema_of(&inputs, options, room)?, inputs, options: options.clone(), room })
    }

    pub fn column_names(inputs: &[Input], options: &ReadOptions, room: u64) -> Result<Vec<String>> {
        Ok(Self::schema_of(inputs, options, room)?.fields().iter().map(|field| field.name().clone()).collect())
    }

    fn schema_of(inputs: &[Input], options: &ReadOptions, room: u64) -> Result<SchemaRef> {
        let mut fields = Vec::<Field>::new();
        let mut of_json = DataType::Null;
        let mut delimiter = None;
        let mut add = |field: &Field| {
            match fields.iter_mut().find(|known| known.name() == field.name()) {
                Some(known) => *known = Field::new(field.name(), common_type(known, field)?, true),
                None => fields.push(field.clone().with_nullable(true)),
            }
            require!(
                fields.len() <= limits::TABLE_COLUMNS,
                "there are more columns than the limit of {}",
                limits::TABLE_COLUMNS
            );
            Ok(())
        };
        for input in inputs {
            let mut survey = || {
                let text = |name: &str| Arc::new(Field::new(name, DataType::Utf8, true));
                let own = match input.kind(options)? {
                    FileKind::Parquet => ParquetFile::open(&input.store, &input.file)?.schema().fields().to_vec(),
                    FileKind::Arrow => feather::open(input, None)?.0.fields().to_vec(),
                    FileKind::Json => {
                        for object in nested::objects(input, options)? {
                            of_json = json_shape::widen(&of_json, &object?.1.unwrap_or_default());
                        }
                        require!(
                            of_json != DataType::Utf8,
                            "the JSON has more keys than the limit of {}",
                            limits::TABLE_COLUMNS
                        );
                        Vec::new()
                    }
                    kind => Self::text_table(input, kind, options, room)?.map_or(Vec::new(), |table| {
                        delimiter = table.delimiter().map(str::to_owned);
                        table.distinct_names().iter().map(|name| text(name)).collect()
                    }),
                };
                let folders = partitions(input).filter(|(name, _)| own.iter().all(|field| field.name() != name));
                own.iter().cloned().chain(folders.map(|(name, _)| text(name))).try_for_each(|field| add(&field))
            };
            survey().with_context(|| input.name.clone())?;
        }
        if let DataType::Struct(own) = json_shape::settled(&of_json) {
            own.iter().try_for_each(|field| add(field))?;
        }
        let notes = delimiter.map(|delimiter| (DELIMITER_KEY.to_owned(), delimiter));
        Ok(Arc::new(Schema::new_with_metadata(fields, notes.into_iter().collect())))
    }

    fn text_table<'a>(
        input: &'a Input,
        kind: FileKind,
        options: &'a ReadOptions,
        room: u64,
    ) -> Result<Option<Table<'a>>> {
        match kind {
            FileKind::Spreadsheet => spreadsheet::table(input, options, room)?.find_header(options),
            FileKind::Delimited => delimited::table(input, options)?.find_header(options),
            _ => Ok(None),
        }
    }

    /// Reads the input at this place. `schema` holds some of the table's columns.
    pub fn read(&self, place: usize, schema: &SchemaRef, receiver: &mut dyn Receiver) -> Result<()> {
        let input = &self.inputs[place];
        let wanted =
            |own: &Schema| own.fields().iter().positions(|field| schema.index_of(field.name()).is_ok()).collect_vec();
        let mut read = || match input.kind(&self.options)? {
            FileKind::Parquet => {
                let file = ParquetFile::open(&input.store, &input.file)?;
                let mut batches = file.read(&wanted(file.schema()), (0..file.footer().num_row_groups()).collect())?;
                batches.try_for_each(|batch| receiver.batch(conformed(&batch?, input, schema)?))
            }
            FileKind::Arrow => {
                feather::open(input, None)?.1.try_for_each(|batch| receiver.batch(conformed(&batch?, input, schema)?))
            }
            FileKind::Json => self.read_json(input, schema, receiver),
            kind => Self::text_table(input, kind, &self.options, self.room)?
                .map_or(Ok(()), |table| self.read_text(&table, input, schema, receiver)),
        };
        read().with_context(|| input.name.clone())
    }

    fn read_json(&self, input: &Input, schema: &SchemaRef, receiver: &mut dyn Receiver) -> Result<()> {
        let is_own = |field: &&Arc<Field>| partitions(input).all(|(name, _)| name != field.name());
        let own = Arc::new(Schema::new(schema.fields().iter().filter(is_own).cloned().collect_vec()));
        let shape = DataType::Struct(own.fields().clone());
        let mut objects = nested::objects(input, &self.options)?.peekable();
        let mut decoder = arrow::json::ReaderBuilder::new(own).with_batch_size(BATCH_ROWS).build_decoder()?;
        while objects.peek().is_some() {
            let mut rows = Vec::new();
            let mut bytes = 0;
            while rows.len() < BATCH_ROWS
                && bytes < BATCH_BYTES
                && let Some((line, object)) = objects.next().transpose()?
            {
                let fitted = object
                    .map_err(|error| describe(&error))
                    .and_then(|mut object| json_shape::fit(&mut object, &shape).map(|()| object));
                match fitted {
                    Ok(object) => {
                        bytes += crossrec_base::gauge::bytes_of(&object) as usize;
                        rows.push(object);
                    }
                    Err(cause) => self.report(BadRow { line, cause, text: String::new() }, receiver)?,
                }
            }
            let decoded =
                decoder.serialize(&rows).and_then(|()| decoder.flush()).map_err(|error| bad_input!("{error}"))?;
            decoded.map(|batch| receiver.batch(conformed(&batch, input, schema)?)).transpose()?;
        }
        Ok(())
    }

    /// Skipping every row that has an odd letter would be no way to read another code page.
    fn report(&self, row: BadRow, receiver: &mut dyn Receiver) -> Result<()> {
        require!(row.cause != NOT_UTF8 || self.options.encoding.is_some(), "line {}: {}", row.line, row.cause);
        receiver.bad_row(row)
    }

    fn read_text(&self, table: &Table, input: &Input, schema: &SchemaRef, receiver: &mut dyn Receiver) -> Result<()> {
        let names = table.distinct_names();
        let all = (0..table.width).collect_vec();
        let wanted = all.iter().copied().filter(|&column| schema.index_of(&names[column]).is_ok()).collect_vec();
        let roles = columns::of_events(table, &ReadSetting::new(&self.options, None), false).ok();
        let of_events = roles.as_ref().filter(|_| !table.names.is_empty());
        let shared = of_events.map_or(Vec::new(), |roles| event_table::shared_columns(table, roles, &[]));
        // A row may leave out empty cells at its end, but one that stops before a column of events was cut short.
        let least_width = of_events
            .into_iter()
            .flat_map(|roles| roles.range(..crate::Role::Title))
            .flat_map(|(_, columns)| columns)
            .max();
        let least_width = least_width.map_or(table.width.min(2), |last| last + 1);
        let mut rows = continuation::inherit(table.rows(&all)?, shared).peekable();
        let mut builders = wanted.iter().map(|_| StringBuilder::new()).collect_vec();
        while rows.peek().is_some() {
            let mut length = 0;
            let mut bytes = 0;
            while length < BATCH_ROWS
                && bytes < BATCH_BYTES
                && let Some((row, _)) = rows.next().transpose()?
            {
                let texts: Result<Vec<&str>> = wanted.iter().map(|&column| row.text(column)).collect();
                match table.row_layout.misfit(&row, least_width).map_or(texts.map_err(|error| describe(&error)), Err) {
                    Ok(texts) => {
                        length += 1;
                        bytes += texts.iter().map(|text| text.len()).sum::<usize>();
                        let cells = texts.into_iter().map(|text| Some(text).filter(|text| !text.is_empty()));
                        builders.iter_mut().zip(cells).for_each(|(builder, cell)| builder.append_option(cell));
                    }
                    Err(cause) => {
                        self.report(BadRow { line: row.line, cause, text: table.row_layout.text_of(&row) }, receiver)?
                    }
                }
            }
            let fields = wanted.iter().map(|&column| Field::new(&names[column], DataType::Utf8, true)).collect_vec();
            let arrays = builders.iter_mut().map(|builder| Arc::new(builder.finish()) as ArrayRef).collect();
            receiver.batch(conformed(&batch_of(Arc::new(Schema::new(fields)), arrays, length)?, input, schema)?)?;
        }
        Ok(())
    }
}

/// A batch knows its length even if it has no columns, as for `count(*)`.
pub fn batch_of(schema: SchemaRef, arrays: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    Ok(RecordBatch::try_new_with_options(schema, arrays, &RecordBatchOptions::new().with_row_count(Some(rows)))?)
}

/// One file's batch with the columns and the types of the whole table.
fn conformed(batch: &RecordBatch, input: &Input, schema: &SchemaRef) -> Result<RecordBatch> {
    let rows = batch.num_rows();
    let strict = CastOptions { safe: false, ..CastOptions::default() };
    let column = |field: &Arc<Field>| {
        let folder = partitions(input).find(|(name, _)| name == field.name());
        let array: ArrayRef = match (batch.column_by_name(field.name()), folder) {
            (Some(array), _) if array.data_type() == field.data_type() => return Ok(array.clone()),
            (Some(array), _) if *field.data_type() == DataType::Utf8 => crossrec_events::json_text(array)?,
            (Some(array), _) => array.clone(),
            (None, Some((_, value))) => Arc::new(StringArray::from_iter(std::iter::repeat_n(value, rows))),
            (None, None) => return Ok(new_null_array(field.data_type(), rows)),
        };
        cast_with_options(&array, field.data_type(), &strict)
            .map_err(|error| bad_input!("the column {}: {error}", quoted(field.name())))
    };
    batch_of(schema.clone(), schema.fields().iter().map(column).try_collect()?, rows)
}
