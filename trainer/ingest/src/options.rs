//! The flags that say how a table is read.

use crate::cells::conditions::split_condition;
use crate::cells::names::is_yes;
use anyhow::Result;
use crossrec_base::error::{nearest, quoted};
use crossrec_base::json;
use crossrec_base::{bad_input, refuse, require};
use heck::{ToKebabCase, ToLowerCamelCase, ToSnakeCase};
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

/// How files are read. All of it is part of an import's fingerprint.
#[derive(Debug, Clone, Default, Serialize, Deserialize, clap::Args)]
#[serde(default)]
#[command(next_help_heading = "Reading tables")]
pub struct ReadOptions {
    /// Keep the rows that pass, such as 'Quantity > 0' or 'Status != refunded'; may be repeated
    #[arg(long = "where", value_name = "CONDITION")]
    #[serde(rename = "where")]
    pub conditions: Vec<String>,
    /// The user's column, by name or by position from 1. Of several, the first that has a value
    #[arg(long, value_name = "COLUMN")]
    pub user: Option<String>,
    /// Put this before every user's id, so that ids such as order numbers do not meet the customers'
    #[arg(long, value_name = "TEXT")]
    pub user_prefix: Option<String>,
    /// The item's column. A dotted name, such as items.item_id, reaches into JSON or Parquet
    #[arg(long, value_name = "COLUMN")]
    pub item: Option<String>,
    /// The column that holds each row's event name
    #[arg(long, value_name = "COLUMN")]
    pub event_column: Option<String>,
    /// The event name of every row
    #[arg(long, value_name = "NAME")]
    pub event: Option<String>,
    /// The time's column, or `none`
    #[arg(long, value_name = "COLUMN")]
    pub time: Option<String>,
    /// The rating's column, or `none`
    #[arg(long, value_name = "COLUMN")]
    pub rating: Option<String>,
    /// dmy, mdy, epoch, or a pattern such as "%d/%m/%Y %H:%M"
    #[arg(long, value_name = "FORMAT")]
    pub time_format: Option<String>,
    /// Statuses that mean a sale, besides the usual ones such as paid
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    pub sold: Vec<String>,
    /// Keep the rows that the table marks as returned, cancelled or unpaid
    #[arg(long)]
    pub keep_unsold: bool,
    /// Read an item table as $set events: --item is the id, and the other columns are properties
    #[arg(long)]
    pub properties: bool,
    /// The columns to store as properties; Description=title renames one [default: all with --properties, or else the quantity and the price]
    #[arg(long, value_name = "A,B=NAME", value_delimiter = ',')]
    pub keep: Vec<String>,
    /// With --properties, only these columns are split into lists
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    pub lists: Vec<String>,
    /// With --properties, split cells into lists at this text
    #[arg(long, value_name = "TEXT")]
    pub list_separator: Option<String>,
    /// Names for the columns of a table that has no header
    #[arg(long, value_name = "A,B,C", value_delimiter = ',')]
    pub columns: Vec<String>,
    /// Whether the first row is a header [default: detected]
    #[arg(long, value_name = "yes|no", value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
    pub header: Option<bool>,
    /// One character, `tab` or `::` [default: detected]
    #[arg(long, value_name = "TEXT")]
    pub delimiter: Option<String>,
    /// The decimal mark, . or , [default: detected]
    #[arg(long, value_name = "MARK")]
    pub decimal: Option<String>,
    /// Such as windows-1252 or shift_jis [default: detected]
    #[arg(long, value_name = "NAME")]
    pub encoding: Option<String>,
    /// The sheet of a workbook [default: the only one with data]
    #[arg(long, value_name = "NAME")]
    pub sheet: Option<String>,
}

impl ReadOptions {
    /// Refuses flags that do not go together.
    pub fn check(&self) -> Result<()> {
        let given = self.given();
        let (misplaced, rule) = match self.properties {
            true => (&["user", "user_prefix", "event_column", "event", "rating"][..], "cannot be used with"),
            false => (&["lists", "list_separator"][..], "needs"),
        };
        if let Some(name) = misplaced.iter().find(|name| given.contains_key(**name)) {
            refuse!("--{} {rule} --properties", name.to_kebab_case());
        }
        require!(self.event.is_none() || self.event_column.is_none(), "--event cannot be used with --event-column");
        require!(self.decimal.as_deref().is_none_or(|mark| [".", ","].contains(&mark)), "--decimal must be . or ,");
        require!(self.list_separator.as_deref() != Some(""), "--list-separator must not be empty");
        Ok(())
    }

    /// Reads a source's `options`, which are the flags by name. A flag's text may be given as a list, and a list as text.
    pub fn from_json(options: &Map<String, Value>) -> Result<Self> {
        let mut all: Map<String, Value> = serde_json::from_value(serde_json::to_value(Self::default())?)?;
        for (key, value) in options.iter().filter(|(_, value)| !value.is_null()) {
            let name = key.to_snake_case();
            let Some(default) = all.get(&name) else {
                let names = all
                    .keys()
                    .map(|name| name.to_lower_camel_case())
                    .chain(["skipBadRows".into(), "badRows".into()])
                    .collect_vec();
                let near = nearest(key, names.iter().map(String::as_str)).unwrap_or_default();
                refuse!("the option {} is unknown; the nearest is {}", quoted(key), quoted(near))
            };
            let texts: Option<Vec<_>> = json::as_list(value).iter().map(json::scalar_text).collect();
            let texts =
                texts.ok_or_else(|| bad_input!("the option {} must be text, or a list of texts", quoted(key)))?;
            let joined = texts.join(",");
            all[&name] = match default {
                _ if texts.is_empty() => continue,
                _ if default.is_boolean() || name == "header" => is_yes(&joined)
                    .ok_or_else(|| bad_input!("the option {} must be true or false", quoted(key)))?
                    .into(),
                _ if name == "where" => texts.into(),
                Value::Array(_) => joined.split(',').collect(),
                _ => joined.into(),
            };
        }
        Ok(serde_json::from_value(all.into())?)
    }

    /// The flags that are given. The others are left out, so that a new flag changes no stored fingerprint.
    pub fn given(&self) -> Map<String, Value> {
        let Ok(Value::Object(mut all)) = serde_json::to_value(self) else { return Map::new() };
        all.retain(|name, value| {
            !(value.is_null() || (*value == false && name != "header") || value.as_array().is_some_and(Vec::is_empty))
        });
        all
    }

    /// Each entry of `--keep` as a column and its new name.
    pub fn kept(&self) -> impl Iterator<Item = (&str, Option<&str>)> {
        self.keep.iter().map(|entry| {
            entry.rsplit_once('=').map_or((entry.trim(), None), |(column, name)| (column.trim(), Some(name.trim())))
        })
    }

    /// The columns that any flag names.
    pub fn named_columns(&self) -> impl Iterator<Item = &str> {
        let of_roles = [&self.user, &self.item, &self.event_column, &self.time, &self.rating].into_iter().flatten();
        let compared = self.conditions.iter().filter_map(|text| Some(split_condition(text)?.0));
        of_roles
            .flat_map(|flag| flag.split(','))
            .map(str::trim)
            .chain(self.kept().map(|(column, _)| column))
            .chain(compared)
    }

    /// Whether a file that has the layout of events is to be read as a table all the same.
    pub fn picks_columns(&self) -> bool {
        self.properties || self.named_columns().next().is_some() || self.user_prefix.is_some() || self.event.is_some()
    }

    /// Each flag's name, and its value unless it is a switch.
    fn flags(&self) -> Vec<(String, Option<String>)> {
        let flag = |(name, value): (String, Value)| {
            let name = name.to_kebab_case();
            let mut texts = json::as_list(&value).iter().filter_map(json::scalar_text);
            match value {
                Value::Bool(_) if name != "header" => vec![(name, None)],
                _ if name == "where" => texts.map(|text| (name.clone(), Some(text.to_string()))).collect(),
                _ => vec![(name, Some(texts.join(",")))],
            }
        };
        self.given().into_iter().sorted_by_key(|(name, _)| name == "where").flat_map(flag).collect()
    }

    /// The flags as a shell takes them, each after a space.
    pub fn to_flags(&self) -> String {
        let with = |text: &str| format!("{}{}", if text.starts_with('-') { "=" } else { " " }, shell_word(text));
        self.flags()
            .into_iter()
            .map(|(name, text)| format!(" --{name}{}", text.as_deref().map(with).unwrap_or_default()))
            .collect()
    }

    /// The flags as a program's arguments, one to a flag.
    pub fn to_arguments(&self) -> Vec<String> {
        self.flags()
            .into_iter()
            .map(|(name, text)| text.map_or(format!("--{name}"), |text| format!("--{name}={text}")))
            .collect()
    }
}

/// Quotes a word so that a shell passes it on as it is, and a terminal does not obey it.
pub fn shell_word(word: &str) -> String {
    if word.contains(char::is_control) {
        let byte = |byte: u8| {
            if byte.is_ascii_alphanumeric() { char::from(byte).to_string() } else { format!("\\x{byte:02x}") }
        };
        return format!("$'{}'", word.bytes().map(byte).collect::<String>());
    }
    let is_plain = !word.is_empty() && word.chars().all(|c| c.is_alphanumeric() || "-_./:=,".contains(c));
    if is_plain { word.to_owned() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}
