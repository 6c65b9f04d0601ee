//! Text as people and their programs save it.

use crate::refuse;
use anyhow::Result;
use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};

/// Decodes a whole config file.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(bytes, true);
    let (text, encoding, is_malformed) = detector.guess(None, Utf8Detection::Allow).decode(bytes);
    if text.contains('\0') {
        refuse!("the text has zero bytes, as UTF-32 has, or UTF-16 without a byte-order mark; save the file as UTF-8");
    }
    if is_malformed {
        refuse!("the text is not valid {}; save the file as UTF-8", encoding.name());
    }
    Ok(text.into_owned())
}

/// Undoes what web pages and word processors do to JSON: curly quotes around strings, and odd spaces between them.
/// Text inside a string with straight quotes is left alone.
pub fn straighten(text: &str) -> String {
    #[derive(Clone, Copy)]
    enum Within {
        Code,
        Straight,
        Curly,
        LineComment,
        BlockComment,
    }
    let is_curly = |c: char| matches!(c, '“' | '”' | '„' | '‟' | '″');
    let mut out = String::with_capacity(text.len());
    let mut within = Within::Code;
    let mut chars = text.chars().peekable();
    while let Some(c) = chars.next() {
        let (shown, next) = match (within, c, chars.peek()) {
            (Within::Straight | Within::Curly, '\\', _) => {
                out.push(c);
                out.extend(chars.next());
                continue;
            }
            (Within::Code, '"', _) => (c, Within::Straight),
            (Within::Code, _, _) if is_curly(c) => ('"', Within::Curly),
            (Within::Code, '/', Some('/')) => (c, Within::LineComment),
            (Within::Code, '/', Some('*')) => (c, Within::BlockComment),
            (Within::Code, '\u{a0}' | '\u{2000}'..='\u{200d}' | '\u{202f}' | '\u{3000}' | '\u{feff}', _) => {
                (' ', within)
            }
            (Within::Straight | Within::Curly, '"', _) | (Within::LineComment, '\n' | '\r', _) => (c, Within::Code),
            (Within::Curly, _, _) if is_curly(c) => ('"', Within::Code),
            (Within::BlockComment, '/', _) if out.ends_with('*') => (c, Within::Code),
            _ => (c, within),
        };
        out.push(if shown == '\r' && chars.peek() != Some(&'\n') { '\n' } else { shown });
        within = next;
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn straightens_only_the_quotes_that_delimit_strings() {
        assert_eq!(straighten("{“a”:\u{a0}\"say “hi”\" // \"\n, “b”: 1}"), "{\"a\": \"say “hi”\" // \"\n, \"b\": 1}");
    }

    #[test]
    fn decodes_a_config_as_editors_save_it() {
        let utf16: Vec<u8> = "\u{feff}{\"é\": 1}".encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(decode(&utf16).unwrap(), "{\"é\": 1}");
        assert_eq!(decode(b"\xef\xbb\xbf{}").unwrap(), "{}");
        assert_eq!(decode(b"\x93a\x94").unwrap(), "“a”");
        assert_eq!(decode(b"{\"caf\xe9\": 1}").unwrap(), "{\"café\": 1}");
        assert!(decode(b"\xef\xbb\xbfcaf\xe9").unwrap_err().to_string().contains("UTF-8"));
    }
}
