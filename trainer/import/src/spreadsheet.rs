//! Reads one sheet of an xlsx, xls or ods workbook as a table.

use crate::allowance;
use crate::input::Input;
use crate::lines::read_error;
use crate::options::ReadOptions;
use crate::rows::{Cell, CellKind, Chunks, Row, in_chunks};
use crate::table::RawTable;
use anyhow::Result;
use calamine::{Data, Reader, Sheets};
use crossrec_base::error::{contain_panic, quoted, quoted_list};
use crossrec_base::{bad_input, limits, refuse, require, time};
use std::collections::BTreeSet;
use std::io::{Cursor, Read};
use std::rc::Rc;

/// A workbook is read whole, and takes many times its size.
const WORKBOOK_BYTES: u64 = 200 << 20;
/// Any workbook may take this much memory, and more in proportion to its size.
const LEAST_ALLOWANCE: u64 = 192 << 20;
/// A stray cell far to the right must not widen every row, unless it is among the first cells.
const USUAL_WIDTH: u32 = 256;
const FIRST_CELLS: usize = 20_000;
/// Excel keeps 15 digits, and puts zeros in place of the rest.
const LEAST_ROUNDED: f64 = 1e15;
const LARGEST_EXACT: f64 = 9_007_199_254_740_992.0;

type Workbook = Sheets<Cursor<bytes::Bytes>>;

struct Place {
    row: u32,
    column: u32,
    text: std::ops::Range<u32>,
    kind: CellKind,
}

/// The filled cells alone, since a grid over them can have billions.
#[derive(Default)]
struct Sheet {
    text: Vec<u8>,
    places: Vec<Place>,
    /// A number with a 16th digit shows that Excel has not rounded its column.
    exact_columns: BTreeSet<u32>,
}

impl Sheet {
    fn add(&mut self, (row, column): (u32, u32), data: &Data) -> Result<()> {
        if *data == Data::Empty {
            return Ok(());
        }
        require!((column as usize) < limits::ROW_CELLS, "a cell lies past the limit of {} columns", limits::ROW_CELLS);
        if matches!(data, Data::Float(number) if (LEAST_ROUNDED..LARGEST_EXACT).contains(number) && number % 10.0 != 0.0)
        {
            self.exact_columns.insert(column);
        }
        let Cell { bytes, kind } = cell_of(data);
        let start = self.text.len() as u32;
        self.text.extend(bytes);
        let end = u32::try_from(self.text.len()).map_err(|_| bad_input!("the sheet is too large; save it as CSV"))?;
        self.places.push(Place { row, column, text: start..end, kind });
        Ok(())
    }

    fn read(workbook: &mut Workbook, name: &str) -> Result<Self> {
        let mut sheet = Self::default();
        match workbook {
            Sheets::Xlsx(workbook) => match workbook.worksheet_cells_reader(name) {
                Err(calamine::XlsxError::NotAWorksheet(_)) => {}
                cells => {
                    let mut cells = cells.map_err(unreadable)?;
                    while let Some(cell) = cells.next_cell().map_err(unreadable)? {
                        sheet.add(cell.get_position(), &cell.get_value().clone().into())?;
                    }
                }
            },
            // The other formats can be had only as a grid.
            _ => {
                let grid = workbook.worksheet_range(name).map_err(unreadable)?;
                let (top, left) = grid.start().unwrap_or_default();
                grid.used_cells()
                    .try_for_each(|(row, column, data)| sheet.add((top + row as u32, left + column as u32), data))?;
            }
        }
        sheet.places.sort_unstable_by_key(|place| (place.row, place.column, place.text.start));
        Ok(sheet)
    }

    fn cell(&self, place: &Place) -> Cell {
        let cell =
            Cell { bytes: self.text[place.text.start as usize..place.text.end as usize].to_vec(), kind: place.kind };
        let is_rounded = |number: &f64| {
            number.abs() >= if self.exact_columns.contains(&place.column) { LARGEST_EXACT } else { LEAST_ROUNDED }
        };
        match (cell.kind == CellKind::Json).then(|| cell.lossy().parse().ok()).flatten().filter(is_rounded) {
            // Spelled as Excel shows it, the number is still a number, and no longer passes for an id.
            Some(number) => Cell { bytes: format!("{number:E}").replace('E', "E+").into(), ..cell },
            None => cell,
        }
    }

    fn rows(self: Rc<Self>) -> impl Iterator<Item = Result<Row>> {
        let widest = |places: &[Place]| places.iter().map(|place| place.column + 1).max().unwrap_or(0);
        let width =
            widest(&self.places).min(widest(&self.places[..self.places.len().min(FIRST_CELLS)]).max(USUAL_WIDTH));
        let mut next = 0;
        std::iter::from_fn(move || {
            let places = self.places[next..].chunk_by(|a, b| a.row == b.row).next()?;
            next += places.len();
            let mut cells = vec![Cell::default(); width.max(widest(places)) as usize];
            places.iter().for_each(|place| cells[place.column as usize] = self.cell(place));
            Some(Ok(Row { line: u64::from(places[0].row) + 1, cells, fault: None }))
        })
    }
}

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
        Data::Int(_) | Data::Float(_) | Data::Bool(_) => Cell { kind: CellKind::Json, ..Cell::exact(data.to_string()) },
        other => Cell::exact(other.to_string()),
    }
}

fn unreadable(cause: impl std::fmt::Display) -> anyhow::Error {
    bad_input!("this is not a readable workbook ({cause}); save it again")
}

fn only_sheet(content: Vec<u8>, wanted: Option<String>) -> Result<Sheet> {
    let mut workbook =
        calamine::open_workbook_auto_from_rs(Cursor::new(bytes::Bytes::from(content))).map_err(unreadable)?;
    let names = workbook.sheet_names();
    let mut with_data = Vec::new();
    let mut found = None;
    for name in names.iter().filter(|name| wanted.as_ref().is_none_or(|wanted| wanted.eq_ignore_ascii_case(name))) {
        let sheet = Sheet::read(&mut workbook, name)?;
        if !sheet.places.is_empty() {
            with_data.push(name);
            found = Some(sheet);
        }
    }
    require!(with_data.len() <= 1, "several sheets have data ({}); pick one with --sheet", quoted_list(&with_data));
    match (found, wanted) {
        (Some(sheet), _) => Ok(sheet),
        (None, Some(wanted)) => {
            refuse!("no sheet {} has data; the sheets are {}", quoted(&wanted), quoted_list(&names))
        }
        (None, None) => refuse!("the workbook is empty"),
    }
}

/// `room` is the memory that the workbook may take, in bytes.
pub fn table<'a>(input: &Input, options: &ReadOptions, room: u64) -> Result<RawTable<'a>> {
    require!(
        input.file.size <= WORKBOOK_BYTES,
        "the workbook is past the limit of {WORKBOOK_BYTES} bytes; save it as CSV"
    );
    let mut content = Vec::new();
    let wanted = options.sheet.clone();
    input.content()?.read_to_end(&mut content).map_err(read_error)?;
    // The allocator takes more than it is asked for, most of all for short texts.
    let room = room / 4 * 3;
    let by_size = LEAST_ALLOWANCE + limits::UNPACKED_RATIO * input.file.size;
    let read = || contain_panic(|| only_sheet(content, wanted)).unwrap_or_else(|| Err(unreadable("it is damaged")));
    let sheet = match allowance::within(room.min(by_size), read)? {
        Some(sheet) => Rc::new(sheet?),
        None if room < by_size => {
            refuse!("the workbook does not fit within --memory-limit; save it as CSV, which does")
        }
        None => refuse!(
            "the workbook unpacks to far more than its size; clear any stray or repeated cells, or save it as CSV"
        ),
    };
    Ok(RawTable::new(
        Box::new(move |_: Option<&[usize]>| -> Result<Chunks> { Ok(in_chunks(sheet.clone().rows())) }),
        None,
    ))
}
