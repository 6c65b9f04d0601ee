//! A model together with the events that are newer than it.
//!
//! Applying an event twice changes nothing, so it is always safe to read a file again.

use crate::{Action, Ranker, Request, user_of};
use anyhow::Result;
use crossrec_schemas::answer::Answer;
use crossrec_schemas::config::Engine;
use crossrec_schemas::error::{describe, is_bad_input};
use crossrec_schemas::events::{self, Column, ERASE, Erasures, Event, EventRows, Listing, Wanted, despite_compaction};
use crossrec_schemas::limits;
use crossrec_schemas::model::{ERASURES, ModelFolder};
use crossrec_schemas::query::Query;
use crossrec_schemas::store::{FileInfo, Store};
use crossrec_schemas::time::{self, Millis, NO_TIME};
use foldhash::{HashMap, HashSet};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use std::path::Path;
use std::sync::Arc;

/// Holds users' newer actions. A user's history starts afresh with each `epoch`.
pub trait ActionLog: Send + Sync {
    fn append(&self, user: &str, epoch: u32, action: Action<'static>) -> Result<()>;
    fn read(&self, user: &str, epoch: u32) -> Result<Vec<Action<'static>>>;
}

/// For commands that end soon; a server keeps its log on disk.
#[derive(Default)]
pub struct MemoryLog(RwLock<HashMap<(String, u32), Vec<Action<'static>>>>);

impl MemoryLog {
    pub fn users(&self) -> HashSet<String> {
        self.0.read().keys().map(|(user, _)| user.clone()).collect()
    }
}

impl ActionLog for MemoryLog {
    fn append(&self, user: &str, epoch: u32, action: Action<'static>) -> Result<()> {
        self.0.write().entry((user.to_owned(), epoch)).or_default().push(action);
        Ok(())
    }

    fn read(&self, user: &str, epoch: u32) -> Result<Vec<Action<'static>>> {
        Ok(self.0.read().get(&(user.to_owned(), epoch)).cloned().unwrap_or_default())
    }
}

pub struct State {
    pub ranker: Ranker,
    log: Arc<dyn ActionLog>,
    /// Those that training applied to the model's history, and all that are known now.
    trained_erasures: Erasures,
    erasures: Erasures,
    /// Users whose history was read again from the files, and so replaces the model's.
    epochs: HashMap<String, u32>,
    /// Entities that have lost an event, which only reading the rest again can undo.
    stale: HashSet<String>,
    /// Items changed since the model was loaded, each with the number of its latest change.
    changed_items: HashMap<u32, u64>,
    pub changes: u64,
}

pub struct Live {
    state: RwLock<State>,
    files_read: Mutex<HashSet<FileInfo>>,
}

impl Live {
    pub fn load(
        engine: &Engine,
        folder: &ModelFolder,
        scratch: &Path,
        embedded: bool,
        log: Arc<dyn ActionLog>,
    ) -> Result<Self> {
        let erasures =
            folder.files(ERASURES).next().map(|file| anyhow::Ok(serde_json::from_slice(&folder.fetch(file)?)?));
        let erasures: Erasures = erasures.transpose()?.unwrap_or_default();
        let state = State {
            ranker: Ranker::load(engine, folder, scratch, embedded)?,
            log,
            trained_erasures: erasures.clone(),
            erasures,
            epochs: HashMap::default(),
            stale: HashSet::default(),
            changed_items: HashMap::default(),
            changes: 0,
        };
        Ok(Self { state: RwLock::new(state), files_read: Mutex::default() })
    }

    pub fn read(&self) -> RwLockReadGuard<'_, State> {
        self.state.read()
    }

    /// Locks for each event alone, so that queries go on during a large batch.
    pub fn apply(&self, event: &Event) -> Result<()> {
        if !event.event.starts_with('$') {
            return self.state.read().record(event);
        }
        self.state.write().change(event);
        Ok(())
    }

    /// Notes a file whose events have all been applied.
    pub fn mark_read(&self, file: FileInfo) {
        self.files_read.lock().insert(file);
    }

    /// Applies the files that are new to us. Returns a warning for each that is not a usable event file.
    pub fn read_new_files(&self, store: &Store, listing: &Listing) -> Result<Vec<String>> {
        let new: Vec<&FileInfo> = {
            let (state, read) = (self.state.read(), self.files_read.lock());
            listing
                .files
                .iter()
                .filter(|file| !read.contains(file) && !state.ranker.model.manifest.covers(file, listing))
                .collect()
        };
        let mut warnings = Vec::new();
        for file in new {
            match events::scan(store, std::slice::from_ref(file), Wanted::All, |_, _| true, |event| self.apply(&event))
            {
                Err(error) if is_bad_input(&error) => warnings.push(describe(&error)),
                result => result?,
            }
            self.mark_read(file.clone());
        }
        Ok(warnings)
    }

    pub fn has_stale_entities(&self) -> bool {
        !self.state.read().stale.is_empty()
    }

    /// Rebuilds the entities that have lost an event. `unwritten` gives the events that are in no file yet; no
    /// event may move from there to a file during the call.
    pub fn rebuild_stale(&self, store: &Store, unwritten: impl FnOnce() -> Vec<Event>) -> Result<()> {
        let stale = std::mem::take(&mut self.state.write().stale);
        if stale.is_empty() {
            return Ok(());
        }
        let stored = despite_compaction(|| events_of(store, &stale));
        let mut state = self.state.write();
        let mut events = stored.inspect_err(|_| state.stale.extend(stale.iter().cloned()))?;
        events.extend(unwritten().into_iter().filter(|event| stale.contains(&event.entity_id)));
        state.rebuild(&stale, &events)
    }

    /// Brings a process that writes no events itself up to date. Returns warnings.
    pub fn catch_up(&self, store: &Store) -> Result<Vec<String>> {
        let warnings = despite_compaction(|| self.read_new_files(store, &Listing::read(store)?))?;
        self.rebuild_stale(store, Vec::new).map(|()| warnings)
    }
}

fn events_of(store: &Store, entities: &HashSet<String>) -> Result<Vec<Event>> {
    let (low, high) =
        (entities.iter().min().map_or("", String::as_str), entities.iter().max().map_or("", String::as_str));
    let is_theirs =
        |rows: &EventRows, row: usize| rows.text(Column::EntityId, row).is_some_and(|id| entities.contains(id));
    events::find(store, &Listing::read(store)?.files, Wanted::Between(Column::EntityId, low, high), is_theirs)
}

impl State {
    fn record(&self, event: &Event) -> Result<()> {
        let reading = &self.ranker.engine.params.reading;
        let (Some(kind), Some(target)) = (reading.kind_of(&event.event), &event.target_id) else { return Ok(()) };
        let Some(rating) = reading.rating(&event.event, |name| event.properties.get(name).cloned()) else {
            return Ok(());
        };
        let is_too_old = reading.window.zip(event.time).is_some_and(|(window, time)| time < time::now() - window);
        let is_too_long = event.entity_id.len().max(target.len()) > limits::ID_BYTES;
        if is_too_old || is_too_long || self.erasures.is_deleted(event) {
            return Ok(());
        }
        let action = Action {
            kind,
            target: target.clone().into(),
            time: event.time.unwrap_or(NO_TIME),
            rating,
            arrival: event.arrival,
        };
        self.log.append(&event.entity_id, self.epochs.get(&event.entity_id).copied().unwrap_or(0), action)
    }

    fn change(&mut self, event: &Event) {
        let reading = &self.ranker.engine.params.reading;
        if event.event == ERASE && !self.erasures.is_deleted(event) {
            self.stale.insert(event.entity_id.clone());
        }
        self.erasures.note(event, reading);
        if reading.changes_item(event) && !self.erasures.is_deleted(event) && !event.entity_id.is_empty() {
            let item = self.ranker.catalog.apply(event);
            self.note_change(item);
        }
    }

    fn note_change(&mut self, item: u32) {
        self.changes += 1;
        self.changed_items.insert(item, self.changes);
    }

    fn rebuild(&mut self, entities: &HashSet<String>, events: &[Event]) -> Result<()> {
        for entity in entities {
            *self.epochs.entry(entity.clone()).or_default() += 1;
            self.erasures.forget_user(entity);
        }
        self.erasures.note_all(events, &self.ranker.engine.params.reading);
        for entity in entities {
            let Ranker { catalog, model, .. } = &mut self.ranker;
            if let Some(item) = catalog.number(entity).filter(|&item| catalog.state(item).is_some()) {
                catalog.reset(item, model.term(0, entity).is_some());
                self.note_change(item);
            }
        }
        for event in events {
            if event.event.starts_with('$') { self.change(event) } else { self.record(event)? }
        }
        Ok(())
    }

    /// The items whose latest change came after the one with this number.
    pub fn items_changed_after(&self, change: u64) -> Vec<u32> {
        self.changed_items.iter().filter(|(_, latest)| **latest > change).map(|(&item, _)| item).collect()
    }

    pub fn history_of(&self, user: &str) -> Result<Vec<Action<'_>>> {
        let (epoch, deleted) = (self.epochs.get(user).copied(), self.erasures.user_deleted_at(user));
        let stands = |action: &Action| deleted.is_none_or(|deleted| (action.time, action.arrival) > deleted);
        let mut history = if epoch.is_none() { self.ranker.model.history_of(user)? } else { Vec::new() };
        if deleted != self.trained_erasures.user_deleted_at(user) {
            history.retain(stands);
        }
        history.extend(self.log.read(user, epoch.unwrap_or(0))?.into_iter().filter(stands));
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
