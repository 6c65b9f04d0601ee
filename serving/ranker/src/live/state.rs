//! What the events since training have changed, and each user's history with those changes.

use super::ActionLog;
use crate::{Action, Ranker, Request, user_of};
use anyhow::Result;
use crossrec_schemas::answer::Answer;
use crossrec_schemas::config::Reading;
use crossrec_schemas::events::{Deletion, ERASE, Erasures, Event, MERGE};
use crossrec_schemas::limits;
use crossrec_schemas::query::Query;
use crossrec_schemas::time::{self, Millis};
use foldhash::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

pub struct State {
    pub ranker: Ranker,
    log: Arc<dyn ActionLog>,
    pub(super) erasures: Erasures,
    /// Those that training has applied, to every entity.
    trained_erasures: Erasures,
    /// By user: what to leave out of a history that was gathered before their `$delete` was known.
    hidden: HashMap<String, Deletion>,
    /// Histories do not hold types, so they tell whom a `$delete` means only while all events are of users.
    has_only_users: AtomicBool,
    /// Users whose history was read again from the files, and so replaces the model's.
    epochs: HashMap<String, u32>,
    /// Entities whose state may be wrong, which only reading their events again can mend.
    pub(super) stale: HashSet<String>,
    /// Items changed since the model was loaded, each with the number of its latest change.
    changed_items: HashMap<u32, u64>,
    pub changes: u64,
    /// Users deleted since the model was loaded.
    pub deleted_users: u64,
}

impl State {
    pub(super) fn new(ranker: Ranker, log: Arc<dyn ActionLog>, erasures: Erasures) -> Self {
        Self {
            has_only_users: ranker.model.additions.counts.has_only_users.into(),
            ranker,
            log,
            trained_erasures: erasures.clone(),
            erasures,
            hidden: HashMap::default(),
            epochs: HashMap::default(),
            stale: HashSet::default(),
            changed_items: HashMap::default(),
            changes: 0,
            deleted_users: 0,
        }
    }

    pub(super) fn reading(&self) -> &Reading {
        &self.ranker.engine.params.reading
    }

    pub(super) fn record(&self, event: &Event) -> Result<()> {
        self.record_in(event, self.epochs.get(&event.entity_id).copied().unwrap_or(0), &self.erasures)
    }

    pub(super) fn record_in(&self, event: &Event, epoch: u32, erasures: &Erasures) -> Result<()> {
        let (reading, (time, arrival)) = (self.reading(), event.stamp());
        let (Some(kind), Some(target)) = (reading.kind_of(&event.event), &event.target_id) else { return Ok(()) };
        let Some(rating) = reading.rating(&event.event, |name| event.properties.get(name).cloned()) else {
            return Ok(());
        };
        let is_too_old = reading.window.is_some_and(|window| event.time.is_some() && time < time::now() - window);
        let is_too_long = event.entity_id.len().max(target.len()) > limits::ID_BYTES;
        if is_too_old || is_too_long || !erasures.stands(event, reading) {
            return Ok(());
        }
        if !reading.is_user_type(&event.entity_type) {
            self.has_only_users.store(false, Ordering::Relaxed);
        }
        self.log.append(&event.entity_id, epoch, Action { kind, target: target.clone().into(), time, rating, arrival })
    }

    /// All ids of the person with this id; none if it is their only one.
    pub fn ids_of(&self, user: &str) -> &[String] {
        self.erasures.ids_of(user)
    }

    /// Each id that is joined with another, with its person's ids and its deletion.
    fn persons_of<'a>(&self, ids: impl Iterator<Item = &'a String>) -> Vec<(String, Vec<String>, Option<Deletion>)> {
        let members = ids.flat_map(|id| self.ids_of(id));
        members.map(|id| (id.clone(), self.ids_of(id).to_vec(), self.erasures.deletion_of("user", id))).collect()
    }

    pub(super) fn change(&mut self, event: &Event) {
        if self.reading().changes_item(event) {
            return self.change_one(event);
        }
        let before = self.persons_of([&event.entity_id].into_iter().chain(&event.target_id));
        let was_deleted = event
            .target_id
            .iter()
            .chain([&event.entity_id])
            .map(|id| (id, self.erasures.deletion_of("user", id)))
            .collect::<Vec<_>>();
        self.change_one(event);
        // A person who has only gained ids needs nothing more. Otherwise the model's history may be another's.
        for (id, person, deletion) in before {
            let now = self.erasures.deletion_of("user", &id);
            self.hidden.extend(now.filter(|_| now != deletion).map(|now| (id.clone(), now)));
            if now != deletion || !person.iter().all(|other| self.ids_of(&id).binary_search(other).is_ok()) {
                self.stale.insert(id);
            }
        }
        // A merge that is dated before a deletion carries it to the other id.
        for (id, deletion) in was_deleted.into_iter().filter(|_| event.event == MERGE) {
            let now = self.erasures.deletion_of("user", id);
            self.hidden.extend(now.filter(|_| now != deletion).map(|now| (id.clone(), now)));
        }
    }

    fn change_one(&mut self, event: &Event) {
        if self.erasures.is_deleted(event) && event.event != ERASE {
            return;
        }
        let reading = &self.ranker.engine.params.reading;
        if event.event == ERASE {
            // Several entities may share the id, so it tells nothing that another's marker has come before.
            if !self.trained_erasures.is_deleted(event) {
                self.stale.insert(event.entity_id.clone());
            }
            self.erasures.note(event, reading);
        } else if event.event == MERGE {
            self.erasures.note(event, reading);
        } else if reading.deletes_user(event) {
            self.delete_user(event);
        } else if reading.changes_item(event) && !event.entity_id.is_empty() {
            let item = self.ranker.apply(event);
            self.note_change(item);
        }
    }

    fn newest_trained_file(&self) -> i64 {
        self.ranker.model.newest_event_file
    }

    fn delete_user(&mut self, event: &Event) {
        let (reading, user) = (&self.ranker.engine.params.reading, &event.entity_id);
        let plain_type = reading.plain_type(&event.entity_type);
        let before = self.erasures.deletion_of(plain_type, user);
        self.erasures.note(event, reading);
        let Some(deletion) = self.erasures.deletion_of(plain_type, user).filter(|now| Some(*now) != before) else {
            return;
        };
        // Hiding too much for a moment does less harm than showing too much.
        self.hidden.insert(user.clone(), deletion);
        self.deleted_users += 1;
        let is_exact = reading.is_user_type(plain_type)
            && self.has_only_users.load(Ordering::Relaxed)
            && event.arrival > self.newest_trained_file();
        if !is_exact {
            self.stale.insert(user.clone());
        }
    }

    fn note_change(&mut self, item: u32) {
        self.changes += 1;
        self.changed_items.insert(item, self.changes);
    }

    /// Starts the entities afresh from their `$` events. Their usage events are in the log under `epoch`.
    /// Returns the ids that have proved to belong to one of them, and must be read again too.
    pub(super) fn restart(
        &mut self,
        entities: &HashSet<String>,
        epoch: u32,
        changes: &[Event],
        erasures: Erasures,
    ) -> Vec<String> {
        self.erasures = erasures;
        for entity in entities {
            self.epochs.insert(entity.clone(), epoch);
            self.hidden.remove(entity);
            let Ranker { catalog, model, .. } = &mut self.ranker;
            if let Some(item) = catalog.number(entity).filter(|&item| catalog.state(item).is_some()) {
                catalog.reset(item, model.term(0, entity).is_some());
                self.ranker.note_change(item);
                self.note_change(item);
            }
        }
        for event in changes {
            if self.reading().changes_item(event) {
                self.change(event);
            }
        }
        let joined = entities.iter().flat_map(|id| self.ids_of(id));
        joined.filter(|id| !entities.contains(*id) && self.hidden.contains_key(*id)).cloned().collect()
    }

    /// The items whose latest change came after the one with this number.
    pub fn items_changed_after(&self, change: u64) -> Vec<u32> {
        self.changed_items.iter().filter(|(_, latest)| **latest > change).map(|(&item, _)| item).collect()
    }

    /// Under all of the user's ids.
    pub fn history_of(&self, user: &str) -> Result<Vec<Action<'_>>> {
        match self.ids_of(user) {
            [] => self.history_under(user),
            ids => Ok(ids.iter().map(|id| self.history_under(id)).collect::<Result<Vec<_>>>()?.concat()),
        }
    }

    fn history_under(&self, user: &str) -> Result<Vec<Action<'_>>> {
        let epoch = self.epochs.get(user).copied();
        let mut history = if epoch.is_none() { self.ranker.model.history_of(user)? } else { Vec::new() };
        history.extend(self.log.read(user, epoch.unwrap_or(0))?);
        if let Some(deletion) = self.hidden.get(user) {
            history.retain(|action| !deletion.removes((action.time, action.arrival)));
        }
        Ok(history)
    }

    pub fn request<'a>(&'a self, query: &'a Query, now: Millis) -> Result<Request<'a>> {
        let history = user_of(query).map(|user| self.history_of(user)).transpose()?;
        Ok(Request::new(query, history.unwrap_or_default(), now))
    }

    /// Answers from memory.
    pub fn answer(&self, query: &Query, now: Millis) -> Result<Answer> {
        let mut request = self.request(query, now)?;
        Ok(Answer { results: self.ranker.answer(&mut request)?, warnings: request.warnings })
    }
}
