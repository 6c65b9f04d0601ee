//! Rows of cells, from any kind of file, and where their header is.

use super::columns::{self, Role};
use super::lines::NOT_UTF8;
use super::{BadRow, ReadOptions, Visitor};
use anyhow::Result;
use crossrec_schemas::error::quoted;
use crossrec_schemas::{bad_input, require};
use itertools::Itertools;

const SAMPLE_ROWS: usize = 200;
const TITLE_ROWS: usize = 20;
/// What databases and spreadsheets write for a missing value. In quotes, they are text.
const MISSING: [&str; 11] = ["NULL", "\\N", "N/A", "n/a", "NA", "NaN", "#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!"];

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Cell {
    /// Not always UTF-8: a column that is not read may be in any code page.
    pub bytes: Vec<u8>,
    /// A typed file said that it is a number, a boolean or a list.
    pub is_json: bool,
}

impl Cell {
    pub fn exact(text: impl Into<Vec<u8>>) -> Self {
        Self { bytes: text.into(), is_json: false }
    }

    /// Drops the padding, and the wrapping that keeps a spreadsheet from turning `007` into 7.
    pub fn typed_by_hand(bytes: &[u8]) -> Self {
        let Ok(text) = std::str::from_utf8(bytes) else { return Self::exact(bytes.trim_ascii()) };
        let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}' || c == '\u{200b}');
        let unwrapped =
            text.strip_prefix('=').unwrap_or(text).strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
        Self::exact(unwrapped.filter(|inner| !inner.contains('"')).unwrap_or(if MISSING.contains(&text) {
            ""
        } else {
            text
        }))
    }

    pub fn lossy(&self) -> std::borrow::Cow<'_, str> {
        String::from_utf8_lossy(&self.bytes)
    }
}

#[derive(Debug, Clone)]
pub struct Row {
    pub line: u64,
    pub cells: Vec<Cell>,
    /// Why it could not be cut into cells.
    pub fault: Option<String>,
}

impl Row {
    pub fn is_blank(&self) -> bool {
        self.fault.is_none() && self.filled() == 0
    }

    fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.bytes.trim_ascii().is_empty()).count()
    }

    /// Empty if the row is short.
    pub fn text(&self, column: usize) -> Result<&str> {
        std::str::from_utf8(self.cells.get(column).map_or(&[], |cell| &cell.bytes))
            .map_err(|_| bad_input!("{NOT_UTF8}"))
    }

    /// An id, which must be there and must have survived spreadsheets and stray quotes.
    pub fn id(&self, column: usize, what: &str) -> Result<String> {
        let id = self.text(column)?;
        require!(!id.trim().is_empty(), "the {what} is empty");
        require!(!id.contains('\n'), "the {what} {} spans lines; look for a stray quote", quoted(id));
        let is_rounded = id.split_once("E+").is_some_and(|(digits, power)| {
            power.parse::<u8>().is_ok() && digits.replace(',', ".").parse::<f64>().is_ok()
        });
        require!(
            !is_rounded,
            "the {what} {} was rounded by a spreadsheet; format its column as text, and export again",
            quoted(id)
        );
        Ok(id.to_owned())
    }
}

pub type Rows = Box<dyn Iterator<Item = Result<Row>>>;

pub struct RawTable<'a> {
    /// Starts again from the first row at each call.
    pub open: Box<dyn Fn() -> Result<Rows> + 'a>,
    /// For a file that keeps the names apart from the rows.
    pub names: Option<Vec<String>>,
    pub delimiter: Option<String>,
}

pub struct Table<'a> {
    raw: RawTable<'a>,
    header: Option<Row>,
    /// Empty without a header.
    pub names: Vec<String>,
    pub width: usize,
    /// The first rows of data.
    pub sample: Vec<Row>,
    /// Text that is not UTF-8 is then a bad row like any other, and not a sign of a code page.
    encoding_is_given: bool,
}

impl<'a> RawTable<'a> {
    /// `None` for a table with nothing in it.
    pub fn find_header(self, options: &ReadOptions) -> Result<Option<Table<'a>>> {
        let mut sample = Vec::new();
        // An overlong line ends the sample, so that it is refused without reading on.
        for row in (self.open)()?.filter_ok(|row| !row.is_blank()).take(SAMPLE_ROWS) {
            match row? {
                row if row.fault.is_some() && !sample.is_empty() => break,
                row => sample.push(row),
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
        Ok(Some(Table { raw: self, header, names, width, sample, encoding_is_given: options.encoding.is_some() }))
    }
}

/// The row that names columns we know or were told of; or else the first wide row, if it looks unlike the rest.
fn header_place(sample: &[Row], options: &ReadOptions) -> Option<usize> {
    let flags = [&options.user, &options.item, &options.event_column, &options.time, &options.rating];
    let is_known = |name: &str| {
        Role::of(name).is_some()
            || flags
                .iter()
                .flat_map(|flag| flag.iter())
                .any(|flag| flag.parse::<usize>().is_err() && columns::same_name(flag, name))
    };
    let known = |row: &Row| row.cells.iter().filter(|cell| is_known(&cell.lossy())).count();
    let widest = sample.iter().map(Row::filled).counts().into_iter().max_by_key(|&(filled, rows)| (rows, filled))?.0;
    let first_wide = sample.iter().take(TITLE_ROWS).position(|row| row.filled() >= widest.min(2))?;
    let has_digit =
        |row: &Row, column: usize| row.cells.get(column).is_some_and(|cell| cell.bytes.iter().any(u8::is_ascii_digit));
    let looks_unlike_the_rest = || {
        let (row, rest) = (&sample[first_wide], &sample[first_wide + 1..]);
        let stands_out =
            |column: usize| !row.cells[column].bytes.is_empty() && rest.iter().all(|row| has_digit(row, column));
        let is_digitless = (0..row.cells.len()).all(|column| !has_digit(row, column));
        is_digitless && rest.len() > 1 && (0..row.cells.len()).any(stands_out)
    };
    let named = sample.iter().take(TITLE_ROWS).position(|row| known(row) >= 2);
    let partly_named = || {
        sample
            .iter()
            .take(first_wide + 3)
            .position(|row| known(row) == 1 && row.filled() >= widest && options.properties)
    };
    named.or_else(partly_named).or_else(|| looks_unlike_the_rest().then_some(first_wide))
}

impl Table<'_> {
    pub fn delimiter(&self) -> Option<&str> {
        self.raw.delimiter.as_deref()
    }

    pub fn header_line(&self) -> Option<u64> {
        self.header.as_ref().map(|header| header.line)
    }

    pub fn name(&self, column: usize) -> String {
        self.names
            .get(column)
            .filter(|name| !name.is_empty())
            .map_or_else(|| format!("column {}", column + 1), |name| quoted(name))
    }

    /// The sample's filled cells in one column.
    pub fn sampled(&self, column: usize) -> impl Iterator<Item = &str> + Clone {
        self.sample.iter().filter_map(move |row| row.text(column).ok()).filter(|text| !text.is_empty())
    }

    /// The rows of data, without blank ones or the header again, as in files that were joined.
    pub fn rows(&self) -> Result<impl Iterator<Item = Result<Row>>> {
        let is_data = |row: &Row| {
            !row.is_blank()
                && self.header.as_ref().is_none_or(|header| row.line > header.line && row.cells != header.cells)
        };
        Ok((self.raw.open)()?.filter_ok(is_data))
    }

    /// The filled cells of one column, each with its line.
    pub fn cells(&self, column: usize) -> Result<impl Iterator<Item = Result<(u64, String)>>> {
        let rows = self.rows()?.filter_ok(|row| !self.is_too_wide(row));
        Ok(rows.filter_map_ok(move |row| {
            Some((row.line, row.text(column).ok().filter(|text| !text.is_empty())?.to_owned()))
        }))
    }

    pub fn is_too_wide(&self, row: &Row) -> bool {
        row.cells.iter().skip(self.width).any(|cell| !cell.bytes.is_empty())
    }

    /// Turns each row into an event. `needed` are the columns that are read; `least_width` is the shortest good row.
    pub fn convert(
        &self,
        needed: &[usize],
        least_width: usize,
        visitor: &mut dyn Visitor,
        mut convert: impl FnMut(&Row) -> Result<crossrec_schemas::events::Event>,
    ) -> Result<()> {
        for row in self.rows()? {
            let row = row?;
            let text = || row.cells.iter().map(Cell::lossy).join(self.delimiter().unwrap_or(","));
            let misfit = || format!("the row has {} cells, and the table has {} columns", row.cells.len(), self.width);
            if let Some(cause) =
                row.fault.clone().or_else(|| (self.is_too_wide(&row) || row.cells.len() < least_width).then(misfit))
            {
                visitor.bad_row(BadRow { line: row.line, cause, text: text() })?;
                continue;
            }
            require!(
                self.encoding_is_given || needed.iter().all(|&column| row.text(column).is_ok()),
                "line {}: {NOT_UTF8}",
                row.line
            );
            visitor.row(row.line, convert(&row).and_then(|event| event.check().map(|()| event)), &text)?;
        }
        Ok(())
    }
}
