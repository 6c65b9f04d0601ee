//! Tells the code page of text that is not UTF-8.

use crate::lines::read_error;
use anyhow::Result;
use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::Encoding;
use std::io::Read;

const BLOCK_BYTES: u64 = 1 << 20;
/// This much of the lines that are not ASCII is looked at.
const EVIDENCE_BYTES: usize = 256 << 10;

/// Whether the line's letters beyond ASCII far outnumber its invalid bytes.
fn is_damaged_utf8(line: &[u8]) -> bool {
    let letters = line.utf8_chunks().flat_map(|chunk| chunk.valid().chars()).filter(|c| !c.is_ascii()).count();
    letters >= 3 * line.utf8_chunks().map(|chunk| chunk.invalid().len()).sum::<usize>()
}

/// `None` for UTF-8, also if a few of its bytes are damaged. The first odd byte may lie anywhere, so this may read all.
pub fn guess(mut content: impl Read) -> Result<Option<&'static Encoding>> {
    let mut block = Vec::new();
    let mut evidence = Vec::new();
    let mut good_lines = 0u64;
    let mut bad_lines = 0u64;
    while evidence.len() < EVIDENCE_BYTES {
        let is_last = (&mut content).take(BLOCK_BYTES).read_to_end(&mut block).map_err(read_error)? == 0;
        // A block ends at an ASCII byte, and so not within a letter.
        let end = block.iter().rposition(u8::is_ascii).filter(|_| !is_last).map_or(block.len(), |at| at + 1);
        for line in block[..if block.is_ascii() { 0 } else { end }].split_inclusive(|&byte| byte == b'\n') {
            if simdutf8::basic::from_utf8(line).is_ok() || is_damaged_utf8(line) {
                good_lines += u64::from(!line.is_ascii());
            } else {
                bad_lines += 1;
                evidence.extend_from_slice(line);
            }
        }
        block.drain(..end);
        if is_last || good_lines > 1000 + 10 * bad_lines {
            break;
        }
    }
    // By chance, some lines of an East Asian code page are valid UTF-8 too.
    if bad_lines <= 3 * good_lines {
        return Ok(None);
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&evidence, false);
    Ok(Some(detector.guess(None, Utf8Detection::Deny)))
}
