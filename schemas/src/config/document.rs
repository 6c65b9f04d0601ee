//! Reads the config's files into one JSON document, and applies overrides to it.

use super::{ConfigDocument, spelling};
use anyhow::{Context, Result};
use crossrec_base::error::quoted;
use crossrec_base::{bad_input, json, limits, refuse, repeated_keys, require, text};
use jsonc_parser::ast;
use serde_json::{Map, Value, json};
use std::io::Read;
use std::path::Path;

/// Reads the config, and the older layout's files beside it or in `params/`.
pub fn read(path: &Path, folder: &Path) -> Result<ConfigDocument> {
    let older_file = |section: &str| {
        let name = format!("{section}.json");
        [folder.join(&name), folder.join("params").join(&name)].into_iter().find(|path| path.is_file())
    };
    let mut document = match path.exists() {
        true => match parse_file(path)? {
            Value::Object(document) => document,
            _ => refuse!("the config must be one JSON object, in braces"),
        },
        false if path.ends_with(super::DEFAULT_FILE) && older_file("algorithms").is_some() => ConfigDocument::new(),
        false => refuse!("no such file; name the config with --config, or write one with `trainer init FILE`"),
    };
    for section in ["datasource", "preparator", "algorithms"] {
        if let Some(path) = older_file(section)
            && !document.contains_key(section)
        {
            let value = parse_file(&path).with_context(|| path.display().to_string())?;
            let wrapped = section == "algorithms" || value.get("params").is_some();
            document.insert(section.into(), if wrapped { value } else { json!({"params": value}) });
        }
    }
    Ok(document)
}

fn parse_file(path: &Path) -> Result<Value> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(limits::CONFIG_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| bad_input!("cannot be read: {error}"))?;
    require!(bytes.len() <= limits::CONFIG_BYTES, "the file is past the limit of {} bytes", limits::CONFIG_BYTES);
    parse(&bytes)
}

fn parse(bytes: &[u8]) -> Result<Value> {
    let text = text::straighten(&text::decode(bytes)?);
    json::check_nesting(text.as_bytes())?;
    let options = jsonc_parser::ParseOptions {
        allow_missing_commas: false,
        allow_loose_object_property_names: false,
        allow_non_finite_numbers: false,
        ..Default::default()
    };
    let parsed = jsonc_parser::parse_to_ast(&text, &Default::default(), &options).map_err(|error| {
        bad_input!("syntax error at line {}, column {}: {}", error.line_display(), error.column_display(), error.kind())
    })?;
    let Some(value) = parsed.value else { refuse!("the file is empty; `trainer init FILE` writes a config") };
    check_repeated_keys(&value, &text)?;
    Ok(value.into())
}

fn check_repeated_keys(value: &ast::Value, text: &str) -> Result<()> {
    match value {
        ast::Value::Array(array) => array.elements.iter().try_for_each(|element| check_repeated_keys(element, text)),
        ast::Value::Object(object) => {
            let mut seen = std::collections::HashSet::new();
            for property in &object.properties {
                if let Some(message) = seen.replace(property.name.as_str()).and_then(repeated_keys::refusal) {
                    let line = 1 + text[..property.range.start].matches('\n').count();
                    refuse!("line {line}: {message}");
                }
                check_repeated_keys(&property.value, text)?;
            }
            Ok(())
        }
        _ => Ok(()),
    }
}

/// Sets parameters, each in the section that it belongs to, as `trainer tune` does for each candidate.
pub fn with_overrides(document: &ConfigDocument, overrides: &Map<String, Value>) -> Result<ConfigDocument> {
    let mut document = Value::Object(document.clone());
    if let Some(params) = document.as_object_mut().and_then(|document| document.shift_remove("algorithm")) {
        document["algorithms"] = json!([{"name": "ur", "params": params}]);
    }
    if document["algorithms"].get(0).is_none() {
        document["algorithms"] = json!([{}]);
    }
    for (key, value) in overrides {
        let place = match spelling::section_of_parameter(key) {
            _ if key == "name" => &mut document["algorithms"][0],
            Ok("algorithms") => &mut document["algorithms"][0]["params"],
            Ok(section) => &mut document[section]["params"],
            Err(nearest) => refuse!("{} is not a parameter; did you mean {}?", quoted(key), quoted(&nearest)),
        };
        place[key] = value.clone();
        // An indicator's own setting would hide the change.
        let own_settings: &[&str] = match key.as_str() {
            "maxCorrelatorsPerEventType" => &["maxCorrelatorsPerItem"],
            "maxEventsPerEventType" => &["maxItemsPerUser"],
            "maxQueryEvents" => &["maxItemsPerUser", "maxIndicatorsPerQuery"],
            _ => continue,
        };
        let indicators = place.get_mut("indicators").and_then(Value::as_array_mut).into_iter().flatten();
        for indicator in indicators.filter_map(Value::as_object_mut) {
            indicator.retain(|key, _| !own_settings.contains(&key.as_str()));
        }
    }
    Ok(serde_json::from_value(document)?)
}
