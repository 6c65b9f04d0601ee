//! Keys that mean nothing to us, and choices in another letter case. The JSON Schema knows the right spellings.

use super::file::json_schema;
use crate::known_keys::KnownKeys;
use anyhow::Result;
use crossrec_base::error::{nearest, quoted};
use crossrec_base::refuse;
use serde_json::Value;
use std::sync::LazyLock;

static KEYS: LazyLock<KnownKeys> = LazyLock::new(|| KnownKeys(json_schema()));

/// Keys of PredictionIO and Harness that are accepted anywhere and have no effect.
const WITHOUT_EFFECT: [&str; 13] = [
    "$schema",
    "comment",
    "description",
    "engineFactory",
    "esMaster",
    "id",
    "mirrorContainer",
    "mirrorType",
    "modelContainer",
    "name",
    "numESWriteConnections",
    "sparkConf",
    "typeName",
];

const PARAMETER_SECTIONS: [(&str, &[&str]); 3] = [
    ("algorithms", &["algorithms", "0", "params"]),
    ("datasource", &["datasource", "params"]),
    ("preparator", &["preparator", "params"]),
];

/// The section whose `params` has this key, or else the nearest parameter.
pub fn section_of_parameter(key: &str) -> Result<&'static str, String> {
    let section = PARAMETER_SECTIONS.iter().find(|(_, path)| KEYS.at(path).contains(&key));
    section.map(|(name, _)| *name).ok_or_else(|| {
        nearest(key, PARAMETER_SECTIONS.iter().flat_map(|(_, path)| KEYS.at(path))).unwrap_or_default().to_owned()
    })
}

/// Keys whose value is one of a fixed set.
const CHOICES: [&str; 7] = ["signals", "type", "backfillType", "scoring", "recsModel", "conflict", "itemSimilarity"];

/// Puts every choice, such as `POPULAR`, in its proper letter case. `key` is the one that `value` stands under.
pub fn respell_choices(key: &str, value: &mut Value) {
    match value {
        Value::Array(elements) => elements.iter_mut().for_each(|element| respell_choices(key, element)),
        Value::Object(object) => {
            for (inner, value) in
                object.iter_mut().filter(|(inner, _)| !["placements", "sources"].contains(&inner.as_str()))
            {
                // Only an algorithm's name is a choice.
                respell_choices(if key == "algorithms" && inner == "name" { "type" } else { inner }, value);
            }
        }
        Value::String(text) if CHOICES.contains(&key) => {
            let types = KEYS.0["$defs"].as_object().into_iter().flat_map(|types| types.values());
            let mut choices = types.filter_map(|schema| schema["enum"].as_array()).flatten().filter_map(Value::as_str);
            if let Some(proper) = choices.find(|choice| choice.eq_ignore_ascii_case(text.trim())) {
                *text = proper.to_owned();
            }
        }
        _ => {}
    }
}

/// For the settings of a Harness engine that have no meaning here.
pub fn harness_warning(path: &[String]) -> Option<String> {
    let instead = match path.last()?.as_str() {
        "sparkConf" => "training needs no Spark; see --memory-limit and --cluster",
        "esMaster" | "numESWriteConnections" | "typeName" => {
            "the embedded index answers, unless search.url names a server"
        }
        "mirrorType" | "mirrorContainer" => {
            "the event store is Parquet already, and `trainer export` writes it as JSON"
        }
        "modelContainer" => "storage.model says where models go",
        "engineFactory" => "the engine is always the Universal Recommender",
        _ => return None,
    };
    Some(format!("{} has no meaning here: {instead}", quoted(&path.join("."))))
}

/// Refuses an unknown key that is a known one, mistyped or misplaced, since its setting would be lost. Any other
/// may be a note or belong to another program, and gets a warning.
pub fn check_unknown_key(path: &[String]) -> Result<Option<String>> {
    let Some((key, parent)) = path.split_last().filter(|(key, _)| !WITHOUT_EFFECT.contains(&key.as_str())) else {
        return Ok(None);
    };
    let place = if parent.is_empty() { String::new() } else { format!(" in {}", parent.join(".")) };
    let unknown = format!("unknown key {}{place}", quoted(key));
    if let Some(meant) = KEYS.meant_by(key, parent) {
        refuse!("{unknown}; did you mean {}?", quoted(meant));
    }
    if let Ok(section) = section_of_parameter(key) {
        refuse!("{unknown}; it belongs in the params of {}", quoted(section));
    }
    let warning = |nearest: &str| format!("{unknown} is ignored; the nearest known key is {}", quoted(nearest));
    Ok(nearest(key, KEYS.at(parent)).map(warning))
}
