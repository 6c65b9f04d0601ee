//! Which rows go from small files, and that the check notices when too much has gone.

use super::check::require_same_meaning;
use super::rules::{KeepRules, KeptRows, Removal};
use crossrec_base::time::{DAY, Millis};
use crossrec_events::{Erasures, Event, EventFile, Reading, Staging};
use crossrec_schemas::config::Config;
use crossrec_store::{FileInfo, Store};
use serde_json::{Value, json};

const NOW: Millis = 1_700_000_000_000;

struct TestStore {
    folder: tempfile::TempDir,
    store: Store,
    reading: Reading,
}

impl TestStore {
    fn new(event_window: Value) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let document = json!({
            "datasource": {"params": {"appName": "shop", "eventNames": ["buy"], "eventWindow": event_window}},
            "algorithms": [{"name": "ur", "params": {"eventNames": ["buy"]}}],
        });
        let config = Config::from_document(serde_json::from_value(document).unwrap(), folder.path()).unwrap();
        Self { store: Store::open(&config.events_location).unwrap(), reading: config.params.reading, folder }
    }

    fn write(&self, events: &[Event]) -> Vec<FileInfo> {
        let mut staging = Staging::new(self.folder.path());
        for event in events {
            staging.add(event.clone()).unwrap();
        }
        // Only a file with such a name counts as ours.
        let name = format!("compacted-{}", uuid::Uuid::new_v4().simple());
        let paths = staging.upload(&self.store, &name).unwrap();
        paths.iter().map(|path| self.store.head(path).unwrap()).collect()
    }

    fn select(&self, events: &[Event]) -> (KeepRules<'_>, Vec<EventFile>, KeptRows) {
        let files = self.write(events);
        let erasures = Erasures::read(&self.store, &files, &self.reading).unwrap();
        let rules = KeepRules::new(&self.reading, erasures, NOW, u64::MAX);
        let files = super::open(&self.store, &files).unwrap();
        let selection = rules.select(&files, true).unwrap();
        (rules, files, selection)
    }

    fn removed(&self, events: &[Event]) -> Vec<(Removal, u64)> {
        self.select(events).2.removed.0.into_iter().collect()
    }
}

fn event(name: &str, entity_type: &str, id: &str, days_ago: i64) -> Event {
    let time = NOW - days_ago * DAY;
    Event {
        event: name.into(),
        entity_type: entity_type.into(),
        entity_id: id.into(),
        time: Some(time),
        arrival: time * 1_000_000,
        ..Event::default()
    }
}

fn buy(user: &str, item: &str, days_ago: i64) -> Event {
    Event { target_id: Some(item.into()), ..event("buy", "user", user, days_ago) }
}

fn set(item: &str, properties: Value, days_ago: i64) -> Event {
    Event { properties: serde_json::from_value(properties).unwrap(), ..event("$set", "item", item, days_ago) }
}

#[test]
fn only_usage_events_with_a_time_age_out() {
    let store = TestStore::new(json!({"duration": "30 days"}));
    let timeless = Event { time: None, ..buy("u3", "mug", 90) };
    let events = [buy("u1", "mug", 31), buy("u2", "mug", 29), timeless, set("mug", json!({"price": 4}), 90)];
    assert_eq!(store.removed(&events), [(Removal::TooOld, 1)]);
}

#[test]
fn a_deleted_user_loses_the_events_before_the_deletion_and_its_marker_stays() {
    let store = TestStore::new(json!({}));
    let events = [
        buy("u1", "mug", 9),
        buy("u1", "pot", 8),
        event("$delete", "user", "u1", 5),
        buy("u1", "lid", 1),
        buy("u2", "mug", 9),
    ];
    assert_eq!(store.removed(&events), [(Removal::OfDeletedUser, 2)]);
}

#[test]
fn repeats_and_overwritten_properties_go_only_if_the_config_says_so() {
    let events = [
        buy("u1", "mug", 9),
        buy("u1", "mug", 2),
        set("mug", json!({"price": 4}), 9),
        set("mug", json!({"price": 5, "colour": "red"}), 8),
        set("mug", json!({"price": 6}), 7),
    ];
    assert_eq!(TestStore::new(json!({})).removed(&events), []);
    let store = TestStore::new(json!({"removeDuplicates": true, "compressProperties": true}));
    assert_eq!(store.removed(&events), [(Removal::Overwritten, 1), (Removal::Repeat, 1)]);
}

#[test]
fn of_an_event_that_was_sent_twice_one_stays() {
    let first = Event { id: Some("e1".into()), ..buy("u1", "mug", 3) };
    let again = Event { arrival: first.arrival + 1_000_000_000, ..first.clone() };
    assert_eq!(TestStore::new(json!({})).removed(&[first, again]), [(Removal::StoredTwice, 1)]);
}

#[test]
fn the_check_refuses_a_new_file_that_lacks_or_changes_a_row() {
    let store = TestStore::new(json!({"duration": "30 days"}));
    let (rules, old, selection) = store.select(&[buy("u1", "mug", 31), buy("u2", "mug", 2), buy("u3", "pot", 1)]);
    let passes = |events: &[Event]| {
        require_same_meaning(&store.store, &rules, &old, &selection, &store.write(events), false).is_ok()
    };
    assert!(passes(&[buy("u3", "pot", 1), buy("u2", "mug", 2)]));
    assert!(!passes(&[buy("u2", "mug", 2)]));
    assert!(!passes(&[buy("u2", "mug", 2), buy("u3", "lid", 1)]));
}
