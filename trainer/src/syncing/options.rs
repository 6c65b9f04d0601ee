//! A source's `options`, which are the importer's flags by name.

use anyhow::Result;
use clap::{CommandFactory, Parser};
use crossrec_base::error::{nearest, quoted};
use crossrec_base::{bad_input, json, refuse};
use crossrec_import::ReadOptions;
use crossrec_schemas::config::Source;
use heck::ToLowerCamelCase;
use itertools::Itertools;
use serde_json::{Map, Value};
use std::path::PathBuf;

#[derive(Parser)]
#[command(no_binary_name = true, disable_help_flag = true)]
pub struct SourceOptions {
    #[arg(long)]
    pub skip_bad_rows: bool,
    #[arg(long)]
    pub bad_rows: Option<PathBuf>,
    #[command(flatten)]
    pub read: ReadOptions,
}

impl SourceOptions {
    /// The command line's own parser reads them, so that both obey the same rules.
    pub fn of(source: &Source) -> Result<Self> {
        let command = Self::command();
        let mut words = Vec::new();
        let flags = command
            .get_arguments()
            .filter_map(|flag| Some((flag.get_long()?.to_lower_camel_case(), flag)))
            .collect_vec();
        for (key, value) in source.options.iter().filter(|(_, value)| !value.is_null()) {
            let Some((_, flag)) = flags.iter().find(|(name, _)| *name == key.to_lower_camel_case()) else {
                let near = nearest(key, flags.iter().map(|(name, _)| name.as_str())).unwrap_or_default();
                refuse!("the option {} is unknown; the nearest is {}", quoted(key), quoted(near))
            };
            let name = flag.get_long().unwrap_or_default();
            let texts: Option<Vec<_>> = json::as_list(value).iter().map(json::scalar_text).collect();
            match (value, flag.get_action().takes_values(), texts) {
                (Value::Bool(true), false, _) => words.push(format!("--{name}")),
                (Value::Bool(false), false, _) => {}
                (_, false, _) => refuse!("the option {} must be true or false", quoted(key)),
                (_, _, None) => refuse!("the option {} must be text, or a list of texts", quoted(key)),
                (.., Some(texts)) if name == "where" => {
                    words.extend(texts.iter().map(|text| format!("--where={text}")))
                }
                (.., Some(texts)) if texts.is_empty() => {}
                (.., Some(texts)) => words.push(format!("--{name}={}", texts.join(","))),
            }
        }
        if source.items {
            words.push("--properties".to_owned());
        }
        Self::try_parse_from(words.into_iter().unique()).map_err(|error| {
            let text = error.to_string();
            let cause =
                text.trim_start_matches("error: ").lines().take_while(|line| !line.is_empty()).map(str::trim).join(" ");
            bad_input!("options: {cause}")
        })
    }

    /// The options for a query's result. Those that say how a file is laid out were for the files.
    pub fn for_results(&self) -> ReadOptions {
        ReadOptions { columns: Vec::new(), header: None, ..self.read.clone() }
    }
}

/// The flags that are given, as a source's `options`.
pub fn as_json(options: &ReadOptions) -> Map<String, Value> {
    let Ok(Value::Object(all)) = serde_json::to_value(options) else { return Map::new() };
    let is_given = |(name, value): &(String, Value)| {
        !(value.is_null() || (*value == false && name != "header") || value.as_array().is_some_and(Vec::is_empty))
    };
    all.into_iter().filter(is_given).map(|(name, value)| (name.to_lower_camel_case(), value)).collect()
}
