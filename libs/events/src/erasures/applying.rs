//! Takes in markers, one after another.
//!
//! 1. A `$merge` is decided when it comes. It is refused for good if the person would have too many ids.
//! 2. A `$delete` passes along the merges in force that it removes, and ends them.
//! 3. A merge that is deleted by its id was in force until then, so the refusals of that time stand.

use super::decisions::{asks_for_replay, merge_key};
use super::{Erasures, RefusedMerge};
use crate::deletion::{Deletion, HashedName, USER};
use crate::persons::Merge;
use crate::withdrawals;
use crate::{DELETE, ERASE, Event, Identity, MERGE, Markers, Reading, resent};
use crossrec_base::limits::ID_BYTES;
use std::collections::BTreeSet;

/// What one marker has changed for those who hold users' histories.
#[derive(Debug, Default)]
pub struct Consequences {
    /// The ids that have lost events, each with all that is now deleted of it.
    pub deleted: Vec<(String, Deletion)>,
    /// The ids of a person who has fallen apart.
    pub parted: Vec<String>,
    /// The marker came out of order, or takes an earlier one back. Only [`Erasures::of`] all markers is then exact.
    pub needs_replay: bool,
}

fn merge_of(event: &Event) -> Option<Merge> {
    if event.event != MERGE {
        return None;
    }
    let ids = [event.entity_id.clone(), event.target_id.clone()?];
    let is_valid = ids[0] != ids[1] && ids.iter().all(|id| (1..=ID_BYTES).contains(&id.len()));
    is_valid.then(|| Merge { stamp: event.stamp(), ids, event_id: event.id.clone(), is_summary: false })
}

impl Erasures {
    pub(super) fn replay(&mut self, markers: &Markers, reading: &Reading) {
        self.withdrawn.extend(&markers.withdrawn);
        // Deleted events come first, since a user's `$delete` may be one of them.
        for event in markers.erasing() {
            self.apply(&event, reading);
        }
        let mut ending = BTreeSet::<(i64, String)>::new();
        for (place, event) in markers.in_order() {
            while let Some((erased_at, id)) = ending.first().filter(|first| first.0 < place).cloned() {
                ending.pop_first();
                self.end_erased_merges(&id, erased_at);
            }
            match (merge_of(&event), self.erased_at(event.id.as_deref(), event.arrival)) {
                (Some(merge), Some(erased_at)) => {
                    self.merge(merge, &event, true);
                    ending.insert((erased_at, event.entity_id));
                }
                _ if event.event == ERASE => {}
                _ => drop(self.apply(&event, reading)),
            }
        }
        for (erased_at, id) in &ending {
            self.end_erased_merges(id, *erased_at);
        }
    }

    /// Taking in the same marker twice changes nothing.
    pub fn apply(&mut self, event: &Event, reading: &Reading) -> Consequences {
        match (event.event.as_str(), merge_of(event)) {
            _ if !Markers::takes(event, reading) || resent::is_receipt(event) => Consequences::default(),
            (ERASE, _) => self.erase(event, reading),
            (DELETE, _) if !self.is_deleted(event) => self.delete(event, reading),
            // While it was in force, it may have taken the place of another.
            (_, Some(merge)) if self.is_deleted(event) => {
                Consequences { needs_replay: !self.persons.has_room_for(&merge.ids), ..Consequences::default() }
            }
            (_, Some(merge)) => Consequences { needs_replay: self.merge(merge, event, false), ..Default::default() },
            _ => Consequences::default(),
        }
    }

    /// Returns whether a marker that arrived later was taken in first, and may have changed the outcome.
    fn merge(&mut self, merge: Merge, event: &Event, will_be_erased: bool) -> bool {
        let key = merge_key(event);
        let arrival = event.arrival;
        let listed = if will_be_erased { None } else { Some((merge.ids.clone(), merge.stamp)) };
        if let Some(refusal) = self.refusals.cloned(key.text()) {
            self.refusals.insert(key.text(), RefusedMerge { merge: listed, ..refusal });
            return false;
        }
        let deletions =
            merge.ids.each_ref().map(|id| self.deletion_of(USER, id).filter(|deletion| deletion.removes(merge.stamp)));
        match deletions {
            [Some(_), Some(_)] => false,
            [Some(deletion), None] | [None, Some(deletion)] => arrival < deletion.latest_arrival(),
            _ if self.persons.has_room_for(&merge.ids) => {
                let is_new = self.ids_of(&merge.ids[0]).binary_search(&merge.ids[1]).is_err();
                self.persons.join(merge, will_be_erased);
                is_new && Some(arrival) < self.parted_at
            }
            _ => {
                self.refusals.insert(key.text(), RefusedMerge { merge: listed, is_stated_by_row: false });
                self.persons.note_refusal(&merge);
                merge.ids.iter().filter_map(|id| self.persons.of(id)).any(|person| arrival < person.joined_at)
            }
        }
    }

    fn delete(&mut self, event: &Event, reading: &Reading) -> Consequences {
        let mut done = Consequences::default();
        if let Some(identity) = Identity::of(event) {
            let earliest = self.deletes.cloned(HashedName::new(identity.key()).text());
            if earliest.is_some_and(|earliest| earliest <= event.arrival) {
                return done;
            }
            done.needs_replay = earliest > Some(event.arrival);
            for key in identity.keys() {
                self.deletes.insert(HashedName::new(key).text(), event.arrival);
            }
        }
        let plain_type = reading.plain_type(&event.entity_type);
        let deletion = Deletion::by(event);
        // A later deletion may have reached ids that this one would have parted from it.
        let is_late =
            self.deletion_of(USER, &event.entity_id).is_some_and(|known| event.arrival < known.latest_arrival());
        done.needs_replay |= is_late && self.has_merges();
        if !self.add_deletion(plain_type, &event.entity_id, deletion, &mut done) || plain_type != USER {
            return done;
        }
        done.needs_replay |= Some(event.arrival) < self.parted_at;
        let Some(person) = self.persons.of(&event.entity_id).map(|person| person.into_owned()) else { return done };
        done.needs_replay |= event.arrival < person.joined_at.max(person.refused_at);
        let mut remaining = self.persons.merges_of(&person);
        let mut ended = Vec::new();
        let mut reached = vec![event.entity_id.clone()];
        let mut next = 0;
        while let Some(id) = reached.get(next).cloned() {
            ended.extend(remaining.extract_if(.., |merge| merge.ids.contains(&id) && deletion.removes(merge.stamp)));
            for other in ended.iter().filter(|merge| merge.ids.contains(&id)).flat_map(|merge| &merge.ids) {
                if !reached.contains(other) {
                    reached.push(other.clone());
                }
            }
            next += 1;
        }
        for id in &reached[1..] {
            if self.add_deletion(USER, id, deletion, &mut done) {
                self.inherited.insert(HashedName::of(USER, id).text(), ());
            }
        }
        if self.persons.end_merges(&person, &ended, &remaining) {
            done.parted = person.ids;
        }
        done
    }

    /// Returns whether more of the entity is deleted than before.
    fn add_deletion(&mut self, plain_type: &str, id: &str, deletion: Deletion, done: &mut Consequences) -> bool {
        let before = self.deletion_of(plain_type, id);
        let after = deletion.with(before);
        if before != Some(after) {
            self.entities.insert(HashedName::of(plain_type, id).text(), after);
            done.deleted.push((id.to_owned(), after));
        }
        before != Some(after)
    }

    fn erase(&mut self, event: &Event, reading: &Reading) -> Consequences {
        let Some(id) = event.id.as_ref() else {
            return Consequences::default();
        };
        if let Some(hash) = withdrawals::withdrawn_by(event) {
            self.withdrawn.insert(hash);
            return Consequences::default();
        }
        if self.take_in_decision(event) {
            return Consequences::default();
        }
        let is_new = !self.is_deleted(event);
        if is_new {
            self.events.insert(id, event.arrival);
        }
        let mut done = self.end_erased_merges(&event.entity_id, event.arrival);
        // The marker does not say what it deletes, and that may be the entity's `$delete`.
        let was_deleted = self.deletion_of(reading.plain_type(&event.entity_type), &event.entity_id).is_some();
        done.needs_replay = is_new && (done.needs_replay || was_deleted || asks_for_replay(event));
        done
    }

    /// Ends those merges of the id's person that were deleted by their event id until `arrival`.
    fn end_erased_merges(&mut self, id: &str, arrival: i64) -> Consequences {
        let mut done = Consequences::default();
        let Some(person) = self.persons.of(id).map(|person| person.into_owned()) else { return done };
        let (ended, remaining): (Vec<_>, Vec<_>) = self.persons.merges_of(&person).into_iter().partition(|merge| {
            self.erased_at(merge.event_id.as_deref(), merge.stamp.1).is_some_and(|erased_at| erased_at <= arrival)
        });
        // A summary does not know the ids of its merges, so the deleted one may have been the last of them.
        let is_held_by_summary = |merge: &Merge| {
            let is_of_pair = |other: &&Merge| other.ids.iter().all(|id| merge.ids.contains(id));
            merge.is_summary && remaining.iter().filter(is_of_pair).count() == 1
        };
        done.needs_replay =
            remaining.iter().any(is_held_by_summary) || (!ended.is_empty() && arrival < person.refused_at);
        if self.persons.end_merges(&person, &ended, &remaining) {
            self.parted_at = self.parted_at.max(Some(arrival));
            done.parted = person.ids;
        }
        done
    }
}
