//! Parquet files: in the event store's layout, or as any other table.

use crate::batches;
use crate::events::Gatherer;
use crate::input::Input;
use crate::options::ReadSetting;
use crate::table::RawTable;
use crate::visitor::{BadRow, Visitor};
use anyhow::Result;
use crossrec_base::error::describe;
use crossrec_base::{limits, time};
use crossrec_events::{Column, ERASE, EventFile, EventRows, Wanted};
use crossrec_store::parquet::ParquetFile;
use itertools::Itertools;

pub fn has_event_layout(input: &Input) -> bool {
    EventFile::open(&input.store, &input.file).is_ok()
}

pub fn read_events(input: &Input, setting: &ReadSetting, visitor: &mut dyn Visitor) -> Result<()> {
    let file = EventFile::open(&input.store, &input.file)?;
    let mut line = 0;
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

pub fn table(input: &Input) -> Result<RawTable<'_>> {
    let file = ParquetFile::open(&input.store, &input.file)?;
    batches::table(file.schema().clone(), move |fields| {
        Ok(Box::new(file.read(&fields, (0..file.footer().num_row_groups()).collect())?))
    })
}
