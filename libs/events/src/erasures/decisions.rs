//! Rows that keep an outcome fixed after a compaction or an undo has removed the merges that led to it.
//!
//! Each is an `$erase` without an entity. It deletes no event, and it names nobody, since its id holds only a hash.

use super::{Erasures, RefusedMerge};
use crate::deletion::{Deletion, HashedName, USER};
use crate::{ERASE, Event, Identity, MERGE};
use crossrec_base::time;
use xxhash_rust::xxh3::xxh3_128;

/// The merge with this key was refused.
const REFUSED: &str = "refused-";
/// The user with this key is deleted, as the row's properties say, because another id of theirs was.
const DELETED: &str = "deleted-";
/// Markers have left the store, so whoever has taken them in must start again. The second release has these too.
const MARKERS_REMOVED: &str = "undo-";

/// A retry has the same key, and so the same fate.
pub(super) fn merge_key(event: &Event) -> HashedName {
    let without_id =
        || xxh3_128(&serde_json::to_vec(&(&event.entity_id, &event.target_id, event.stamp())).unwrap_or_default());
    HashedName::new(Identity::of(event).map_or_else(without_id, |identity| identity.content))
}

pub(super) fn asks_for_replay(event: &Event) -> bool {
    event.id.as_ref().is_some_and(|id| id.starts_with(MARKERS_REMOVED))
}

fn nameless_row(id: String, arrival: i64) -> Event {
    Event {
        event: ERASE.into(),
        entity_type: USER.into(),
        id: Some(id),
        time: Some(time::now()),
        arrival,
        ..Event::default()
    }
}

fn stated_deletion(event: &Event) -> Option<(&str, Deletion)> {
    if !event.entity_id.is_empty() {
        return None;
    }
    let key = event.id.as_deref()?.strip_prefix(DELETED)?;
    Some((key, serde_json::from_value(event.properties.clone().into()).ok()?))
}

impl Erasures {
    /// For a row that states a deletion, this says whether that deletion is known already.
    pub fn knows_stated_deletion(&self, event: &Event) -> Option<bool> {
        let (key, deletion) = stated_deletion(event)?;
        Some(self.entities.cloned(key).is_some_and(|known| deletion.with(Some(known)) == known))
    }

    /// Returns false for an ordinary `$erase`.
    pub(super) fn take_in_decision(&mut self, event: &Event) -> bool {
        if !event.entity_id.is_empty() {
            return false;
        }
        let id = event.id.as_deref().unwrap_or_default();
        if let Some(key) = id.strip_prefix(REFUSED) {
            self.refusals
                .insert(key, RefusedMerge { is_stated_by_row: true, ..self.refusals.cloned(key).unwrap_or_default() });
        } else if let Some((key, deletion)) = stated_deletion(event) {
            self.entities.insert(key, deletion.with(self.entities.cloned(key)));
        } else {
            return false;
        }
        true
    }

    /// Whether the event is a merge that was refused.
    pub fn has_refused(&self, event: &Event) -> bool {
        event.event == MERGE && self.refusals.get(merge_key(event).text()).is_some()
    }

    pub fn has_refusals(&self) -> bool {
        !self.refusals.is_unused()
    }

    /// Whether the user's deletion came from another id of theirs, along a merge that is still stored.
    pub fn has_inherited_deletion(&self, user: &str) -> bool {
        !self.inherited.is_unused() && self.inherited.get(HashedName::of(USER, user).text()).is_some()
    }

    /// The id of the row that would state the refusal of this merge.
    pub fn id_of_refusal(merge: &Event) -> String {
        format!("{REFUSED}{}", merge_key(merge).text())
    }

    /// Whether a row with this id and no entity states a deletion. It has the arrival of its `$delete`.
    pub fn states_deletion(id: &str) -> bool {
        id.starts_with(DELETED)
    }

    /// A row for each refusal that none states yet.
    pub fn rows_for_refusals(&self) -> impl Iterator<Item = Event> {
        let unstated = self.refusals.iter().filter(|(_, refusal)| !refusal.is_stated_by_row);
        unstated.map(|(key, _)| nameless_row(format!("{REFUSED}{key}"), time::next_arrival()))
    }

    /// A row for each deletion that only merges have carried so far.
    pub fn rows_for_inherited_deletions(&self) -> impl Iterator<Item = Event> {
        self.inherited.iter().filter_map(|(key, _)| {
            let deletion = self.entities.cloned(&key)?;
            let properties = serde_json::to_value(deletion).ok()?.as_object()?.clone();
            Some(Event { properties, ..nameless_row(format!("{DELETED}{key}"), deletion.stamp.1) })
        })
    }

    /// The row by which a run tells the servers that it has removed markers.
    pub fn row_for_replay(run: &str) -> Event {
        nameless_row(format!("{MARKERS_REMOVED}{run}"), time::next_arrival())
    }
}
