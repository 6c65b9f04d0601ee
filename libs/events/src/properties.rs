//! The state of an item, folded from its `$set`, `$unset` and `$delete` events.

use crate::{DELETE, Event, SET, Stamp, UNSET};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Map, Value};
use std::collections::BTreeMap;

/// Every part remembers when it was written, so events may be applied in any order, and more than once.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ItemState {
    set_at: Option<Stamp>,
    deleted_at: Option<Stamp>,
    /// These are sorted by name, and null marks a property as unset. A map would take over a kilobyte for the smallest
    /// item.
    #[serde(serialize_with = "as_map", deserialize_with = "from_map")]
    values: Vec<StampedProperty>,
}

type StampedProperty = (String, (Stamp, Value));

fn as_map<S: Serializer>(values: &[StampedProperty], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(values.iter().map(|(name, value)| (name, value)))
}

fn from_map<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<StampedProperty>, D::Error> {
    let map = BTreeMap::deserialize(deserializer)?;
    let mut values = Vec::with_capacity(map.len());
    values.extend(map);
    Ok(values)
}

/// Estimates the memory that one property takes in an item's state.
pub fn property_bytes(name: &str, value: &Value) -> u64 {
    (size_of::<(String, Stamp)>() + name.len().next_multiple_of(16)) as u64 + crossrec_base::gauge::bytes_of(value)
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
                self.write(event.properties.iter().map(|(name, value)| (name, value.clone())), stamp);
            }
            UNSET => self.write(event.properties.keys().map(|name| (name, Value::Null)), stamp),
            DELETE => {
                self.deleted_at = Some(stamp);
                self.values.retain(|(_, (written, _))| *written > stamp);
            }
            _ => {}
        }
    }

    fn place_of(&self, name: &str) -> Option<usize> {
        self.values.binary_search_by(|(other, _)| other.as_str().cmp(name)).ok()
    }

    /// The names must differ from each other.
    fn write<'a>(&mut self, properties: impl Iterator<Item = (&'a String, Value)>, stamp: Stamp) {
        let mut new = Vec::new();
        for (name, value) in properties {
            let Some(place) = self.place_of(name) else {
                new.push((name.clone(), (stamp, value)));
                continue;
            };
            let (written, old) = &mut self.values[place].1;
            // Two files of other tools can give one stamp; their text then decides, so that reading order cannot.
            if stamp > *written || (stamp == *written && value.to_string().cmp(&old.to_string()).is_gt()) {
                *written = stamp;
                *old = value;
            }
        }
        if !new.is_empty() {
            self.values.reserve_exact(new.len());
            self.values.append(&mut new);
            self.values.sort_by(|a, b| a.0.cmp(&b.0));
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
        Some(&self.values[self.place_of(name)?].1.1).filter(|value| !value.is_null())
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &Value)> {
        self.values.iter().filter(|(_, (_, value))| !value.is_null()).map(|(name, (_, value))| (name.as_str(), value))
    }

    pub fn to_map(&self) -> Map<String, Value> {
        self.iter().map(|(name, value)| (name.to_owned(), value.clone())).collect()
    }

    /// The stamp of the event that last set or unset the property.
    pub fn written_at(&self, name: &str) -> Option<Stamp> {
        Some(self.values[self.place_of(name)?].1.0)
    }

    /// The stamp of the event that last put the item in the catalogue, or took it out.
    pub fn presence_written_at(&self) -> Option<Stamp> {
        self.set_at.max(self.deleted_at)
    }

    /// Estimates the memory that the properties take.
    pub fn bytes(&self) -> u64 {
        self.values.iter().map(|(name, (_, value))| property_bytes(name, value)).sum()
    }

    /// Whether any part of the state comes from the event with this stamp.
    pub fn depends_on(&self, stamp: Stamp) -> bool {
        [self.set_at, self.deleted_at].contains(&Some(stamp)) || self.values.iter().any(|(_, (at, _))| *at == stamp)
    }

    /// A name that a person would know the item by.
    pub fn title(&self) -> Option<&str> {
        let plain = |name: &str| name.replace([' ', '_', '-'], "").to_ascii_lowercase();
        let named = |wanted: &str| self.iter().find(|(name, _)| name.len() < 20 && plain(name) == wanted);
        ["title", "name", "productname", "itemname", "prodname", "description"]
            .into_iter()
            .find_map(|name| crossrec_base::json::as_list(named(name)?.1).first()?.as_str())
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
