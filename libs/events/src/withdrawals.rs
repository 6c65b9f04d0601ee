//! The `$erase` rows of syncs and compactions, which cost their readers next to nothing.
//!
//! A sync may take back millions of events. So its markers each hold a hash, and a reader keeps only that.

use super::{Column, ERASE, Event, EventRows, USER};
use crossrec_base::time;
use serde_json::Value;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The property of a marker by which a sync has withdrawn an event. Its value is the event's [`hash`]. It is `true` where
/// the marker works by the id alone: for `$` events, whose order among the markers matters, and for all in release 0.3.
const WITHDRAWN: &str = "withdrawn";
const REFRESH: &str = "refresh-";
const BARRED: &str = "barred-";

/// The lines of one order may share an id, so the name and the target count too.
#[inline]
pub fn hash(id: &str, name: &str, target: Option<&str>) -> u64 {
    [id, name, target.unwrap_or_default()].into_iter().fold(0, |seed, text| xxh3_64_with_seed(text.as_bytes(), seed))
}

#[inline]
pub fn hash_of_row(rows: &EventRows, row: usize) -> Option<u64> {
    Some(hash(rows.text(Column::Id, row)?, rows.name(row), rows.text(Column::TargetId, row)))
}

fn marker(entity_type: &str, entity_id: &str, id: &str) -> Event {
    let arrival = time::next_arrival();
    Event {
        event: ERASE.into(),
        entity_type: entity_type.to_owned(),
        entity_id: entity_id.to_owned(),
        id: Some(id.to_owned()),
        time: Some(arrival / 1_000_000),
        arrival,
        ..Event::default()
    }
}

/// The marker that withdraws a stored row. Servers read an entity again only if its marker names it, as `is_news` says.
pub fn withdrawing(rows: &EventRows, row: usize, is_news: bool) -> Event {
    let [entity, id] = [Column::EntityId, Column::Id].map(|column| rows.text(column, row).unwrap_or_default());
    let mut marker = marker(rows.entity_type(row), if is_news { entity } else { "" }, id);
    let value = if rows.name(row).starts_with('$') { Value::Bool(true) } else { hash_of_row(rows, row).into() };
    marker.properties.insert(WITHDRAWN.to_owned(), value);
    // The row may have come through a machine whose clock is ahead.
    marker.arrival = marker.arrival.max(rows.stamp(row).1);
    marker
}

fn value_in<'a>(rows: &EventRows<'a>, row: usize) -> Option<&'a str> {
    let properties = if rows.name(row) == ERASE { rows.text(Column::Properties, row)? } else { "" };
    properties.strip_prefix("{\"")?.strip_prefix(WITHDRAWN)?.strip_prefix("\":")?.strip_suffix('}')
}

/// Whether the row is a marker by which a sync has withdrawn an event.
pub fn is_withdrawing(rows: &EventRows, row: usize) -> bool {
    value_in(rows, row).is_some()
}

/// The hash of the event that the row withdraws, if it is such a marker.
pub(crate) fn withdrawn_by_row(rows: &EventRows, row: usize) -> Option<u64> {
    value_in(rows, row)?.parse().ok()
}

pub(crate) fn withdrawn_by(marker: &Event) -> Option<u64> {
    marker.properties.get(WITHDRAWN)?.as_u64()
}

/// Markers that delete nothing, and make servers read these entities' events again. Each is a type and an id.
pub fn refreshing(entities: impl IntoIterator<Item = (String, String)>) -> impl Iterator<Item = Event> {
    let id = format!("{REFRESH}{}", uuid::Uuid::now_v7().simple());
    entities.into_iter().map(move |(entity_type, entity_id)| marker(&entity_type, &entity_id, &id))
}

pub fn is_refreshing(rows: &EventRows, row: usize) -> bool {
    rows.name(row) == ERASE && rows.text(Column::Id, row).is_some_and(|id| id.starts_with(REFRESH))
}

/// A marker that deletes nothing, and keeps a sync from bringing the erased row with this hash again.
pub fn barring(hash: u64) -> Event {
    marker(USER, "", &format!("{BARRED}{hash:016x}"))
}

pub fn barred_by(rows: &EventRows, row: usize) -> Option<u64> {
    let hash = rows.text(Column::Id, row)?.strip_prefix(BARRED)?;
    if rows.name(row) == ERASE { u64::from_str_radix(hash, 16).ok() } else { None }
}
