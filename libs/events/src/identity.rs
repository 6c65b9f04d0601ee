//! Which rows are the same event.
//!
//! A row is a copy if one that arrived earlier has the same id and the same content. The time is part of the content,
//! unless it was filled in on arrival: a retry is then the same event, although it got a later time.

use super::{Column, Event, EventRows};
use crossrec_base::time::{Millis, NO_TIME};
use foldhash::HashMap;
use xxhash_rust::xxh3::{xxh3_64_with_seed, xxh3_128_with_seed};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Identity {
    /// A hash of the id and of all content but the time.
    pub content: u128,
    pub time: Millis,
    pub arrival: i64,
}

fn hash_texts(texts: [&str; 5]) -> u64 {
    texts.into_iter().fold(0, |seed, text| xxh3_64_with_seed(text.as_bytes(), seed))
}

/// A hash of the id, and of the content apart from the entity's id, the target's id and the time.
fn details(rows: &EventRows, row: usize) -> Option<u64> {
    let id = rows.text(Column::Id, row).filter(|id| !id.is_empty())?;
    // The target's type means nothing without a target, and is `item` if it is left out.
    let target_type = rows.text(Column::TargetType, row).filter(|name| *name != "item").unwrap_or_default();
    let properties = rows.text(Column::Properties, row).filter(|text| !["{}", "null"].contains(text));
    Some(hash_texts([id, rows.name(row), rows.entity_type(row), target_type, properties.unwrap_or_default()]))
}

impl Identity {
    fn new(details: u64, entity: &str, target: &str, time: Option<Millis>, arrival: i64) -> Self {
        let content = xxh3_128_with_seed(entity.as_bytes(), details) ^ xxh3_128_with_seed(target.as_bytes(), !details);
        Self { content, time: time.unwrap_or(NO_TIME), arrival }
    }

    /// `None` for a row without an id, which is never a copy.
    pub fn of_row(rows: &EventRows, row: usize) -> Option<Self> {
        let text = |column: Column| rows.text(column, row).unwrap_or_default();
        let entity = text(Column::EntityId);
        let target = text(Column::TargetId);
        Some(Self::new(details(rows, row)?, entity, target, rows.time(row), rows.stamp(row).1))
    }

    pub fn of(event: &Event) -> Option<Self> {
        let id = event.id.as_deref()?;
        let properties = event.properties_text().unwrap_or_default();
        let target_type = event.target_type.as_deref().filter(|name| *name != "item").unwrap_or_default();
        let details = hash_texts([id, &event.event, &event.entity_type, target_type, &properties]);
        let target = event.target_id.as_deref().unwrap_or_default();
        Some(Self::new(details, &event.entity_id, target, event.time, event.arrival))
    }

    pub fn time_was_filled_in(&self) -> bool {
        self.time == self.arrival / 1_000_000
    }

    fn with_time(&self) -> u128 {
        self.content ^ xxh3_128_with_seed(&self.time.to_le_bytes(), 0)
    }

    /// The keys of the later rows that would be its copies.
    pub fn keys(&self) -> [u128; 2] {
        [self.content, self.with_time()]
    }

    /// What an earlier row must share with this one, for this one to be its copy.
    pub fn key(&self) -> u128 {
        if self.time_was_filled_in() { self.content } else { self.with_time() }
    }
}

/// Finds the copies among rows that come in any order: [`Copies::note`] them all, and then ask.
#[derive(Default)]
pub struct Copies {
    /// The earliest arrival, by content alone and by content with its time.
    earliest: HashMap<u128, i64>,
}

impl Copies {
    /// Returns whether a row with the same content was noted before.
    pub fn note(&mut self, identity: &Identity) -> bool {
        let is_known = self.earliest.contains_key(&identity.content);
        for key in identity.keys() {
            let earliest = self.earliest.entry(key).or_insert(identity.arrival);
            *earliest = identity.arrival.min(*earliest);
        }
        is_known
    }

    pub fn is_copy(&self, identity: &Identity) -> bool {
        self.earliest.get(&identity.key()).is_some_and(|&earliest| earliest < identity.arrival)
    }

    /// Whether the row is an original that was not taken before. One row may be stored twice, arrival and all.
    pub fn take(&mut self, identity: &Identity) -> bool {
        let is_original = !self.is_copy(identity);
        if let Some(earliest) = self.earliest.get_mut(&identity.key())
            && is_original
        {
            *earliest -= 1;
        }
        is_original
    }

    /// Keeps the originals, in their order.
    pub fn remove_from(events: &mut Vec<Event>) {
        let mut copies = Self::default();
        let identities = Vec::from_iter(events.iter().map(Identity::of));
        for identity in identities.iter().flatten() {
            copies.note(identity);
        }
        let mut identities = identities.into_iter();
        events.retain(|_| identities.next().flatten().is_none_or(|identity| copies.take(&identity)));
    }
}

/// Copies are rare, so a first pass finds the contents that occur twice, at 8 bytes for each row.
/// Only those need then be noted in [`Copies`].
#[derive(Default)]
pub struct PossibleCopies(Vec<u64>);

impl PossibleCopies {
    /// What [`Copies`] takes for one row, while its table grows.
    pub const BYTES_PER_SUSPECT: u64 = 200;

    pub fn add(&mut self, identity: &Identity) {
        self.0.push(identity.content as u64);
    }

    /// Ends the first pass.
    pub fn keep_repeated(&mut self) {
        self.0.sort_unstable();
        self.0 = self.0.chunk_by(u64::eq).filter(|equal| equal.len() > 1).map(|equal| equal[0]).collect();
    }

    pub fn count(&self) -> u64 {
        self.0.len() as u64
    }

    pub fn contains(&self, identity: &Identity) -> bool {
        self.0.binary_search(&(identity.content as u64)).is_ok()
    }
}

impl Copies {
    /// `each_row` must hand over the identities of the same rows each time, and is called once or twice.
    pub fn among(mut each_row: impl FnMut(&mut dyn FnMut(Identity)) -> anyhow::Result<()>) -> anyhow::Result<Self> {
        let mut suspects = PossibleCopies::default();
        let mut copies = Self::default();
        each_row(&mut |identity| suspects.add(&identity))?;
        suspects.keep_repeated();
        if suspects.count() > 0 {
            each_row(&mut |identity| _ = suspects.contains(&identity) && copies.note(&identity))?;
        }
        Ok(copies)
    }
}

/// An identity in 64 bits, for rows that are known to share their entity and their target. It is 0 without an id.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct ShortIdentity(pub u64);

impl ShortIdentity {
    #[inline]
    pub fn of_row(rows: &EventRows, row: usize) -> Self {
        let Some(details) = details(rows, row) else { return Self(0) };
        let identity = Identity { content: 0, time: rows.time(row).unwrap_or(NO_TIME), arrival: rows.stamp(row).1 };
        let time = (identity.time as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 36;
        Self((details | 1 << 63) >> 29 << 29 | time << 1 | u64::from(identity.time_was_filled_in()))
    }

    /// Removes the copies among rows of one entity and target, whose order is lost. `of` also gives a row's arrival.
    pub fn remove_copies<T>(rows: &mut Vec<T>, of: impl Fn(&T) -> (Self, i64)) {
        let content = |row: &T| of(row).0.0 >> 29;
        let with_time = |row: &T| of(row).0.0 >> 1;
        rows.sort_unstable_by_key(|row| (content(row), of(row).1));
        let mut is_first =
            Vec::from_iter((0..rows.len()).map(|at| at == 0 || content(&rows[at - 1]) != content(&rows[at])))
                .into_iter();
        let mut seen = foldhash::HashSet::default();
        rows.retain(|row| {
            let is_first = is_first.next() == Some(true);
            let was_filled_in = of(row).0.0 & 1 == 1;
            let has_new_time = seen.insert(with_time(row));
            is_first || of(row).0 == Self(0) || (has_new_time && !was_filled_in)
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::to_batch;

    /// Every choice of five rows from a few ids, contents and times, against the rule spelled out pair by pair.
    #[test]
    fn all_three_ways_to_find_copies_follow_the_rule() {
        for choice in (0..18u64.pow(5)).step_by(997) {
            let event = |place: u32| {
                let pick = choice / 18u64.pow(place) % 18;
                let arrival = i64::from(10 + place) * 1_000_000;
                Event {
                    id: [None, Some("a".into()), Some("b".into())][pick as usize % 3].clone(),
                    event: ["buy", "view"][pick as usize / 3 % 2].into(),
                    time: Some([1, 10, arrival / 1_000_000][pick as usize / 6]),
                    arrival,
                    ..Event::default()
                }
            };
            let events = [3, 0, 4, 1, 2].map(event);
            let is_copy = |later: &Event| {
                let is_filled = later.time == Some(later.arrival / 1_000_000);
                let is_original = |first: &Event| {
                    (&first.id, &first.event) == (&later.id, &later.event) && (is_filled || first.time == later.time)
                };
                later.id.is_some() && events.iter().any(|first| first.arrival < later.arrival && is_original(first))
            };
            let expected = Vec::from_iter(events.iter().filter(|event| !is_copy(event)).cloned());
            let mut kept = events.to_vec();
            Copies::remove_from(&mut kept);
            assert_eq!(kept, expected);

            let batch = to_batch(&events).unwrap();
            let rows = EventRows::new(&batch);
            let mut places = Vec::from_iter(0..5);
            assert!((0..5).all(|row| Identity::of_row(&rows, row) == Identity::of(&events[row])));
            ShortIdentity::remove_copies(&mut places, |&row| (ShortIdentity::of_row(&rows, row), events[row].arrival));
            places.sort_unstable();
            assert!(places.iter().map(|&row| &events[row]).eq(&expected));
        }
    }
}
