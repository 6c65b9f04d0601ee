//! Delimited text as a table.

use super::ReadOptions;
use super::input::Input;
use super::lines::{Lines, too_long};
use super::table::{Cell, RawTable, Row, Rows};
use anyhow::Result;
use crossrec_schemas::error::quoted;
use crossrec_schemas::limits::LINE_BYTES;
use crossrec_schemas::{refuse, require};
use csv_core::ReadFieldResult;
use itertools::Itertools;
use std::io::BufRead;

/// In order of preference: a comma is also a decimal mark, and a bar also separates lists.
const DELIMITERS: [&str; 5] = ["\t", "::", ";", ",", "|"];
const SAMPLE_ROWS: usize = 100;

struct Records<R> {
    lines: Lines<R>,
    /// Absent for MovieLens's `::`, which has no quoting.
    parser: Option<csv_core::Reader>,
    field: Vec<u8>,
}

impl<R: BufRead> Records<R> {
    fn new(text: R, delimiter: &str) -> Self {
        let parser = |&byte: &u8| {
            csv_core::ReaderBuilder::new().delimiter(byte).terminator(csv_core::Terminator::Any(b'\n')).build()
        };
        Self {
            lines: Lines::new(text),
            parser: delimiter.as_bytes().first().filter(|_| delimiter.len() == 1).map(parser),
            field: Vec::new(),
        }
    }

    fn read(&mut self) -> Result<Option<Row>> {
        if !self.lines.advance()? {
            return Ok(None);
        }
        let mut row = Row { line: self.lines.number, cells: Vec::new(), fault: None };
        if self.lines.is_too_long() {
            row.fault = Some(too_long());
        } else if self.parser.is_none() {
            // MovieLens's own files are in Latin-1.
            let line = std::str::from_utf8(&self.lines.line)
                .map_or_else(|_| encoding_rs::WINDOWS_1252.decode(&self.lines.line).0, Into::into);
            row.cells = line.split("::").map(|cell| Cell::typed_by_hand(cell.as_bytes())).collect();
        } else if !self.lines.line.is_empty() {
            self.read_fields(&mut row)?;
        }
        Ok(Some(row))
    }

    /// Goes on over further lines while a quote is open.
    fn read_fields(&mut self, row: &mut Row) -> Result<()> {
        let Some(parser) = &mut self.parser else { return Ok(()) };
        let (mut filled, mut consumed, mut is_quoted) = (0, 0, None);
        loop {
            self.lines.line.push(b'\n');
            let mut rest = self.lines.line.as_slice();
            consumed += rest.len();
            self.field.resize(self.field.len().max(consumed), 0);
            while let Some(&first) = rest.first() {
                let is_quoted_now = *is_quoted.get_or_insert(first == b'"');
                let (result, read, written) = parser.read_field(rest, &mut self.field[filled..]);
                (rest, filled) = (&rest[read..], filled + written);
                if let ReadFieldResult::Field { record_end } = result {
                    let field = &self.field[..std::mem::take(&mut filled)];
                    row.cells.push(if is_quoted_now { Cell::exact(field) } else { Cell::typed_by_hand(field) });
                    is_quoted = None;
                    if record_end {
                        self.lines.line.clear();
                        return Ok(());
                    }
                }
            }
            // The rows that it swallowed cannot be told apart, so this is never skipped as one bad row.
            let goes_on = consumed <= LINE_BYTES && self.lines.advance()?;
            require!(
                goes_on,
                "line {}: a quote opens and does not close; mend it, since the lines after it would be lost",
                row.line
            );
        }
    }
}

impl<R: BufRead> Iterator for Records<R> {
    type Item = Result<Row>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read().transpose()
    }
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
        let rows =
            Records::new(input.text(options)?, delimiter).map_while(Result::ok).take_while(|row| row.fault.is_none());
        let widths = rows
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
    let open = move || -> Result<Rows> {
        Ok(Box::new(Records::new(input.text(options)?, &delimiter).skip(is_declared.into())))
    };
    Ok(RawTable { open: Box::new(open), names: None, delimiter: Some(found) })
}
