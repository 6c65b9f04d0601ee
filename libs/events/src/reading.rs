//! Which events are read, and as what.

use super::{DELETE, Event, SET, UNSET};
use crossrec_base::json::{self, Scale};
use crossrec_base::time::Millis;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::collections::BTreeMap;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Reading {
    /// The indicators, then events that only rankings or the blacklist use. Each kind has its own id space.
    pub kinds: Vec<String>,
    /// The kind of each event name.
    pub events: BTreeMap<String, usize>,
    /// For item ranking, which reads all actions as one kind: each one's rating, or none for the event's own.
    pub ratings: Option<BTreeMap<String, Option<f32>>>,
    pub rating_property: String,
    pub user_type: String,
    pub item_type: String,
    pub window: Option<Millis>,
    pub remove_duplicates: bool,
    pub compress_properties: bool,
}

impl Reading {
    pub fn kind_of(&self, event_name: &str) -> Option<usize> {
        self.events.get(event_name).copied()
    }

    pub fn is_user_type(&self, entity_type: &str) -> bool {
        entity_type == "user" || entity_type == "pio_user" || entity_type == self.user_type
    }

    pub fn is_item_type(&self, entity_type: &str) -> bool {
        entity_type == "item" || entity_type == "pio_item" || entity_type == self.item_type
    }

    pub fn changes_item(&self, event: &Event) -> bool {
        [SET, UNSET, DELETE].contains(&event.event.as_str()) && self.is_item_type(&event.entity_type)
    }

    /// `user` for each of its spellings. Any other type that acts, such as `customer`, is a type of its own.
    pub fn plain_type<'a>(&self, entity_type: &'a str) -> &'a str {
        if self.is_user_type(entity_type) { "user" } else { entity_type }
    }

    /// Usage events of any type train as users, so a `$delete` of anything but an item erases one.
    pub fn deletes_user(&self, event: &Event) -> bool {
        event.event == DELETE && !self.is_item_type(&event.entity_type)
    }

    /// The rating of a usage event; none if it has to bring its own and does not.
    pub fn rating(&self, event_name: &str, properties: impl FnOnce(&str) -> Option<Value>) -> Option<f32> {
        let Some(ratings) = &self.ratings else { return Some(1.0) };
        ratings.get(event_name)?.or_else(|| match json::measure(&properties(&self.rating_property)?)? {
            (Scale::Number, rating) => Some(rating as f32).filter(|rating| rating.is_finite()),
            (Scale::Date, _) => None,
        })
    }
}
