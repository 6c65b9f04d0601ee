//! Undoing events, by reading all of their entity's events again.

use super::{Live, State};
use anyhow::Result;
use crossrec_events::{
    Column, Copies, Deletion, Event, EventReader, EventRows, Identity, Listing, Markers, Wanted, despite_compaction,
};
use crossrec_store::Store;
use foldhash::{HashMap, HashSet};

/// The events of this many entities are in memory at a time.
const ENTITIES_PER_READING: usize = 20_000;

/// Each entity comes with what was hidden of it when its events began to be read.
type Entities = HashMap<String, Option<Deletion>>;

impl Live {
    /// Rebuilds the entities that have lost an event. `unwritten` gives the events that are in no file yet; no
    /// event may move from there to a file during the call.
    pub fn rebuild_stale(&self, store: &Store, unwritten: impl FnOnce() -> Vec<Event>) -> Result<()> {
        let unwritten = std::cell::LazyCell::new(unwritten);
        self.replay_markers(store, || unwritten.clone())?;
        self.reread_stale(store, || unwritten.clone())
    }

    /// The part of [`Live::rebuild_stale`] during which no event may move to a file.
    pub fn reread_stale(&self, store: &Store, unwritten: impl Fn() -> Vec<Event>) -> Result<()> {
        let mut latest_epoch = self.following.lock();
        while self.read().stale.iter().next().is_some() {
            let entities = self.write(take_stale);
            *latest_epoch += 1;
            let rebuilt = despite_compaction(|| events_of(store, &entities))
                .and_then(|stored| self.rebuild(&entities, *latest_epoch, stored, &unwritten));
            rebuilt.inspect_err(|_| self.write(|state| entities.keys().for_each(|id| state.stale.insert(id, ()))))?;
            if entities.len() < ENTITIES_PER_READING {
                break;
            }
        }
        Ok(())
    }

    fn rebuild(
        &self,
        entities: &Entities,
        epoch: u32,
        mut stored: Vec<Event>,
        unwritten: impl Fn() -> Vec<Event>,
    ) -> Result<()> {
        let waiting = unwritten();
        // A history may be long, so the stored part goes into the log while queries go on.
        self.read_at_length(|state| {
            stored.retain(|event| state.erasures.stands(event, state.reading()));
            Copies::remove_from(&mut stored);
            // Another server may have stored its retry while the original still waits in our own log.
            let mut originals = Copies::default();
            let standing = waiting.iter().filter(|event| state.erasures.stands(event, state.reading()));
            for identity in standing.filter_map(Identity::of) {
                originals.note(&identity);
            }
            stored.retain(|event| !Identity::of(event).is_some_and(|identity| originals.is_copy(&identity)));
            stored.iter().try_for_each(|event| state.record_in(event, epoch))
        })?;
        self.write(|state| {
            for (entity, was_hidden) in entities {
                state.restart(entity, epoch, *was_hidden);
            }
            let is_change = |event: &&Event| event.event.starts_with('$');
            let mut newer = unwritten();
            newer.retain(|event| {
                entities.contains_key(&event.entity_id) && state.erasures.stands(event, state.reading())
            });
            let newer = without_copies_of(&stored, newer, state);
            for event in stored.iter().filter(is_change).chain(&newer) {
                match is_change(&event) {
                    _ if Markers::takes(event, state.reading()) => {}
                    true => state.change(event),
                    false => state.record(event)?,
                }
            }
            Ok(())
        })
    }
}

/// A model holds all of a person's history under one of their ids, so all are read again or none.
fn take_stale(state: &mut State) -> Entities {
    let stale = Vec::from_iter(state.stale.iter().take(ENTITIES_PER_READING).map(|(id, _)| id.into_owned()));
    let ids = stale.iter().flat_map(|id| state.erasures.ids_of(id).into_owned()).chain(stale.iter().cloned());
    let entities: Entities = ids.map(|id| (id.clone(), state.hidden.cloned(&id))).collect();
    for id in entities.keys() {
        state.stale.remove(id);
    }
    entities
}

fn without_copies_of(stored: &[Event], mut newer: Vec<Event>, state: &State) -> Vec<Event> {
    let ids: HashSet<Option<String>> = newer.iter().map(|event| event.id.clone()).collect();
    let may_be_original = |event: &&Event| ids.contains(&event.id) && state.erasures.stands(event, state.reading());
    newer.extend(stored.iter().filter(|event| event.id.is_some()).filter(may_be_original).cloned());
    Copies::remove_from(&mut newer);
    newer
}

fn events_of(store: &Store, entities: &Entities) -> Result<Vec<Event>> {
    let low = entities.keys().min().map_or("", String::as_str);
    let high = entities.keys().max().map_or("", String::as_str);
    let is_theirs =
        |rows: &EventRows, row: usize| rows.text(Column::EntityId, row).is_some_and(|id| entities.contains_key(id));
    EventReader::new(store, &Listing::read(store)?.files).find(Wanted::Between(Column::EntityId, low, high), is_theirs)
}
