//! Undoing events, by reading all of their entity's events again.

use super::{Live, State};
use anyhow::Result;
use crossrec_schemas::events::{
    Column, Copies, ERASE, Erasures, Event, EventRows, Listing, MERGE, Reader, Wanted, despite_compaction,
};
use crossrec_schemas::store::Store;
use foldhash::HashSet;

impl Live {
    /// Rebuilds the entities that have lost an event. `unwritten` gives the events that are in no file yet; no
    /// event may move from there to a file during the call.
    pub fn rebuild_stale(&self, store: &Store, unwritten: impl FnOnce() -> Vec<Event>) -> Result<()> {
        let mut latest_epoch = self.following.lock();
        if !self.has_stale_entities() {
            return Ok(());
        }
        // A model holds all of a person's history under one of their ids, so all are read again or none.
        let stale = self.write(|state| {
            let stale = std::mem::take(&mut state.stale);
            stale.iter().flat_map(|id| state.ids_of(id)).chain(&stale).cloned().collect::<HashSet<String>>()
        });
        *latest_epoch += 1;
        let rebuilt = despite_compaction(|| events_of(store, &stale))
            .and_then(|stored| self.rebuild(&stale, *latest_epoch, stored, unwritten));
        rebuilt.inspect_err(|_| self.write(|state| state.stale.extend(stale.iter().cloned())))
    }

    fn rebuild(
        &self,
        entities: &HashSet<String>,
        epoch: u32,
        stored: Vec<Event>,
        unwritten: impl FnOnce() -> Vec<Event>,
    ) -> Result<()> {
        // A history may be long, so the stored part goes into the log while queries go on.
        let (erasures, changes) = self.read_at_length(|state| {
            let (mut standing, erasures) = (stored.clone(), erasures_with(state, entities, &stored));
            standing.retain(|event| erasures.stands(event, state.reading()));
            Copies::remove_from(&mut standing);
            standing.iter().try_for_each(|event| state.record_in(event, epoch, &erasures))?;
            standing.retain(|event| event.event.starts_with('$'));
            anyhow::Ok((erasures, standing))
        })?;
        self.write(|state| {
            // Others' deletions may have come meanwhile.
            let erasures = if erasures == state.erasures { erasures } else { erasures_with(state, entities, &stored) };
            let others = state.restart(entities, epoch, &changes, erasures);
            state.stale.extend(others);
            let mut newer = unwritten();
            newer.retain(|event| entities.contains(&event.entity_id) && event.event != ERASE);
            newer.retain(|event| state.erasures.stands(event, state.reading()));
            for event in without_copies_of(&stored, newer, state) {
                if event.event.starts_with('$') { state.change(&event) } else { state.record(&event)? }
            }
            Ok(())
        })
    }
}

/// The known erasures, with the entities' own `$delete` events worked out again.
fn erasures_with(state: &State, entities: &HashSet<String>, events: &[Event]) -> Erasures {
    let (mut erasures, reading) = (state.erasures.clone(), state.reading());
    entities.iter().for_each(|entity| erasures.forget_user(entity));
    let is_marker = |event: &&Event| [ERASE, MERGE].contains(&event.event.as_str()) || reading.deletes_user(event);
    let markers = Vec::from_iter(events.iter().filter(is_marker).cloned());
    markers.iter().for_each(|event| erasures.forget(reading.plain_type(&event.entity_type), &event.entity_id));
    erasures.note_all(&markers, reading);
    erasures
}

fn without_copies_of(stored: &[Event], mut newer: Vec<Event>, state: &State) -> Vec<Event> {
    let ids: HashSet<Option<String>> = newer.iter().map(|event| event.id.clone()).collect();
    let may_be_original = |event: &&Event| ids.contains(&event.id) && state.erasures.stands(event, state.reading());
    newer.extend(stored.iter().filter(|event| event.id.is_some()).filter(may_be_original).cloned());
    Copies::remove_from(&mut newer);
    newer
}

fn events_of(store: &Store, entities: &HashSet<String>) -> Result<Vec<Event>> {
    let (low, high) =
        (entities.iter().min().map_or("", String::as_str), entities.iter().max().map_or("", String::as_str));
    let is_theirs =
        |rows: &EventRows, row: usize| rows.text(Column::EntityId, row).is_some_and(|id| entities.contains(id));
    Reader::new(store, &Listing::read(store)?.files).find(Wanted::Between(Column::EntityId, low, high), is_theirs)
}
