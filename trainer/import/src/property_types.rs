//! The one type of each column of an item table, from all of its cells.

use super::table::{Row, Table};
use super::times::{self, SERIAL_DAYS, TimeStyle};
use super::{ReadOptions, Visitor, numbers};
use anyhow::{Context, Result};
use crossrec_schemas::error::quoted;
use crossrec_schemas::{bad_input, json, time};
use itertools::Itertools;
use serde_json::Value;

/// Under a name with one of these, numbers in the range of a spreadsheet's days are dates.
const DATE_WORDS: [&str; 6] = ["date", "available", "expir", "until", "released", "created"];

pub enum Type {
    Text,
    List(String),
    Number(char),
    Boolean,
    /// Dates that are not all in ISO 8601 yet.
    Date(TimeStyle),
}

#[derive(Default)]
struct Survey {
    numbers: numbers::Evidence,
    cells: u64,
    cells_like_numbers: u64,
    /// With its line. A code such as 007 is no surprise, and does not count.
    first_other_than_number: Option<(u64, String)>,
    has_separator: bool,
    has_other_than_booleans: bool,
    has_other_than_dates: bool,
    has_other_than_iso: bool,
    has_other_than_serial_days: bool,
}

fn boolean(text: &str) -> Option<bool> {
    [true, false].into_iter().find(|truth| text.eq_ignore_ascii_case(&truth.to_string()))
}

impl Survey {
    fn add(&mut self, line: u64, text: &str, options: &ReadOptions) {
        self.cells += 1;
        self.cells_like_numbers += u64::from(numbers::resembles_one(text));
        if self.first_other_than_number.is_none() {
            let is_number = self.numbers.add(line, text);
            if !is_number && !text.bytes().all(|byte| byte.is_ascii_digit()) {
                self.first_other_than_number = Some((line, text.to_owned()));
            }
        }
        self.has_separator |= options.list_separator.as_ref().is_some_and(|separator| text.contains(separator));
        self.has_other_than_booleans |= boolean(text).is_none();
        self.has_other_than_dates = self.has_other_than_dates || !times::looks_like_date(text);
        self.has_other_than_iso = self.has_other_than_iso || time::parse_iso(text).is_none();
        self.has_other_than_serial_days = self.has_other_than_serial_days
            || !text.replace(',', ".").parse().is_ok_and(|days| SERIAL_DAYS.contains(&days));
    }
}

pub fn types_of(
    table: &Table,
    properties: &[usize],
    options: &ReadOptions,
    visitor: &mut dyn Visitor,
) -> Result<Vec<Type>> {
    let mut surveys = properties.iter().map(|_| Survey::default()).collect_vec();
    // A row that does not fit is reported later, and must not sway the types.
    for row in table.rows()?.filter_ok(|row| !table.is_too_wide(row)) {
        let row = row?;
        for (&column, survey) in properties.iter().zip(&mut surveys) {
            if let Some(cell) = row.cells.get(column).filter(|cell| !cell.is_json && !cell.bytes.is_empty()) {
                survey.add(row.line, &cell.lossy(), options);
            }
        }
    }
    let mut type_of = |column: usize, survey: Survey| -> Result<Type> {
        let dates = || TimeStyle::settle(options.time_format.as_deref(), table.cells(column)?).map(Type::Date);
        let name = table.name(column);
        let is_named_as_date = DATE_WORDS.iter().any(|word| name.to_lowercase().contains(word));
        Ok(match &options.list_separator {
            Some(separator) if survey.has_separator => Type::List(separator.clone()),
            _ if is_named_as_date && survey.cells > 0 && !survey.has_other_than_serial_days => dates()?,
            _ if !survey.numbers.has_text => {
                Type::Number(survey.numbers.mark(options.decimal.as_deref(), table.delimiter())?)
            }
            _ if !survey.has_other_than_booleans => Type::Boolean,
            _ if survey.has_other_than_iso && !survey.has_other_than_dates => dates()?,
            _ => {
                let spoiler = survey.first_other_than_number.filter(|_| 2 * survey.cells_like_numbers > survey.cells);
                if let Some((line, text)) = spoiler {
                    let text = quoted(&text);
                    visitor.note(format!(
                        "warning: {name} is read as text, since line {line} has {text}; ranges need plain numbers"
                    ));
                }
                Type::Text
            }
        })
    };
    properties
        .iter()
        .zip(surveys)
        .map(|(&column, survey)| type_of(column, survey).with_context(|| table.name(column)))
        .collect()
}

impl Type {
    pub fn word(&self) -> &'static str {
        match self {
            Self::Text => "text",
            Self::List(_) => "list",
            Self::Number(_) => "number",
            Self::Boolean => "boolean",
            Self::Date(_) => "date",
        }
    }

    pub fn read(&self, row: &Row, column: usize) -> Result<Value> {
        let text = row.text(column)?;
        Ok(match self {
            Self::Text if !text.starts_with(['[', '{']) => text.into(),
            _ if row.cells[column].is_json => json::parse(text.as_bytes()).unwrap_or_else(|_| text.into()),
            Self::Text => text.into(),
            Self::List(separator) => text.split(separator).map(str::trim).filter(|part| !part.is_empty()).collect(),
            Self::Number(mark) => numbers::to_json(
                numbers::parse(text, *mark)
                    .ok_or_else(|| bad_input!("{} is not a number with the decimal mark {mark:?}", quoted(text)))?,
            ),
            Self::Boolean => boolean(text).into(),
            Self::Date(style) => time::format(style.parse(text)?).into(),
        })
    }
}
