//! Random markers against the rules spelled out naively.

use super::*;
use crossrec_base::limits::IDS_PER_PERSON;
use std::collections::{BTreeMap, BTreeSet};

const IDS: u64 = 130;
const START: i64 = 1_700_000_000_000;

fn reading() -> Reading {
    let given = r#"{"kinds": ["buy"], "events": {"buy": 0}, "ratingProperty": "", "userType": "user", "itemType": "item",
        "removeDuplicates": false, "compressProperties": false}"#;
    serde_json::from_str(given).unwrap()
}

/// Most merges name one shared device, which therefore fills up again and again.
fn random_markers(seed: u64) -> Vec<Event> {
    let mut draws = (0u64..).map(|draw| xxhash_rust::xxh3::xxh3_64_with_seed(&draw.to_le_bytes(), seed));
    let mut below = |end: u64| draws.next().unwrap() % end;
    let mut events: Vec<Event> = Vec::new();
    for number in 0..600 {
        let time = START + number;
        let user = format!("u{}", below(IDS));
        let mut event = Event { entity_type: USER.into(), entity_id: user, ..Event::default() };
        event.time = Some(time);
        event.arrival = time * 1_000_000;
        event.id = Some(format!("e{number}"));
        match below(200) {
            0 => {
                event.event = DELETE.into();
                event.mark_as_sent();
            }
            1..10 if number > 0 => {
                let erased = &events[below(number as u64) as usize];
                event.event = ERASE.into();
                event.entity_id = erased.entity_id.clone();
                event.id = erased.id.clone();
                if erased.event != MERGE {
                    event.id = Some("nothing".into());
                }
            }
            kind => {
                let other = if kind < 170 { "device".into() } else { format!("u{}", below(3)) };
                event.event = MERGE.into();
                event.target_id = Some(other);
            }
        }
        events.push(event);
    }
    events
}

/// Each id's person, and when the id was deleted.
type PersonsAndDeletions = BTreeMap<String, (Vec<String>, Option<i64>)>;

fn every_id() -> impl Iterator<Item = String> {
    (0..IDS).map(|number| format!("u{number}")).chain(["device".to_owned()])
}

fn naive(events: &[Event]) -> PersonsAndDeletions {
    let mut in_force = Vec::<&Event>::new();
    let mut deleted = BTreeMap::new();
    let person = |in_force: &[&Event], id: &str| {
        let mut ids = BTreeSet::from([id.to_owned()]);
        let mut known = 0;
        while known < ids.len() {
            known = ids.len();
            for pair in in_force.iter().map(|merge| [&merge.entity_id, merge.target_id.as_ref().unwrap()]) {
                if pair.iter().any(|id| ids.contains(*id)) {
                    ids.extend(pair.map(String::clone));
                }
            }
        }
        ids
    };
    for event in events {
        let own = person(&in_force, &event.entity_id);
        match event.event.as_str() {
            ERASE => in_force.retain(|merge| merge.id != event.id),
            DELETE => {
                in_force.retain(|merge| !own.contains(&merge.entity_id));
                deleted.extend(own.into_iter().map(|id| (id, event.arrival)));
            }
            _ if (&own | &person(&in_force, event.target_id.as_ref().unwrap())).len() <= IDS_PER_PERSON => {
                in_force.push(event)
            }
            _ => {}
        }
    }
    let several = |id: &str| Some(Vec::from_iter(person(&in_force, id))).filter(|ids| ids.len() > 1);
    every_id().map(|id| (id.clone(), (several(&id).unwrap_or_default(), deleted.get(&id).copied()))).collect()
}

fn outcome(erasures: &Erasures) -> PersonsAndDeletions {
    let of = |id: &str| (erasures.ids_of(id).into_owned(), erasures.user_deletion(id).map(|deletion| deletion.stamp.1));
    every_id().map(|id| (id.clone(), of(&id))).collect()
}

fn replayed(events: impl IntoIterator<Item = Event>) -> Erasures {
    let mut markers = Markers::new(None);
    for event in events {
        markers.add(&event, &reading());
    }
    Erasures::of(&markers, &reading(), None)
}

#[test]
fn the_outcome_is_the_naive_one_in_any_order_and_after_a_compaction() {
    let reading = reading();
    let mut refusals = 0;
    for seed in 0..12 {
        let events = random_markers(seed);
        let expected = naive(&events);
        let erasures = replayed(events.iter().rev().cloned());
        assert_eq!(outcome(&erasures), expected, "{seed}");
        refusals += erasures.refused_merges().count();

        let stored = serde_json::to_vec(&erasures).unwrap();
        assert_eq!(outcome(&Erasures::from_json(&stored[..], Some(Path::new("/unused"))).unwrap()), expected);

        let kept = events.iter().filter(|event| event.event == ERASE || erasures.stands(event, &reading)).cloned();
        let compacted = kept.chain(erasures.rows_for_refusals()).chain(erasures.rows_for_inherited_deletions());
        assert_eq!(outcome(&replayed(compacted)), expected, "{seed}");
    }
    assert!(refusals > 50);
}

#[test]
fn a_server_that_hears_of_markers_late_is_exact_or_knows_that_it_is_not() {
    let reading = reading();
    for seed in 0..12 {
        let mut events = random_markers(seed);
        // Every third marker goes to another server, and is heard of a little later.
        events.sort_by_key(|event| event.arrival + if event.arrival % 3 == 0 { 7_500_000 } else { 0 });
        let mut erasures = Erasures::default();
        let mut replays = 0;
        for (at, event) in events.iter().enumerate() {
            if erasures.apply(event, &reading).needs_replay {
                erasures = replayed(events[..=at].iter().cloned());
                replays += 1;
            }
        }
        assert_eq!(outcome(&erasures), naive(&random_markers(seed)), "{seed}");
        assert!(replays < 60, "{replays}");
    }
}
