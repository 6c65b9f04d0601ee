//! What the `$delete`, `$erase` and `$merge` events have done: who is one person, and which rows no longer count.
//!
//! The rows themselves stay in the files until a compaction. This file answers questions, `applying` takes in the
//! markers, `decisions` keeps an outcome fixed when markers are removed, and `stored` is the form that a model holds.

mod applying;
mod decisions;
mod stored;

pub use applying::Consequences;

use super::deletion::{Deletion, HashedName, USER};
use super::markers::{self, Markers};
use super::persons::Persons;
use super::{Column, DELETE, ERASE, Event, EventRows, MERGE, Reading, Stamp};
use crate::withdrawals;
use anyhow::Result;
use crossrec_store::spill_map::SpillMap;
use crossrec_store::text_map::TextMap;
use crossrec_store::{FileInfo, Store};
use serde::{Deserialize, Serialize};
use std::borrow::Cow;
use std::path::Path;
use std::sync::Arc;
use xxhash_rust::xxh3::xxh3_64;

#[derive(Debug, Clone, Default)]
pub struct Erasures {
    /// The key is a hash of the type and the id, so that a model does not name those who were erased from it.
    entities: TextMap<Deletion>,
    /// When each event id was last deleted. An event that is sent again after that stands.
    events: TextMap<i64>,
    /// See [`withdrawals::hash`].
    withdrawn: foldhash::HashSet<u64>,
    persons: Persons,
    /// The merges that would have given a person too many ids, by a hash of their content.
    refusals: TextMap<RefusedMerge>,
    /// The keys of `entities` whose deletion came from another id of their person, and which no row states.
    inherited: TextMap<()>,
    /// The earliest arrival of each `$delete`, by its identity, so that a retry deletes nothing more.
    deletes: TextMap<i64>,
    /// The latest arrival of an `$erase` that parted a person.
    parted_at: Option<i64>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
struct RefusedMerge {
    /// The merge's ids and stamp, if its row was read.
    merge: Option<([String; 2], Stamp)>,
    is_stated_by_row: bool,
}

impl Erasures {
    /// With a scratch folder, the erasures take little memory, and each question takes microseconds.
    pub fn new(scratch: Option<&Path>) -> Self {
        let spill = scratch.map(|_| Arc::new(SpillMap::new(scratch)));
        let spill = spill.as_ref();
        Self {
            entities: TextMap::new(spill, b'u'),
            events: TextMap::new(spill, b'e'),
            withdrawn: Default::default(),
            persons: Persons::new(spill),
            refusals: TextMap::new(spill, b'r'),
            inherited: TextMap::new(spill, b'i'),
            deletes: TextMap::new(spill, b'd'),
            parted_at: None,
        }
    }

    /// Reads the markers in the files. Whatever is unreadable there is reported by those who read the rest.
    pub fn read(store: &Store, files: &[FileInfo], reading: &Reading) -> Result<Self> {
        Ok(Self::of(&Markers::read(store, files, reading, None)?, reading, None))
    }

    /// Takes a quarter of `memory` at most, and the scratch folder for more, which is slower.
    pub fn within(markers: &Markers, reading: &Reading, memory: u64, scratch: &Path) -> Self {
        Self::of(markers, reading, (markers.bytes_of_effect() > memory / 4).then_some(scratch))
    }

    /// The effect of all markers of a store.
    pub fn of(markers: &Markers, reading: &Reading, scratch: Option<&Path>) -> Self {
        let mut erasures = Self::new(scratch);
        erasures.replay(markers, reading);
        erasures
    }

    pub fn is_marker(rows: &EventRows, row: usize, reading: &Reading) -> bool {
        markers::is_marker(rows.name(row), rows.entity_type(row), reading)
    }

    pub fn has_merges(&self) -> bool {
        !self.persons.is_unused()
    }

    /// All ids of the person with this id, sorted. There are none if it is their only one.
    #[inline]
    pub fn ids_of(&self, user: &str) -> Cow<'_, [String]> {
        match self.persons.of(user) {
            Some(Cow::Borrowed(person)) => Cow::Borrowed(&person.ids),
            Some(Cow::Owned(person)) => Cow::Owned(person.ids),
            None => Cow::Borrowed(&[]),
        }
    }

    /// The one of a person's ids that a model knows them by.
    pub fn person<'a>(&'a self, user: &'a str) -> Cow<'a, str> {
        match self.persons.of(user) {
            Some(Cow::Borrowed(person)) => Cow::Borrowed(&person.ids[0]),
            Some(Cow::Owned(mut person)) => Cow::Owned(person.ids.swap_remove(0)),
            None => Cow::Borrowed(user),
        }
    }

    /// The target of the person's oldest merge, which stays the same when further ids join them.
    pub fn lasting_id<'a>(&self, user: &'a str) -> Cow<'a, str> {
        self.persons.of(user).map_or(user.into(), |person| person.oldest.1.clone().into())
    }

    /// The ids of each person who has several.
    pub fn persons(&self) -> impl Iterator<Item = Vec<String>> {
        self.persons.all().map(|person| person.into_owned().ids)
    }

    /// The merges that have no effect, since they would give a person too many ids.
    pub fn refused_merges(&self) -> impl Iterator<Item = [String; 2]> {
        let merges = self.refusals.iter().filter_map(|(_, refusal)| refusal.into_owned().merge);
        merges.filter(|(ids, stamp)| !self.removes_merge([&ids[0], &ids[1]], *stamp)).map(|(ids, _)| ids)
    }

    fn removes_merge(&self, ids: [&str; 2], stamp: Stamp) -> bool {
        ids.into_iter().any(|id| self.deletion_of(USER, id).is_some_and(|deletion| deletion.removes(stamp)))
    }

    /// Whether nothing was deleted.
    pub fn is_empty(&self) -> bool {
        self.entities.is_unused() && self.events.is_unused() && self.withdrawn.is_empty()
    }

    /// Equal for equal erasures.
    pub fn digest(&self) -> u64 {
        let entities = self.entities.iter().map(|entry| format!("{entry:?}"));
        let texts = entities.chain(self.events.iter().map(|entry| format!("{entry:?}")));
        texts.map(|text| xxh3_64(text.as_bytes())).chain(self.withdrawn.iter().copied()).fold(0, u64::wrapping_add)
    }

    /// When the event with this id and arrival was deleted by its id, if it was.
    pub fn erased_at(&self, id: Option<&str>, arrival: i64) -> Option<i64> {
        self.events.cloned(id?).filter(|&erased| arrival <= erased)
    }

    /// Whether the event was deleted by its id, or withdrawn. The marker that deletes by an id counts as deleted too.
    pub fn is_deleted(&self, event: &Event) -> bool {
        let is_withdrawn =
            |id: &str| self.withdrawn.contains(&withdrawals::hash(id, &event.event, event.target_id.as_deref()));
        self.erased_at(event.id.as_deref(), event.arrival).is_some() || event.id.as_deref().is_some_and(is_withdrawn)
    }

    pub fn row_is_withdrawn(&self, rows: &EventRows, row: usize) -> bool {
        !self.withdrawn.is_empty()
            && withdrawals::hash_of_row(rows, row).is_some_and(|hash| self.withdrawn.contains(&hash))
    }

    pub fn row_is_deleted(&self, rows: &EventRows, row: usize) -> bool {
        self.erased_at(rows.text(Column::Id, row), rows.stamp(row).1).is_some() || self.row_is_withdrawn(rows, row)
    }

    /// `plain_type` is as [`Reading::plain_type`] gives it.
    pub fn deletion_of(&self, plain_type: &str, id: &str) -> Option<Deletion> {
        if self.entities.is_unused() { None } else { self.entities.cloned(HashedName::of(plain_type, id).text()) }
    }

    /// What is deleted of the entity that an event with this name and type is about.
    ///
    /// Usage events train as users whatever their type is called, such as `customer`. So a user's `$delete` reaches them too.
    pub fn deletion_for(&self, name: &str, entity_type: &str, id: &str, reading: &Reading) -> Option<Deletion> {
        let plain_type = reading.plain_type(entity_type);
        let of_type = self.deletion_of(plain_type, id);
        if plain_type == USER || name.starts_with('$') || reading.is_item_type(entity_type) {
            return of_type;
        }
        self.user_deletion(id).map(|of_user| of_user.with(of_type)).or(of_type)
    }

    /// A `$delete` removes neither other `$delete` events nor the markers of deleted events.
    fn is_of_deleted_user(
        &self,
        name: &str,
        entity_type: &str,
        ids: [&str; 2],
        stamp: Stamp,
        reading: &Reading,
    ) -> bool {
        match name {
            ERASE | DELETE => false,
            MERGE => self.removes_merge(ids, stamp),
            _ => self.deletion_for(name, entity_type, ids[0], reading).is_some_and(|deletion| deletion.removes(stamp)),
        }
    }

    /// Whether a `$delete` of the row's entity has removed it. The `$delete` events themselves stay.
    pub fn row_is_of_deleted_user(&self, rows: &EventRows, row: usize, reading: &Reading) -> bool {
        let ids = [Column::EntityId, Column::TargetId].map(|column| rows.text(column, row).unwrap_or_default());
        self.is_of_deleted_user(rows.name(row), rows.entity_type(row), ids, rows.stamp(row), reading)
    }

    /// Whether the row is an event that nobody has deleted, in either way.
    pub fn row_stands(&self, rows: &EventRows, row: usize, reading: &Reading) -> bool {
        rows.name(row) != ERASE && !self.row_is_deleted(rows, row) && !self.row_is_of_deleted_user(rows, row, reading)
    }

    /// [`Erasures::row_stands`] for a parsed event.
    pub fn stands(&self, event: &Event, reading: &Reading) -> bool {
        let ids = [event.entity_id.as_str(), event.target_id.as_deref().unwrap_or_default()];
        event.event != ERASE
            && !self.is_deleted(event)
            && !self.is_of_deleted_user(&event.event, &event.entity_type, ids, event.stamp(), reading)
    }

    pub fn user_deletion(&self, user: &str) -> Option<Deletion> {
        self.deletion_of(USER, user)
    }
}

#[cfg(test)]
mod tests;
