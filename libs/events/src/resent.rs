//! A receipt for an event that a client sent, and that was not stored because an import had brought it.
//!
//! An undo of that import must keep the event. The receipt is an `$erase` without an entity, which deletes nothing.

use super::deletion::{HashedName, USER};
use super::{ERASE, Event, Identity};

const PREFIX: &str = "resent-";

fn id_for(key: u128) -> String {
    format!("{PREFIX}{}", HashedName::new(key).text())
}

pub fn receipt(identity: &Identity) -> Event {
    Event {
        event: ERASE.into(),
        entity_type: USER.into(),
        id: Some(id_for(identity.key())),
        time: Some(identity.arrival / 1_000_000),
        arrival: identity.arrival,
        ..Event::default()
    }
}

pub fn is_receipt(event: &Event) -> bool {
    event.event == ERASE && event.entity_id.is_empty() && event.id.as_ref().is_some_and(|id| id.starts_with(PREFIX))
}

/// The ids that a receipt for a copy of this stored row may have.
pub fn ids_of_receipts(stored: &Identity) -> [String; 2] {
    stored.keys().map(id_for)
}
