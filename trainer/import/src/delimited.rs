//! Delimited text as a table. One thread cuts the text at the ends of rows, and any thread may cut those into cells.

use crate::input::Input;
use crate::lines::{Lines, read_error, too_long};
use crate::options::ReadOptions;
use crate::quotes::{self, Quote};
use crate::rows::{Cell, Chunk, Chunks, Cursor, Row, each_of, without_padding};
use crate::table::RawTable;
use anyhow::Result;
use crossrec_base::error::quoted;
use crossrec_base::limits::{LINE_BYTES, ROW_CELLS};
use crossrec_base::{refuse, require};
use itertools::Itertools;
use memchr::{memchr, memchr_iter, memchr2, memrchr2};
use std::io::{BufRead, Read};

/// Earlier ones are preferred, since a comma is also a decimal mark and a bar also separates lists.
const DELIMITERS: [&str; 5] = ["\t", "::", ";", ",", "|"];
const SAMPLE_ROWS: usize = 100;
/// The first chunk is small, since most readings stop within it.
const FIRST_CHUNK_BYTES: usize = 128 << 10;
const CHUNK_BYTES: usize = 6 << 20;
/// Every row takes memory as an event or as a bad row, however short it is.
const CHUNK_LINES: usize = 300_000;

#[derive(Clone, Copy)]
struct Delimiter {
    byte: u8,
    /// MovieLens's `::`, which has no quoting.
    is_doubled: bool,
}

struct Text {
    bytes: Vec<u8>,
    first_line: u64,
    lines: u64,
    delimiter: Delimiter,
    /// Excel's `sep=` line is no row.
    skipped_lines: u64,
}

fn count_lines(text: &[u8]) -> u64 {
    let lone_returns = memchr_iter(b'\r', text).filter(|&at| text.get(at + 1) != Some(&b'\n'));
    (memchr_iter(b'\n', text).count() + lone_returns.count()) as u64
}

impl Text {
    /// Reads the cell that starts at `start`, and returns where it ends. `line` moves past the lines within it.
    #[inline]
    fn read_cell(&self, start: usize, cell: &mut Vec<u8>, line: &mut u64) -> Result<usize> {
        let text = &self.bytes[..];
        let Delimiter { byte: delimiter, is_doubled } = self.delimiter;
        let end_after = |mut at: usize| {
            while let Some(&byte) = text.get(at) {
                if byte == b'\n'
                    || byte == b'\r'
                    || (byte == delimiter && (!is_doubled || text.get(at + 1) == Some(&byte)))
                {
                    break;
                }
                at += 1;
            }
            at
        };
        cell.clear();
        let is_quoted = text.get(start) == Some(&b'"') && !is_doubled;
        let end = match if is_quoted { quotes::meaning(text, start, delimiter, true) } else { Quote::Literal(start) } {
            Quote::Literal(from) => end_after(from),
            Quote::Encloses(closing) => {
                let inner = &text[start + 1..closing];
                if inner.iter().any(|byte| matches!(byte, b'"' | b'\r' | b'\n')) {
                    *line += count_lines(inner);
                    let merged = inner.iter().copied().coalesce(|a, b| match (a, b) {
                        (b'"', b'"') => Ok(0xff),
                        (b'\r', b'\n') => Ok(b'\n'),
                        _ => Err((a, b)),
                    });
                    let has_odd_byte = inner.contains(&0xff);
                    cell.extend(merged.map(|byte| {
                        if byte == 0xff && !has_odd_byte {
                            b'"'
                        } else if byte == b'\r' {
                            b'\n'
                        } else {
                            byte
                        }
                    }));
                    if cell.starts_with(b"=\"") {
                        *cell = without_padding(cell).to_vec();
                    }
                } else {
                    cell.extend_from_slice(inner);
                }
                return Ok(end_after(closing));
            }
            // The rows that it swallows cannot be told apart, so this is never skipped as one bad row.
            _ => refuse!(
                "line {line}: a quote opens and does not close; mend it, since the lines after it would be lost"
            ),
        };
        cell.extend_from_slice(without_padding(&text[start..end]));
        Ok(end)
    }
}

impl Chunk for Text {
    fn rows(&self) -> usize {
        self.lines as usize + 1
    }

    fn most_events(&self) -> usize {
        self.rows()
    }

    fn read(&self, cursor: &mut Cursor, visit: &mut dyn FnMut(&Row) -> Result<bool>) -> Result<()> {
        let mut row = Row::default();
        let mut at = cursor.place;
        let mut line = self.first_line + cursor.lines;
        while at < self.bytes.len() {
            let start = at;
            let mut width = 0;
            row.line = line;
            loop {
                let place = width.min(ROW_CELLS);
                if place == row.cells.len() {
                    row.cells.push(Cell::default());
                }
                at = self.read_cell(at, &mut row.cells[place].bytes, &mut line)?;
                width += 1;
                if self.bytes.get(at) != Some(&self.delimiter.byte) {
                    break;
                }
                at += 1 + usize::from(self.delimiter.is_doubled);
            }
            let too_wide = || (width > ROW_CELLS).then(|| format!("the row is past the limit of {ROW_CELLS} cells"));
            row.fault = (at - start > LINE_BYTES).then(too_long).or_else(too_wide);
            row.cells.truncate(if row.fault.is_some() { 0 } else { width });
            at += if self.bytes[at..].starts_with(b"\r\n") { 2 } else { 1 };
            line += 1;
            if row.line > self.skipped_lines && !visit(&row)? {
                break;
            }
        }
        *cursor = Cursor { place: at, lines: line - self.first_line };
        Ok(())
    }
}

struct Cutter {
    text: Box<dyn BufRead>,
    rest: Vec<u8>,
    line: u64,
    delimiter: Delimiter,
    skipped_lines: u64,
    /// The start of an overlong line has been handed on, and the rest of it is still to come.
    is_within_line: bool,
}

impl Cutter {
    /// The end of the last whole row in `rest`, or 0.
    fn last_row_end(&self) -> usize {
        // A carriage return at the very end may be half of a line's ending.
        let text = self.rest.strip_suffix(b"\r").unwrap_or(&self.rest);
        let mut from = 0;
        let mut end = 0;
        loop {
            let quote = memchr(b'"', &text[from..]).filter(|_| !self.delimiter.is_doubled).map(|at| from + at);
            end = memrchr2(b'\n', b'\r', &text[from..quote.unwrap_or(text.len())]).map_or(end, |at| from + at + 1);
            let Some(quote) = quote else { return end };
            let starts_cell = quote == 0 || [self.delimiter.byte, b'\n', b'\r'].contains(&text[quote - 1]);
            from =
                match if starts_cell { quotes::meaning(text, quote, self.delimiter.byte, false) } else { Quote::Stray }
                {
                    Quote::Encloses(at) | Quote::Literal(at) => at + 1,
                    Quote::Stray => quote + 1,
                    Quote::Unknown => return end,
                };
        }
    }

    fn read(&mut self, bytes: usize) -> Result<bool> {
        self.rest.reserve(bytes);
        Ok((&mut self.text).take(bytes as u64).read_to_end(&mut self.rest).map_err(read_error)? == bytes)
    }

    /// Returns whether the text goes on.
    fn read_chunk(&mut self) -> Result<bool> {
        let start = self.rest.len();
        let mut lines = 0;
        self.rest.reserve(CHUNK_BYTES);
        while self.rest.len() - start < CHUNK_BYTES && lines < CHUNK_LINES {
            let known = self.rest.len();
            if !self.read(FIRST_CHUNK_BYTES)? {
                return Ok(false);
            }
            lines +=
                [b'\n', b'\r'].map(|end| memchr_iter(end, &self.rest[known..]).count()).into_iter().max().unwrap_or(0);
        }
        Ok(true)
    }

    fn next(&mut self) -> Result<Option<Text>> {
        while self.is_within_line {
            let goes_on = self.read(LINE_BYTES)?;
            let end = memchr2(b'\n', b'\r', &self.rest);
            self.rest.drain(..end.unwrap_or(self.rest.len()));
            self.is_within_line = goes_on && end.is_none();
        }
        let end = loop {
            if !(if self.line == 1 { self.read(FIRST_CHUNK_BYTES)? } else { self.read_chunk()? }) {
                break self.rest.len();
            }
            match self.last_row_end() {
                0 if self.rest.len() <= 2 * LINE_BYTES => {}
                0 => {
                    self.is_within_line = true;
                    break self.rest.len();
                }
                end => break end,
            }
        };
        let rest = self.rest.split_off(end);
        let bytes = std::mem::replace(&mut self.rest, rest);
        let first_line = self.line;
        let lines = count_lines(&bytes);
        self.line += lines;
        Ok((end > 0).then_some(Text {
            bytes,
            first_line,
            lines,
            delimiter: self.delimiter,
            skipped_lines: self.skipped_lines,
        }))
    }
}

fn chunks(text: Box<dyn BufRead>, delimiter: &str, skipped_lines: u64) -> Chunks<'static> {
    let delimiter = Delimiter { byte: delimiter.as_bytes()[0], is_doubled: delimiter.len() > 1 };
    let mut cutter = Cutter { text, rest: Vec::new(), line: 1, delimiter, skipped_lines, is_within_line: false };
    Box::new(std::iter::from_fn(move || cutter.next().transpose()).map_ok(|text| Box::new(text) as Box<dyn Chunk>))
}

/// The delimiter, and whether Excel's `sep=` line declares it.
fn find_delimiter(input: &Input, options: &ReadOptions) -> Result<(String, bool)> {
    let mut first = Lines::new(input.text(options)?);
    first.advance()?;
    require!(!first.is_too_long(), "line 1: {}", too_long());
    let declared = first
        .line
        .strip_prefix(b"sep=")
        .filter(|rest| rest.len() == 1)
        .map(|rest| String::from_utf8_lossy(rest).into_owned());
    if let Some(given) = options.delimiter.as_ref().or(declared.as_ref()) {
        let given = if ["tab", "\\t"].contains(&given.as_str()) { "\t" } else { given };
        require!(
            given == "::" || (given.len() == 1 && !"\"\r\n".contains(given)),
            "--delimiter {} must be one character, `tab` or `::`",
            quoted(given)
        );
        return Ok((given.to_owned(), declared.is_some()));
    }
    // The right delimiter cuts the most rows into the same number of cells.
    let mut best = None;
    for delimiter in DELIMITERS {
        let rows = each_of(chunks(input.text(options)?, delimiter, 0))
            .map_while(Result::ok)
            .take_while(|row| row.fault.is_none());
        let widths = rows
            .take(10 * SAMPLE_ROWS)
            .filter(|row| !row.is_blank())
            .take(SAMPLE_ROWS)
            .map(|row| row.cells.len())
            .filter(|&width| width > 1)
            .counts();
        let agreeing = widths.into_values().max().unwrap_or(0);
        if agreeing > best.map_or(0, |(_, most)| most) {
            best = Some((delimiter, agreeing));
        }
    }
    match best {
        Some((delimiter, _)) => Ok((delimiter.to_owned(), false)),
        None if first.line.contains(&b'"') => Ok((",".into(), false)),
        None => {
            refuse!("found no comma, semicolon, tab or :: between columns; name what separates them with --delimiter")
        }
    }
}

pub fn table<'a>(input: &'a Input, options: &'a ReadOptions) -> Result<RawTable<'a>> {
    let (delimiter, is_declared) = find_delimiter(input, options)?;
    let found = delimiter.clone();
    let open = move |_: Option<&[usize]>| Ok(chunks(input.text(options)?, &delimiter, is_declared.into()));
    Ok(RawTable::new(Box::new(open), Some(found)))
}
