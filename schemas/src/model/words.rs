//! The words by which items are compared with each other, and with a query's text.
//!
//! A word means the same in every property, so that "comedy" in a description matches the genre "Comedy".

use crossrec_base::json;
use crossrec_events::properties::ItemState;
use itertools::Itertools;
use serde_json::Value;
use std::collections::HashSet;
use std::sync::LazyLock;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// The most words that are read from one text.
pub(super) const MOST_WORDS: usize = 500;

/// Words that say nothing about an item, in English, German, French, Spanish, Italian, Portuguese and Dutch. A word is
/// left off this list if it may name a thing in another of these languages.
static COMMON: LazyLock<HashSet<&str>> = LazyLock::new(|| {
    "a about after all also am an and any are as at be because been before being between both but by could did do does \
     during each for from had has have he her here hers him his how i if in into is it its just me more most my no nor not \
     of off on once only onto or other our out over own s same she should so some such than that the their them then there \
     these they this those through to too under until up upon us very was we were what when where which while who whom whose \
     why will with would you your \
     auf aus bei das dem der des die ein eine einem einen einer für im ist mit oder sich und vom von zu zum zur \
     à au aux avec ce cette dans de du en est et la le les ou qui que sur un une \
     al con del el es las los para por se una y che della delle di e gli il nel per com da dos em o os um uma \
     dat een het naar op voor"
        .split_whitespace()
        .collect()
});

/// The item's properties that `contentProperties` names, or all of them without it.
pub fn compared_properties<'a>(
    state: &'a ItemState,
    names: Option<&'a [String]>,
) -> impl Iterator<Item = (&'a str, &'a Value)> {
    state.iter().filter(move |(name, _)| names.is_none_or(|names| names.iter().any(|own| own == name)))
}

/// The item's distinct words, as hashes. Without `names`, all text and lists count, and numbers and dates do not.
pub fn of_item(state: &ItemState, names: Option<&[String]>) -> Vec<u64> {
    let mut words = Vec::new();
    for (name, value) in compared_properties(state, names) {
        if is_list_of_floats(value) {
            continue;
        }
        let counts = match value {
            Value::String(_) => json::measure(value).is_none(),
            other => other.is_array(),
        };
        if !counts && names.is_none() {
            continue;
        }
        for text in json::as_list(value).iter().filter_map(json::scalar_text) {
            each_word(&text, |word| words.push(hash(word, name)));
        }
    }
    words.into_iter().sorted_unstable().dedup().collect()
}

/// Whether the value is a vector, such as an embedding, as a list or as its text. Its digits say nothing as words.
pub fn is_list_of_floats(value: &Value) -> bool {
    let mut numbers = 0;
    let mut has_fraction = false;
    for element in json::as_list(value) {
        let Some(text) = json::scalar_text(element) else { return false };
        let parts = text.split(|c: char| c.is_whitespace() || ",;|[](){}".contains(c));
        for part in parts.filter(|part| !part.is_empty()) {
            let Ok(number) = part.parse::<f64>() else { return false };
            numbers += 1;
            has_fraction |= number.fract().abs() > 0.0;
        }
    }
    // A text such as "1,299.50" is one number.
    has_fraction && numbers >= if value.is_array() { 2 } else { 3 }
}

/// The distinct words of a query's text. A number may stand in any of the `properties`, so it has a hash for each.
pub fn of_text(text: &str, properties: &[&str]) -> Vec<u64> {
    let mut words = Vec::new();
    each_word(text, |word| words.extend(properties.iter().map(|name| hash(word, name)).dedup()));
    words.into_iter().sorted_unstable().dedup().collect()
}

/// A number or a "yes" means something only together with its property: size 12 is not brand 12. So does a word that
/// only repeats the property's name: the `maker` "Maker 12" is no coffee maker.
fn hash(word: &str, property: &str) -> u64 {
    let is_label = property.split(|c: char| !c.is_alphanumeric()).any(|part| part.eq_ignore_ascii_case(word));
    let needs_property =
        is_label || !word.contains(char::is_alphabetic) || ["yes", "no", "true", "false"].contains(&word);
    if needs_property {
        xxh3_64_with_seed(word.as_bytes(), xxh3_64(property.as_bytes()))
    } else {
        xxh3_64(stem(word).as_bytes())
    }
}

/// Gives an English plural and its singular the same form, such as "berri" for "berries" and "berry".
fn stem(word: &str) -> String {
    if word.len() < 4 || !word.bytes().all(|byte| byte.is_ascii_lowercase()) {
        return word.to_owned();
    }
    let single = word.strip_suffix('s').filter(|rest| !rest.ends_with(['s', 'u', 'i'])).unwrap_or(word);
    let single =
        single.strip_suffix('e').filter(|rest| rest.ends_with(['h', 'i', 'o', 's', 'x', 'z'])).unwrap_or(single);
    single.strip_suffix('y').filter(|rest| rest.len() > 2).map_or_else(|| single.to_owned(), |rest| format!("{rest}i"))
}

/// A code or an address stays whole. A value of one word is never too common, since it may be a size or a grade.
fn each_word(text: &str, add: impl FnMut(&str)) {
    let text = text.to_lowercase();
    let tokens = text.split(|c: char| c.is_whitespace() || [',', ';', '|'].contains(&c));
    let words = tokens.map(|token| token.trim_matches(|c: char| !c.is_alphanumeric())).flat_map(|token| {
        let is_code =
            !token.contains(is_unspaced) && token.contains(|c: char| c.is_numeric() || ['.', '@'].contains(&c));
        token.split(move |c: char| !is_code && !c.is_alphanumeric())
    });
    let words = words.filter(|word| !word.is_empty()).take(MOST_WORDS).collect_vec();
    words
        .iter()
        .filter(|word| words.len() == 1 || !COMMON.contains(**word))
        .flat_map(|word| pieces(word))
        .for_each(add);
}

pub(super) fn is_unspaced(c: char) -> bool {
    matches!(c, '\u{e00}'..='\u{e7f}' | '\u{3040}'..='\u{9fff}')
}

/// A script that uses no spaces gives pairs of letters. Any other word is one piece.
pub(super) fn pieces(word: &str) -> impl Iterator<Item = &str> {
    let is_whole = !word.contains(is_unspaced) || word.chars().nth(2).is_none();
    let starts = move || word.char_indices().map(|(at, _)| at).chain([word.len()]);
    let pairs = starts().zip(starts().skip(2)).take(if is_whole { 0 } else { MOST_WORDS });
    is_whole.then_some(word).into_iter().chain(pairs.map(|(start, end)| &word[start..end]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn common_words_go_and_a_code_stays_whole() {
        for (text, expected) in [
            ("The children's mug, in red/blue.", &["children", "mug", "red", "blue"][..]),
            ("AB-12/x", &["ab-12/x"]),
            ("A", &["a"]),
            ("緑茶碗", &["緑茶", "茶碗"]),
        ] {
            let mut words = Vec::new();
            each_word(text, |word| words.push(word.to_owned()));
            assert_eq!(words, expected);
        }
    }

    #[test]
    fn a_vector_is_known_in_any_spelling() {
        use serde_json::json;
        for vector in [json!([0.5, -1]), json!(["0.5", "1e-3"]), json!("[0.8 0.4 -0.1]"), json!("0.8,0.4,0")] {
            assert!(is_list_of_floats(&vector), "{vector}");
        }
        for other in [json!([38, 40.0]), json!([0.5]), json!("1,299.50"), json!(["0.5", "litre"]), json!("1.5 x 2 x 3")]
        {
            assert!(!is_list_of_floats(&other), "{other}");
        }
    }

    #[test]
    fn a_plural_equals_its_singular_and_a_number_belongs_to_its_property() {
        for (a, b) in
            [("berries", "berry"), ("cookies", "cookie"), ("boxes", "box"), ("glasses", "glass"), ("toys", "toy")]
        {
            assert_eq!(hash(a, "title"), hash(b, "tags"), "{a}");
        }
        assert_ne!(hash("wine", "title"), hash("win", "title"));
        assert_ne!(hash("12", "size"), hash("12", "brand"));
        assert_ne!(hash("maker", "Maker"), hash("maker", "title"));
    }
}
