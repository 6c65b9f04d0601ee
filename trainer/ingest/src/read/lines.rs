//! Lines that end in LF, CRLF or CR, within the limit on their length.

use anyhow::Result;
use crossrec_base::bad_input;
use crossrec_base::limits::{self, LINE_BYTES};
use std::io::BufRead;

pub struct Lines<R> {
    text: R,
    /// The number of the latest line, from 1.
    pub number: u64,
    /// The latest line, without its ending. An overlong line is cut one byte past the limit, and its rest is skipped
    /// only on demand.
    pub line: Vec<u8>,
    after_return: bool,
    rest_is_unread: bool,
}

pub fn too_long() -> String {
    format!("the line is past the limit of {LINE_BYTES} bytes")
}

/// A damaged archive is the user's to mend; a store's failure is not.
pub fn read_error(error: std::io::Error) -> anyhow::Error {
    let inner = error.get_ref().and_then(|inner| inner.downcast_ref::<std::io::Error>());
    match inner.unwrap_or(&error).kind() {
        std::io::ErrorKind::FileTooLarge => bad_input!(
            "the file unpacks past the limit of {} times its size, or {} bytes if that is more; unpack it yourself",
            limits::UNPACKED_RATIO,
            limits::UNPACKED_BYTES
        ),
        _ if error.kind() == std::io::ErrorKind::Other => anyhow::anyhow!("{error}"),
        _ => bad_input!("the file is damaged or cut short ({error}); copy it again"),
    }
}

impl<R: BufRead> Lines<R> {
    pub fn new(text: R) -> Self {
        Self { text, number: 0, line: Vec::new(), after_return: false, rest_is_unread: false }
    }

    pub fn is_too_long(&self) -> bool {
        self.line.len() > LINE_BYTES
    }

    /// Moves to the next line; false at the end.
    pub fn advance(&mut self) -> Result<bool> {
        while self.rest_is_unread && self.read_to_end_or_limit()? {}
        self.number += 1;
        self.read_to_end_or_limit()
    }

    fn read_to_end_or_limit(&mut self) -> Result<bool> {
        self.line.clear();
        self.rest_is_unread = false;
        loop {
            let buffer = self.text.fill_buf().map_err(read_error)?;
            if buffer.is_empty() {
                return Ok(!self.line.is_empty());
            }
            if std::mem::take(&mut self.after_return) && buffer[0] == b'\n' {
                self.text.consume(1);
                continue;
            }
            let buffer = &buffer[..buffer.len().min(LINE_BYTES + 1 - self.line.len())];
            let end = memchr::memchr2(b'\n', b'\r', buffer);
            self.line.extend_from_slice(&buffer[..end.unwrap_or(buffer.len())]);
            self.after_return = end.is_some_and(|end| buffer[end] == b'\r');
            let used = end.map_or(buffer.len(), |end| end + 1);
            self.text.consume(used);
            self.rest_is_unread = end.is_none() && self.is_too_long();
            if end.is_some() || self.rest_is_unread {
                return Ok(true);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_lines_across_endings_and_overlong_ones() {
        let text = format!("a\r\nb\r\rc\n{}\nd", "x".repeat(2 * LINE_BYTES + 5));
        let mut lines = Lines::new(std::io::BufReader::with_capacity(7, text.as_bytes()));
        let mut seen = Vec::new();
        while lines.advance().unwrap() {
            seen.push((lines.number, lines.line.len()));
        }
        assert_eq!(seen, [(1, 1), (2, 1), (3, 0), (4, 1), (5, LINE_BYTES + 1), (6, 1)]);
    }
}
