//! Rows of text cells as a table: delimited text and workbooks, whose header has to be found.

use super::table::{Rows, SAMPLE_ROWS, Selection, Shape, Table};
use crate::bad_rows::{BadRow, NOT_UTF8};
use crate::cells::names::{Role, same_name};
use crate::options::ReadOptions;
use crate::parallel::Job;
use anyhow::Result;
use arrow::array::{ArrayRef, StringViewBuilder};
use arrow::datatypes::{DataType, Field};
use itertools::Itertools;
use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

const SAMPLE_CELLS: usize = 1 << 20;
const TITLE_ROWS: usize = 20;
/// A cell takes memory even if its row has ended before it, so a wide table has fewer rows to a chunk.
const CHUNK_CELLS: usize = 4 << 20;
const CHUNK_ROWS: usize = 128 << 10;
/// What databases, trackers and spreadsheets write for a missing value. In quotes, they are text.
const MISSING: [&str; 11] = ["NULL", "\\N", "N/A", "n/a", "NA", "NaN", "#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!"];

/// Drops the padding, and the wrapping that keeps a spreadsheet from turning `007` into 7.
#[inline]
pub fn without_padding(text: &str) -> &str {
    // Most cells start with a digit or a small letter, and none of what follows applies to them.
    if let [] | [b'0'..=b'9'] | [b'0'..=b'9' | b'a'..=b'm' | b'o'..=b'z', .., b'!'..=b'~'] = text.as_bytes() {
        return text;
    }
    let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}' || c == '\u{200b}');
    let unwrapped = text.strip_prefix('=').unwrap_or(text).strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    unwrapped.filter(|inner| !inner.contains('"')).unwrap_or(if MISSING.contains(&text) { "" } else { text })
}

#[derive(Default)]
pub struct TextRow<'a> {
    pub line: u64,
    pub cells: Vec<Cow<'a, str>>,
    /// Why it could not be cut into cells.
    pub fault: Option<String>,
    /// Some bytes near it were not UTF-8, and have been replaced.
    pub may_be_damaged: bool,
}

impl TextRow<'_> {
    #[inline]
    pub fn is_blank(&self) -> bool {
        self.fault.is_none() && self.cells.iter().all(|cell| cell.trim_ascii().is_empty())
    }
}

/// Some consecutive rows that have not been cut into cells yet.
pub trait TextChunk: Send + Sync {
    /// No fewer than the rows.
    fn lines(&self) -> usize;

    /// Visits the rows until `visit` returns false.
    fn each_row(&self, visit: &mut dyn FnMut(&TextRow) -> bool) -> Result<()>;
}

pub type TextChunks = Box<dyn Iterator<Item = Result<Arc<dyn TextChunk>>>>;
/// A row's line and its cells.
type SampledRow = (u64, Vec<String>);

/// The first rows that are not blank. An overlong line ends them, so that it is refused without reading on.
pub fn first_rows(chunks: TextChunks, most: usize) -> Result<Vec<SampledRow>> {
    let mut rows = Vec::new();
    let mut cells = 0;
    let mut goes_on = true;
    for chunk in chunks {
        chunk?.each_row(&mut |row| {
            if row.fault.is_none() && !row.is_blank() {
                cells += row.cells.len();
                rows.push((row.line, row.cells.iter().map(|cell| cell.to_string()).collect()));
            }
            goes_on = row.fault.is_none() && rows.len() < most && cells < SAMPLE_CELLS;
            goes_on
        })?;
        if !goes_on {
            break;
        }
    }
    Ok(rows)
}

/// The row that names columns we know or were told of; or else the first wide row, if it looks unlike the rest.
fn header_place(sample: &[&[String]], options: &ReadOptions) -> Option<usize> {
    let flagged = options.named_columns().filter(|flag| flag.parse::<usize>().is_err()).collect_vec();
    let is_known = |name: &&String| Role::is_usual(name) || flagged.iter().any(|flag| same_name(flag, name));
    let known = |row: &[String]| row.iter().filter(is_known).count();
    let filled = |row: &[String]| row.iter().filter(|cell| !cell.is_empty()).count();
    if let Some(named) = sample.iter().take(TITLE_ROWS).position(|row| known(row) >= 2) {
        return Some(named);
    }
    let usual = commonest(sample.iter().map(|row| filled(row)));
    let first_wide = sample.iter().take(TITLE_ROWS).position(|row| filled(row) >= usual.min(2))?;
    let is_partly_named = |row: &&[String]| options.properties && known(row) == 1 && filled(row) >= usual;
    if let Some(named) = sample.iter().take(first_wide + 3).position(is_partly_named) {
        return Some(named);
    }
    let row = sample[first_wide];
    let rest = &sample[first_wide + 1..];
    let has_digit = |cell: &String| cell.contains(|c: char| c.is_ascii_digit());
    let below = |column: usize| rest.iter().map(move |other| other.get(column));
    let mut columns = 0..row.len();
    let is_above_digits =
        |column: usize| !row[column].is_empty() && below(column).all(|cell| cell.is_some_and(has_digit));
    let is_unique = columns.clone().all(|column| below(column).all(|cell| cell != row.get(column)));
    // In a column of a few recurring words, such as event names, a word that comes only first is its name.
    let recurs = |column: usize| 5 * below(column).flatten().unique().count() <= rest.len();
    let is_unlike_the_rest =
        rest.len() > 1 && (columns.clone().any(is_above_digits) || (is_unique && columns.any(recurs)));
    // One usual name is enough in a row of words that never come again, such as `Email,Product name`.
    let has_a_name = || is_unique && known(row) > 0 && rest.iter().all(|other| known(other) == 0);
    (!row.iter().any(has_digit) && (is_unlike_the_rest || has_a_name())).then_some(first_wide)
}

fn commonest(widths: impl Iterator<Item = usize>) -> usize {
    widths.counts().into_iter().max_by_key(|&(width, rows)| (rows, width)).map_or(0, |(width, _)| width)
}

/// Tells the rows of data from the others.
struct RowLayout {
    header: Option<SampledRow>,
    width: usize,
    delimiter: String,
}

impl RowLayout {
    /// Not blank, and not the header again, as in files that were joined.
    #[inline]
    fn is_data(&self, row: &TextRow) -> bool {
        !row.is_blank() && self.header.as_ref().is_none_or(|(line, cells)| row.line > *line && row.cells != *cells)
    }

    #[inline]
    fn misfit(&self, row: &TextRow, selection: &Selection) -> Option<String> {
        let is_damaged =
            |&column: &usize| row.cells.get(column).is_some_and(|cell| cell.contains(char::REPLACEMENT_CHARACTER));
        let is_too_wide = row.cells.iter().skip(self.width).any(|cell| !cell.is_empty());
        if row.fault.is_some() {
            row.fault.clone()
        } else if is_too_wide || row.cells.len() < selection.least_width.min(self.width) {
            Some(format!("the row has {} cells, and the table has {} columns", row.cells.len(), self.width))
        } else {
            (row.may_be_damaged && selection.columns.iter().any(is_damaged)).then(|| NOT_UTF8.to_owned())
        }
    }

    fn rows(self: Arc<Self>, chunk: Arc<dyn TextChunk>, selection: &Selection) -> Result<Rows> {
        let mut columns =
            selection.columns.iter().map(|&at| (at, StringViewBuilder::with_capacity(chunk.lines()))).collect_vec();
        let mut lines = Vec::with_capacity(chunk.lines());
        let mut bad = Vec::new();
        chunk.each_row(&mut |row| {
            if !self.is_data(row) {
                return true;
            }
            if let Some(cause) = self.misfit(row, selection) {
                bad.push(BadRow { line: row.line, cause, text: row.cells.join(&self.delimiter) });
                return true;
            }
            lines.push(row.line);
            for (at, column) in &mut columns {
                column.append_option(row.cells.get(*at).filter(|cell| !cell.is_empty()));
            }
            true
        })?;
        let arrays = columns.into_iter().map(|(at, mut column)| (at, Arc::new(column.finish()) as ArrayRef));
        let rows = Rows::new(self.width, arrays, lines.into());
        // Only a bad row needs its text, so the chunk is cut again for the first one.
        let written = LazyLock::new(move || {
            let mut written = HashMap::new();
            let _ = chunk.each_row(&mut |row| written.insert(row.line, row.cells.join(&self.delimiter)).is_none());
            written
        });
        Ok(Rows { bad, written: Some(Arc::new(move |line| written.get(&line).cloned().unwrap_or_default())), ..rows })
    }
}

/// `open` gives the chunks from the start, with at most so many rows in each.
pub fn table(
    open: impl Fn(usize) -> Result<TextChunks> + Send + Sync + 'static,
    delimiter: Option<String>,
    options: &ReadOptions,
) -> Result<Table> {
    let mut sample = first_rows(open(CHUNK_ROWS)?, SAMPLE_ROWS)?;
    let found = || header_place(&sample.iter().map(|(_, cells)| &cells[..]).collect_vec(), options);
    let place = match options.header {
        Some(true) if !sample.is_empty() => Some(found().unwrap_or(0)),
        None if options.columns.is_empty() => found(),
        _ => None,
    };
    let header = place.and_then(|place| sample.drain(..=place).next_back());
    let mut names = options.columns.clone();
    if names.is_empty() {
        names.extend(header.iter().flat_map(|(_, cells)| cells).map(|cell| cell.trim().to_owned()));
    }
    let width = if names.is_empty() { commonest(sample.iter().map(|(_, cells)| cells.len())) } else { names.len() };
    // For SQL, a column without a name, or with the name of an earlier one, goes by its position.
    let field = |column: usize| {
        let own = names.get(column).filter(|name| !name.is_empty() && !names[..column].contains(name));
        Field::new(own.cloned().unwrap_or_else(|| format!("column_{}", column + 1)), DataType::Utf8View, true)
    };
    let fields = (0..width).map(field).collect();
    let header_line = header.as_ref().map(|(line, _)| *line);
    let layout = Arc::new(RowLayout { header, width, delimiter: delimiter.clone().unwrap_or(",".to_owned()) });
    Ok(Table::new(fields, Shape { names, header_line, delimiter, ..Shape::default() }, move |selection| {
        let shared = (layout.clone(), selection.clone());
        let chunks = open((CHUNK_CELLS / selection.columns.len().max(1)).min(CHUNK_ROWS))?;
        Ok(Box::new(chunks.map_ok(move |chunk| {
            let (layout, selection) = shared.clone();
            Box::new(move || layout.rows(chunk, &selection)) as Job<Rows>
        })))
    }))
}
