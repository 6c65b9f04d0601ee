//! The flags that say how a table is read.

use crossrec_base::json;
use crossrec_events::Reading;
use itertools::Itertools;
use serde::Serialize;
use serde_json::Value;

/// How files are read. All of it is part of an import's fingerprint.
#[derive(Debug, Clone, Default, Serialize, clap::Args)]
#[command(next_help_heading = "Reading tables")]
pub struct ReadOptions {
    /// Keep the rows that pass, such as 'Quantity > 0' or 'Status != refunded'; may be repeated
    #[arg(long = "where", value_name = "CONDITION")]
    #[serde(rename = "where")]
    pub conditions: Vec<String>,
    /// The user's column, by name or by position from 1. Of several, the first that has a value
    #[arg(long, value_name = "COLUMN", conflicts_with = "properties")]
    pub user: Option<String>,
    /// Put this before every user's id, so that ids such as order numbers do not meet the customers'
    #[arg(long, value_name = "TEXT", conflicts_with = "properties")]
    pub user_prefix: Option<String>,
    /// The item's column. A dotted name, such as items.item_id, reaches into JSON or Parquet
    #[arg(long, value_name = "COLUMN")]
    pub item: Option<String>,
    /// The column that holds each row's event name
    #[arg(long, value_name = "COLUMN", conflicts_with_all = ["event", "properties"])]
    pub event_column: Option<String>,
    /// The event name of every row
    #[arg(long, value_name = "NAME", conflicts_with = "properties")]
    pub event: Option<String>,
    /// The time's column, or `none`
    #[arg(long, value_name = "COLUMN")]
    pub time: Option<String>,
    /// The rating's column, or `none`
    #[arg(long, value_name = "COLUMN", conflicts_with = "properties")]
    pub rating: Option<String>,
    /// dmy, mdy, epoch, or a pattern such as "%d/%m/%Y %H:%M"
    #[arg(long, value_name = "FORMAT")]
    pub time_format: Option<String>,
    /// Read an item table as $set events: --item is the id, and the other columns are properties
    #[arg(long)]
    pub properties: bool,
    /// With --properties, only these columns; Description=title renames one
    #[arg(long, value_name = "A,B=NAME", value_delimiter = ',', requires = "properties")]
    pub keep: Vec<String>,
    /// With --properties, only these columns are split into lists
    #[arg(long, value_name = "A,B", value_delimiter = ',', requires = "properties")]
    pub lists: Vec<String>,
    /// With --properties, split cells into lists at this text
    #[arg(long, value_name = "TEXT", requires = "properties", value_parser = clap::builder::NonEmptyStringValueParser::new())]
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
    /// The decimal mark [default: detected]
    #[arg(long, value_parser = [".", ","], value_name = "MARK")]
    pub decimal: Option<String>,
    /// Such as windows-1252 or shift_jis [default: detected]
    #[arg(long, value_name = "NAME")]
    pub encoding: Option<String>,
    /// The sheet of a workbook [default: the only one with data]
    #[arg(long, value_name = "NAME")]
    pub sheet: Option<String>,
}

impl ReadOptions {
    /// Whether a file that has the layout of events is to be read as a table all the same.
    pub(crate) fn picks_columns(&self) -> bool {
        let flags =
            [&self.user, &self.user_prefix, &self.item, &self.event_column, &self.event, &self.time, &self.rating];
        self.properties || !self.conditions.is_empty() || flags.iter().any(|flag| flag.is_some())
    }

    /// Each flag's name, and its value unless it is a switch.
    fn flags(&self) -> Vec<(String, Option<String>)> {
        let flag = |(name, value): (&String, &Value)| {
            let name = name.replace('_', "-");
            let texts = json::as_list(value).iter().filter_map(json::scalar_text).collect_vec();
            match value {
                Value::Bool(given) if name != "header" => Vec::from_iter(given.then_some((name, None))),
                _ if name == "where" || texts.is_empty() => {
                    texts.iter().map(|text| (name.clone(), Some(text.to_string()))).collect()
                }
                _ => vec![(name, Some(texts.join(",")))],
            }
        };
        let given = serde_json::to_value(self).unwrap_or_default();
        given.as_object().into_iter().flatten().sorted_by_key(|(name, _)| *name == "where").flat_map(flag).collect()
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

/// What a reader needs to know beside the file.
#[derive(Clone, Copy)]
pub struct ReadSetting<'a> {
    pub options: &'a ReadOptions,
    /// Absent when there is no config yet.
    pub reading: Option<&'a Reading>,
    /// For a table that names no event, and a config that does not settle it.
    pub default_event: Option<&'a str>,
    /// For events that will be stored: starts the ids of those that have none.
    pub id_prefix: Option<&'a str>,
    /// The events will be compared with stored ones.
    pub hashes_contents: bool,
}

impl<'a> ReadSetting<'a> {
    pub fn new(options: &'a ReadOptions, reading: Option<&'a Reading>) -> Self {
        Self { options, reading, default_event: None, id_prefix: None, hashes_contents: false }
    }
}
