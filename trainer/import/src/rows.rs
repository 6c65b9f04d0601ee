//! Rows of cells, from any kind of file, in chunks that threads can take side by side.

use crate::lines::NOT_UTF8;
use anyhow::Result;
use crossrec_base::error::quoted;
use crossrec_base::{bad_input, json, refuse, require};
use itertools::Itertools;
use serde_json::Value;
use std::borrow::Cow;

/// What databases, trackers and spreadsheets write for a missing value. In quotes, they are text.
const MISSING: [&str; 11] = ["NULL", "\\N", "N/A", "n/a", "NA", "NaN", "#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!"];
/// Google Analytics' word for a missing value, which is never meant as text.
const NOT_SET: &str = "(not set)";
const CHUNK_BYTES: usize = 8 << 20;
/// What one row may grow to when its list is taken apart.
const SPREAD_BYTES: usize = 128 << 20;

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum CellKind {
    #[default]
    Text,
    /// A typed file said that it is a number, a boolean, a list or an object.
    Json,
    /// The bytes say why.
    Unreadable,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Cell {
    /// These need not be UTF-8, since a column that is not read may be damaged.
    pub bytes: Vec<u8>,
    pub kind: CellKind,
}

/// Drops the padding, and the wrapping that keeps a spreadsheet from turning `007` into 7.
#[inline]
pub fn without_padding(bytes: &[u8]) -> &[u8] {
    // Most cells start with a digit or a small letter, and none of what follows applies to them.
    if let [b'0'..=b'9' | b'a'..=b'm' | b'o'..=b'z', .., b'!'..=b'~'] = bytes {
        return bytes;
    }
    let Ok(text) = std::str::from_utf8(bytes) else { return bytes.trim_ascii() };
    let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}' || c == '\u{200b}');
    let unwrapped = text.strip_prefix('=').unwrap_or(text).strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    unwrapped.filter(|inner| !inner.contains('"')).unwrap_or(if MISSING.contains(&text) { "" } else { text }).as_bytes()
}

impl Cell {
    pub fn exact(text: impl Into<Vec<u8>>) -> Self {
        Self { bytes: text.into(), kind: CellKind::Text }
    }

    pub fn typed_by_hand(bytes: &[u8]) -> Self {
        Self::exact(without_padding(bytes))
    }

    pub fn of_json(value: &Value) -> Self {
        match value {
            Value::Null => Self::default(),
            Value::String(text) => Self::exact(text.as_str()),
            Value::Number(number) if number.is_f64() && json::id_text(value.clone()).is_err() => Self {
                bytes: format!("{number} has too many digits to be kept exactly; put it in quotes").into(),
                kind: CellKind::Unreadable,
            },
            _ => Self {
                bytes: json::scalar_text(value).map_or_else(|| value.to_string(), Cow::into_owned).into(),
                kind: CellKind::Json,
            },
        }
    }

    pub fn lossy(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(&self.bytes)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes.trim_ascii().is_empty() || self.bytes == NOT_SET.as_bytes()
    }

    #[inline]
    pub fn is_list(&self) -> bool {
        self.kind == CellKind::Json && self.bytes.starts_with(b"[")
    }

    /// The values within a list and within its lists, or else the cell itself.
    pub fn leaves(&self) -> Vec<Self> {
        self.elements()
            .into_iter()
            .flat_map(|cell| if cell.is_list() && cell != *self { cell.leaves() } else { vec![cell] })
            .collect()
    }

    /// The elements of a list, or else the cell itself.
    fn elements(&self) -> Vec<Self> {
        let list = self.is_list().then(|| serde_json::from_slice::<Vec<Value>>(&self.bytes).ok()).flatten();
        list.map_or_else(|| vec![self.clone()], |list| list.iter().map(Self::of_json).collect())
    }
}

#[derive(Debug, Clone, Default)]
pub struct Row {
    pub line: u64,
    pub cells: Vec<Cell>,
    /// Why it could not be cut into cells.
    pub fault: Option<String>,
}

impl Row {
    #[inline]
    pub fn is_blank(&self) -> bool {
        self.fault.is_none() && self.cells.iter().all(Cell::is_empty)
    }

    pub fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_empty()).count()
    }

    #[inline]
    pub fn has(&self, column: usize) -> bool {
        self.cells.get(column).is_some_and(|cell| !cell.is_empty())
    }

    /// Returns an empty text if the row is too short.
    #[inline]
    pub fn text(&self, column: usize) -> Result<&str> {
        match self.cells.get(column).filter(|cell| !cell.is_empty()) {
            None => Ok(""),
            Some(cell) if cell.kind == CellKind::Unreadable => refuse!("{}", cell.lossy()),
            Some(cell) => std::str::from_utf8(&cell.bytes).map_err(|_| bad_input!("{NOT_UTF8}")),
        }
    }

    /// An id, which must be there and must have survived spreadsheets and stray quotes.
    #[inline]
    pub fn id(&self, column: usize, what: &str) -> Result<&str> {
        let id = self.text(column)?;
        require!(!id.is_empty(), "the {what} is empty");
        let is_nested = self.cells[column].kind == CellKind::Json && id.starts_with(['{', '[']);
        require!(
            !is_nested,
            "the {what} {} is no id; reach into it with a dotted name, such as items.item_id, or take it apart in a source's SQL",
            quoted(id)
        );
        json::check_id_length(id).map_err(|cause| bad_input!("the {what}: {cause}"))?;
        if id.bytes().any(|byte| byte == b'\n' || byte == b'+') {
            require!(!id.contains('\n'), "the {what} {} spans lines; look for a stray quote", quoted(id));
            let is_number = |(digits, power): (&str, &str)| {
                power.parse::<u8>().is_ok() && digits.replace(',', ".").parse::<f64>().is_ok()
            };
            require!(
                !id.split_once("E+").or(id.split_once("e+")).is_some_and(is_number),
                "the {what} {} was rounded by a spreadsheet; format its column as text, and export again",
                quoted(id)
            );
        }
        Ok(id)
    }

    /// Returns one row for each value of the list in column `anchor`, however deep it lies.
    pub fn elements(&self, anchor: usize) -> Vec<Self> {
        let mut rows = Vec::new();
        let mut bytes = 0;
        for row in self.outer_elements(anchor) {
            let is_deeper = row.cells.get(anchor).is_some_and(|cell| cell.is_list() && *cell != self.cells[anchor]);
            let inner = if is_deeper { row.elements(anchor) } else { vec![row] };
            bytes += if is_deeper { inner.iter().map(bytes_of).sum() } else { 0 };
            if bytes > SPREAD_BYTES {
                return self.too_long_to_spread(rows.len() + inner.len());
            }
            rows.extend(inner);
        }
        rows
    }

    fn too_long_to_spread(&self, length: usize) -> Vec<Self> {
        let fault = format!(
            "its list of {length} elements would repeat the other cells past the limit of {SPREAD_BYTES} bytes"
        );
        vec![Self { line: self.line, cells: Vec::new(), fault: Some(fault) }]
    }

    /// Takes the outermost list in column `anchor` apart, and other lists of that length with it.
    fn outer_elements(&self, anchor: usize) -> Vec<Self> {
        let length = self.cells[anchor].elements().len();
        let repeated: usize = self.cells.iter().map(|cell| size_of::<Cell>() + cell.bytes.len()).sum();
        let is_taken_apart = |cell: &&Cell| cell.is_list() && cell.elements().len() == length;
        let spread = || self.cells.iter().filter(is_taken_apart).map(|cell| cell.bytes.len()).sum::<usize>();
        if length * repeated > SPREAD_BYTES && length * (repeated - spread()) > SPREAD_BYTES {
            return self.too_long_to_spread(length);
        }
        let lists = self
            .cells
            .iter()
            .map(|cell| Some(cell.elements()).filter(|list| cell.is_list() && list.len() == length))
            .collect_vec();
        let cells = |at: usize| {
            self.cells
                .iter()
                .zip(&lists)
                .map(|(cell, list)| list.as_ref().map_or(cell, |list| &list[at]).clone())
                .collect()
        };
        (0..length).map(|at| Self { line: self.line, cells: cells(at), fault: None }).collect()
    }
}

/// Some consecutive rows, which may not have been cut into cells yet.
pub trait Chunk: Send {
    /// Estimates how many rows there are.
    fn rows(&self) -> usize;
    /// No fewer than the events that the rows can give.
    fn most_events(&self) -> usize;
    /// Visits the rows from `cursor` on until `visit` returns false, and moves the cursor past them.
    fn read(&self, cursor: &mut Cursor, visit: &mut dyn FnMut(&Row) -> Result<bool>) -> Result<()>;

    fn each_row(&self, visit: &mut dyn FnMut(&Row) -> Result<()>) -> Result<()> {
        self.read(&mut Cursor::default(), &mut |row| visit(row).map(|()| true))
    }
}

/// How far a chunk has been read.
#[derive(Default)]
pub struct Cursor {
    pub place: usize,
    pub lines: u64,
}

pub type Chunks<'a> = Box<dyn Iterator<Item = Result<Box<dyn Chunk>>> + 'a>;

pub fn bytes_of(row: &Row) -> usize {
    size_of::<Row>() + row.cells.iter().map(|cell| size_of::<Cell>() + cell.bytes.len()).sum::<usize>()
}

impl Chunk for Vec<Row> {
    fn rows(&self) -> usize {
        self.len()
    }

    fn most_events(&self) -> usize {
        self.iter().map(bytes_of).sum::<usize>() / 2
    }

    fn read(&self, cursor: &mut Cursor, visit: &mut dyn FnMut(&Row) -> Result<bool>) -> Result<()> {
        for row in &self[cursor.place..] {
            cursor.place += 1;
            if !visit(row)? {
                break;
            }
        }
        Ok(())
    }
}

pub fn in_chunks<'a>(mut rows: impl Iterator<Item = Result<Row>> + 'a) -> Chunks<'a> {
    let mut most = CHUNK_BYTES / 64;
    let mut next = move || {
        let mut chunk = Vec::new();
        let mut bytes = 0;
        while bytes < most
            && let Some(row) = rows.next().transpose()?
        {
            bytes += bytes_of(&row);
            chunk.push(row);
        }
        most = CHUNK_BYTES;
        Ok((!chunk.is_empty()).then(|| Box::new(chunk) as Box<dyn Chunk>))
    };
    Box::new(std::iter::from_fn(move || next().transpose()))
}

/// The rows one by one. Those before an error come before it.
pub fn each_of(chunks: Chunks<'_>) -> impl Iterator<Item = Result<Row>> {
    let rows_of = |chunk: Box<dyn Chunk>| {
        let mut cursor = Cursor::default();
        let mut has_ended = false;
        // Empty cells take far more room as rows than as text, so only some are cut at a time.
        let some = std::iter::from_fn(move || {
            let mut rows = Vec::new();
            let mut bytes = 0;
            let mut take = |row: &Row| {
                bytes += bytes_of(row);
                rows.push(row.clone());
                Ok(bytes < CHUNK_BYTES / 8)
            };
            let error = (!has_ended).then(|| chunk.read(&mut cursor, &mut take))?.err();
            has_ended = error.is_some() || rows.is_empty();
            Some(rows.into_iter().map(Ok).chain(error.map(Err)))
        });
        some.flatten()
    };
    chunks.map_ok(rows_of).flatten_ok().map(Result::flatten)
}
