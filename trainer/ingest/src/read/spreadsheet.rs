//! Reads one sheet of an xlsx, xls or ods workbook as a table.

use super::allowance;
use super::input::Input;
use super::lines::read_error;
use super::table::Table;
use super::text_rows::{self, TextChunk, TextChunks, TextRow, without_padding};
use crate::options::ReadOptions;
use anyhow::Result;
use calamine::{Data, Reader, Sheets};
use crossrec_base::error::{contain_panic, quoted, quoted_list};
use crossrec_base::{bad_input, limits, refuse, require, time};
use std::borrow::Cow;
use std::collections::BTreeSet;
use std::io::{Cursor, Read};
use std::ops::Range;
use std::sync::Arc;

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
    text: Range<u32>,
    is_number: bool,
}

/// The filled cells alone, since a grid over them can have billions.
#[derive(Default)]
struct Sheet {
    text: String,
    places: Vec<Place>,
    /// A number with a 16th digit shows that Excel has not rounded its column.
    exact_columns: BTreeSet<u32>,
    /// Numbers are spelled with the mark that the sheet's texts are said to have.
    has_decimal_comma: bool,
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
        let start = self.text.len() as u32;
        self.text += &text_of(data, self.has_decimal_comma);
        let end = u32::try_from(self.text.len()).map_err(|_| bad_input!("the sheet is too large; save it as CSV"))?;
        self.places.push(Place {
            row,
            column,
            text: start..end,
            is_number: matches!(data, Data::Int(_) | Data::Float(_)),
        });
        Ok(())
    }

    fn read(workbook: &mut Workbook, name: &str, has_decimal_comma: bool) -> Result<Self> {
        let mut sheet = Self { has_decimal_comma, ..Self::default() };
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

    fn cell(&self, place: &Place) -> Cow<'_, str> {
        let text = &self.text[place.text.start as usize..place.text.end as usize];
        let least_rounded = if self.exact_columns.contains(&place.column) { LARGEST_EXACT } else { LEAST_ROUNDED };
        match text.parse::<f64>() {
            // Spelled as Excel shows it, the number is still a number, and no longer passes for an id.
            Ok(number) if place.is_number && number.abs() >= least_rounded => {
                format!("{number:E}").replace('E', "E+").into()
            }
            _ => text.into(),
        }
    }

    fn chunks(self: Arc<Self>, most_rows: usize) -> TextChunks {
        let width =
            widest(&self.places).min(widest(&self.places[..self.places.len().min(FIRST_CELLS)]).max(USUAL_WIDTH));
        let mut next = 0;
        Box::new(std::iter::from_fn(move || {
            let start = next;
            let mut lines = 0;
            for row in self.places[start..].chunk_by(|a, b| a.row == b.row).take(most_rows.min(start + FIRST_CELLS)) {
                next += row.len();
                lines += 1;
            }
            let rows = SheetRows { sheet: self.clone(), places: start..next, lines, width };
            (lines > 0).then(|| Ok(Arc::new(rows) as Arc<dyn TextChunk>))
        }))
    }
}

fn widest(places: &[Place]) -> u32 {
    places.iter().map(|place| place.column + 1).max().unwrap_or(0)
}

struct SheetRows {
    sheet: Arc<Sheet>,
    places: Range<usize>,
    lines: usize,
    width: u32,
}

impl TextChunk for SheetRows {
    fn lines(&self) -> usize {
        self.lines
    }

    fn each_row(&self, visit: &mut dyn FnMut(&TextRow) -> bool) -> Result<()> {
        for places in self.sheet.places[self.places.clone()].chunk_by(|a, b| a.row == b.row) {
            let mut cells = vec![Cow::from(""); self.width.max(widest(places)) as usize];
            for place in places {
                cells[place.column as usize] = self.sheet.cell(place);
            }
            if !visit(&TextRow { line: u64::from(places[0].row) + 1, cells, ..TextRow::default() }) {
                break;
            }
        }
        Ok(())
    }
}

fn text_of(data: &Data, has_decimal_comma: bool) -> String {
    match data {
        Data::String(text) => without_padding(text).to_owned(),
        Data::Empty | Data::Error(_) => String::new(),
        Data::DateTime(moment) => match moment.as_datetime() {
            // A time of day alone lies on the calendar's first day.
            Some(moment) if moment.and_utc().timestamp() < -2_208_988_800 => moment.time().to_string(),
            // The day's fraction is a float, so a whole second may come out a hair short.
            Some(moment) => time::format((moment.and_utc().timestamp_micros() + 500).div_euclid(1000)),
            None => moment.to_string(),
        },
        Data::Float(number) => {
            let text = number.to_string();
            // With exactly three decimals, the mark could be taken for one between thousands.
            let padding = if text.split_once('.').is_some_and(|(_, decimals)| decimals.len() == 3) { "0" } else { "" };
            text.replace('.', if has_decimal_comma { "," } else { "." }) + padding
        }
        other => other.to_string(),
    }
}

fn unreadable(cause: impl std::fmt::Display) -> anyhow::Error {
    bad_input!("this is not a readable workbook ({cause}); save it again")
}

fn only_sheet(content: Vec<u8>, wanted: Option<String>, has_decimal_comma: bool) -> Result<Sheet> {
    let mut workbook =
        calamine::open_workbook_auto_from_rs(Cursor::new(bytes::Bytes::from(content))).map_err(unreadable)?;
    let names = workbook.sheet_names();
    let mut with_data = Vec::new();
    let mut found = None;
    for name in names.iter().filter(|name| wanted.as_ref().is_none_or(|wanted| wanted.eq_ignore_ascii_case(name))) {
        let sheet = Sheet::read(&mut workbook, name, has_decimal_comma)?;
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
pub fn table(input: &Input, options: &ReadOptions, room: u64) -> Result<Table> {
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
    let has_decimal_comma = options.decimal.as_deref() == Some(",");
    let read = move || {
        contain_panic(|| only_sheet(content, wanted, has_decimal_comma))
            .unwrap_or_else(|| Err(unreadable("it is damaged")))
    };
    let sheet = match allowance::within(room.min(by_size), read)? {
        Some(sheet) => Arc::new(sheet?),
        None if room < by_size => {
            refuse!("the workbook does not fit within --memory-limit; save it as CSV, which does")
        }
        None => refuse!(
            "the workbook unpacks to far more than its size; clear any stray or repeated cells, or save it as CSV"
        ),
    };
    text_rows::table(move |most_rows| Ok(sheet.clone().chunks(most_rows)), None, options)
}
