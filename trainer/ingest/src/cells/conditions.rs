//! The text of a `--where` condition: a column, a sign and a value.

/// Longer signs come first.
const SIGNS: [&str; 8] = ["!=", "<>", "<=", ">=", "==", "=", "<", ">"];

/// A condition that reads back as this column, sign and value.
pub fn condition(column: &str, sign: &str, value: &str) -> String {
    let is_bare =
        |text: &str| !text.is_empty() && text.trim() == text && !text.contains(['"', '\'', '=', '<', '>', '!']);
    let word = |text: &str| if is_bare(text) { text.to_owned() } else { format!("\"{text}\"") };
    format!("{} {sign} {}", word(column), word(value))
}

fn unquoted(text: &str) -> Option<&str> {
    ['"', '\'', '`'].into_iter().find_map(|mark| text.strip_prefix(mark)?.strip_suffix(mark))
}

/// A condition's column, sign and value, without their quotes.
pub fn split_condition(text: &str) -> Option<(&str, &'static str, &str)> {
    let text = text.trim();
    let name_end = text.strip_prefix('"').and_then(|rest| rest.find('"')).map_or(0, |at| at + 2);
    let sign_at = |at: usize| {
        Some((at, SIGNS.into_iter().find(|sign| text.get(at..).is_some_and(|rest| rest.starts_with(sign)))?))
    };
    let (at, sign) = (name_end..text.len()).find_map(sign_at)?;
    let [name, value] =
        [&text[..at], &text[at + sign.len()..]].map(|word| unquoted(word.trim()).unwrap_or(word.trim()));
    Some((name, sign, value))
}
