//! Arrow's batches as the rows of a table, for Parquet and Arrow files alike.

use crate::nested::{Path, cell_at};
use crate::rows::{Cell, CellKind, Chunk, Chunks, Cursor, Row};
use crate::table::RawTable;
use anyhow::Result;
use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, StringViewArray, TimestampMillisecondArray};
use arrow::datatypes::{DataType, Field, SchemaRef};
use crossrec_base::error::describe;
use crossrec_base::{json, limits, require, time};
use itertools::Itertools;
use serde_json::Value;
use std::sync::Arc;

/// Arrow's standard way to say that a column of text holds JSON.
pub const JSON_MARK: (&str, &str) = ("ARROW:extension:name", "arrow.json");
/// A source's rows keep the delimiter of the file that they came from under this key, since it hints at decimal marks.
pub const DELIMITER_KEY: &str = "crossrec.delimiter";
/// Most readings stop within the first chunk, so that one is a single batch.
const CHUNK_ROWS: usize = 128 << 10;
const CHUNK_BYTES: usize = 8 << 20;

pub type Batches = Box<dyn Iterator<Item = Result<RecordBatch>>>;

fn is_json(field: &Field) -> bool {
    field.metadata().get(JSON_MARK.0).is_some_and(|name| name == JSON_MARK.1)
}

/// No fewer than the elements of all lists in the column.
fn most_elements(field: &Field, array: &ArrayRef) -> usize {
    let within = |inner: &Field, values: &ArrayRef, start: usize, end: usize| {
        end - start + most_elements(inner, &values.slice(start, end - start))
    };
    match array.data_type() {
        DataType::Struct(fields) => {
            fields.iter().zip(array.as_struct().columns()).map(|(field, array)| most_elements(field, array)).sum()
        }
        DataType::List(inner) => {
            let list = array.as_list::<i32>();
            let ends = array.as_list::<i32>().value_offsets();
            within(inner, list.values(), ends[0] as usize, ends[list.len()] as usize)
        }
        DataType::LargeList(inner) => {
            let list = array.as_list::<i64>();
            let ends = array.as_list::<i64>().value_offsets();
            within(inner, list.values(), ends[0] as usize, ends[list.len()] as usize)
        }
        other if other.is_nested() || is_json(field) => array.get_array_memory_size(),
        _ => 0,
    }
}

/// One column of a batch, ready to be copied into cells.
enum ColumnValues {
    Times(TimestampMillisecondArray),
    Texts(StringViewArray, CellKind),
    /// Some value cannot be read, which matters only to a row that uses it.
    Cells(Vec<Cell>),
}

impl ColumnValues {
    fn of(field: &Field, array: &ArrayRef) -> Self {
        let one = |row: usize| {
            let mut cell = Cell::default();
            match Self::if_readable(field, &array.slice(row, 1)) {
                Ok(values) => values.copy(0, &mut cell),
                Err(error) => {
                    cell = Cell {
                        bytes: describe(&error).trim_start_matches("row 1: ").into(),
                        kind: CellKind::Unreadable,
                    }
                }
            }
            cell
        };
        Self::if_readable(field, array).unwrap_or_else(|_| Self::Cells((0..array.len()).map(one).collect()))
    }

    fn if_readable(field: &Field, array: &ArrayRef) -> Result<Self> {
        let data_type = array.data_type();
        match data_type {
            DataType::Timestamp(..) | DataType::Date32 | DataType::Date64 => {
                return Ok(Self::Times(crossrec_events::times_as_millis(array, 0)?.as_primitive().clone()));
            }
            DataType::Dictionary(_, values) => return Self::if_readable(field, &arrow::compute::cast(array, values)?),
            DataType::LargeBinary | DataType::BinaryView => {
                return Self::if_readable(field, &arrow::compute::cast(array, &DataType::Binary)?);
            }
            _ => {}
        }
        let is_typed =
            is_json(field) || data_type.is_nested() || data_type.is_numeric() || data_type == &DataType::Boolean;
        let texts = crossrec_events::json_text(array)?.as_string_view().clone();
        Ok(Self::Texts(texts, if is_typed { CellKind::Json } else { CellKind::Text }))
    }

    #[inline]
    fn copy(&self, row: usize, cell: &mut Cell) {
        cell.bytes.clear();
        cell.kind = CellKind::Text;
        match self {
            Self::Times(times) if times.is_valid(row) => time::append(times.value(row), &mut cell.bytes),
            Self::Texts(texts, kind) if texts.is_valid(row) => match texts.value(row) {
                text if *kind == CellKind::Json && (text.starts_with('"') || text == "null") => {
                    *cell = Cell::of_json(&json::parse(text.as_bytes()).unwrap_or_default());
                }
                text => {
                    cell.bytes.extend_from_slice(text.as_bytes());
                    cell.kind = *kind;
                }
            },
            Self::Cells(cells) => cell.clone_from(&cells[row]),
            _ => {}
        }
    }
}

/// Some batches whose cells are made only when they are read, and so on the reader's thread.
struct LazyBatches {
    batches: Vec<RecordBatch>,
    first_line: u64,
    paths: Arc<Vec<Path>>,
    needed: Arc<Vec<usize>>,
}

impl Chunk for LazyBatches {
    fn rows(&self) -> usize {
        self.batches.iter().map(RecordBatch::num_rows).sum()
    }

    fn most_events(&self) -> usize {
        let columns = self.batches.iter().flat_map(|batch| batch.schema_ref().fields().iter().zip(batch.columns()));
        self.rows() + columns.map(|(field, array)| most_elements(field, array)).sum::<usize>()
    }

    fn read(&self, cursor: &mut Cursor, visit: &mut dyn FnMut(&Row) -> Result<bool>) -> Result<()> {
        let mut row = Row { cells: vec![Cell::default(); self.paths.len()], ..Row::default() };
        let mut passed = cursor.place;
        let mut whole = Cell::default();
        for batch in &self.batches {
            let start = passed.min(batch.num_rows());
            let batch = batch.slice(start, batch.num_rows() - start);
            passed -= start;
            let fields = batch.schema_ref().fields().iter().zip(batch.columns()).filter_map(|(field, array)| {
                let columns = self.needed.iter().copied().filter(|&column| self.paths[column][0] == *field.name());
                Some(columns.collect_vec())
                    .filter(|all| !all.is_empty())
                    .map(|all| (ColumnValues::of(field, array), all))
            });
            let fields = fields.collect_vec();
            for at in 0..batch.num_rows() {
                for (values, columns) in &fields {
                    let mut parsed = None;
                    for &column in columns {
                        let inner = &self.paths[column][1..];
                        if inner.is_empty() {
                            values.copy(at, &mut row.cells[column]);
                            continue;
                        }
                        let value = parsed.get_or_insert_with(|| {
                            values.copy(at, &mut whole);
                            json::parse(&whole.bytes).unwrap_or(Value::Null)
                        });
                        row.cells[column] =
                            if whole.kind == CellKind::Unreadable { whole.clone() } else { cell_at(value, inner) };
                    }
                }
                row.line = self.first_line + cursor.place as u64;
                cursor.place += 1;
                if !visit(&row)? {
                    return Ok(());
                }
            }
        }
        Ok(())
    }
}

fn add_paths(data_type: &DataType, path: Path, paths: &mut Vec<Path>) {
    match data_type {
        DataType::Struct(fields) => {
            for field in fields {
                let inner = [&path[..], &[field.name().clone()]].concat();
                paths.push(inner.clone());
                add_paths(field.data_type(), inner, paths);
            }
        }
        DataType::List(inner) | DataType::LargeList(inner) | DataType::FixedSizeList(inner, _) => {
            add_paths(inner.data_type(), path, paths)
        }
        _ => {}
    }
}

/// The bytes that a row takes at most. A file holds a repeated value once, and rows hold it each time.
fn row_bytes(batch: &RecordBatch) -> usize {
    let longest = |array: &ArrayRef| match array.as_string_view_opt() {
        Some(texts) => texts.lengths().max().unwrap_or(0) as usize,
        None => array.to_data().get_slice_memory_size().unwrap_or(0) / array.len().max(1),
    };
    batch.columns().iter().map(longest).sum::<usize>().max(1)
}

fn parts(batches: Batches, paths: Arc<Vec<Path>>, needed: Arc<Vec<usize>>) -> Chunks<'static> {
    let slices = |batch: RecordBatch| {
        let rows = batch.num_rows();
        let bytes = row_bytes(&batch);
        let step = (CHUNK_BYTES / bytes).clamp(1, CHUNK_ROWS / 8);
        (0..rows).step_by(step).map(move |start| (batch.slice(start, step.min(rows - start)), bytes))
    };
    let mut slices = batches.map_ok(slices).flatten_ok();
    let mut line = 1;
    let mut next = move || {
        let mut part =
            LazyBatches { batches: Vec::new(), first_line: line, paths: paths.clone(), needed: needed.clone() };
        let most_rows = if line == 1 { 1 } else { CHUNK_ROWS };
        let mut bytes = 0;
        while part.rows() < most_rows
            && bytes < CHUNK_BYTES
            && let Some((slice, row_bytes)) = slices.next().transpose()?
        {
            bytes += row_bytes * slice.num_rows();
            part.batches.push(slice);
        }
        line += part.rows() as u64;
        Ok((!part.batches.is_empty()).then(|| Box::new(part) as Box<dyn Chunk>))
    };
    Box::new(std::iter::from_fn(move || next().transpose()))
}

/// `read` gives the batches from the start, with the fields at these places.
pub fn table<'a>(schema: SchemaRef, read: impl Fn(Vec<usize>) -> Result<Batches> + 'a) -> Result<RawTable<'a>> {
    let mut paths = Vec::new();
    add_paths(&DataType::Struct(schema.fields().clone()), Path::new(), &mut paths);
    require!(
        paths.len() <= limits::TABLE_COLUMNS,
        "the file has {} columns, past the limit of {}",
        paths.len(),
        limits::TABLE_COLUMNS
    );
    let paths = Arc::new(paths);
    let delimiter = schema.metadata().get(DELIMITER_KEY).cloned();
    let columns = paths.clone();
    let open = move |needed: Option<&[usize]>| -> Result<Chunks> {
        let needed = needed.map_or_else(|| (0..paths.len()).collect(), <[usize]>::to_vec);
        let is_needed = |field: &Arc<Field>| needed.iter().any(|&column| paths[column][0] == *field.name());
        let batches = read(schema.fields().iter().positions(is_needed).collect())?;
        Ok(parts(batches, paths.clone(), Arc::new(needed)))
    };
    Ok(RawTable::with_paths(Box::new(open), &columns).with_delimiter(delimiter))
}
