//! The state of an item, folded from its `$set`, `$unset` and `$delete` events.

use crate::events::{DELETE, Event, SET, Stamp, UNSET};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use std::collections::BTreeMap;

/// Every part remembers when it was written, so events may be applied in any order, and more than once.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ItemState {
    set_at: Option<Stamp>,
    deleted_at: Option<Stamp>,
    /// Null marks a property as unset.
    values: BTreeMap<String, (Stamp, Value)>,
}

impl ItemState {
    pub fn apply(&mut self, event: &Event) {
        let stamp = event.stamp();
        if self.deleted_at >= Some(stamp) {
            return;
        }
        match event.event.as_str() {
            SET => {
                self.set_at = self.set_at.max(Some(stamp));
                event.properties.iter().for_each(|(name, value)| self.write(name, stamp, value.clone()));
            }
            UNSET => event.properties.keys().for_each(|name| self.write(name, stamp, Value::Null)),
            DELETE => {
                self.deleted_at = Some(stamp);
                self.values.retain(|_, (written, _)| *written > stamp);
            }
            _ => {}
        }
    }

    fn write(&mut self, name: &str, stamp: Stamp, value: Value) {
        // Two files of other tools can give one stamp; their text then decides, so that reading order cannot.
        let wins = |(written, old): &(Stamp, Value)| {
            stamp > *written || (stamp == *written && value.to_string().cmp(&old.to_string()).is_gt())
        };
        if self.values.get(name).is_none_or(wins) {
            self.values.insert(name.to_owned(), (stamp, value));
        }
    }

    pub fn is_deleted(&self) -> bool {
        self.deleted_at.is_some() && self.deleted_at >= self.set_at
    }

    /// Whether a `$set` stands, which puts the item in the catalogue.
    pub fn is_set(&self) -> bool {
        self.set_at > self.deleted_at
    }

    pub fn get(&self, name: &str) -> Option<&Value> {
        self.values.get(name).map(|(_, value)| value).filter(|value| !value.is_null())
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &Value)> {
        self.values.iter().filter(|(_, (_, value))| !value.is_null()).map(|(name, (_, value))| (name.as_str(), value))
    }

    pub fn to_map(&self) -> Map<String, Value> {
        self.iter().map(|(name, value)| (name.to_owned(), value.clone())).collect()
    }

    /// Whether any part of the state comes from the event with this stamp.
    pub fn depends_on(&self, stamp: Stamp) -> bool {
        [self.set_at, self.deleted_at].contains(&Some(stamp)) || self.values.values().any(|(at, _)| *at == stamp)
    }

    /// A name that a person would know the item by.
    pub fn title(&self) -> Option<&str> {
        let plain = |name: &str| name.replace([' ', '_', '-'], "").to_ascii_lowercase();
        let named = |wanted: &str| self.iter().find(|(name, _)| name.len() < 20 && plain(name) == wanted);
        ["title", "name", "productname", "itemname", "prodname", "description"]
            .into_iter()
            .find_map(|name| crate::json::as_list(named(name)?.1).first()?.as_str())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    fn event(name: &str, time: i64, arrival: i64, properties: Value) -> Event {
        let properties = properties.as_object().unwrap().clone();
        Event { event: name.into(), time: Some(time), arrival, properties, ..Event::default() }
    }

    #[test]
    fn state_follows_event_time_and_then_arrival_in_any_order() {
        let mut events = [
            event(SET, 1, 9, json!({"old": 1})),
            event(DELETE, 2, 8, json!({})),
            event(SET, 3, 1, json!({"a": 1, "b": 1})),
            event(SET, 3, 2, json!({"a": 2})),
            event(UNSET, 4, 0, json!({"b": null})),
        ];
        for turn in 0..10 {
            if turn == 5 {
                events.reverse();
            }
            events.rotate_left(1);
            let mut state = ItemState::default();
            events.iter().chain(&events).for_each(|event| state.apply(event));
            assert_eq!(Value::from(state.to_map()), json!({"a": 2}));
            assert!(state.is_set());
            state.apply(&event(DELETE, 3, 3, json!({})));
            assert!(state.is_deleted());
        }
    }
}
