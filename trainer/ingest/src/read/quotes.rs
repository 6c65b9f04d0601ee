//! What a quote at the start of a cell of delimited text means.

use crossrec_base::limits::LINE_BYTES;
use memchr::{memchr, memchr2};

#[derive(Debug, PartialEq)]
pub enum Quote {
    /// It encloses the cell, up to this closing quote.
    Encloses(usize),
    /// It is part of the text, as in `"Keep calm" mug`. The cell ends at the first delimiter after this place.
    Literal(usize),
    /// It would swallow the lines after it.
    Stray,
    /// The text ends before it can be told.
    Unknown,
}

pub fn meaning(text: &[u8], opening: usize, delimiter: u8, text_is_whole: bool) -> Quote {
    let window = &text[..text.len().min(opening + LINE_BYTES)];
    let mut at = opening + 1;
    let may_go_on = !text_is_whole && window.len() == text.len();
    // Programs that write tabs seldom quote, so there a quote that does not close properly is text.
    let unclosed = if delimiter == b'\t' { Quote::Literal(opening) } else { Quote::Stray };
    let closing = loop {
        let Some(found) = memchr(b'"', &window[at.min(window.len())..]) else {
            return if may_go_on { Quote::Unknown } else { unclosed };
        };
        at += found + 2;
        if text.get(at - 1) != Some(&b'"') {
            break at - 2;
        }
    };
    let inner = &text[opening + 1..closing];
    let after = text[closing + 1..].iter().find(|&&byte| byte != b' ' || byte == delimiter);
    let spans_lines = || memchr2(b'\n', b'\r', inner).is_some();
    match after {
        None if !text_is_whole => Quote::Unknown,
        _ if delimiter == b'\t' && inner.contains(&b'\t') && spans_lines() => unclosed,
        None | Some(b'\n' | b'\r') => Quote::Encloses(closing),
        Some(&next) if next == delimiter => Quote::Encloses(closing),
        _ if delimiter == b'\t' || spans_lines() => unclosed,
        _ => Quote::Literal(closing),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quote_encloses_only_if_it_closes_at_the_end_of_a_cell() {
        for (text, delimiter, expected) in [
            ("\"a,\"\"b\"\"\",c", b',', Quote::Encloses(8)),
            ("\"a\nb\" ,c", b',', Quote::Encloses(4)),
            ("\"a\" mug,c", b',', Quote::Literal(2)),
            ("\"a,1\nb,2\" pan,3", b',', Quote::Stray),
            ("\"a\t1\nb\t2\"\t3", b'\t', Quote::Literal(0)),
        ] {
            assert_eq!(meaning(text.as_bytes(), 0, delimiter, true), expected, "{text}");
        }
        assert_eq!(meaning(b"\"a\"", 0, b',', false), Quote::Unknown);
    }
}
