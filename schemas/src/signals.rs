//! The signals that a score is made of, with all that is said about each of them to people.
//!
//! The config's schema, the training's summary and report, the second stage's reasons and the console all read this list.

use serde::Serialize;

/// What the same users chose. These lists are the correlators, which every scoring has.
pub const TOGETHER: &str = "together";
pub const FOLLOWS: &str = "follows";
/// The ranker also finds this signal's neighbours itself, for items that were described after training.
pub const ALIKE: &str = "alike";
/// This signal leads from an item to itself, so it needs no table.
pub const AGAIN: &str = "again";
pub const BY_ORDERS: &str = "boughtTogether";
pub const BY_SUBSTITUTION: &str = "substitute";
pub const TEXT: &str = "text";

#[derive(Serialize)]
pub struct SignalDescription {
    pub name: &'static str,
    /// Two or three words, for where there is little room.
    pub label: &'static str,
    /// What the signal suggests.
    pub meaning: &'static str,
    /// What it suggests from the user's events of one name. Only the signals of a user's list have this.
    #[serde(skip)]
    pub from_events: Option<fn(&str) -> String>,
}

/// In the order in which reports name them.
pub const SIGNALS: &[SignalDescription] = &[
    SignalDescription {
        name: TOGETHER,
        label: "same customers",
        meaning: "what the same users also chose",
        from_events: Some(|event| format!("what users with the same {event} events chose")),
    },
    SignalDescription {
        name: FOLLOWS,
        label: "comes next",
        meaning: "what usually comes next",
        from_events: Some(|event| format!("what usually comes after the user's {event} events")),
    },
    SignalDescription {
        name: ALIKE,
        label: "similar words",
        meaning: "items with the same words and tags",
        from_events: Some(|event| format!("likeness to the items of the user's {event} events")),
    },
    SignalDescription {
        name: AGAIN,
        label: "the item itself",
        meaning: "the user's own items",
        from_events: Some(|event| format!("the user's own {event} events on it")),
    },
    SignalDescription {
        name: BY_ORDERS,
        label: "same orders",
        meaning: "what is bought in the same orders",
        from_events: None,
    },
    SignalDescription {
        name: BY_SUBSTITUTION,
        label: "can replace it",
        meaning: "what could be bought in its place",
        from_events: None,
    },
    SignalDescription {
        name: TEXT,
        label: "matching words",
        meaning: "items with the words of the query's text",
        from_events: None,
    },
];

/// The signals that `blended` mixes for a user's list. A config may choose among them.
pub fn blended() -> impl Iterator<Item = &'static SignalDescription> {
    SIGNALS.iter().filter(|signal| signal.from_events.is_some())
}

pub fn blended_names() -> Vec<&'static str> {
    blended().map(|signal| signal.name).collect()
}

/// Says what a signal suggests from the user's events of one name.
pub fn describe(signal: &str, event: &str) -> String {
    match SIGNALS.iter().find(|known| known.name == signal).and_then(|known| known.from_events) {
        Some(words) => words(event),
        None => format!("the signal {signal} of the user's {event} events"),
    }
}
