//! The `$erase` rows that stand for many events at once, and those that only tell servers whom to read again.
//!
//! A sync may take back millions of events. A marker for each would cost every reader far more than the events did.

use super::{Column, ERASE, Event, EventRows, USER};
use base64::prelude::{BASE64_STANDARD, Engine};
use crossrec_base::time;
use xxhash_rust::xxh3::xxh3_64_with_seed;

const REFRESH: &str = "refresh-";
const HASHES: &str = "hashes";
/// So many keep a row within the limit on properties.
const HASHES_PER_ROW: usize = 16 << 10;

/// An `$erase` without an entity that holds hashes.
#[derive(Clone, Copy)]
pub enum HashList {
    /// The events with these values of [`hash`] no longer count.
    Withdrawn,
    /// No sync may bring these rows again, since they were erased.
    Barred,
}

impl HashList {
    fn prefix(self) -> &'static str {
        match self {
            Self::Withdrawn => "withdrawn-",
            Self::Barred => "barred-",
        }
    }

    pub fn rows(self, hashes: &[u64]) -> impl Iterator<Item = Event> {
        hashes.chunks(HASHES_PER_ROW).map(move |hashes| {
            let bytes = Vec::from_iter(hashes.iter().flat_map(|hash| hash.to_le_bytes()));
            let mut row =
                marker(USER.to_owned(), String::new(), format!("{}{}", self.prefix(), uuid::Uuid::now_v7().simple()));
            row.properties.insert(HASHES.to_owned(), BASE64_STANDARD.encode(bytes).into());
            row
        })
    }

    /// Whether the `$erase` with this entity and id is such a list.
    pub fn is_named_by(self, entity_id: Option<&str>, id: Option<&str>) -> bool {
        entity_id.is_none_or(str::is_empty) && id.is_some_and(|id| id.starts_with(self.prefix()))
    }

    pub fn read(self, marker: &Event) -> Option<Vec<u64>> {
        if !self.is_named_by(Some(&marker.entity_id), marker.id.as_deref()) {
            return None;
        }
        let bytes = BASE64_STANDARD.decode(marker.properties.get(HASHES)?.as_str()?).ok()?;
        Some(bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect())
    }
}

/// The lines of one order may share an id, so the name and the target count too.
#[inline]
pub fn hash(id: &str, name: &str, target: Option<&str>) -> u64 {
    [id, name, target.unwrap_or_default()].into_iter().fold(0, |seed, text| xxh3_64_with_seed(text.as_bytes(), seed))
}

#[inline]
pub fn hash_of_row(rows: &EventRows, row: usize) -> Option<u64> {
    Some(hash(rows.text(Column::Id, row)?, rows.name(row), rows.text(Column::TargetId, row)))
}

/// An `$erase` of this moment.
pub fn marker(entity_type: String, entity_id: String, id: String) -> Event {
    let arrival = time::next_arrival();
    Event {
        event: ERASE.into(),
        entity_type,
        entity_id,
        id: Some(id),
        time: Some(arrival / 1_000_000),
        arrival,
        ..Event::default()
    }
}

/// Markers that delete nothing, and make servers read these entities' events again. Each is a type and an id.
pub fn refreshing(entities: impl IntoIterator<Item = (String, String)>) -> impl Iterator<Item = Event> {
    let id = format!("{REFRESH}{}", uuid::Uuid::now_v7().simple());
    entities.into_iter().map(move |(entity_type, entity_id)| marker(entity_type, entity_id, id.clone()))
}

pub fn is_refreshing(rows: &EventRows, row: usize) -> bool {
    rows.name(row) == ERASE && rows.text(Column::Id, row).is_some_and(|id| id.starts_with(REFRESH))
}

/// The property of a marker by which a sync has withdrawn one event by its id. It does so for `$` events, whose order
/// among the markers matters, and release 0.3 did for all.
pub const BY_SYNC: &str = "withdrawn";
