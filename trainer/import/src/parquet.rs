//! Parquet files: in the event store's layout, or as any other table.

use super::Visitor;
use super::input::Input;
use super::table::{Cell, RawTable, Row, Rows};
use anyhow::Result;
use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{DataType, TimestampMillisecondType};
use crossrec_schemas::events::{self, Column, ERASE, EventFile, EventRows, Wanted};
use crossrec_schemas::store::parquet::ParquetFile;
use crossrec_schemas::time;
use itertools::Itertools;

pub fn has_event_layout(input: &Input) -> bool {
    EventFile::open(&input.store, &input.file).is_ok()
}

pub fn read_events(input: &Input, visitor: &mut dyn Visitor) -> Result<()> {
    let (file, mut line) = (EventFile::open(&input.store, &input.file)?, 0);
    for batch in file.read(&Column::ALL, file.row_groups(Wanted::All)) {
        let batch = batch?;
        let rows = EventRows::new(&batch);
        for row in 0..batch.num_rows() {
            line += 1;
            let event = rows.event(row).and_then(|mut event| {
                if !file.has(Column::Arrival) {
                    event.arrival = time::next_arrival();
                }
                // Another store's deletions come along with its events.
                if event.event == ERASE { Ok(event) } else { event.check().map(|()| event) }
            });
            visitor.row(line, event, &|| Column::ALL.iter().filter_map(|&column| rows.text(column, row)).join(","))?;
        }
    }
    Ok(())
}

fn cells_of(array: &ArrayRef) -> Result<Vec<Cell>> {
    if matches!(array.data_type(), DataType::Timestamp(..) | DataType::Date32 | DataType::Date64) {
        let times = events::times_as_millis(array, 0)?;
        return Ok(times
            .as_primitive::<TimestampMillisecondType>()
            .iter()
            .map(|time| Cell::exact(time.map(time::format).unwrap_or_default()))
            .collect());
    }
    let is_typed =
        array.data_type().is_nested() || array.data_type().is_numeric() || array.data_type() == &DataType::Boolean;
    let cell = |text: Option<&str>| Cell {
        is_json: is_typed && text.is_some(),
        ..Cell::exact(text.unwrap_or_default().to_owned())
    };
    Ok(events::json_text(array)?.as_string_view().iter().map(cell).collect())
}

pub fn table(input: &Input) -> Result<RawTable<'_>> {
    let file = ParquetFile::open(&input.store, &input.file)?;
    let names = file.schema().fields().iter().map(|field| field.name().clone()).collect();
    let open = move || -> Result<Rows> {
        let rows_of = |batch: Result<arrow::array::RecordBatch>| {
            let batch = batch?;
            let mut columns: Vec<_> =
                batch.columns().iter().map(|array| cells_of(array).map(Vec::into_iter)).try_collect()?;
            anyhow::Ok((0..batch.num_rows()).map(move |_| columns.iter_mut().flat_map(Iterator::next).collect_vec()))
        };
        let rows = file.read_all()?.map(rows_of).flatten_ok().zip(1..);
        Ok(Box::new(rows.map(|(cells, line)| Ok(Row { line, cells: cells?, fault: None }))))
    };
    Ok(RawTable { open: Box::new(open), names: Some(names), delimiter: None })
}
