//! A table with one item per row, read as `$set` events. Each column gets one type, from all of its cells.

use super::columns::{self, Role};
use super::table::{Row, Table};
use super::times::{self, TimeStyle};
use super::{ReadOptions, Visitor, numbers};
use anyhow::{Context, Result};
use crossrec_schemas::error::quoted;
use crossrec_schemas::events::{Event, SET};
use crossrec_schemas::{bad_input, json, refuse, require, time};
use itertools::Itertools;
use serde_json::Value;

const MOVIELENS_COLUMNS: [&str; 3] = ["movieId", "title", "genres"];

enum Type {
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
    has_separator: bool,
    has_other_than_booleans: bool,
    has_other_than_dates: bool,
    has_other_than_iso: bool,
}

fn boolean(text: &str) -> Option<bool> {
    [true, false].into_iter().find(|truth| text.eq_ignore_ascii_case(&truth.to_string()))
}

pub fn read(table: &Table, options: &ReadOptions, visitor: &mut dyn Visitor) -> Result<()> {
    let names = match (table.names.is_empty(), table.delimiter(), table.width) {
        (false, ..) => table.names.clone(),
        (true, Some("::"), 3) => MOVIELENS_COLUMNS.map(String::from).to_vec(),
        _ => refuse!(
            "found no header to name the properties; name the columns with --columns id,title,..., or pass --header yes"
        ),
    };
    let id = id_column(table, &names, options)?;
    let time = options
        .time
        .as_deref()
        .filter(|wanted| *wanted != "none")
        .map(|wanted| columns::by_flag(table, Role::Time, wanted))
        .transpose()?;
    let time = time
        .map(|column| anyhow::Ok((column, TimeStyle::settle(options.time_format.as_deref(), table.cells(column)?)?)))
        .transpose()?;
    let is_property = |&column: &usize| {
        column != id && time.as_ref().is_none_or(|time| time.0 != column) && !names[column].is_empty()
    };
    let properties = (0..names.len()).filter(is_property).collect_vec();
    if let Some(name) = properties.iter().map(|&column| &names[column]).duplicates().next() {
        refuse!("two columns are named {}; rename one", quoted(name));
    }
    require!(
        options.encoding.is_some() || !names.iter().any(|name| name.contains(char::REPLACEMENT_CHARACTER)),
        "the header: {}",
        super::lines::NOT_UTF8
    );
    let types = types_of(table, &properties, options)?;
    let described = properties
        .iter()
        .zip(&types)
        .take(20)
        .map(|(&column, kind)| format!("{} ({})", quoted(&names[column]), kind.word()))
        .join(", ");
    visitor.note(format!("item from {}, properties {described}", quoted(&names[id])));

    let now = time::now();
    table.convert(&[&properties[..], &[id]].concat(), id + 1, visitor, |row| {
        let mut event = Event {
            event: SET.into(),
            entity_type: "item".into(),
            entity_id: row.id(id, "item")?,
            arrival: time::next_arrival(),
            ..Event::default()
        };
        event.time = Some(time.as_ref().map_or(Ok(now), |(column, style)| style.parse(row.text(*column)?))?);
        for (&column, kind) in properties
            .iter()
            .zip(&types)
            .filter(|(column, _)| row.cells.get(**column).is_some_and(|cell| !cell.bytes.is_empty()))
        {
            event.properties.insert(names[column].clone(), kind.read(row, column)?);
        }
        Ok(event)
    })
}

fn id_column(table: &Table, names: &[String], options: &ReadOptions) -> Result<usize> {
    if let Some(wanted) = &options.item {
        return names
            .iter()
            .position(|name| name == wanted)
            .map_or_else(|| columns::by_flag(table, Role::Item, wanted), Ok);
    }
    let usual = names
        .iter()
        .positions(|name| Role::of(name) == Some(Role::Item) || name.eq_ignore_ascii_case("id"))
        .collect_vec();
    columns::only(table, Role::Item, &usual)?.ok_or_else(|| {
        bad_input!("no column is evidently the item; name it with --item. Here {}", columns::choices(table))
    })
}

fn types_of(table: &Table, properties: &[usize], options: &ReadOptions) -> Result<Vec<Type>> {
    let mut surveys = properties.iter().map(|_| Survey::default()).collect_vec();
    for row in table.rows()? {
        let row = row?;
        // A row that does not fit is reported later, and must not sway the types.
        for (&column, survey) in properties.iter().zip(&mut surveys).filter(|_| !table.is_too_wide(&row)) {
            let Some(text) = row
                .cells
                .get(column)
                .filter(|cell| !cell.is_json)
                .map(|cell| cell.lossy())
                .filter(|text| !text.is_empty())
            else {
                continue;
            };
            if !survey.numbers.has_text {
                survey.numbers.add(row.line, &text);
            }
            survey.has_separator |= options.list_separator.as_ref().is_some_and(|separator| text.contains(separator));
            survey.has_other_than_booleans |= boolean(&text).is_none();
            survey.has_other_than_dates = survey.has_other_than_dates || !times::looks_like_date(&text);
            survey.has_other_than_iso = survey.has_other_than_iso || time::parse_iso(&text).is_none();
        }
    }
    let type_of = |column: usize, survey: Survey| -> Result<Type> {
        Ok(match &options.list_separator {
            Some(separator) if survey.has_separator => Type::List(separator.clone()),
            _ if !survey.numbers.has_text => {
                Type::Number(survey.numbers.mark(options.decimal.as_deref(), table.delimiter())?)
            }
            _ if !survey.has_other_than_booleans => Type::Boolean,
            _ if survey.has_other_than_iso && !survey.has_other_than_dates => {
                Type::Date(TimeStyle::settle(options.time_format.as_deref(), table.cells(column)?)?)
            }
            _ => Type::Text,
        })
    };
    properties
        .iter()
        .zip(surveys)
        .map(|(&column, survey)| type_of(column, survey).with_context(|| table.name(column)))
        .collect()
}

impl Type {
    fn word(&self) -> &'static str {
        match self {
            Self::Text => "text",
            Self::List(_) => "list",
            Self::Number(_) => "number",
            Self::Boolean => "boolean",
            Self::Date(_) => "date",
        }
    }

    fn read(&self, row: &Row, column: usize) -> Result<Value> {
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
