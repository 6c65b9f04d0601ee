//! Deleted users and deleted events, whose rows stay in the files until a compaction.

use super::{Column, Copies, DELETE, ERASE, Event, EventRows, Reader, Reading, Stamp, Wanted};
use crate::store::{FileInfo, Store};
use anyhow::Result;
use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128_with_seed};

const USER: &str = "user";

/// What the `$delete` events of one entity have removed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Deletion {
    /// Every event that counts before this.
    pub stamp: Stamp,
    /// After a `$delete` that was sent to the event server, also every event that arrived before it.
    pub arrived_before: Option<i64>,
}

impl Deletion {
    pub fn removes(&self, stamp: Stamp) -> bool {
        stamp < self.stamp || Some(stamp.1) < self.arrived_before
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "Stored")]
pub struct Erasures {
    /// By a hash of the type and the id, so that a model does not name those who were erased from it.
    entities: HashMap<String, Deletion>,
    /// When each event id was last deleted. An event sent again after that stands.
    events: HashMap<String, i64>,
}

#[derive(Deserialize)]
struct Stored {
    #[serde(default)]
    entities: HashMap<String, Deletion>,
    /// As models of the first release hold them.
    #[serde(default)]
    users: HashMap<String, Stamp>,
    events: HashMap<String, i64>,
}

impl From<Stored> for Erasures {
    fn from(Stored { mut entities, users, events }: Stored) -> Self {
        let of_user = |(user, stamp): (String, Stamp)| {
            (Key::of(USER, &user).text().into(), Deletion { stamp, arrived_before: None })
        };
        entities.extend(users.into_iter().map(of_user));
        Self { entities, events }
    }
}

/// A hash as letters, made without allocating because it is made for every row.
struct Key([u8; 24]);

impl Key {
    fn of(entity_type: &str, id: &str) -> Self {
        let hash = xxh3_128_with_seed(id.as_bytes(), xxh3_64(entity_type.as_bytes()));
        Self(std::array::from_fn(|place| b'a' + ((hash >> (4 * place)) as u8 & 15)))
    }

    fn text(&self) -> &str {
        std::str::from_utf8(&self.0).unwrap_or_default()
    }
}

impl Erasures {
    /// Reads the markers in the files. Whatever is unreadable there is reported by those who read the rest.
    pub fn read(store: &Store, files: &[FileInfo], reading: &Reading) -> Result<Self> {
        let mut erasures = Self::default();
        erasures.note_all(&Self::markers(store, files, reading)?, reading);
        Ok(erasures)
    }

    /// The events of the files that [`Erasures::note_all`] needs.
    pub fn markers(store: &Store, files: &[FileInfo], reading: &Reading) -> Result<Vec<Event>> {
        let is_marker = |rows: &EventRows, row: usize| Self::is_marker(rows, row, reading);
        Reader::new(store, files).find(Wanted::Special, is_marker)
    }

    pub fn is_marker(rows: &EventRows, row: usize, reading: &Reading) -> bool {
        rows.name(row) == ERASE || (rows.name(row) == DELETE && !reading.is_item_type(rows.entity_type(row)))
    }

    /// Notes deleted events first, because a user's `$delete` may be one of them.
    pub fn note_all(&mut self, events: &[Event], reading: &Reading) {
        events.iter().filter(|event| event.event == ERASE).for_each(|event| self.note(event, reading));
        let stands = |event: &&Event| reading.deletes_user(event) && !self.is_deleted(event);
        let mut deletions = Vec::from_iter(events.iter().filter(stands).cloned());
        Copies::remove_from(&mut deletions);
        deletions.iter().for_each(|event| self.note(event, reading));
    }

    pub fn note(&mut self, event: &Event, reading: &Reading) {
        if let Some(id) = event.id.as_ref().filter(|_| event.event == ERASE) {
            let latest = self.events.entry(id.clone()).or_insert(event.arrival);
            *latest = event.arrival.max(*latest);
        } else if reading.deletes_user(event) && !self.is_deleted(event) {
            let new = Deletion { stamp: event.stamp(), arrived_before: event.was_sent().then_some(event.arrival) };
            let key = Key::of(reading.plain_type(&event.entity_type), &event.entity_id);
            let known = self.entities.entry(key.text().into()).or_insert(new);
            *known = Deletion {
                stamp: known.stamp.max(new.stamp),
                arrived_before: known.arrived_before.max(new.arrived_before),
            };
        }
    }

    pub fn is_empty(&self) -> bool {
        self.entities.is_empty() && self.events.is_empty()
    }

    pub fn deletes_events(&self) -> bool {
        !self.events.is_empty()
    }

    /// Equal for equal erasures.
    pub fn digest(&self) -> u64 {
        let entities = self.entities.iter().map(|entry| format!("{entry:?}"));
        let texts = entities.chain(self.events.iter().map(|entry| format!("{entry:?}")));
        texts.fold(0, |sum, text| xxh3_64(text.as_bytes()).wrapping_add(sum))
    }

    fn deletes(&self, id: Option<&str>, arrival: i64) -> bool {
        id.and_then(|id| self.events.get(id)).is_some_and(|&deleted| arrival <= deleted)
    }

    /// Whether the event was deleted by its id. So is the marker that says so.
    pub fn is_deleted(&self, event: &Event) -> bool {
        self.deletes(event.id.as_deref(), event.arrival)
    }

    pub fn row_is_deleted(&self, rows: &EventRows, row: usize) -> bool {
        self.deletes(rows.text(Column::Id, row), rows.stamp(row).1)
    }

    /// `plain_type` is as [`Reading::plain_type`] gives it.
    pub fn deletion_of(&self, plain_type: &str, id: &str) -> Option<Deletion> {
        if self.entities.is_empty() { None } else { self.entities.get(Key::of(plain_type, id).text()).copied() }
    }

    /// Whether a `$delete` of the row's entity has removed it. The `$delete` events themselves stay.
    pub fn row_is_of_deleted_user(&self, rows: &EventRows, row: usize, reading: &Reading) -> bool {
        let of_user = |user: &str| self.deletion_of(reading.plain_type(rows.entity_type(row)), user);
        rows.text(Column::EntityId, row).and_then(of_user).is_some_and(|deletion| deletion.removes(rows.stamp(row)))
            && ![ERASE, DELETE].contains(&rows.name(row))
    }

    /// Whether the row is an event that nobody has deleted, in either way.
    pub fn row_stands(&self, rows: &EventRows, row: usize, reading: &Reading) -> bool {
        rows.name(row) != ERASE && !self.row_is_deleted(rows, row) && !self.row_is_of_deleted_user(rows, row, reading)
    }

    /// [`Erasures::row_stands`] for a parsed event.
    pub fn stands(&self, event: &Event, reading: &Reading) -> bool {
        let deletion = self.deletion_of(reading.plain_type(&event.entity_type), &event.entity_id);
        let is_of_deleted_user =
            event.event != DELETE && deletion.is_some_and(|deletion| deletion.removes(event.stamp()));
        event.event != ERASE && !self.is_deleted(event) && !is_of_deleted_user
    }

    pub fn forget(&mut self, plain_type: &str, id: &str) {
        self.entities.remove(Key::of(plain_type, id).text());
    }

    pub fn forget_user(&mut self, user: &str) {
        self.forget(USER, user);
    }

    pub fn user_deleted_at(&self, user: &str) -> Option<Stamp> {
        self.deletion_of(USER, user).map(|deletion| deletion.stamp)
    }
}
