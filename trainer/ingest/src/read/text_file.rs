//! A file's bytes as UTF-8.

use super::input::Input;
use super::lines::read_error;
use crate::options::ReadOptions;
use anyhow::Result;
use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use crossrec_base::bad_input;
use crossrec_base::error::quoted;
use encoding_rs::{Encoding, UTF_8};
use encoding_rs_io::DecodeReaderBytesBuilder;
use std::io::{BufRead, BufReader};

const BUFFER_BYTES: usize = 256 << 10;
/// The detector sees this much of the lines that are not ASCII.
const EVIDENCE_BYTES: usize = 64 << 10;

#[derive(Clone)]
pub struct TextFile {
    input: Input,
    /// A byte-order mark overrules it.
    pub encoding: &'static Encoding,
}

/// The first letter beyond ASCII may lie anywhere, so this may read the whole file.
fn detect(input: &Input) -> Result<&'static Encoding> {
    let mut content = BufReader::with_capacity(BUFFER_BYTES, input.content()?);
    if let Some((marked, _)) = Encoding::for_bom(content.fill_buf().map_err(read_error)?) {
        return Ok(marked);
    }
    let mut evidence = Vec::new();
    while evidence.len() < EVIDENCE_BYTES {
        let block = content.fill_buf().map_err(read_error)?;
        match Encoding::ascii_valid_up_to(block) {
            _ if block.is_empty() => break,
            ascii if ascii == block.len() => content.consume(ascii),
            ascii => {
                let line_start = memchr::memrchr(b'\n', &block[..ascii]).unwrap_or(0);
                evidence.extend_from_slice(&block[line_start..ascii]);
                content.consume(ascii);
                std::io::Read::take(&mut content, EVIDENCE_BYTES as u64)
                    .read_until(b'\n', &mut evidence)
                    .map_err(read_error)?;
            }
        }
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&evidence, false);
    Ok(detector.guess(None, Utf8Detection::Allow))
}

impl TextFile {
    pub fn new(input: &Input, options: &ReadOptions) -> Result<Self> {
        let encoding = match &options.encoding {
            None => detect(input)?,
            Some(label) => {
                let label = label.to_lowercase().replace("latin-", "latin").replace("cp932", "shift_jis");
                let unknown = || {
                    bad_input!("--encoding {} is unknown; try windows-1252, windows-1251 or shift_jis", quoted(&label))
                };
                Encoding::for_label(label.as_bytes()).ok_or_else(unknown)?
            }
        };
        Ok(Self { input: input.clone(), encoding })
    }

    /// The text from its start, without a byte-order mark.
    pub fn open(&self) -> Result<Box<dyn BufRead>> {
        let mut decoder = DecodeReaderBytesBuilder::new();
        decoder.encoding((self.encoding != UTF_8).then_some(self.encoding));
        decoder.bom_override(true).utf8_passthru(true).strip_bom(true);
        Ok(Box::new(BufReader::with_capacity(BUFFER_BYTES / 4, decoder.build(self.input.content()?))))
    }
}
