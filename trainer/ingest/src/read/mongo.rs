//! Harness's collections as `mongoexport` writes them, in MongoDB's Extended JSON, turned into ordinary events.

use crossrec_base::time;
use crossrec_events::SET;
use itertools::Itertools;
use serde_json::{Map, Value};

/// Harness sorts the properties into one object for each type.
const PROPERTY_GROUPS: [&str; 4] = ["dateProps", "categoricalProps", "floatProps", "booleanProps"];

pub fn is_document(value: &Value) -> bool {
    value.get("_id").is_some() && (value.get("entityType").is_some() || is_item(value))
}

/// A document of the collection `items`, which holds what the `$set` events have left.
fn is_item(value: &Value) -> bool {
    value.get("event").is_none() && PROPERTY_GROUPS.iter().any(|group| value.get(group).is_some())
}

/// Replaces the wrappers of types, such as `{"$date": ...}`, by plain values.
fn plain(value: Value) -> Value {
    let object = match value {
        Value::Array(values) => return values.into_iter().map(plain).collect(),
        Value::Object(object) => object,
        other => return other,
    };
    match object.iter().exactly_one().ok().map(|(key, inner)| (key.as_str(), inner)) {
        Some(("$oid", id)) => id.clone(),
        Some(("$date", date)) => match plain(date.clone()) {
            Value::Number(millis) => millis.as_i64().map(time::format).into(),
            text => text,
        },
        Some(("$numberInt" | "$numberLong" | "$numberDouble" | "$numberDecimal", Value::String(digits))) => {
            digits.parse().map_or(Value::Null, Value::Number)
        }
        _ => object.into_iter().map(|(key, inner)| (key, plain(inner))).collect(),
    }
}

pub fn to_event(document: Value) -> Value {
    let is_item = is_item(&document);
    let Value::Object(mut fields) = plain(document) else { return Value::Null };
    let id = fields.swap_remove("_id").unwrap_or_default();
    let mut properties = Map::new();
    for group in PROPERTY_GROUPS.into_iter().chain(["properties"]) {
        match fields.swap_remove(group) {
            Some(Value::Object(group)) => properties.extend(group),
            None | Some(Value::Null) => {}
            Some(other) => return Value::from_iter(fields.into_iter().chain([("properties".into(), other)])),
        }
    }
    fields.insert("properties".into(), properties.into());
    if is_item {
        fields.extend([("event".into(), SET.into()), ("entityType".into(), "item".into()), ("entityId".into(), id)]);
    } else if fields.get("eventId").is_none_or(Value::is_null) && id.is_string() {
        // With the document's id, an event that two exports hold counts once.
        fields.insert("eventId".into(), id);
    }
    fields.into()
}
