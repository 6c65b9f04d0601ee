//! One event, and its JSON form in PredictionIO's protocol.

use anyhow::Result;
use crossrec_base::error::quoted;
use crossrec_base::time::{self, Millis, NO_TIME};
use crossrec_base::{bad_input, json, limits, refuse, require};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

pub const SET: &str = "$set";
pub const UNSET: &str = "$unset";
pub const DELETE: &str = "$delete";
/// Says that its entity and its target are one person.
pub const MERGE: &str = "$merge";
/// Marks the earlier event with the same `eventId` as deleted. Only the event server writes it.
pub const ERASE: &str = "$erase";

/// A property of a stored `$delete` that came through the event server. Clients never see it.
const SENT: &str = "$sent";
/// Packers and image builders date files 1970 or 1980, which says nothing about when their events arrived.
const EARLIEST_TRUE_ARRIVAL: Millis = 1_000_000_000_000;

/// Event time, then arrival: the order in which changes apply.
pub type Stamp = (Millis, i64);

/// An event that is dated after its arrival counts from its arrival, so that a fast clock outranks nothing.
#[inline]
pub fn stamp(time: Option<Millis>, arrival: i64) -> Stamp {
    let time = time.unwrap_or(NO_TIME);
    let arrived = arrival / 1_000_000;
    (if arrived < EARLIEST_TRUE_ARRIVAL { time } else { time.min(arrived) }, arrival)
}

/// Whether the name is one of the reserved ones that we act on.
pub fn is_change(event: &str) -> bool {
    [SET, UNSET, DELETE, MERGE, ERASE].contains(&event)
}

/// The serde form is the write-ahead log's; clients see [`Event::to_json`].
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Event {
    pub event: String,
    pub entity_type: String,
    pub entity_id: String,
    pub target_type: Option<String>,
    pub target_id: Option<String>,
    pub properties: Map<String, Value>,
    pub time: Option<Millis>,
    pub id: Option<String>,
    /// Nanoseconds since 1970.
    pub arrival: i64,
}

impl Event {
    /// Reads and checks a client's event. One with no `eventTime` happened at `arrival`.
    pub fn from_json(value: Value, arrival: i64) -> Result<Self> {
        let Value::Object(mut object) = value else { refuse!("an event must be a JSON object") };
        // Harness has no types of targets.
        if !object.contains_key("targetEntityType") && object.get("targetEntityId").is_some_and(|id| !id.is_null()) {
            let is_merge = object.get("event").is_some_and(|name| name == MERGE);
            object.insert("targetEntityType".into(), if is_merge { "user" } else { "item" }.into());
        }
        let mut text = |field: &str| match object.swap_remove(field) {
            None | Some(Value::Null) => Ok(None),
            Some(value) => json::id_text(value).map(Some).map_err(|cause| bad_input!("{field}: {cause}")),
        };
        let mut required = |field: &str| text(field)?.ok_or_else(|| bad_input!("field {field} is required"));
        let event = required("event")?;
        let entity_type = required("entityType")?;
        let entity_id = required("entityId")?;
        let target_type = text("targetEntityType")?;
        let target_id = text("targetEntityId")?;
        let id = text("eventId")?;
        let properties = match object.swap_remove("properties") {
            None | Some(Value::Null) => Map::new(),
            Some(Value::Object(properties)) => properties,
            // PHP writes an empty object as an empty list.
            Some(Value::Array(list)) if list.is_empty() => Map::new(),
            Some(_) => refuse!("properties must be a JSON object"),
        };
        let time = match object.get("eventTime") {
            // An export spells out the null, so that an event with no time stays without one.
            Some(Value::Null) if object.contains_key("creationTime") => None,
            None | Some(Value::Null) => Some(arrival / 1_000_000),
            Some(given) => {
                let time = given.as_str().map_or_else(|| time::from_epoch(given.as_f64()?), time::parse_iso);
                let found = || quoted(&json::scalar_text(given).unwrap_or_default());
                Some(
                    time.ok_or_else(|| bad_input!("eventTime {} is not a time such as 2025-01-31T12:00:00Z", found()))?,
                )
            }
        };
        let event = Self { event, entity_type, entity_id, target_type, target_id, properties, time, id, arrival };
        event.check().map(|()| event)
    }

    pub fn check(&self) -> Result<()> {
        for (field, text) in [
            ("event", Some(&self.event)),
            ("entityType", Some(&self.entity_type)),
            ("entityId", Some(&self.entity_id)),
            ("targetEntityType", self.target_type.as_ref()),
            ("targetEntityId", self.target_id.as_ref()),
            ("eventId", self.id.as_ref()),
        ] {
            require!(text.is_none_or(|text| !text.is_empty()), "{field} must not be empty");
            json::check_id_length(text.map_or("", String::as_str)).map_err(|cause| bad_input!("{field}: {cause}"))?;
        }
        let name = self.event.as_str();
        require!(
            self.target_type.is_some() == self.target_id.is_some(),
            "targetEntityType and targetEntityId must be given together"
        );
        if name == MERGE {
            require!(self.target_id.is_some(), "$merge needs a targetEntityId: the person's other id");
            let is_item = |kind: &str| ["item", "pio_item"].contains(&kind);
            require!(
                !is_item(&self.entity_type) && !self.target_type.as_deref().is_some_and(is_item),
                "$merge joins two users; set entityType and targetEntityType to user"
            );
        } else if name.starts_with('$') {
            require!(
                [SET, UNSET, DELETE].contains(&name),
                "event {} is reserved; only $set, $unset, $delete and $merge may start with $",
                quoted(name)
            );
            require!(self.target_id.is_none(), "a {name} event cannot have a targetEntityId");
            require!(name != UNSET || !self.properties.is_empty(), "$unset needs properties: the names to remove");
        }
        let properties = self.properties_text().unwrap_or_default();
        let bytes = properties.len();
        require!(
            bytes <= limits::PROPERTIES_BYTES,
            "properties has {bytes} bytes, past the limit of {}",
            limits::PROPERTIES_BYTES
        );
        json::check_nesting(properties.as_bytes())
    }

    pub fn stamp(&self) -> Stamp {
        stamp(self.time, self.arrival)
    }

    /// Makes a user's `$delete` also remove everything that arrived before it, whatever its time.
    pub fn mark_as_sent(&mut self) {
        self.properties.insert(SENT.into(), true.into());
    }

    pub fn was_sent(&self) -> bool {
        self.event == DELETE && self.properties.contains_key(SENT)
    }

    pub fn properties_text(&self) -> Option<String> {
        (!self.properties.is_empty()).then(|| serde_json::to_string(&self.properties).unwrap_or_default())
    }

    pub fn to_json(&self) -> Value {
        let texts = [
            ("eventId", self.id.as_ref()),
            ("event", Some(&self.event)),
            ("entityType", Some(&self.entity_type)),
            ("entityId", Some(&self.entity_id)),
            ("targetEntityType", self.target_type.as_ref()),
            ("targetEntityId", self.target_id.as_ref()),
        ];
        let mut object: Map<_, _> =
            texts.into_iter().filter_map(|(field, text)| Some((field.to_owned(), text?.as_str().into()))).collect();
        let mut properties = self.properties.clone();
        if self.was_sent() {
            properties.shift_remove(SENT);
        }
        object.insert("properties".into(), properties.into());
        object.insert("eventTime".into(), self.time.map(time::format).into());
        object.insert("creationTime".into(), time::format(self.arrival / 1_000_000).into());
        object.into()
    }
}
