//! Cuts JSON into its objects: one to a line, or in top-level arrays, or each over several lines.

use super::lines::{Lines, read_error, too_long};
use super::text_file::TextFile;
use crate::bad_rows::{BadRow, NOT_UTF8};
use anyhow::Result;
use crossrec_base::error::describe;
use crossrec_base::json;
use crossrec_base::limits::LINE_BYTES;
use crossrec_base::{refuse, require};
use serde_json::Value;
use std::io::{BufRead, Read};

const LOT_BYTES: usize = 12 << 20;

/// Each object's first line and its text. One that is too long has a byte more than the limit.
pub type JsonObjects = Box<dyn Iterator<Item = Result<(u64, Vec<u8>)>>>;

pub fn values(text: &TextFile) -> Result<JsonObjects> {
    let mut first = Lines::new(text.open()?);
    while first.advance()? && first.line.trim_ascii().is_empty() {}
    let start = first.line.trim_ascii();
    if start.starts_with(b"[") || start.ends_with(b"{") || start.ends_with(b"[") {
        let mut splitter = Splitter { text: text.open()?, line: 1, in_array: false };
        return Ok(Box::new(std::iter::from_fn(move || splitter.next().transpose())));
    }
    let mut lines = Lines::new(text.open()?);
    let mut next = move || {
        while lines.advance()? {
            // Joined files keep their byte-order marks.
            let trimmed = lines.line.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&lines.line).trim_ascii();
            let line = if lines.is_too_long() { &lines.line } else { trimmed };
            if !line.is_empty() {
                return Ok(Some((lines.number, line.to_vec())));
            }
        }
        Ok(None)
    };
    Ok(Box::new(std::iter::from_fn(move || next().transpose())))
}

/// Holds no more than one object at a time.
struct Splitter {
    text: Box<dyn BufRead>,
    line: u64,
    in_array: bool,
}

impl Splitter {
    fn next(&mut self) -> Result<Option<(u64, Vec<u8>)>> {
        let mut value = Vec::new();
        let mut first_line = self.line;
        let mut depth = 0usize;
        let mut in_string = false;
        let mut escaped = false;
        for byte in (&mut self.text).bytes() {
            let byte = byte.map_err(read_error)?;
            self.line += u64::from(byte == b'\n');
            if depth == 0 {
                match (byte, self.in_array) {
                    (b'{', _) => (first_line, depth, value) = (self.line, 1, vec![byte]),
                    (b'[', false) | (b']', true) => self.in_array = !self.in_array,
                    (b',' | b' ' | b'\t' | b'\r' | b'\n', _) => {}
                    _ => refuse!("line {}: expected an object in braces, not {:?}", self.line, char::from(byte)),
                }
                continue;
            }
            value.push(byte);
            require!(
                value.len() <= LINE_BYTES,
                "line {first_line}: the object is past the limit of {LINE_BYTES} bytes"
            );
            match (in_string, byte) {
                (true, _) if escaped => escaped = false,
                (true, b'\\') => escaped = true,
                (_, b'"') => in_string = !in_string,
                (false, b'{' | b'[') => depth += 1,
                (false, b'}' | b']') => depth -= 1,
                _ => {}
            }
            if depth == 0 {
                return Ok(Some((first_line, value)));
            }
        }
        require!(
            depth == 0 && !self.in_array,
            "line {}: the JSON ends before its last bracket; the file may be cut short",
            self.line
        );
        Ok(None)
    }
}

/// Objects for one thread to parse at a time. The first lots are small, since most readings stop within them.
pub fn in_lots(mut objects: JsonObjects, most: usize) -> impl Iterator<Item = Result<Vec<(u64, Vec<u8>)>>> {
    let mut room = LOT_BYTES / 64;
    let mut next = move || {
        let mut lot = Vec::new();
        let mut bytes = 0;
        while bytes < room
            && lot.len() < most
            && let Some(object) = objects.next().transpose()?
        {
            bytes += object.1.len();
            lot.push(object);
        }
        room = LOT_BYTES.min(4 * room);
        Ok(if lot.is_empty() { None } else { Some(lot) })
    };
    std::iter::from_fn(move || next().transpose())
}

pub fn parse(text: &[u8]) -> Result<Value> {
    require!(text.len() <= LINE_BYTES, "{}", too_long());
    require!(simdutf8::basic::from_utf8(text).is_ok(), "{NOT_UTF8}");
    json::parse(text)
}

pub fn bad_row(line: u64, text: &[u8], error: &anyhow::Error) -> BadRow {
    BadRow { line, cause: describe(error), text: String::from_utf8_lossy(text).into_owned() }
}
