//! What an item is, as the tags that the signal `alike` compares.

use crossrec_base::json;
use crossrec_events::properties::ItemState;
use serde_json::Value;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// The most words that are read from one text.
const MOST_WORDS: usize = 500;

/// The item's distinct tags, as hashes. Without `names`, all text and lists count, and numbers and dates do not.
pub fn tags(state: &ItemState, names: Option<&[String]>) -> Vec<u64> {
    let mut tags = Vec::new();
    for (name, value) in state.iter().filter(|(name, _)| names.is_none_or(|names| names.iter().any(|own| own == name)))
    {
        let seed = xxh3_64(name.as_bytes());
        let mut add = |text: &str| tags.extend((!text.is_empty()).then(|| xxh3_64_with_seed(text.as_bytes(), seed)));
        match value {
            Value::String(text) if json::measure(value).is_none() => each_word(&text.trim().to_lowercase(), add),
            Value::Array(values) => values.iter().filter_map(json::scalar_text).for_each(|text| add(&text)),
            _ if names.is_some() => json::scalar_text(value).iter().for_each(|text| add(text)),
            _ => {}
        }
    }
    tags.sort_unstable();
    tags.dedup();
    tags
}

/// Text without spaces, such as a code or an address, is one word. Scripts that use no spaces give pairs of letters.
fn each_word(text: &str, mut add: impl FnMut(&str)) {
    let is_unspaced = |c: char| matches!(c, '\u{e00}'..='\u{e7f}' | '\u{3040}'..='\u{9fff}');
    if !text.contains(|c: char| c.is_whitespace() || is_unspaced(c)) {
        return add(text);
    }
    for word in text.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).take(MOST_WORDS) {
        if !word.contains(is_unspaced) || word.chars().nth(2).is_none() {
            add(word);
            continue;
        }
        let starts = || word.char_indices().map(|(at, _)| at).chain([word.len()]);
        starts().zip(starts().skip(2)).take(MOST_WORDS).for_each(|(start, end)| add(&word[start..end]));
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn text_becomes_words_and_a_code_stays_whole() {
        for (text, expected) in
            [("red, warm mug", &["red", "warm", "mug"][..]), ("ab-12/x", &["ab-12/x"]), ("緑茶碗", &["緑茶", "茶碗"])]
        {
            let mut words = Vec::new();
            super::each_word(text, |word| words.push(word.to_owned()));
            assert_eq!(words, expected);
        }
    }
}
