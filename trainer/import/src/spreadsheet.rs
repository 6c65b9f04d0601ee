//! One sheet of an xlsx, xls or ods workbook as a table.

use crate::input::Input;
use crate::lines::read_error;
use crate::options::ReadOptions;
use crate::rows::{Cell, Chunks, Kind, Row, in_chunks};
use crate::table::RawTable;
use anyhow::Result;
use calamine::{Data, Reader};
use crossrec_schemas::error::{contain_panic, quoted, quoted_list};
use crossrec_schemas::{bad_input, refuse, require, time};
use std::io::{Cursor, Read};
use std::rc::Rc;

/// A workbook is read whole, and takes many times its size.
const WORKBOOK_BYTES: u64 = 200 << 20;

fn cell_of(data: &Data) -> Cell {
    match data {
        Data::String(text) => Cell::typed_by_hand(text.as_bytes()),
        Data::Empty | Data::Error(_) => Cell::default(),
        Data::DateTime(moment) => match moment.as_datetime() {
            // A time of day alone lies on the calendar's first day.
            Some(moment) if moment.and_utc().timestamp() < -2_208_988_800 => Cell::exact(moment.time().to_string()),
            // The day's fraction is a float, so a whole second may come out a hair short.
            Some(moment) => Cell::exact(time::format((moment.and_utc().timestamp_micros() + 500).div_euclid(1000))),
            None => Cell::exact(moment.to_string()),
        },
        Data::Int(_) | Data::Float(_) | Data::Bool(_) => Cell { kind: Kind::Json, ..Cell::exact(data.to_string()) },
        other => Cell::exact(other.to_string()),
    }
}

fn decode<T>(step: impl FnOnce() -> Result<T, calamine::Error>) -> Result<T> {
    let decoded = contain_panic(step).unwrap_or(Err(calamine::Error::Msg("it is damaged")));
    decoded.map_err(|error| bad_input!("this is not a readable workbook ({error}); save it again"))
}

pub fn table<'a>(input: &Input, options: &ReadOptions) -> Result<RawTable<'a>> {
    require!(
        input.file.size <= WORKBOOK_BYTES,
        "the workbook is past the limit of {WORKBOOK_BYTES} bytes; save it as CSV"
    );
    let mut content = Vec::new();
    input.content()?.read_to_end(&mut content).map_err(read_error)?;

    let mut workbook = decode(|| calamine::open_workbook_auto_from_rs(Cursor::new(bytes::Bytes::from(content))))?;
    let (names, mut sheets) = (workbook.sheet_names(), Vec::new());
    for name in
        names.iter().filter(|name| options.sheet.as_ref().is_none_or(|wanted| wanted.eq_ignore_ascii_case(name)))
    {
        let cells = decode(|| workbook.worksheet_range(name))?;
        if !cells.is_empty() {
            sheets.push((name, Rc::new(cells)));
        }
    }
    let cells = match (&sheets[..], &options.sheet) {
        ([(_, cells)], _) => cells.clone(),
        ([], Some(wanted)) => refuse!("no sheet {} has data; the sheets are {}", quoted(wanted), quoted_list(&names)),
        ([], None) => refuse!("the workbook is empty"),
        _ => refuse!(
            "several sheets have data ({}); pick one with --sheet",
            quoted_list(sheets.iter().map(|sheet| sheet.0))
        ),
    };
    let open = move |_: Option<&[usize]>| -> Result<Chunks> {
        let (cells, (top, left)) = (cells.clone(), cells.start().unwrap_or_default());
        Ok(in_chunks((0..cells.height()).map(move |row| {
            let filled = (0..left).map(|_| Cell::default()).chain(cells[row].iter().map(cell_of));
            Ok(Row { line: u64::from(top) + row as u64 + 1, cells: filled.collect(), fault: None })
        })))
    };
    Ok(RawTable::new(Box::new(open), None))
}
