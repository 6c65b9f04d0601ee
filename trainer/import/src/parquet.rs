//! Parquet files: in the event store's layout, or as any other table.

use crate::events::Gatherer;
use crate::input::Input;
use crate::nested::{Path, cell_at};
use crate::options::Setting;
use crate::rows::{Cell, Chunks, Kind, Row, in_chunks};
use crate::table::RawTable;
use crate::visitor::{BadRow, Visitor};
use anyhow::Result;
use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::{DataType, TimestampMillisecondType};
use crossrec_base::error::describe;
use crossrec_base::{json, limits, require, time};
use crossrec_events::{Column, ERASE, EventFile, EventRows, Wanted};
use crossrec_store::parquet::ParquetFile;
use itertools::Itertools;
use serde_json::Value;

const PART_BYTES: usize = 16 << 20;

pub fn has_event_layout(input: &Input) -> bool {
    EventFile::open(&input.store, &input.file).is_ok()
}

pub fn read_events(input: &Input, setting: &Setting, visitor: &mut dyn Visitor) -> Result<()> {
    let (file, mut line) = (EventFile::open(&input.store, &input.file)?, 0);
    let mut gatherer = Gatherer::new(setting, 0);
    for batch in file.read(&Column::ALL, file.row_groups(Wanted::All)) {
        let batch = batch?;
        let rows = EventRows::new(&batch);
        for row in 0..batch.num_rows() {
            line += 1;
            let bytes: usize = Column::ALL.iter().filter_map(|&column| rows.text(column, row)).map(str::len).sum();
            if bytes > limits::LINE_BYTES {
                visitor.bad_row(BadRow { line, cause: crate::lines::too_long(), text: String::new() })?;
                continue;
            }
            let event = rows.event(row).and_then(|mut event| {
                if !file.has(Column::Arrival) {
                    event.arrival = time::next_arrival();
                }
                // Another store's deletions come along with its events.
                if event.event == ERASE { Ok(event) } else { event.check().map(|()| event) }
            });
            match event {
                Ok(event) => gatherer.add_event(&event, (line, 0)),
                Err(error) => {
                    let text = Column::ALL.iter().filter_map(|&column| rows.text(column, row)).join(",");
                    visitor.bad_row(BadRow { line, cause: describe(&error), text })?;
                }
            }
            if gatherer.is_full() {
                visitor.events(gatherer.take()?)?;
            }
        }
    }
    visitor.events(gatherer.take()?)
}

fn try_cells(array: &ArrayRef) -> Result<Vec<Cell>> {
    if matches!(array.data_type(), DataType::Timestamp(..) | DataType::Date32 | DataType::Date64) {
        let times = crossrec_events::times_as_millis(array, 0)?;
        let cell = |time: Option<i64>| Cell::exact(time.map(time::format).unwrap_or_default());
        return Ok(times.as_primitive::<TimestampMillisecondType>().iter().map(cell).collect());
    }
    let data_type = array.data_type();
    let kind = if data_type.is_nested() || data_type.is_numeric() || data_type == &DataType::Boolean {
        Kind::Json
    } else {
        Kind::Text
    };
    let cell = |text: Option<&str>| text.map_or_else(Cell::default, |text| Cell { bytes: text.into(), kind });
    Ok(crossrec_events::json_text(array)?.as_string_view().iter().map(cell).collect())
}

/// A value that cannot be read matters only to a row that uses it.
fn cells_of(array: &ArrayRef) -> Vec<Cell> {
    let one = |row: usize| match try_cells(&array.slice(row, 1)) {
        Ok(mut cells) => cells.pop().unwrap_or_default(),
        Err(error) => Cell { bytes: describe(&error).trim_start_matches("row 1: ").into(), kind: Kind::Unreadable },
    };
    try_cells(array).unwrap_or_else(|_| (0..array.len()).map(one).collect())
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

fn rows_of(batch: &RecordBatch, paths: &[Path], needed: &[usize]) -> Vec<Vec<Cell>> {
    let mut rows = vec![vec![Cell::default(); paths.len()]; batch.num_rows()];
    for (field, array) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        let columns = needed.iter().copied().filter(|&column| paths[column][0] == *field.name()).collect_vec();
        for (row, whole) in rows.iter_mut().zip(cells_of(array)) {
            let mut value = None;
            for &column in &columns {
                row[column] = match &paths[column][1..] {
                    inner if inner.is_empty() || whole.kind != Kind::Json => whole.clone(),
                    inner => {
                        cell_at(value.get_or_insert_with(|| json::parse(&whole.bytes).unwrap_or(Value::Null)), inner)
                    }
                };
            }
        }
    }
    rows
}

/// A file holds a repeated value once, and rows hold it each time. So a batch becomes rows a part at a time.
fn in_parts(batch: RecordBatch, columns: usize) -> impl Iterator<Item = RecordBatch> {
    let longest = |array: &ArrayRef| match array.as_string_view_opt() {
        Some(texts) => texts.lengths().max().unwrap_or(0) as usize,
        None => array.get_buffer_memory_size() / array.len().max(1),
    };
    let row_bytes = columns * size_of::<Cell>() + batch.columns().iter().map(longest).sum::<usize>();
    let (rows, part) = (batch.num_rows(), (PART_BYTES / row_bytes.max(1)).max(1));
    (0..rows).step_by(part).map(move |start| batch.slice(start, part.min(rows - start)))
}

pub fn table(input: &Input) -> Result<RawTable<'_>> {
    let (file, mut paths) = (ParquetFile::open(&input.store, &input.file)?, Vec::new());
    add_paths(&DataType::Struct(file.schema().fields().clone()), Path::new(), &mut paths);
    require!(
        paths.len() <= limits::TABLE_COLUMNS,
        "the file has {} columns, past the limit of {}",
        paths.len(),
        limits::TABLE_COLUMNS
    );
    let columns = paths.clone();
    let open = move |needed: Option<&[usize]>| -> Result<Chunks> {
        let (paths, needed) = (paths.clone(), needed.map_or_else(|| (0..paths.len()).collect(), <[usize]>::to_vec));
        let is_needed = |field: &std::sync::Arc<arrow::datatypes::Field>| {
            needed.iter().any(|&column| paths[column][0] == *field.name())
        };
        let fields = file.schema().fields().iter().positions(is_needed).collect_vec();
        let batches = file.read(&fields, (0..file.footer().num_row_groups()).collect())?;
        let width = paths.len();
        let parts = batches.map_ok(move |batch| in_parts(batch, width)).flatten_ok();
        let rows = parts.map_ok(move |batch| rows_of(&batch, &paths, &needed)).flatten_ok().zip(1..);
        Ok(in_chunks(rows.map(|(cells, line)| Ok(Row { line, cells: cells?, fault: None }))))
    };
    Ok(RawTable::with_paths(Box::new(open), &columns))
}
