//! The one type of each property of an item table, from all of its cells.

use crate::cells::names::{Role, plain, same_name};
use crate::cells::texts::Texts;
use crate::cells::times::{self, SERIAL_DAYS, TimeStyle};
use crate::cells::{bracketed, numbers};
use crate::options::ReadOptions;
use crate::read::table::Shape;
use crate::report::Report;
use anyhow::{Context, Result};
use crossrec_base::error::{describe, quoted};
use crossrec_base::{bad_input, json, time};
use itertools::Itertools;
use serde_json::Value;

/// Under a name with one of these, numbers in the range of a spreadsheet's days are dates.
const DATE_WORDS: [&str; 7] = ["date", "available", "expir", "since", "until", "released", "created"];
/// `--lists` tries these in turn, unless `--list-separator` is given.
const SEPARATORS: [&str; 3] = ["|", ";", ","];
const DATES_KEPT: usize = 5000;

pub enum Type {
    Text,
    List(String),
    /// Each cell is a list in brackets or braces.
    Bracketed,
    /// The table itself says what the cells are. This is the word for them.
    Typed(&'static str),
    Number(char),
    Boolean,
    /// Dates that are not all in ISO 8601 yet.
    Date(TimeStyle),
    /// Left out.
    Unreadable,
}

/// What a property's cells have in common.
#[derive(Default)]
pub struct PropertySurvey {
    numbers: numbers::DecimalEvidence,
    cells: u64,
    cells_like_numbers: u64,
    currency: String,
    typed_as: Option<&'static str>,
    has_untyped: bool,
    has_other_than_lists: bool,
    /// The first value that is no number, with its line. A code such as 007 is no surprise, and does not count.
    first_other_than_number: Option<(u64, String)>,
    unreadable: Option<String>,
    has_separator: [bool; SEPARATORS.len() + 1],
    has_other_than_booleans: bool,
    has_other_than_dates: bool,
    has_other_than_iso: bool,
    has_other_than_serial_days: bool,
    /// Cells that may be dates, from which their style is settled.
    dates: Vec<(u64, String)>,
}

fn boolean(text: &str) -> Option<bool> {
    let is_spelled = |truth: &bool| text.eq_ignore_ascii_case(&truth.to_string()) || text == &truth.to_string()[..1];
    [true, false].into_iter().find(is_spelled)
}

fn leaves(value: Value) -> Vec<Value> {
    match value {
        Value::Array(values) => values.into_iter().flat_map(leaves).collect(),
        Value::Null => Vec::new(),
        one => vec![one],
    }
}

impl PropertySurvey {
    pub fn add(&mut self, line: u64, cells: &Texts, row: usize, options: &ReadOptions) {
        let text = cells.read(row).unwrap_or_else(|error| {
            self.unreadable.get_or_insert_with(|| describe(&error));
            ""
        });
        if text.is_empty() {
            return;
        }
        // A typed number says nothing about decimal marks, and other typed cells stay as they are.
        let is_typed = cells.is_typed(row);
        self.has_untyped |= !is_typed;
        if is_typed && text.parse::<f64>().is_err() {
            let words = [('[', "list"), ('{', "object")];
            self.typed_as =
                Some(words.into_iter().find(|word| text.starts_with(word.0)).map_or("boolean", |word| word.1));
            return;
        }
        // Prices in several currencies cannot be compared, so they stay text.
        let (number, currency) = numbers::split_currency(text);
        if self.currency.is_empty() {
            self.currency = currency.to_owned();
        }
        let is_number = is_typed || self.numbers.add(line, if currency == self.currency { number } else { text });
        self.cells += 1;
        self.cells_like_numbers +=
            u64::from(is_number || numbers::amount(text, '.').is_some_and(|_| !text.starts_with('0')));
        self.has_other_than_lists = self.has_other_than_lists || bracketed::list(text).is_none();
        if !is_number && !text.bytes().all(|byte| byte.is_ascii_digit()) {
            self.first_other_than_number.get_or_insert_with(|| (line, text.to_owned()));
        }
        let separators =
            options.list_separator.as_deref().into_iter().map(Some).pad_using(1, |_| None).chain(SEPARATORS.map(Some));
        self.has_separator
            .iter_mut()
            .zip(separators)
            .for_each(|(has, separator)| *has |= separator.is_some_and(|mark| text.contains(mark)));
        self.has_other_than_booleans |= boolean(text).is_none();
        self.has_other_than_dates = self.has_other_than_dates || !times::looks_like_date(text);
        self.has_other_than_iso = self.has_other_than_iso || time::parse_iso(text).is_none();
        self.has_other_than_serial_days = self.has_other_than_serial_days
            || !text.replace(',', ".").parse().is_ok_and(|days| SERIAL_DAYS.contains(&days));
        let may_be_date = !(self.has_other_than_dates && self.has_other_than_serial_days);
        if may_be_date && self.dates.len() < DATES_KEPT && self.dates.last().is_none_or(|last| last.1 != text) {
            self.dates.push((line, text.to_owned()));
        }
    }

    /// The separator, if the property is a list. A title or a price with one in it is none, unless `--lists` says so.
    fn separator(&self, name: &str, options: &ReadOptions) -> Option<String> {
        if options.lists.iter().any(|listed| same_name(listed, name)) {
            let found = SEPARATORS.into_iter().zip(&self.has_separator[1..]).find(|(_, has)| **has);
            return Some(
                options.list_separator.clone().unwrap_or_else(|| found.map_or("|", |found| found.0).to_owned()),
            );
        }
        let is_prose = Role::Title.rank(name).is_some() || plain(name).starts_with("body");
        let is_price = !self.numbers.has_text && (options.decimal.is_some() || plain(name).contains("price"));
        let is_list = options.lists.is_empty() && self.has_separator[0] && !is_prose && !is_price;
        if is_list { options.list_separator.clone() } else { None }
    }
}

pub fn types_of(
    surveys: Vec<(&str, PropertySurvey)>,
    shape: &Shape,
    options: &ReadOptions,
    report: &mut Report,
) -> Result<Vec<Type>> {
    // Where one column leaves its decimal mark open, the others settle it.
    let certain = surveys.iter().filter(|(name, survey)| survey.separator(name, options).is_none());
    let usual_mark = certain.filter_map(|(_, survey)| survey.numbers.certain_mark()).all_equal_value().ok();
    let mut type_of = |name: &str, survey: PropertySurvey| -> Result<Type> {
        let dates =
            || TimeStyle::settle(options.time_format.as_deref(), survey.dates.iter().cloned().map(Ok)).map(Type::Date);
        let is_named_as_date = DATE_WORDS.iter().any(|word| name.to_lowercase().contains(word));
        if let Some(cause) = &survey.unreadable {
            report.warn(format!("{} is left out: {cause}. --keep names the columns to read", quoted(name)));
            return Ok(Type::Unreadable);
        }
        Ok(match survey.separator(name, options) {
            _ if survey.cells > 0 && !survey.has_other_than_lists && !shape.is_typed => Type::Bracketed,
            Some(separator) => Type::List(separator),
            _ if shape.is_typed && survey.has_untyped => Type::Typed("text"),
            _ if shape.is_typed => Type::Typed(survey.typed_as.unwrap_or("number")),
            _ if let (0, Some(word)) = (survey.cells, survey.typed_as) => Type::Typed(word),
            _ if is_named_as_date && survey.cells > 0 && !survey.has_other_than_serial_days => dates()?,
            _ if !survey.numbers.has_text => {
                let fallback = if survey.numbers.certain_mark().is_none() { usual_mark } else { None };
                let given = options.decimal.as_deref().or(fallback);
                Type::Number(survey.numbers.mark(given, shape.delimiter.as_deref())?)
            }
            _ if !survey.has_other_than_booleans => Type::Boolean,
            _ if survey.has_other_than_iso && !survey.has_other_than_dates => dates()?,
            _ => {
                if let Some((line, text)) = survey.first_other_than_number
                    && 2 * survey.cells_like_numbers > survey.cells
                {
                    let name = quoted(name);
                    let text = quoted(&text);
                    report.warn(format!(
                        "{name} is read as text, since line {line} has {text}; ranges need plain numbers"
                    ));
                }
                Type::Text
            }
        })
    };
    surveys.into_iter().map(|(name, survey)| type_of(name, survey).with_context(|| quoted(name))).collect()
}

impl Type {
    pub fn word(&self) -> &'static str {
        match self {
            Self::Text => "text",
            Self::List(_) | Self::Bracketed => "list",
            Self::Typed(word) => word,
            Self::Number(_) => "number",
            Self::Boolean => "boolean",
            Self::Date(_) => "date",
            Self::Unreadable => "left out",
        }
    }

    /// Null for an empty cell.
    pub fn read(&self, text: &str, is_typed: bool) -> Result<Value> {
        Ok(match self {
            _ if text.is_empty() => Value::Null,
            Self::Date(style) => time::format(style.parse(text)?).into(),
            Self::Text if !text.starts_with(['[', '{']) => text.into(),
            _ if is_typed => match json::parse(text.as_bytes()) {
                Ok(list @ Value::Array(_)) => leaves(list).into(),
                parsed => parsed.unwrap_or_else(|_| text.into()),
            },
            Self::Text | Self::Typed(_) | Self::Unreadable => text.into(),
            Self::Bracketed => bracketed::list(text).into(),
            Self::List(separator) => text.split(separator).map(str::trim).filter(|part| !part.is_empty()).collect(),
            Self::Number(mark) => numbers::to_json(
                numbers::parse(numbers::split_currency(text).0, *mark)
                    .ok_or_else(|| bad_input!("{} is not a number with the decimal mark {mark:?}", quoted(text)))?,
            ),
            Self::Boolean => boolean(text).into(),
        })
    }
}
