//! What the events since training have changed, and each user's history with those changes.

use super::ActionLog;
use crate::Request;
use crate::{Action, Ranker};
use anyhow::Result;
use crossrec_base::limits;
use crossrec_base::time::{self, Millis};
use crossrec_events::{Deletion, ERASE, Erasures, Event, Markers, Reading};
use crossrec_schemas::answer::Answer;
use crossrec_schemas::query::Query;
use crossrec_store::scratch_failures::ScratchWatch;
use crossrec_store::spill_map::SpillMap;
use crossrec_store::text_map::TextMap;
use foldhash::{HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

pub struct State {
    pub ranker: Ranker,
    log: Arc<dyn ActionLog>,
    pub(super) erasures: Erasures,
    /// The erasures may be inexact until all markers are read again.
    pub(super) needs_replay: bool,
    /// While a replay runs, the markers that it may have missed.
    pub(super) markers_during_replay: Option<Vec<Event>>,
    /// The deleted events that training has left out.
    trained_erasures: Erasures,
    /// What to leave out of each user's history, if it was gathered before their `$delete` was known.
    pub(super) hidden: TextMap<Deletion>,
    /// This does the same for deletions whose rows give only a hash of the user, since a compaction has removed the merge.
    hidden_by_hash: Erasures,
    /// Histories do not hold types, so they tell whom a `$delete` means only while all events are of users.
    has_only_users: AtomicBool,
    /// Users whose history was read again from the files, and so replaces the model's.
    pub(super) epochs: TextMap<u32>,
    /// Entities whose state may be wrong, which only reading their events again can mend.
    pub(super) stale: TextMap<()>,
    /// Items changed since the model was loaded, each with the number of its latest change.
    changed_items: HashMap<u32, u64>,
    pub changes: u64,
    /// Users deleted since the model was loaded.
    pub deleted_users: u64,
    /// After a failed read, a deleted user might count as present, so this state must answer for nobody.
    pub scratch_watch: ScratchWatch,
}

impl State {
    pub(super) fn new(
        ranker: Ranker,
        log: Arc<dyn ActionLog>,
        erasures: Erasures,
        scratch: Option<&Path>,
        scratch_watch: ScratchWatch,
    ) -> Self {
        let spill = Arc::new(SpillMap::new(scratch));
        Self {
            has_only_users: ranker.model.stored.manifest.counts.has_only_users.into(),
            ranker,
            log,
            trained_erasures: erasures.only_of_events(scratch),
            erasures,
            needs_replay: false,
            markers_during_replay: None,
            hidden: TextMap::new(Some(&spill), b'h'),
            hidden_by_hash: Erasures::new(scratch),
            epochs: TextMap::new(Some(&spill), b'e'),
            stale: TextMap::new(Some(&spill), b's'),
            changed_items: HashMap::default(),
            changes: 0,
            deleted_users: 0,
            scratch_watch,
        }
    }

    pub(super) fn reading(&self) -> &Reading {
        &self.ranker.config.params.reading
    }

    pub(super) fn record(&self, event: &Event) -> Result<()> {
        self.record_in(event, self.epochs.cloned(&event.entity_id).unwrap_or(0))
    }

    pub(super) fn record_in(&self, event: &Event, epoch: u32) -> Result<()> {
        let reading = self.reading();
        let (time, arrival) = event.stamp();
        let (Some(kind), Some(target)) = (reading.kind_of(&event.event), &event.target_id) else { return Ok(()) };
        let Some(rating) = reading.rating(&event.event, |name| event.properties.get(name).cloned()) else {
            return Ok(());
        };
        let is_too_old = reading.window.is_some_and(|window| event.time.is_some() && time < time::now() - window);
        let is_too_long = event.entity_id.len().max(target.len()) > limits::ID_BYTES;
        if is_too_old || is_too_long || !self.erasures.stands(event, reading) {
            return Ok(());
        }
        if !reading.is_user_type(&event.entity_type) {
            self.has_only_users.store(false, Ordering::Relaxed);
        }
        self.log.append(&event.entity_id, epoch, Action { kind, target: target.clone().into(), time, rating, arrival })
    }

    /// Who is one person, and what is deleted.
    pub fn erasures(&self) -> &Erasures {
        &self.erasures
    }

    /// Whether [`State::erasures`] holds the exact effect of the markers that were applied.
    pub fn has_exact_erasures(&self) -> bool {
        !self.needs_replay && self.scratch_watch.check().is_ok()
    }

    pub(super) fn change(&mut self, event: &Event) {
        if Markers::takes(event, self.reading()) {
            self.apply_marker(event);
        } else if self.reading().changes_item(event) && !event.entity_id.is_empty() && !self.erasures.is_deleted(event)
        {
            let item = self.ranker.apply(event);
            self.note_change(item);
        }
    }

    fn apply_marker(&mut self, marker: &Event) {
        let reading = &self.ranker.config.params.reading;
        let is_after_training = marker.arrival > self.ranker.model.newest_event_file;
        if self.erasures.knows_stated_deletion(marker).is_some_and(|is_known| !is_known || is_after_training) {
            self.hidden_by_hash.apply(marker, reading);
        }
        let consequences = self.erasures.apply(marker, reading);
        self.needs_replay |= consequences.needs_replay;
        if let Some(markers) = &mut self.markers_during_replay {
            markers.push(marker.clone());
        }
        let can_hide_exactly = reading.is_user_type(&marker.entity_type)
            && self.has_only_users.load(Ordering::Relaxed)
            && is_after_training;
        // Several entities may share the id, so it tells nothing that another's marker has come before.
        if marker.event == ERASE && !marker.entity_id.is_empty() && !self.trained_erasures.is_deleted(marker) {
            self.stale.insert(&marker.entity_id, ());
        }
        for (id, deletion) in consequences.deleted {
            // Hiding too much for a moment does less harm than showing too much.
            self.hide(&id, deletion);
            if !can_hide_exactly {
                self.stale.insert(&id, ());
            }
        }
        // The model holds a person's history under one id, which is wrong after a parting unless all of it is hidden.
        if !(can_hide_exactly && marker.was_sent()) {
            for id in &consequences.parted {
                self.stale.insert(id, ());
            }
        }
    }

    pub(super) fn hide(&mut self, user: &str, deletion: Deletion) {
        self.hidden.insert(user, deletion);
        self.deleted_users += 1;
    }

    fn note_change(&mut self, item: u32) {
        self.changes += 1;
        self.changed_items.insert(item, self.changes);
    }

    /// Starts an entity afresh. Its usage events are in the log under `epoch`, without those that `was_hidden` removes.
    pub(super) fn restart(&mut self, entity: &str, epoch: u32, was_hidden: Option<Deletion>) {
        self.epochs.insert(entity, epoch);
        if self.hidden.cloned(entity) == was_hidden {
            self.hidden.remove(entity);
        }
        let Ranker { catalogue, model, content, .. } = &mut self.ranker;
        if let Some(item) = catalogue.number(entity).filter(|&item| catalogue.state(item).is_some()) {
            catalogue.reset(item, model.term(0, entity).is_some());
            content.update(catalogue, item);
            self.note_change(item);
        }
    }

    /// The items whose latest change came after the one with this number.
    pub fn items_changed_after(&self, change: u64) -> Vec<u32> {
        self.changed_items.iter().filter(|(_, latest)| **latest > change).map(|(&item, _)| item).collect()
    }

    /// Under all of the user's ids.
    pub fn history_of(&self, user: &str) -> Result<Vec<Action<'_>>> {
        let history = match &*self.erasures.ids_of(user) {
            [] => self.history_under(user)?,
            ids => ids.iter().map(|id| self.history_under(id)).collect::<Result<Vec<_>>>()?.concat(),
        };
        self.scratch_watch.check()?;
        Ok(history)
    }

    fn history_under(&self, user: &str) -> Result<Vec<Action<'_>>> {
        let epoch = self.epochs.cloned(user);
        let mut history = if epoch.is_none() { self.ranker.model.history_of(user)? } else { Vec::new() };
        let mut newer = self.log.read(user, epoch.unwrap_or(0))?;
        remove_trained(&mut newer, &history);
        history.extend(newer);
        for deletion in self.hidden.cloned(user).into_iter().chain(self.hidden_by_hash.user_deletion(user)) {
            history.retain(|action| !deletion.removes((action.time, action.arrival)));
        }
        Ok(history)
    }

    /// Looks up the history of the query's user.
    pub fn request_for<'a>(&'a self, query: &'a Query, now: Millis) -> Result<Request<'a>> {
        let history = query.user_id().map(|user| self.history_of(user)).transpose()?;
        Ok(Request::new(&self.ranker.config, query, history.unwrap_or_default(), now))
    }

    /// Answers from memory.
    pub fn respond(&self, query: &Query, now: Millis) -> Result<Answer> {
        let mut request = self.request_for(query, now)?;
        Ok(Answer::new(self.ranker.respond(&mut request)?, request.warnings))
    }
}

/// Another tool may write a file again with more rows, and its old rows then come a second time.
fn remove_trained(newer: &mut Vec<Action>, trained: &[Action]) {
    let latest = trained.iter().map(|action| action.time).max();
    if newer.iter().all(|action| Some(action.time) > latest) {
        return;
    }
    let known: HashSet<_> = trained.iter().map(|old| (old.kind, old.target.as_ref(), old.time, old.arrival)).collect();
    // Only item ranking keeps arrivals, since it counts every event. Other models hold each time once.
    let is_known = |new: &Action, arrival: i64| known.contains(&(new.kind, new.target.as_ref(), new.time, arrival));
    newer.retain(|new| !is_known(new, i64::MIN) && !is_known(new, new.arrival));
}
