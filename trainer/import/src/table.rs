//! A file's rows as a table: where its header is, and which rows continue the one before.

use crate::names::{self, Role};
use crate::options::ReadOptions;
use crate::rows::{Cell, Chunks, Row, bytes_of, each_of};
use anyhow::Result;
use crossrec_base::error::quoted;
use itertools::Itertools;

const SAMPLE_ROWS: usize = 2000;
const SAMPLE_BYTES: usize = 32 << 20;
const TITLE_ROWS: usize = 20;

/// Starts again from the first row at each call. Columns that are not named as needed may come empty.
pub type Open<'a> = Box<dyn Fn(Option<&[usize]>) -> Result<Chunks<'static>> + 'a>;

pub struct RawTable<'a> {
    open: Open<'a>,
    /// For a file that keeps the names apart from the rows.
    names: Option<Vec<String>>,
    /// Whether each column is a part of another.
    is_nested: Vec<bool>,
    delimiter: Option<String>,
}

/// Tells the rows of data from the others. Any thread may ask.
#[derive(Clone)]
pub struct RowLayout {
    header: Option<Row>,
    pub width: usize,
    pub delimiter: Option<String>,
}

impl RowLayout {
    /// Not blank, and not the header again, as in files that were joined.
    #[inline]
    pub fn is_data(&self, row: &Row) -> bool {
        !row.is_blank() && self.header.as_ref().is_none_or(|header| row.line > header.line && row.cells != header.cells)
    }

    #[inline]
    pub fn is_too_wide(&self, row: &Row) -> bool {
        row.cells.iter().skip(self.width).any(|cell| !cell.bytes.is_empty())
    }

    /// Why the row does not fit the table. `least_width` is that of the shortest good row.
    #[inline]
    pub fn misfit(&self, row: &Row, least_width: usize) -> Option<String> {
        let misfit = || format!("the row has {} cells, and the table has {} columns", row.cells.len(), self.width);
        row.fault.clone().or_else(|| (self.is_too_wide(row) || row.cells.len() < least_width).then(misfit))
    }

    pub fn text_of(&self, row: &Row) -> String {
        row.cells.iter().map(Cell::lossy).join(self.delimiter.as_deref().unwrap_or(","))
    }
}

pub struct Table<'a> {
    raw: RawTable<'a>,
    pub row_layout: RowLayout,
    /// The columns' names. A table without a header has none.
    pub names: Vec<String>,
    pub width: usize,
    /// The first rows of data.
    pub sample: Vec<Row>,
}

impl<'a> RawTable<'a> {
    pub fn new(open: Open<'a>, delimiter: Option<String>) -> Self {
        Self { open, names: None, is_nested: Vec::new(), delimiter }
    }

    /// For a file whose columns are known by the keys that lead to them.
    pub fn with_paths(open: Open<'a>, paths: &[Vec<String>]) -> Self {
        let names = Some(paths.iter().map(|path| path.join(".")).collect());
        Self { open, names, is_nested: paths.iter().map(|path| path.len() > 1).collect(), delimiter: None }
    }

    pub fn with_delimiter(self, delimiter: Option<String>) -> Self {
        Self { delimiter, ..self }
    }

    /// `None` for a table with nothing in it.
    pub fn find_header(self, options: &ReadOptions) -> Result<Option<Table<'a>>> {
        let mut sample = Vec::new();
        let mut bytes = 0;
        // An overlong line ends the sample, so that it is refused without reading on.
        for row in each_of((self.open)(None)?).filter_ok(|row| !row.is_blank()).take(SAMPLE_ROWS) {
            match row? {
                row if (row.fault.is_some() && !sample.is_empty()) || bytes > SAMPLE_BYTES => break,
                row => {
                    bytes += bytes_of(&row);
                    sample.push(row);
                }
            }
        }
        if sample.is_empty() {
            return Ok(None);
        }
        let place = match options.header {
            _ if self.names.is_some() => None,
            Some(given) => given.then(|| header_place(&sample, options).unwrap_or(0)),
            None => options.columns.is_empty().then(|| header_place(&sample, options)).flatten(),
        };
        let header = place.and_then(|place| sample.drain(..=place).next_back());
        let written =
            header.as_ref().map(|header| header.cells.iter().map(|cell| cell.lossy().trim().to_owned()).collect());
        let names = Some(options.columns.clone())
            .filter(|names| !names.is_empty())
            .or(self.names.clone())
            .or(written)
            .unwrap_or_default();
        let usual_width =
            sample.iter().map(|row| row.cells.len()).counts().into_iter().max_by_key(|&(width, rows)| (rows, width));
        let width = if names.is_empty() { usual_width.map_or(0, |(width, _)| width) } else { names.len() };
        let row_layout = RowLayout { header, width, delimiter: self.delimiter.clone() };
        sample.retain(|row| row_layout.is_data(row));
        Ok(Some(Table { raw: self, row_layout, names, width, sample }))
    }
}

/// The row that names columns we know or were told of; or else the first wide row, if it looks unlike the rest.
fn header_place(sample: &[Row], options: &ReadOptions) -> Option<usize> {
    let flags = [&options.user, &options.item, &options.event_column, &options.time, &options.rating];
    let is_known = |name: &str| {
        let mut named = flags.iter().copied().flatten().flat_map(|flag| flag.split(','));
        Role::is_usual(name) || named.any(|flag| flag.parse::<usize>().is_err() && names::same_name(flag, name))
    };
    let known = |row: &Row| row.cells.iter().filter(|cell| is_known(&cell.lossy())).count();
    let widest = sample.iter().map(Row::filled).counts().into_iter().max_by_key(|&(filled, rows)| (rows, filled))?.0;
    let first_wide = sample.iter().take(TITLE_ROWS).position(|row| row.filled() >= widest.min(2))?;
    let has_digit =
        |row: &Row, column: usize| row.cells.get(column).is_some_and(|cell| cell.bytes.iter().any(u8::is_ascii_digit));
    let looks_unlike_the_rest = || {
        let row = &sample[first_wide];
        let rest = &sample[first_wide + 1..];
        let stands_out =
            |column: usize| !row.cells[column].bytes.is_empty() && rest.iter().all(|row| has_digit(row, column));
        let is_digitless = (0..row.cells.len()).all(|column| !has_digit(row, column));
        // In a column of a few recurring words, such as event names, a word that comes only first is its name.
        let is_unique = |column: usize| rest.iter().all(|other| other.cells.get(column) != row.cells.get(column));
        let recurs = |column: usize| {
            5 * rest.iter().filter_map(|row| row.cells.get(column)).map(|cell| &cell.bytes).unique().count()
                <= rest.len()
        };
        let columns = || 0..row.cells.len();
        is_digitless
            && rest.len() > 1
            && (columns().any(stands_out) || (columns().all(is_unique) && columns().any(recurs)))
    };
    let named = sample.iter().take(TITLE_ROWS).position(|row| known(row) >= 2);
    let partly_named = || {
        sample
            .iter()
            .take(first_wide + 3)
            .position(|row| known(row) == 1 && row.filled() >= widest && options.properties)
    };
    // One usual name is enough in a row of words that never come again, such as `Email,Product name`.
    let has_a_name = || {
        let row = &sample[first_wide];
        let rest = &sample[first_wide + 1..];
        let is_label = |(column, cell): (usize, &Cell)| {
            !has_digit(row, column) && rest.iter().all(|other| other.cells.get(column) != Some(cell))
        };
        known(row) > 0 && rest.iter().all(|other| known(other) == 0) && row.cells.iter().enumerate().all(is_label)
    };
    named.or_else(partly_named).or_else(|| (looks_unlike_the_rest() || has_a_name()).then_some(first_wide))
}

impl<'a> Table<'a> {
    /// Adds nested columns after the others. `fill` turns the way to read the table into one that gives those too.
    pub fn with_further_columns(mut self, names: Vec<String>, fill: impl FnOnce(Open<'a>) -> Open<'a>) -> Self {
        self.raw.is_nested.resize(self.width, false);
        self.names.extend(names);
        self.width = self.names.len();
        self.row_layout.width = self.names.len();
        self.raw.is_nested.resize(self.width, true);
        self.raw.open = fill(self.raw.open);
        self
    }

    pub fn delimiter(&self) -> Option<&str> {
        self.raw.delimiter.as_deref()
    }

    pub fn header_line(&self) -> Option<u64> {
        self.row_layout.header.as_ref().map(|header| header.line)
    }

    pub fn is_nested(&self, column: usize) -> bool {
        self.raw.is_nested.get(column).is_some_and(|&is_nested| is_nested)
    }

    /// As a flag would name the column.
    pub fn flag_name(&self, column: usize) -> String {
        self.names.get(column).filter(|name| !name.is_empty()).cloned().unwrap_or_else(|| (column + 1).to_string())
    }

    /// A column without a name, or with the name of an earlier one, goes by its position.
    pub fn distinct_names(&self) -> Vec<String> {
        let name = |column: usize| {
            let own = self.names.get(column).filter(|name| !name.is_empty() && !self.names[..column].contains(name));
            own.cloned().unwrap_or_else(|| format!("column_{}", column + 1))
        };
        (0..self.width).map(name).collect()
    }

    pub fn name(&self, column: usize) -> String {
        self.names
            .get(column)
            .filter(|name| !name.is_empty())
            .map_or_else(|| format!("column {}", column + 1), |name| quoted(name))
    }

    /// The sample's filled cells in one column, with lists taken apart.
    pub fn sampled(&self, column: usize) -> Vec<String> {
        self.sample.iter().flat_map(|row| texts(row, column)).collect()
    }

    /// Without leading zeros, `101.0` is what a data frame makes of 101. Beside `1.1`, it is not.
    pub fn has_float_ids(&self, column: usize) -> bool {
        let mut ids = self.sampled(column);
        let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
        ids.retain(|id| id.split_once('.').is_some_and(|(whole, fraction)| is_digits(whole) && is_digits(fraction)));
        ids.iter().all(|id| crate::numbers::whole_id(id) != id)
    }

    pub fn chunks(&self, needed: &[usize]) -> Result<Chunks<'static>> {
        (self.raw.open)(Some(needed))
    }

    pub fn rows(&self, needed: &[usize]) -> Result<impl Iterator<Item = Result<Row>> + use<'_, 'a>> {
        let row_layout = &self.row_layout;
        Ok(each_of(self.chunks(needed)?).filter_ok(move |row| row_layout.is_data(row)))
    }

    /// The filled cells of one column, each with its line.
    pub fn cells(&self, column: usize) -> Result<impl Iterator<Item = Result<(u64, String)>>> {
        let rows = self.rows(&[column])?.filter_ok(|row| !self.row_layout.is_too_wide(row));
        Ok(rows.map_ok(move |row| texts(&row, column).into_iter().map(move |text| (row.line, text))).flatten_ok())
    }
}

fn texts(row: &Row, column: usize) -> Vec<String> {
    let cells = row.cells.get(column).map(Cell::leaves).unwrap_or_default();
    let is_text = |cell: &Cell| !cell.is_empty() && cell.kind != crate::rows::CellKind::Unreadable;
    cells.into_iter().filter(is_text).filter_map(|cell| String::from_utf8(cell.bytes).ok()).collect()
}
