//! Checks the lengths and counts that a Parquet file claims, before the decoder sets memory aside for them.
//!
//! The footer and each page's header are in Thrift's compact encoding, of which this reads only the outline.

use bytes::Buf;

/// Writers aim at a megabyte. A larger page must be backed by its bytes in the file.
const PAGE_BYTES: i64 = 128 << 20;
const PAGE_RATIO: i64 = 200;
/// The values of a row's list are all in memory at once, and runs of equal values take no room in the file.
const VALUES_IN_LISTS: i64 = 16 << 20;
/// Thrift's own structures are a few levels deep.
const DEEPEST: usize = 16;
/// The decoder recurses through a schema's nested columns.
const SCHEMA_DEPTH: usize = 200;

const STOP: u8 = 0;
const STRUCT: u8 = 12;

/// Each whole number is reported with the ids of the fields that lead to it.
struct Walk<'a, F> {
    rest: &'a [u8],
    path: Vec<i64>,
    visit: F,
}

impl<F: FnMut(&[i64], i64)> Walk<'_, F> {
    fn unsigned(&mut self) -> Option<u64> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.rest.try_get_u8().ok()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(number);
            }
        }
        None
    }

    fn signed(&mut self) -> Option<i64> {
        self.unsigned().map(|zigzag| (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
    }

    fn skip(&mut self, bytes: u64) -> Option<()> {
        self.rest = self.rest.get(usize::try_from(bytes).ok()?..)?;
        Some(())
    }

    /// `None` if the value claims more than the bytes hold. Every element of a list takes at least a byte.
    fn value(&mut self, kind: u8, depth: usize) -> Option<()> {
        match kind {
            _ if depth > DEEPEST => None,
            1..=3 => self.skip(1),
            4..=6 => self.signed().map(|number| (self.visit)(&self.path, number)),
            7 => self.skip(8),
            8 => self.unsigned().and_then(|length| self.skip(length)),
            9 | 10 => {
                let head = self.rest.try_get_u8().ok()?;
                let length = if head >> 4 == 15 { self.unsigned()? } else { u64::from(head >> 4) };
                (0..length).try_for_each(|_| self.value(head & 15, depth + 1))
            }
            11 => {
                let length = self.unsigned()?;
                let kinds = if length > 0 { self.rest.try_get_u8().ok()? } else { 0 };
                (0..length).try_for_each(|_| self.value(kinds >> 4, depth + 1).and(self.value(kinds & 15, depth + 1)))
            }
            STRUCT => self.fields(depth),
            13 => self.skip(16),
            _ => None,
        }
    }

    fn fields(&mut self, depth: usize) -> Option<()> {
        let mut id = 0i64;
        loop {
            let head = self.rest.try_get_u8().ok()?;
            if head & 15 == STOP {
                (self.visit)(&self.path, END_OF_STRUCT);
                return Some(());
            }
            id = if head >> 4 == 0 { self.signed()? } else { id.wrapping_add((head >> 4).into()) };
            // A boolean field holds its value in its head.
            if head & 15 > 2 {
                self.path.push(id);
                self.value(head & 15, depth + 1)?;
                self.path.pop();
            }
        }
    }
}

const END_OF_STRUCT: i64 = i64::MIN;

/// Returns the bytes after the structure.
fn walk(bytes: &[u8], visit: impl FnMut(&[i64], i64)) -> Option<&[u8]> {
    let mut walk = Walk { rest: bytes, path: Vec::new(), visit };
    walk.value(STRUCT, 0).map(|()| walk.rest)
}

pub fn check_footer(footer: &[u8]) -> Result<(), &'static str> {
    // For each group of columns that is open, the children that are still to come.
    let mut open = Vec::<i64>::new();
    let mut children = 0;
    let mut is_plausible = true;
    let walked = walk(footer, |path, number| match path {
        [2, 5] => children = number,
        [2] => {
            if let Some(left) = open.last_mut() {
                *left -= 1;
            }
            open.push(std::mem::take(&mut children));
            is_plausible &= open.len() <= SCHEMA_DEPTH && open.last() <= Some(&(footer.len() as i64));
            while open.pop_if(|left| *left <= 0).is_some() {}
        }
        _ => {}
    });
    if walked.is_some() && is_plausible { Ok(()) } else { Err("its footer claims more than it holds") }
}

/// `chunk` is all the pages of one column in one row group, which has at most `rows` rows.
pub fn check_pages(mut chunk: &[u8], rows: i64) -> Result<(), &'static str> {
    let mut values_left = rows.max(VALUES_IN_LISTS).max(chunk.len() as i64 * PAGE_RATIO);
    while !chunk.is_empty() {
        let mut unpacked = 0;
        let mut packed = 0;
        let mut values = 0;
        let mut entries = 0;
        let after_header = walk(chunk, |path, number| match path {
            [2] => unpacked = number,
            [3] => packed = number,
            [5 | 8, 1] => values = number,
            [7, 1] => entries = number,
            _ => {}
        });
        // The decoder says what is wrong with a header or a page that is cut short.
        let Some(rest) = after_header.and_then(|rest| rest.get(usize::try_from(packed).ok()?..)) else { return Ok(()) };
        values_left -= values.max(0);
        if unpacked > PAGE_BYTES.max(packed * PAGE_RATIO) || values_left < 0 {
            return Err("a page unpacks to far more than the file's size; write it again with smaller pages");
        }
        if entries > unpacked.max(packed).max(1) {
            return Err("a dictionary claims more entries than it holds");
        }
        chunk = rest;
    }
    Ok(())
}
