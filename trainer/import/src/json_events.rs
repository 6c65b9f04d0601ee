//! Events as JSON Lines, as one JSON array, or as objects that each span several lines.

use super::input::{Input, read_error};
use super::lines::{Lines, NOT_UTF8, too_long};
use super::{BadRow, ReadOptions, Visitor};
use anyhow::Result;
use crossrec_schemas::events::Event;
use crossrec_schemas::limits::LINE_BYTES;
use crossrec_schemas::{json, refuse, require, time};
use std::io::BufRead;

pub fn read(input: &Input, options: &ReadOptions, visitor: &mut dyn Visitor) -> Result<()> {
    let mut first = Lines::new(input.text(options)?);
    while first.advance()? && first.line.trim_ascii().is_empty() {}
    let start = first.line.trim_ascii();
    let mut visit = |line: u64, text: &[u8]| {
        let shown = || String::from_utf8_lossy(&text[..text.len().min(LINE_BYTES)]).into_owned();
        if text.len() > LINE_BYTES {
            return visitor.bad_row(BadRow { line, cause: too_long(), text: shown() });
        }
        require!(options.encoding.is_some() || std::str::from_utf8(text).is_ok(), "line {line}: {NOT_UTF8}");
        visitor.row(line, event_of(text), &shown)
    };
    if start.starts_with(b"[") || start == b"{" {
        return split_values(input.text(options)?, &mut visit);
    }
    let mut lines = Lines::new(input.text(options)?);
    while lines.advance()? {
        // Joined files keep their byte-order marks.
        let line = if lines.is_too_long() {
            &lines.line
        } else {
            lines.line.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&lines.line).trim_ascii()
        };
        if !line.is_empty() {
            visit(lines.number, line)?;
        }
    }
    Ok(())
}

fn event_of(text: &[u8]) -> Result<Event> {
    let (value, now) = (json::parse(text)?, time::next_arrival());
    // An export says when each event arrived, to the millisecond; the order of the lines settles the rest.
    let created =
        value["creationTime"].as_str().and_then(time::parse_iso).and_then(|millis| millis.checked_mul(1_000_000));
    static ROWS: std::sync::atomic::AtomicI64 = std::sync::atomic::AtomicI64::new(0);
    let within = ROWS.fetch_add(1, std::sync::atomic::Ordering::Relaxed) % 1_000_000;
    Event::from_json(value, created.filter(|&created| created < now).map_or(now, |created| created + within))
}

/// Cuts a stream into the objects at its top level, or in its top-level arrays, without holding more than one.
fn split_values(text: impl BufRead, visit: &mut dyn FnMut(u64, &[u8]) -> Result<()>) -> Result<()> {
    let (mut value, mut line, mut first_line) = (Vec::new(), 1, 1);
    let (mut depth, mut in_array, mut in_string, mut escaped) = (0usize, false, false, false);
    for byte in text.bytes() {
        let byte = byte.map_err(read_error)?;
        line += u64::from(byte == b'\n');
        if depth == 0 {
            match (byte, in_array) {
                (b'{', _) => (first_line, depth, value) = (line, 1, vec![byte]),
                (b'[', false) | (b']', true) => in_array = !in_array,
                (b',' | b' ' | b'\t' | b'\r' | b'\n', _) => {}
                _ => refuse!("line {line}: expected an event in braces, not {:?}", char::from(byte)),
            }
            continue;
        }
        value.push(byte);
        require!(value.len() <= LINE_BYTES, "line {first_line}: the event is past the limit of {LINE_BYTES} bytes");
        match (in_string, byte) {
            (true, _) if escaped => escaped = false,
            (true, b'\\') => escaped = true,
            (_, b'"') => in_string = !in_string,
            (false, b'{' | b'[') => depth += 1,
            (false, b'}' | b']') => depth -= 1,
            _ => {}
        }
        if depth == 0 {
            visit(first_line, &value)?;
        }
    }
    require!(depth == 0 && !in_array, "line {line}: the JSON ends before its last bracket; the file may be cut short");
    Ok(())
}
