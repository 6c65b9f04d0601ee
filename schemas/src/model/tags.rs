//! An item's tags as the models without lists for pages count them. Newer models use [`super::words`].

use super::words::{MOST_WORDS, is_unspaced, pieces};
use crossrec_base::json;
use crossrec_events::properties::ItemState;
use serde_json::Value;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// The item's distinct tags, as hashes. Without `names`, all text and lists count, and numbers and dates do not.
pub fn tags(state: &ItemState, names: Option<&[String]>) -> Vec<u64> {
    let mut tags = Vec::new();
    for (name, value) in state.iter().filter(|(name, _)| names.is_none_or(|names| names.iter().any(|own| own == name)))
    {
        let seed = xxh3_64(name.as_bytes());
        let mut add = |text: &str| {
            if !text.is_empty() {
                tags.push(xxh3_64_with_seed(text.as_bytes(), seed));
            }
        };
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
    if !text.contains(|c: char| c.is_whitespace() || is_unspaced(c)) {
        return add(text);
    }
    for word in text.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).take(MOST_WORDS) {
        pieces(word).for_each(&mut add);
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
