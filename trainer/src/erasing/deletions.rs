//! Stores the `$delete` events of an erasure, as the event server would.

use crate::work::erasures;
use anyhow::{Context, Result};
use crossrec_base::time;
use crossrec_dataflow::resources::Resources;
use crossrec_events::log::{self, Segment};
use crossrec_events::{Column, DELETE, Event, EventReader, Listing, Reading, USER, Wanted, despite_compaction};
use crossrec_store::Store;
use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

/// The persons who are to be erased.
#[derive(Default)]
pub struct PersonsToErase {
    /// The given ids, and those that were merged with them.
    pub ids: Vec<String>,
    /// The given ids of which neither the store nor a log holds anything.
    pub unknown: Vec<String>,
    /// Each id with each other type than `user` under which it has events, such as `customer`.
    other_types: BTreeSet<(String, String)>,
}

/// What the rows say about the wanted ids.
#[derive(Default)]
struct IdSightings {
    /// The types that usage events have anywhere in the store. A `$set` of such a type describes a user.
    acting_types: BTreeSet<String>,
    types_by_id: BTreeMap<String, BTreeSet<String>>,
}

impl IdSightings {
    fn note(&mut self, name: &str, entity_type: &str, id: &str) {
        if !name.starts_with('$') && !self.acting_types.contains(entity_type) {
            self.acting_types.insert(entity_type.to_owned());
        }
        if let Some(types) = self.types_by_id.get_mut(id)
            && name != DELETE
        {
            types.insert(entity_type.to_owned());
        }
    }
}

impl PersonsToErase {
    pub fn find(
        given: &[String],
        store: &Store,
        log_folders: &[PathBuf],
        reading: &Reading,
        resources: &Resources,
    ) -> Result<Self> {
        for id in given {
            deletion(USER, id).check().context("a user's id")?;
        }
        despite_compaction(|| {
            // The logs come first, since an event leaves them only once it is in a file.
            let logged = log::read_folders(log_folders)?;
            let listing = Listing::read(store)?;
            listing.require_plain_store(store)?;
            let merges = erasures::read_with(&logged, store, &listing.files, reading, resources)?;
            let with_aliases = |id: &String| [&merges.ids_of(id)[..], std::slice::from_ref(id)].concat();
            let types_by_id = given.iter().flat_map(with_aliases).map(|id| (id, BTreeSet::new())).collect();
            let mut seen = IdSightings { types_by_id, ..IdSightings::default() };
            for event in &logged {
                seen.note(&event.event, &event.entity_type, &event.entity_id);
            }
            let columns = [Column::Event, Column::EntityType, Column::EntityId];
            EventReader::new(store, &listing.files).each_batch(&columns, Wanted::All, |rows, length| {
                for row in 0..length {
                    let id = rows.text(Column::EntityId, row).unwrap_or_default();
                    seen.note(rows.name(row), rows.entity_type(row), id);
                }
                Ok(())
            })?;

            let is_person = |name: &&String| {
                reading.is_user_type(name) || (seen.acting_types.contains(*name) && !reading.is_item_type(name))
            };
            let mut persons = Self::default();
            for (id, types) in &seen.types_by_id {
                persons.ids.push(id.clone());
                if !types.iter().any(|name| is_person(&name)) && merges.ids_of(id).is_empty() {
                    persons.unknown.push(id.clone());
                }
                let others = types.iter().filter(is_person).filter(|name| !reading.is_user_type(name));
                persons.other_types.extend(others.map(|name| (name.clone(), id.clone())));
            }
            Ok(persons)
        })
    }

    /// From here on, every reader passes over their events, and servers hear of it at their next poll.
    pub fn delete(&self, store: &Store, resources: &Resources) -> Result<()> {
        let as_users = self.ids.iter().map(|id| deletion(USER, id));
        let as_others = self.other_types.iter().map(|(entity_type, id)| deletion(entity_type, id));
        let events: Vec<Event> = as_users.chain(as_others).collect();
        let segment = Segment::create(&resources.temp_dir)?;
        segment.write_out(store, &Vec::from_iter(&events))?;
        segment.remove()
    }
}

fn deletion(entity_type: &str, id: &str) -> Event {
    let arrival = time::next_arrival();
    let mut event = Event {
        event: DELETE.into(),
        entity_type: entity_type.to_owned(),
        entity_id: id.to_owned(),
        time: Some(arrival / 1_000_000),
        id: Some(uuid::Uuid::now_v7().simple().to_string()),
        arrival,
        ..Event::default()
    };
    event.mark_as_sent();
    event
}
