//! A table with one event per row.

use super::columns::{self, Role};
use super::table::{Row, Table};
use super::times::{self, TimeStyle};
use super::{Setting, Visitor, numbers, usage_event};
use anyhow::{Context, Result};
use crossrec_schemas::error::{quoted, quoted_list};
use crossrec_schemas::events::Event;
use crossrec_schemas::{bad_input, json, refuse, time};
use itertools::Itertools;
use std::collections::{BTreeMap, BTreeSet};

struct Converter<'a> {
    setting: &'a Setting<'a>,
    columns: BTreeMap<Role, usize>,
    /// For a table without an event column.
    event: String,
    times: TimeStyle,
    decimal: char,
    respelled: BTreeSet<String>,
    without_time: u64,
}

pub fn read(table: &Table, setting: &Setting, visitor: &mut dyn Visitor) -> Result<()> {
    let (options, columns) = (setting.options, columns::of_events(table, setting)?);
    let event =
        if columns.contains_key(&Role::Event) { String::new() } else { event_of_every_row(table, setting, &columns)? };
    let times = match columns.get(&Role::Time) {
        Some(&column) => TimeStyle::settle(options.time_format.as_deref(), table.cells(column)?)?,
        None => TimeStyle::default(),
    };
    let mut evidence = numbers::Evidence::default();
    for &column in columns.get(&Role::Rating).iter().copied() {
        for row in &table.sample {
            evidence.add(row.line, row.text(column).unwrap_or_default());
        }
    }
    let decimal = evidence.mark(options.decimal.as_deref(), table.delimiter()).context("the ratings")?;

    let mut parts =
        columns.iter().map(|(role, &column)| format!("{} from {}", role.word(), table.name(column))).collect_vec();
    parts.extend((!event.is_empty()).then(|| format!("every event is {}", quoted(&event))));
    parts.extend((!columns.contains_key(&Role::Time)).then(|| "no times".to_owned()));
    parts.extend(table.header_line().filter(|&line| line > 1).map(|line| format!("header on line {line}")));
    visitor.note(parts.join(", "));

    let needed = columns.values().copied().collect_vec();
    // Mahout's input may leave out a rating or a time at the end of a row; a header promises every cell.
    let least_width = if table.names.is_empty() {
        columns[&Role::User].max(columns[&Role::Item])
    } else {
        needed.iter().copied().max().unwrap_or(0)
    } + 1;
    let mut converter =
        Converter { setting, columns, event, times, decimal, respelled: BTreeSet::new(), without_time: 0 };
    table.convert(&needed, least_width, visitor, |row| converter.event(row))?;
    if !converter.respelled.is_empty() {
        visitor.note(format!("{} read in the config's letter case", quoted_list(&converter.respelled)));
    }
    if converter.without_time > 0 {
        visitor.note(format!("{} rows have no time, and count as the oldest", converter.without_time));
    }
    Ok(())
}

fn event_of_every_row(table: &Table, setting: &Setting, columns: &BTreeMap<Role, usize>) -> Result<String> {
    let is_rated = columns.contains_key(&Role::Rating);
    let settled = match setting.reading {
        Some(reading) if reading.events.len() == 1 => reading.events.keys().next().map(String::as_str),
        Some(reading) if is_rated && reading.ratings.is_some() => reading.kind_of("rate").map(|_| "rate"),
        None if is_rated => Some("rate"),
        _ => setting.default_event,
    };
    match setting.options.event.as_deref().or(settled) {
        Some(name) => Ok(name.to_owned()),
        None => refuse!(
            "no column is evidently the event; name the event of every row with --event, or its column with --event-column. Here {}",
            columns::choices(table)
        ),
    }
}

impl Converter<'_> {
    fn cell<'r>(&self, row: &'r Row, role: Role) -> Result<Option<&'r str>> {
        Ok(self.columns.get(&role).map(|&column| row.text(column)).transpose()?.filter(|text| !text.trim().is_empty()))
    }

    fn name(&mut self, row: &Row) -> Result<String> {
        let Some(&column) = self.columns.get(&Role::Event) else { return Ok(self.event.clone()) };
        let name = row.id(column, "event")?;
        let named = self.setting.reading.filter(|reading| reading.kind_of(&name).is_none());
        match named
            .and_then(|reading| reading.events.keys().find(|known| known.to_lowercase() == name.trim().to_lowercase()))
        {
            Some(known) => {
                self.respelled.insert(name);
                Ok(known.clone())
            }
            None => Ok(name),
        }
    }

    fn event(&mut self, row: &Row) -> Result<Event> {
        let (name, user) = (self.name(row)?, row.id(self.columns[&Role::User], "user")?);
        let mut event = match name.starts_with('$') && self.cell(row, Role::Item)?.is_none() {
            true => Event {
                event: name,
                entity_type: "item".into(),
                entity_id: user,
                arrival: time::next_arrival(),
                ..Event::default()
            },
            false => usage_event(name, user, row.id(self.columns[&Role::Item], "item")?),
        };
        if let Some(entity_type) = self.cell(row, Role::EntityType)? {
            event.entity_type = entity_type.to_owned();
        }
        if let Some(target_type) = self.cell(row, Role::TargetType)? {
            event.target_type = Some(target_type.to_owned());
        }
        event.id = self.cell(row, Role::EventId)?.map(str::to_owned);
        if let Some(text) = self.cell(row, Role::Properties)? {
            event.properties =
                serde_json::from_value(json::parse(text.as_bytes()).context("properties")?).context("properties")?;
        }
        if let Some(text) = self.cell(row, Role::Rating)? {
            let plain = || text.parse().ok().filter(|rating: &f64| rating.is_finite() && self.decimal == '.');
            let rating = numbers::parse(text, self.decimal)
                .or_else(plain)
                .ok_or_else(|| bad_input!("the rating {} is not a number; see --decimal", quoted(text)))?;
            let property = self.setting.reading.map_or("pio_rating", |reading| &reading.rating_property);
            event.properties.insert(property.to_owned(), numbers::to_json(rating));
        }
        event.time = self.cell(row, Role::Time)?.map(|text| self.times.parse(text)).transpose()?;
        if let Some((text, day)) = self.cell(row, Role::Clock)?.zip(event.time) {
            event.time =
                Some(day + times::clock(text).ok_or_else(|| bad_input!("{} is not a time of day", quoted(text)))?);
        }
        self.without_time += u64::from(event.time.is_none() && self.columns.contains_key(&Role::Time));
        Ok(event)
    }
}
