//! Works out again who is one person and who is deleted, after markers were taken back or came out of order.

use super::Live;
use anyhow::Result;
use crossrec_events::{Erasures, Event, Listing, Markers, USER, despite_compaction};
use crossrec_store::Store;
use std::borrow::Cow;

impl Live {
    /// It does nothing unless a replay is needed. Queries, events and flushes go on while it runs.
    pub fn replay_markers(&self, store: &Store, unwritten: impl FnOnce() -> Vec<Event>) -> Result<()> {
        let _alone = self.following.lock();
        if !self.read().needs_replay {
            return Ok(());
        }
        self.write(|state| state.markers_during_replay = Some(Vec::new()));
        // They are taken before the listing, since an event leaves them only once it is in a file.
        let unwritten = unwritten();
        let replayed = despite_compaction(|| self.replay(store, &unwritten));
        self.write(|state| {
            let newer = state.markers_during_replay.take().unwrap_or_default();
            state.erasures = replayed?;
            state.needs_replay = false;
            for marker in &newer {
                state.change(marker);
            }
            Ok(())
        })
    }

    /// Reads all markers again, and marks the users for whom the result differs from what was known.
    fn replay(&self, store: &Store, unwritten: &[Event]) -> Result<Erasures> {
        let reading = self.read().reading().clone();
        let scratch = self.scratch.as_deref();
        let mut markers = Markers::read(store, &Listing::read(store)?.files, &reading, scratch)?;
        for event in unwritten {
            markers.add(event, &reading);
        }
        let new = Erasures::of(&markers, &reading, scratch);
        let old = self.read().erasures.clone();
        for ids in old.persons() {
            let now = new.ids_of(&ids[0]);
            if !ids.iter().all(|id| now.binary_search(id).is_ok()) {
                self.write(|state| ids.iter().for_each(|id| state.stale.insert(id, ())));
            }
        }
        // A deletion may have reached a user through a merge that is undone, and no marker names them any more.
        let spared = self.read_at_length(|state| {
            let affected = state.hidden.iter().map(|(id, _)| id).chain(state.epochs.iter().map(|(id, _)| id));
            let differs = |id: &Cow<str>| new.deletion_of(USER, id) != old.deletion_of(USER, id);
            Vec::from_iter(affected.filter(differs).map(Cow::into_owned))
        });
        self.write(|state| spared.iter().for_each(|id| state.stale.insert(id, ())));
        for (_, marker) in markers.in_order() {
            let plain_type = reading.plain_type(&marker.entity_type);
            for id in marker.target_id.iter().chain([&marker.entity_id]) {
                let deletion = new.deletion_of(plain_type, id);
                if deletion != old.deletion_of(plain_type, id) {
                    self.write(|state| {
                        if let Some(deletion) = &deletion {
                            state.hide(id, *deletion);
                        }
                        state.stale.insert(id, ());
                    });
                }
            }
        }
        Ok(new)
    }
}
