//! Delimited text as a table. One thread cuts the text at the ends of rows, and any thread may cut those into cells.

use super::lines::{Lines, read_error, too_long};
use super::quotes::{self, Quote};
use super::table::Table;
use super::text_file::TextFile;
use super::text_rows::{self, TextChunk, TextChunks, TextRow, without_padding};
use crate::options::ReadOptions;
use anyhow::Result;
use crossrec_base::error::quoted;
use crossrec_base::limits::{LINE_BYTES, ROW_CELLS};
use crossrec_base::{refuse, require};
use itertools::Itertools;
use memchr::{memchr, memchr_iter, memchr2, memrchr2};
use std::borrow::Cow;
use std::io::{BufRead, Read};
use std::sync::Arc;

/// Earlier ones are preferred, since a comma is also a decimal mark and a bar also separates lists.
const DELIMITERS: [&str; 5] = ["\t", "::", ";", ",", "|"];
const SAMPLE_ROWS: usize = 100;
/// The first chunks are small, since most readings stop within them.
const STEP_BYTES: usize = 64 << 10;
const CHUNK_BYTES: usize = 6 << 20;

#[derive(Clone, Copy)]
struct Dialect {
    delimiter: u8,
    /// MovieLens's `::`, which has no quoting.
    is_doubled: bool,
    /// Excel's `sep=` line is no row.
    skipped_lines: u64,
}

struct Text {
    bytes: Vec<u8>,
    first_line: u64,
    lines: u64,
    dialect: Dialect,
}

fn count_lines(text: &[u8]) -> u64 {
    let lone_returns = memchr_iter(b'\r', text).filter(|&at| text.get(at + 1) != Some(&b'\n'));
    (memchr_iter(b'\n', text).count() + lone_returns.count()) as u64
}

impl Dialect {
    /// Where the cell ends that goes on at `at`, outside quotes.
    #[inline]
    fn end_after(self, text: &[u8], mut at: usize) -> usize {
        while let Some(&byte) = text.get(at) {
            let is_delimiter = byte == self.delimiter && (!self.is_doubled || text.get(at + 1) == Some(&byte));
            if is_delimiter || byte == b'\n' || byte == b'\r' {
                break;
            }
            at += 1;
        }
        at
    }

    /// The cell that starts at `start`, and where it ends. `line` moves past the lines within it.
    #[inline]
    fn cell<'a>(self, text: &'a str, start: usize, line: &mut u64) -> Result<(Cow<'a, str>, usize)> {
        let bytes = text.as_bytes();
        let is_quoted = bytes.get(start) == Some(&b'"') && !self.is_doubled;
        match if is_quoted { quotes::meaning(bytes, start, self.delimiter, true) } else { Quote::Literal(start) } {
            Quote::Literal(from) => {
                let end = self.end_after(bytes, from);
                Ok((without_padding(&text[start..end]).into(), end))
            }
            Quote::Encloses(closing) => {
                let mut cell = Cow::from(&text[start + 1..closing]);
                if cell.bytes().any(|byte| matches!(byte, b'"' | b'\r' | b'\n')) {
                    *line += count_lines(cell.as_bytes());
                    let plain = cell.replace("\"\"", "\"").replace("\r\n", "\n").replace('\r', "\n");
                    cell = if plain.starts_with("=\"") { without_padding(&plain).to_owned() } else { plain }.into();
                }
                Ok((cell, self.end_after(bytes, closing)))
            }
            // The rows that it swallows cannot be told apart, so this is never skipped as one bad row.
            _ => refuse!(
                "line {line}: a quote opens and does not close; mend it, since the lines after it would be lost"
            ),
        }
    }

    /// The end of the last whole row, or 0.
    fn last_row_end(self, text: &[u8]) -> usize {
        // A carriage return at the very end may be half of a line's ending.
        let text = text.strip_suffix(b"\r").unwrap_or(text);
        let mut from = 0;
        let mut end = 0;
        loop {
            let quote = if self.is_doubled { None } else { memchr(b'"', &text[from..]).map(|at| from + at) };
            end = memrchr2(b'\n', b'\r', &text[from..quote.unwrap_or(text.len())]).map_or(end, |at| from + at + 1);
            let Some(quote) = quote else { return end };
            let starts_cell = quote == 0 || [self.delimiter, b'\n', b'\r'].contains(&text[quote - 1]);
            from = match if starts_cell { quotes::meaning(text, quote, self.delimiter, false) } else { Quote::Stray } {
                Quote::Encloses(at) | Quote::Literal(at) => at + 1,
                Quote::Stray => quote + 1,
                Quote::Unknown => return end,
            };
        }
    }
}

impl TextChunk for Text {
    fn lines(&self) -> usize {
        self.lines as usize + 1
    }

    fn each_row(&self, visit: &mut dyn FnMut(&TextRow) -> bool) -> Result<()> {
        let dialect = self.dialect;
        let text =
            simdutf8::basic::from_utf8(&self.bytes).map_or_else(|_| String::from_utf8_lossy(&self.bytes), Cow::from);
        let mut row = TextRow { may_be_damaged: matches!(text, Cow::Owned(_)), ..TextRow::default() };
        let mut line = self.first_line;
        let mut at = 0;
        while at < text.len() {
            let start = at;
            row.line = line;
            row.cells.clear();
            row.fault = None;
            loop {
                let (cell, end) = dialect.cell(&text, at, &mut line)?;
                if row.cells.len() <= ROW_CELLS {
                    row.cells.push(cell);
                }
                at = end;
                if text.as_bytes().get(at) != Some(&dialect.delimiter) {
                    break;
                }
                at += 1 + usize::from(dialect.is_doubled);
            }
            if at - start > LINE_BYTES || row.cells.len() > ROW_CELLS {
                let too_wide = format!("the row is past the limit of {ROW_CELLS} cells");
                row.fault = Some(if at - start > LINE_BYTES { too_long() } else { too_wide });
                row.cells.clear();
            }
            at += if text.as_bytes()[at..].starts_with(b"\r\n") { 2 } else { 1 };
            line += 1;
            if row.line > dialect.skipped_lines && !visit(&row) {
                break;
            }
        }
        Ok(())
    }
}

struct Cutter {
    text: Box<dyn BufRead>,
    rest: Vec<u8>,
    line: u64,
    dialect: Dialect,
    chunk_bytes: usize,
    chunk_lines: usize,
    /// The start of an overlong line has been handed on, and the rest of it is still to come.
    is_within_line: bool,
}

impl Cutter {
    /// Returns whether the text goes on.
    fn read(&mut self, bytes: usize) -> Result<bool> {
        Ok((&mut self.text).take(bytes as u64).read_to_end(&mut self.rest).map_err(read_error)? == bytes)
    }

    /// Reads about as many more bytes or lines as a chunk has. Returns whether the text goes on.
    fn read_chunk(&mut self) -> Result<bool> {
        let start = self.rest.len();
        // A line may be as short as two bytes.
        let step = STEP_BYTES.min(2 * self.chunk_lines);
        let mut lines = 0;
        self.rest.reserve(self.chunk_bytes + step);
        while self.rest.len() - start < self.chunk_bytes && lines < self.chunk_lines {
            let known = self.rest.len();
            if !self.read(step)? {
                return Ok(false);
            }
            let count = |end: u8| memchr_iter(end, &self.rest[known..]).count();
            lines += count(b'\n').max(count(b'\r'));
        }
        self.chunk_bytes = CHUNK_BYTES.min(3 * self.chunk_bytes);
        Ok(true)
    }

    fn next(&mut self) -> Result<Option<Arc<dyn TextChunk>>> {
        while self.is_within_line {
            let goes_on = self.read(LINE_BYTES)?;
            let end = memchr2(b'\n', b'\r', &self.rest);
            self.rest.drain(..end.unwrap_or(self.rest.len()));
            self.is_within_line = goes_on && end.is_none();
        }
        let mut end = 0;
        while end == 0 && !self.is_within_line && self.read_chunk()? {
            end = self.dialect.last_row_end(&self.rest);
            self.is_within_line = end == 0 && self.rest.len() > 2 * LINE_BYTES;
        }
        let rest = if end == 0 { Vec::new() } else { self.rest.split_off(end) };
        let bytes = std::mem::replace(&mut self.rest, rest);
        let text = Text { first_line: self.line, lines: count_lines(&bytes), bytes, dialect: self.dialect };
        self.line += text.lines;
        Ok(if text.bytes.is_empty() { None } else { Some(Arc::new(text)) })
    }
}

fn chunks(text: Box<dyn BufRead>, delimiter: &str, skipped_lines: u64, chunk_lines: usize) -> TextChunks {
    let dialect = Dialect { delimiter: delimiter.as_bytes()[0], is_doubled: delimiter.len() > 1, skipped_lines };
    let mut cutter = Cutter {
        text,
        rest: Vec::new(),
        line: 1,
        dialect,
        chunk_bytes: STEP_BYTES,
        chunk_lines,
        is_within_line: false,
    };
    Box::new(std::iter::from_fn(move || cutter.next().transpose()))
}

/// The delimiter, and whether Excel's `sep=` line declares it.
fn find_delimiter(text: &TextFile, options: &ReadOptions) -> Result<(String, bool)> {
    let mut first = Lines::new(text.open()?);
    first.advance()?;
    require!(!first.is_too_long(), "line 1: {}", too_long());
    let declared = first.line.strip_prefix(b"sep=").filter(|rest| rest.len() == 1).map(String::from_utf8_lossy);
    if let Some(given) = options.delimiter.as_deref().or(declared.as_deref()) {
        let given = if ["tab", "\\t"].contains(&given) { "\t" } else { given };
        require!(
            given == "::" || (given.len() == 1 && !"\"\r\n".contains(given)),
            "--delimiter {} must be one character, `tab` or `::`",
            quoted(given)
        );
        return Ok((given.to_owned(), declared.is_some()));
    }
    // The right delimiter cuts the most rows into the same number of cells.
    let mut start = Vec::new();
    text.open()?.take(LINE_BYTES as u64).read_to_end(&mut start).map_err(read_error)?;
    let agreeing_rows = |delimiter: &&str| {
        let mut widths = Vec::new();
        if let Some(Ok(chunk)) =
            chunks(Box::new(std::io::Cursor::new(start.clone())), delimiter, 0, usize::MAX / 2).next()
        {
            let _ = chunk.each_row(&mut |row| {
                widths.extend((!row.is_blank()).then_some(row.cells.len()));
                widths.len() < SAMPLE_ROWS
            });
        }
        widths.into_iter().filter(|&width| width > 1).counts().into_values().max().unwrap_or(0)
    };
    match DELIMITERS.into_iter().rev().max_by_key(agreeing_rows).filter(|best| agreeing_rows(best) > 0) {
        Some(delimiter) => Ok((delimiter.to_owned(), false)),
        None if first.line.contains(&b'"') => Ok((",".into(), false)),
        None => {
            refuse!("found no comma, semicolon, tab or :: between columns; name what separates them with --delimiter")
        }
    }
}

pub fn table(text: TextFile, options: &ReadOptions) -> Result<Table> {
    let (delimiter, is_declared) = find_delimiter(&text, options)?;
    let found = Some(delimiter.clone());
    let open = move |lines| Ok(chunks(text.open()?, &delimiter, is_declared.into(), lines));
    text_rows::table(open, found, options)
}
