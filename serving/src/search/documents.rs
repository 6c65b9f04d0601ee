//! Items as documents. The mappings are fixed, whatever the properties are called, so they never grow or guess.
//!
//! Correlators and properties go in as hashes. A name then cannot be a path, be too long or be analysed, and it means
//! the same in every model, so a server that has yet to load a new model can already search its index.

use super::readable;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use crossrec_base::json::Scale;
use crossrec_ranker::{Ranker, Term};
use crossrec_schemas::model::pages::Goal;
use serde::{Serialize, Serializer};
use serde_json::{Value, json};
use std::fmt;
use std::io::Write;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed, xxh3_128_with_seed};

/// Indexes that exist already know these channels by their numbers here. Any other goes by the hash of its name.
const NUMBERED_CHANNELS: [&str; 5] = ["together", "reverse", "follows", "alike", "again"];

const GOALS: [Goal; 2] = [Goal::New, Goal::Repeated];

/// The field type that holds the weights.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WeightField {
    /// Elasticsearch's, from 8.11.
    SparseVector,
    /// OpenSearch's.
    RankFeatures,
}

impl WeightField {
    fn field_type(self) -> &'static str {
        if self == Self::SparseVector { "sparse_vector" } else { "rank_features" }
    }

    pub fn of_mappings(mappings: &Value) -> Self {
        if mappings["properties"]["weights"]["type"] == Self::RankFeatures.field_type() {
            Self::RankFeatures
        } else {
            Self::SparseVector
        }
    }
}

/// The field that turns an item's weights into those of a goal with a fit of its own.
pub fn ratio_field(goal: Goal) -> String {
    format!("ratio{goal:?}")
}

pub fn rank_field(ranking: usize) -> String {
    format!("rank{ranking}")
}

/// With `trims_source`, the server keeps no copy of the weights, which nothing reads back.
pub fn mappings(ranker: &Ranker, features: WeightField, trims_source: bool, mark: Value) -> Value {
    let rankings = ranker.catalogue.rankings().len();
    let is_readable = mark["readable"] == true;
    let filter_only = json!({"type": "keyword", "doc_values": false});
    let mut fields = json!({
        "id": {"type": "keyword"},
        "weights": {"type": features.field_type()},
        "correlators": filter_only,
        "tags": filter_only,
        "measures": filter_only,
    });
    (0..rankings).for_each(|ranking| fields[rank_field(ranking)] = json!({"type": "double"}));
    for goal in GOALS {
        fields[ratio_field(goal)] = json!({"type": "float"});
    }
    if is_readable {
        for (name, mapping) in readable::mappings(ranker) {
            fields[name] = mapping;
        }
    }
    let mut mappings = json!({"dynamic": "strict", "_meta": {"crossrec": mark}, "properties": fields});
    if trims_source {
        mappings["_source"] = if is_readable {
            json!({"excludes": ["weights", "correlators", "tags", "measures"]})
        } else {
            json!({"includes": ["id", "rank*"]})
        };
    }
    mappings
}

pub fn feature(ranker: &Ranker, term: Term) -> TermName {
    let (channel, indicator, target) = ranker.weights().names_of(term);
    let seed = NUMBERED_CHANNELS.iter().position(|name| *name == channel).map(|number| number as u64);
    let kind = xxh3_64_with_seed(indicator.as_bytes(), seed.unwrap_or_else(|| xxh3_64(channel.as_bytes())));
    TermName(xxh3_64_with_seed(target.as_bytes(), kind))
}

/// A term's name in the index. A model has millions, so one becomes text only as it is written.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct TermName(u64);

impl fmt::Display for TermName {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let mut text = [0; 11];
        BASE64_URL_SAFE_NO_PAD.encode_slice(self.0.to_le_bytes(), &mut text).map_err(|_| fmt::Error)?;
        out.write_str(str::from_utf8(&text).map_err(|_| fmt::Error)?)
    }
}

impl Serialize for TermName {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[derive(Serialize)]
struct ItemDocument {
    #[serde(flatten)]
    fields: Value,
    correlators: Vec<TermName>,
    #[serde(serialize_with = "as_map")]
    weights: Vec<(TermName, f32)>,
}

fn as_map<S: Serializer>(weights: &[(TermName, f32)], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(weights.iter().copied())
}

pub fn tag(name: &str, value: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(xxh3_128_with_seed(value.as_bytes(), xxh3_64(name.as_bytes())).to_le_bytes())
}

/// Text that sorts as the number does, after a prefix for the property, so that one keyword field serves every range.
pub fn measure(name: &str, scale: Scale, value: f64) -> String {
    let bits = (value + 0.0).to_bits();
    format!(
        "{:016x}{:016x}",
        xxh3_64_with_seed(name.as_bytes(), scale as u64),
        if bits >> 63 == 0 { bits | 1 << 63 } else { !bits }
    )
}

/// One item's part of a bulk request: its document, or its removal.
pub fn action(ranker: &Ranker, item: u32, is_readable: bool) -> std::io::Result<Vec<u8>> {
    let catalogue = &ranker.catalogue;
    let mut out = Vec::new();
    // An id may be longer than the server allows.
    let id = catalogue.id(item);
    let key = tag("", catalogue.id(item));
    if !catalogue.is_present(item) {
        return writeln!(out, r#"{{"delete":{{"_id":"{key}"}}}}"#).map(|()| out);
    }
    let state = catalogue.state(item).into_iter();
    let tags: Vec<_> = state.clone().flat_map(crossrec_ranker::tags).map(|(name, value)| tag(name, &value)).collect();
    let measures: Vec<_> =
        state.flat_map(crossrec_ranker::measures).map(|(name, (scale, value))| measure(name, scale, value)).collect();
    let mut weights =
        Vec::from_iter(ranker.weights().of_item(item).map(|(term, weight)| (feature(ranker, term), weight)));
    // The server refuses a name that comes twice, as it would if two hashes were equal.
    weights.sort_unstable_by_key(|(name, _)| *name);
    weights.dedup_by_key(|(name, _)| *name);
    // Only a negative bias searches this field, and it doubles the terms that the server has to index.
    let correlators =
        if ranker.can_search_in_memory() { Vec::new() } else { weights.iter().map(|(name, _)| *name).collect() };
    let mut fields = json!({"id": id, "tags": tags, "measures": measures});
    catalogue
        .ranks(item)
        .iter()
        .enumerate()
        .for_each(|(ranking, rank)| fields[rank_field(ranking)] = json!(rank.map(|rank| rank + 0.0)));
    for goal in GOALS {
        if let Some(ratio) = ranker.weights().factor_ratio(goal, item) {
            fields[ratio_field(goal)] = json!(ratio);
        }
    }
    if is_readable {
        readable::fields(ranker, item).for_each(|(name, value)| fields[name] = value);
    }
    writeln!(out, r#"{{"index":{{"_id":"{key}"}}}}"#)?;
    serde_json::to_writer(&mut out, &ItemDocument { fields, correlators, weights })?;
    writeln!(out).map(|()| out)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn measures_sort_as_their_numbers_do() {
        let texts = [f64::MIN, -2.5, -1e-300, 0.0, 1e-300, 9.0, 10.0, f64::MAX]
            .map(|value| measure("price", Scale::Number, value));
        assert!(texts.is_sorted_by(|a, b| a < b));
        assert_eq!(measure("price", Scale::Number, -0.0), texts[3]);
    }
}
