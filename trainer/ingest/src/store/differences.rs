//! The events that bring the stored items in line with a table of them.

use crate::convert::ImportedItem;
use crossrec_base::time::{self, Millis};
use crossrec_events::properties::ItemState;
use crossrec_events::{DELETE, Event, SET, UNSET};
use serde_json::{Map, Value};
use std::collections::BTreeMap;

/// What an import changes.
#[derive(Default)]
pub struct Differences {
    pub events: Vec<Event>,
    pub new: u64,
    pub changed: u64,
    pub unchanged: u64,
    /// The number of empty cells whose properties stay set, and an example.
    pub left_set: (u64, Option<(String, String)>),
}

impl Differences {
    fn apply(
        &mut self,
        name: &str,
        id: &str,
        properties: Map<String, Value>,
        time: Option<Millis>,
        state: &mut ItemState,
    ) {
        let arrival = time::next_arrival();
        let time = time.or(Some(arrival / 1_000_000));
        let entity_id = id.to_owned();
        let event = Event {
            event: name.into(),
            entity_type: "item".into(),
            entity_id,
            properties,
            time,
            arrival,
            ..Event::default()
        };
        let before = (state.is_set(), state.is_deleted(), state.to_map());
        state.apply(&event);
        // A row that is dated before the stored value changes nothing.
        self.events.extend((before != (state.is_set(), state.is_deleted(), state.to_map())).then_some(event));
    }

    /// Adds the events that bring the item's state in line with its row. With `unsets`, an empty cell unsets.
    pub fn add(&mut self, item: ImportedItem, states: &mut BTreeMap<String, ItemState>, unsets: bool) {
        let state = states.entry(item.id.clone()).or_default();
        let events_before = self.events.len();
        let is_new = !state.is_set();
        let differing =
            item.properties.into_iter().filter(|(name, value)| state.get(name).unwrap_or(&Value::Null) != value);
        let (emptied, set): (Map<_, _>, Map<_, _>) = differing.partition(|(_, value)| value.is_null());
        if is_new || !set.is_empty() {
            self.apply(SET, &item.id, set, item.time, state);
        }
        match emptied.keys().next() {
            Some(_) if unsets => self.apply(UNSET, &item.id, emptied, item.time, state),
            Some(name) => {
                self.left_set =
                    (self.left_set.0 + emptied.len() as u64, self.left_set.1.take().or(Some((item.id, name.clone()))))
            }
            None => {}
        }
        *match (self.events.len() > events_before, is_new) {
            (false, _) => &mut self.unchanged,
            (true, true) => &mut self.new,
            (true, false) => &mut self.changed,
        } += 1;
    }

    pub fn delete(&mut self, id: &str, states: &mut BTreeMap<String, ItemState>) {
        self.apply(DELETE, id, Map::new(), None, states.entry(id.to_owned()).or_default());
    }
}
