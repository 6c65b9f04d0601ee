//! Tells a mistyped key from one that is merely unknown, by the keys that a JSON Schema allows in its place.

use serde_json::Value;

/// Keys that the Universal Recommender or Harness also spell in another way. A schema lists only the first of each pair.
const OTHER_SPELLINGS: [(&str, &str); 11] = [
    ("after", "afterDate"),
    ("before", "beforeDate"),
    ("blacklistEvents", "blacklist"),
    ("blacklistEvents", "blacklistIndicators"),
    ("endDate", "offsetDate"),
    ("eventNames", "indicatorNames"),
    ("fields", "rules"),
    ("rankings", "backfills"),
    ("type", "backfillType"),
    ("withRanks", "addRank"),
    // A query does not take this one, but it is the config's word for the same wish.
    ("blacklistItems", "blacklist"),
];
/// One slip is allowed for in this many letters, and never more than [`MOST_SLIPS`].
const LETTERS_PER_SLIP: usize = 4;
const MOST_SLIPS: usize = 3;

pub struct KnownKeys(pub Value);

impl KnownKeys {
    /// Follows references and options to the schema of the object or list itself.
    fn concrete<'a>(&'a self, schema: &'a Value) -> &'a Value {
        match (schema["$ref"].as_str(), schema["anyOf"].get(0)) {
            (Some(reference), _) => self.0.pointer(&reference[1..]).map_or(schema, |target| self.concrete(target)),
            (_, Some(first)) => self.concrete(first),
            _ => schema,
        }
    }

    /// The keys that the object at this path may have.
    pub fn at<'a>(&'a self, path: &[impl AsRef<str>]) -> Vec<&'a str> {
        let mut schema = &self.0;
        for segment in path {
            let of_all = schema.get("items").or(schema.get("additionalProperties"));
            schema = self.concrete(of_all.unwrap_or(&schema["properties"][segment.as_ref()]));
        }
        schema["properties"].as_object().into_iter().flat_map(|keys| keys.keys().map(String::as_str)).collect()
    }

    /// The known key that an unknown one was surely meant to be, in the object at this path.
    pub fn meant_by(&self, key: &str, path: &[String]) -> Option<&str> {
        let known = self.at(path);
        let other_spellings = OTHER_SPELLINGS.into_iter().filter(|(proper, _)| known.contains(proper));
        let spellings = known.iter().map(|&proper| (proper, proper)).chain(other_spellings);
        let typed = plain(key);
        let close = spellings.filter_map(|(proper, spelling)| Some((slips(&typed, &plain(spelling))?, proper)));
        close.min_by_key(|(slips, _)| *slips).map(|(_, proper)| proper)
    }
}

/// Letter case and separators are no difference, so `blacklist_items` equals `blacklistItems`.
fn plain(key: &str) -> String {
    key.to_lowercase().replace(['_', '-', ' '], "")
}

/// The letters that are wrong, missing, extra or swapped, if they are few enough for a typing error.
fn slips(typed: &str, known: &str) -> Option<usize> {
    let allowed = (typed.len().max(known.len()) / LETTERS_PER_SLIP).min(MOST_SLIPS);
    if typed.len().abs_diff(known.len()) > allowed {
        return None;
    }
    Some(strsim::osa_distance(typed, known)).filter(|&slips| slips <= allowed)
}
