//! Deleted users and deleted events, whose rows stay in the files until a compaction.

use super::{Column, DELETE, ERASE, Event, EventRows, Stamp, Wanted, find};
use crate::config::Reading;
use crate::store::{FileInfo, Store};
use anyhow::Result;
use foldhash::HashMap;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Erasures {
    /// The newest `$delete` of each user.
    users: HashMap<String, Stamp>,
    /// When each event id was last deleted. An event sent again after that stands.
    events: HashMap<String, i64>,
}

impl Erasures {
    pub fn read(store: &Store, files: &[FileInfo], reading: &Reading) -> Result<Self> {
        let mut erasures = Self::default();
        let is_marker = |rows: &EventRows, row: usize| [ERASE, DELETE].contains(&rows.name(row));
        erasures.note_all(&find(store, files, Wanted::Between(Column::Event, DELETE, ERASE), is_marker)?, reading);
        Ok(erasures)
    }

    /// Notes deleted events first, because a user's `$delete` may be one of them.
    pub fn note_all(&mut self, events: &[Event], reading: &Reading) {
        let (first, second): (Vec<_>, Vec<_>) = events.iter().partition(|event| event.event == ERASE);
        first.into_iter().chain(second).for_each(|event| self.note(event, reading));
    }

    pub fn note(&mut self, event: &Event, reading: &Reading) {
        if let Some(id) = event.id.as_ref().filter(|_| event.event == ERASE) {
            let latest = self.events.entry(id.clone()).or_insert(event.arrival);
            *latest = event.arrival.max(*latest);
        } else if reading.deletes_user(event) && !self.is_deleted(event) {
            let latest = self.users.entry(event.entity_id.clone()).or_insert(event.stamp());
            *latest = event.stamp().max(*latest);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.users.is_empty() && self.events.is_empty()
    }

    pub fn deletes_events(&self) -> bool {
        !self.events.is_empty()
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

    /// Whether the row is a usage or property event of a user who was deleted later.
    pub fn row_is_of_deleted_user(&self, rows: &EventRows, row: usize, reading: &Reading) -> bool {
        let deleted = rows.text(Column::EntityId, row).and_then(|user| self.users.get(user));
        deleted.is_some_and(|&deleted| rows.stamp(row) < deleted)
            && rows.name(row) != ERASE
            && (!rows.name(row).starts_with('$') || reading.is_user_type(rows.entity_type(row)))
    }

    pub fn forget_user(&mut self, user: &str) {
        self.users.remove(user);
    }

    pub fn user_deleted_at(&self, user: &str) -> Option<Stamp> {
        self.users.get(user).copied()
    }
}
