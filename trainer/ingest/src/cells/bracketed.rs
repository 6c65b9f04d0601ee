//! Lists that another program has written into one cell of text.

/// Reads JSON's `["a","b"]`, Python's `['a', 'b']` and PostgreSQL's `{a,"b c"}`. Null elements are left out.
pub fn list(text: &str) -> Option<Vec<String>> {
    let in_braces = text.strip_prefix('{').and_then(|rest| rest.strip_suffix('}'));
    let inner = in_braces.or_else(|| text.strip_prefix('[')?.strip_suffix(']'))?;
    if let Ok(texts) = serde_json::from_str::<Vec<String>>(text) {
        return Some(texts);
    }
    let mut rest = inner.trim();
    let mut elements = Vec::new();
    while let Some(first) = rest.chars().next() {
        let end = if first == '"' || (first == '\'' && in_braces.is_none()) {
            let mut characters = rest.char_indices().skip(1);
            let mut element = String::new();
            let end = loop {
                match characters.next()? {
                    (_, '\\') => element.push(characters.next()?.1),
                    (at, mark) if mark == first => break at + 1,
                    (_, other) => element.push(other),
                }
            };
            elements.push(element);
            end
        } else {
            let end = rest.find(',').unwrap_or(rest.len());
            let element = rest[..end].trim();
            let is_null = ["NULL", "null", "None"].contains(&rest[..end].trim());
            // A title such as [REC] is no list, and neither is an id such as {21EC2020-3AEA-1069-A2DD-08002B30309D}.
            let is_guid = inner.len() == 36 && inner.matches('-').count() == 4 && end == inner.len();
            let is_plain = in_braces.is_some() && !element.contains([' ', '{', '"']) && !is_guid;
            (is_null || is_plain || element.parse::<f64>().is_ok()).then_some(())?;
            elements.extend((!is_null).then(|| element.to_owned()));
            end
        };
        rest = rest[end..].trim_start();
        rest = if rest.is_empty() { rest } else { rest.strip_prefix(',')?.trim_start() };
    }
    Some(elements)
}

#[cfg(test)]
mod tests {
    use super::list;

    #[test]
    fn reads_three_programs_lists_and_nothing_else() {
        for text in [r#"["tea","Kid's \"mug\""]"#, r#"['tea', 'Kid\'s "mug"']"#, r#"{tea,NULL,"Kid's \"mug\""}"#] {
            assert_eq!(list(text).unwrap(), ["tea", "Kid's \"mug\""], "{text}");
        }
        assert_eq!(list("{}"), Some(Vec::new()));
        for text in ["[REC]", r#"{"a": 1}"#, "{21EC2020-3AEA-1069-A2DD-08002B30309D}", "['open]", "{two words}"] {
            assert_eq!(list(text), None, "{text}");
        }
    }
}
