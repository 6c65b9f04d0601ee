//! Deleted users and deleted events, whose rows stay in the files until a compaction, and the merges of users' ids,
//! which a deletion follows.

use super::merges::{Deletion, Merge, Merges, is_spent};
use super::{Column, Copies, DELETE, ERASE, Event, EventRows, MERGE, Reader, Reading, Stamp, Wanted};
use crate::store::{FileInfo, Store};
use anyhow::Result;
use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128_with_seed};

const USER: &str = "user";

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "Stored", into = "Stored")]
pub struct Erasures {
    /// By a hash of the type and the id, so that a model does not name those who were erased from it.
    entities: HashMap<String, Deletion>,
    /// When each event id was last deleted. An event sent again after that stands.
    events: HashMap<String, i64>,
    merges: Merges,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    #[serde(default)]
    entities: HashMap<String, Deletion>,
    /// As models of the first release hold them.
    #[serde(default)]
    users: HashMap<String, Stamp>,
    events: HashMap<String, i64>,
    #[serde(default)]
    merges: Vec<Merge>,
}

/// Keeps only the merges that stand, so that it names nobody who was erased.
impl From<Erasures> for Stored {
    fn from(Erasures { mut entities, events, merges }: Erasures) -> Self {
        entities.extend(merges.inherited.iter().map(|(id, deletion)| (Key::of(USER, id).text().into(), *deletion)));
        let is_ended = |merge: &&Merge| {
            merge.ids.iter().any(|id| own_deletion(&entities, id).is_some_and(|deletion| deletion.removes(merge.stamp)))
        };
        let mut merges = Vec::from_iter(merges.all().filter(|merge| !is_ended(merge)).cloned());
        merges.sort();
        Self { entities, users: HashMap::default(), events, merges }
    }
}

fn own_deletion(entities: &HashMap<String, Deletion>, user: &str) -> Option<Deletion> {
    if entities.is_empty() { None } else { entities.get(Key::of(USER, user).text()).copied() }
}

impl From<Stored> for Erasures {
    fn from(Stored { mut entities, users, events, merges }: Stored) -> Self {
        let of_user = |(user, stamp): (String, Stamp)| {
            (Key::of(USER, &user).text().into(), Deletion { stamp, arrived_before: None })
        };
        entities.extend(users.into_iter().map(of_user));
        let mut erasures = Self { entities, events, merges: Merges::default() };
        erasures.add_merges(merges);
        erasures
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
        rows.name(row) == ERASE
            || ([DELETE, MERGE].contains(&rows.name(row)) && !reading.is_item_type(rows.entity_type(row)))
    }

    /// Notes deleted events first, because a user's `$delete` may be one of them.
    pub fn note_all(&mut self, events: &[Event], reading: &Reading) {
        events.iter().filter(|event| event.event == ERASE).for_each(|event| self.note(event, reading));
        let stands = |event: &&Event| reading.deletes_user(event) && !self.is_deleted(event);
        let mut deletions = Vec::from_iter(events.iter().filter(stands).cloned());
        Copies::remove_from(&mut deletions);
        deletions.iter().for_each(|event| self.note(event, reading));
        self.add_merges(events.iter().filter_map(|event| self.merge_of(event, reading)).collect());
    }

    fn merge_of(&self, event: &Event, reading: &Reading) -> Option<Merge> {
        let ids = [event.entity_id.clone(), event.target_id.clone().filter(|_| event.event == MERGE)?];
        let is_valid = !reading.is_item_type(&event.entity_type)
            && ids.iter().all(|id| (1..=crate::limits::ID_BYTES).contains(&id.len()));
        (is_valid && !self.is_deleted(event)).then(|| Merge { stamp: event.stamp(), ids, event_id: event.id.clone() })
    }

    fn add_merges(&mut self, merges: Vec<Merge>) {
        let ids = Vec::from_iter(merges.iter().map(|merge| merge.ids[0].clone()));
        merges.into_iter().for_each(|merge| self.merges.add(merge));
        self.settle(&ids);
    }

    fn settle(&mut self, ids: &[String]) {
        self.merges.settle(ids.iter().map(String::as_str), &|id| own_deletion(&self.entities, id));
    }

    pub fn has_merges(&self) -> bool {
        !self.merges.is_empty()
    }

    /// All ids of the person with this id, sorted; none if it is their only one.
    pub fn ids_of(&self, user: &str) -> &[String] {
        self.merges.person(user)
    }

    /// The one of a person's ids that a model knows them by.
    pub fn person<'a>(&'a self, user: &'a str) -> &'a str {
        self.ids_of(user).first().map_or(user, String::as_str)
    }

    /// The merges that have no effect, since they would give a person too many ids.
    pub fn refused_merges(&self) -> impl Iterator<Item = &[String; 2]> {
        let is_ended = |merge: &Merge| {
            merge.ids.iter().any(|id| self.deletion_of(USER, id).is_some_and(|deletion| deletion.removes(merge.stamp)))
        };
        self.merges
            .all()
            .filter(move |merge| self.person(&merge.ids[0]) != self.person(&merge.ids[1]) && !is_ended(merge))
            .map(|merge| &merge.ids)
    }

    /// A merge stays until both ids have a `$delete` of their own, since it carries one id's to the other.
    fn merge_is_spent(&self, ids: [&str; 2], stamp: Stamp) -> bool {
        is_spent(ids, stamp, &|id| own_deletion(&self.entities, id))
    }

    pub fn note(&mut self, event: &Event, reading: &Reading) {
        if let Some(id) = event.id.as_ref().filter(|_| event.event == ERASE) {
            let latest = self.events.entry(id.clone()).or_insert(event.arrival);
            *latest = event.arrival.max(*latest);
            let parted = self
                .merges
                .remove(&event.entity_id, |merge| merge.event_id == event.id && merge.stamp.1 <= event.arrival);
            self.settle(&parted);
        } else if let Some(merge) = self.merge_of(event, reading) {
            self.add_merges(vec![merge]);
        } else if reading.deletes_user(event) && !self.is_deleted(event) {
            let new = Deletion { stamp: event.stamp(), arrived_before: event.was_sent().then_some(event.arrival) };
            let key = Key::of(reading.plain_type(&event.entity_type), &event.entity_id);
            let known = self.entities.entry(key.text().into()).or_insert(new);
            *known = new.with(Some(*known));
            self.settle(std::slice::from_ref(&event.entity_id));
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
        let entities = self.entities.iter().chain(&self.merges.inherited).map(|entry| format!("{entry:?}"));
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
        if self.entities.is_empty() {
            return None;
        }
        let inherited = Some(&self.merges.inherited).filter(|inherited| plain_type == USER && !inherited.is_empty());
        inherited
            .and_then(|inherited| inherited.get(id))
            .or_else(|| self.entities.get(Key::of(plain_type, id).text()))
            .copied()
    }

    /// Whether a `$delete` of the row's entity has removed it. The `$delete` events themselves stay.
    pub fn row_is_of_deleted_user(&self, rows: &EventRows, row: usize, reading: &Reading) -> bool {
        let of_user = |user: &str| self.deletion_of(reading.plain_type(rows.entity_type(row)), user);
        rows.text(Column::EntityId, row).and_then(of_user).is_some_and(|deletion| deletion.removes(rows.stamp(row)))
            && match rows.name(row) {
                ERASE | DELETE => false,
                MERGE => self.merge_is_spent(
                    [Column::EntityId, Column::TargetId].map(|column| rows.text(column, row).unwrap_or_default()),
                    rows.stamp(row),
                ),
                _ => true,
            }
    }

    /// Whether the row is an event that nobody has deleted, in either way.
    pub fn row_stands(&self, rows: &EventRows, row: usize, reading: &Reading) -> bool {
        rows.name(row) != ERASE && !self.row_is_deleted(rows, row) && !self.row_is_of_deleted_user(rows, row, reading)
    }

    /// [`Erasures::row_stands`] for a parsed event.
    pub fn stands(&self, event: &Event, reading: &Reading) -> bool {
        let deletion = self.deletion_of(reading.plain_type(&event.entity_type), &event.entity_id);
        let is_of_deleted_user = match event.event.as_str() {
            DELETE => false,
            MERGE => {
                self.merge_is_spent([&event.entity_id, event.target_id.as_deref().unwrap_or_default()], event.stamp())
            }
            _ => deletion.is_some_and(|deletion| deletion.removes(event.stamp())),
        };
        event.event != ERASE && !self.is_deleted(event) && !is_of_deleted_user
    }

    pub fn forget(&mut self, plain_type: &str, id: &str) {
        if self.entities.remove(Key::of(plain_type, id).text()).is_some() {
            self.settle(&[id.to_owned()]);
        }
    }

    pub fn forget_user(&mut self, user: &str) {
        self.forget(USER, user);
    }

    pub fn user_deleted_at(&self, user: &str) -> Option<Stamp> {
        self.deletion_of(USER, user).map(|deletion| deletion.stamp)
    }
}
