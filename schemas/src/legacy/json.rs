//! The released names of `crossrec_base::json`.

use anyhow::Result;
use serde::de;
use serde_json::Value;
use std::collections::BTreeSet;

pub use crossrec_base::json::{
    Count, Date, Duration, Id, Limit, Scale, Seed, Values, as_list, check_id_length, check_nesting, convert, id_text,
    measure, parse, parse_within, scalar_text,
};

/// Converts an object that another type has read already, leaving the keys `unread`. Lists those that neither knows.
#[deprecated(note = "give one type every field, and use `convert`")]
pub fn convert_rest<T: de::DeserializeOwned>(value: &Value, unread: &[Vec<String>]) -> Result<(T, Vec<Vec<String>>)> {
    let (converted, unknown) = convert(value)?;
    let sets = [unread, &unknown[..]].map(|paths| BTreeSet::from_iter(paths.iter().map(Vec::as_slice)));
    // A type that passes over an object does not list the keys inside it.
    let is_passed_over = |path: &&Vec<String>| {
        sets.iter().all(|passed_over| (1..=path.len()).any(|length| passed_over.contains(&path[..length])))
    };
    let only_second = unknown.iter().filter(|path| !sets[0].contains(path.as_slice()));
    Ok((converted, unread.iter().chain(only_second).filter(is_passed_over).cloned().collect()))
}

/// Adds the keys of `more` at every depth. Its other values replace those of `value`.
#[deprecated(note = "give one type every field")]
pub fn merge(value: &mut Value, more: Value) {
    match (value, more) {
        (Value::Object(object), Value::Object(more)) => {
            more.into_iter().for_each(|(key, more)| merge(object.entry(key).or_insert(Value::Null), more));
        }
        (value, more) => *value = more,
    }
}
