//! JSON in PredictionIO's shape, as a table with the event store's columns.

use super::json_values::{bad_row, in_lots, parse, values};
use super::mongo;
use super::table::{Rows, Shape, Table};
use super::text_file::TextFile;
use crate::parallel::Job;
use anyhow::Result;
use crossrec_base::limits::LINE_BYTES;
use crossrec_base::time;
use crossrec_events::{Column, Event, EventCells, EventColumns};
use itertools::Itertools;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::value::RawValue;

const CHUNK_ROWS: usize = 128 << 10;

/// This is also true if nothing can be parsed, since this reader says best what is wrong.
pub fn has_event_layout(text: &TextFile) -> Result<bool> {
    let first = values(text)?.map_while(Result::ok).take(20).take_while(|(_, text)| text.len() <= LINE_BYTES);
    let objects = first.filter_map(|(_, text)| parse(&text).ok()).filter(|value| value.is_object()).collect_vec();
    Ok(objects.is_empty()
        || objects.iter().any(|object| object.get("entityType").is_some() || mongo::is_document(object)))
}

/// Nearly every line of an export is a usage event of plain texts, which can be read without a copy.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct PlainEvent<'a> {
    event: &'a str,
    entity_type: &'a str,
    entity_id: &'a str,
    target_entity_type: Option<&'a str>,
    target_entity_id: &'a str,
    #[serde(borrow)]
    properties: Option<&'a RawValue>,
    event_time: &'a str,
    event_id: Option<&'a str>,
    creation_time: Option<&'a str>,
    #[serde(rename = "_id")]
    mongo_id: Option<IgnoredAny>,
}

/// An export says when each event arrived, to the millisecond. The order of the lines settles the rest.
fn arrival_of(created: Option<&str>, now: i64, number: usize) -> i64 {
    let created = created.and_then(time::parse_iso).and_then(|millis| millis.checked_mul(1_000_000));
    created.filter(|&created| created < now).map_or(now, |created| created + number as i64 % 1_000_000)
}

fn plain_event(text: &[u8], now: i64, number: usize) -> Option<EventCells<'_>> {
    let event: PlainEvent = serde_json::from_str(std::str::from_utf8(text).ok()?).ok()?;
    let properties = event.properties.map(RawValue::get).filter(|properties| *properties != "{}");
    let is_plain = event.mongo_id.is_none()
        && text.len() <= LINE_BYTES
        && !event.event.starts_with('$')
        && !event.target_entity_id.is_empty()
        && properties.is_none_or(|properties| properties.starts_with('{'));
    is_plain.then_some(EventCells {
        name: event.event,
        entity_type: event.entity_type,
        entity: event.entity_id,
        target_type: event.target_entity_type,
        target: Some(event.target_entity_id),
        properties,
        time: Some(time::parse_iso(event.event_time)?),
        id: event.event_id,
        arrival: arrival_of(event.creation_time, now, number),
    })
}

fn any_event(text: &[u8], now: i64, number: usize) -> Result<Event> {
    let value = parse(text)?;
    let value = if mongo::is_document(&value) { mongo::to_event(value) } else { value };
    let arrival = arrival_of(value["creationTime"].as_str(), now, number);
    Event::from_json(value, arrival)
}

fn rows(lot: &[(u64, Vec<u8>)], first_arrival: i64, first_number: usize) -> Result<Rows> {
    let mut events = EventColumns::with_capacity(lot.len());
    let mut lines = Vec::with_capacity(lot.len());
    let mut bad = Vec::new();
    for (at, (line, text)) in lot.iter().enumerate() {
        let now = first_arrival + at as i64;
        let added = match plain_event(text, now, first_number + at) {
            Some(event) => {
                events.add(&event);
                Ok(())
            }
            None => any_event(text, now, first_number + at).map(|event| events.add_event(&event)),
        };
        match added {
            Ok(()) => lines.push(*line),
            Err(error) => bad.push(bad_row(*line, text, &error)),
        }
    }
    Ok(Rows { columns: events.finish()?.columns().to_vec(), lines: lines.into(), bad, written: None })
}

pub fn table(text: TextFile) -> Table {
    let fields = crossrec_events::schema(&Column::ALL).fields().clone();
    let shape = Shape { is_typed: true, holds_events: true, ..Shape::named_after(&fields) };
    Table::new(fields, shape, move |_| {
        let mut objects = 0;
        Ok(Box::new(in_lots(values(&text)?, CHUNK_ROWS).map_ok(move |lot| {
            let first_arrival = time::reserve_arrivals(lot.len());
            let first_number = objects;
            objects += lot.len();
            Box::new(move || rows(&lot, first_arrival, first_number)) as Job<Rows>
        })))
    })
}
