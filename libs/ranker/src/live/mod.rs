//! A model together with the events that are newer than it.
//!
//! Applying an event twice changes nothing, so it is always safe to read a file again.

mod log;
mod rebuild;
mod replay;
mod retries;
mod state;

pub use log::{ActionLog, MemoryLog};
pub use state::State;

use crate::Ranker;
use anyhow::Result;
use crossrec_events::{Event, Identity, Listing, Markers, Skipped, Wanted, despite_compaction, open_each};
use crossrec_store::scratch_failures::ScratchWatch;
use crossrec_store::{FileInfo, Store};
use foldhash::HashSet;
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use retries::Retries;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// Locks are taken in the order of the fields.
pub struct Live {
    /// This is held while files are applied or entities rebuilt, so that neither misses the other's events. It holds
    /// the latest epoch.
    following: Mutex<u32>,
    /// A change waits here for long readers. Waiting at `state` would make every later query wait too.
    turn: RwLock<()>,
    state: RwLock<State>,
    files_read: Mutex<HashSet<FileInfo>>,
    retries: Mutex<Retries>,
    /// Where the bookkeeping for users goes. Without a folder it stays in memory.
    scratch: Option<PathBuf>,
}

impl Live {
    /// With a scratch folder, the memory does not grow with the number of merged and deleted users.
    pub fn start(ranker: Ranker, log: Arc<dyn ActionLog>, scratch: Option<&Path>) -> Result<Self> {
        let scratch_watch = ScratchWatch::start();
        let erasures = ranker.model.stored.erasures(scratch)?;
        Ok(Self {
            following: Mutex::default(),
            turn: RwLock::default(),
            state: RwLock::new(State::new(ranker, log, erasures, scratch, scratch_watch)),
            scratch: scratch.map(Path::to_owned),
            files_read: Mutex::default(),
            retries: Mutex::default(),
        })
    }

    /// Use this for work of a few milliseconds.
    pub fn read(&self) -> RwLockReadGuard<'_, State> {
        self.state.read()
    }

    /// For longer work, which then holds up no query.
    pub fn read_at_length<T>(&self, work: impl FnOnce(&State) -> T) -> T {
        let _turn = self.turn.read();
        work(&self.state.read())
    }

    fn write<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let _turn = self.turn.write();
        change(&mut self.state.write())
    }

    /// Locks for each event alone, so that queries go on during a large batch.
    pub fn apply(&self, event: &Event) -> Result<()> {
        if event.event.starts_with('$') {
            self.write(|state| state.change(event));
        } else {
            self.state.read().record(event)?;
        }
        if self.is_stored_twice(event) {
            self.write(|state| state.stale.insert(&event.entity_id, ()));
        }
        Ok(())
    }

    fn is_stored_twice(&self, event: &Event) -> bool {
        // A usage event with the same time falls on its original, unless ratings are summed.
        let has_own_time = event.time != Some(event.arrival / 1_000_000);
        let is_harmless = has_own_time && !event.event.starts_with('$') && self.read().reading().ratings.is_none();
        !is_harmless
            && !Markers::takes(event, self.read().reading())
            && Identity::of(event).is_some_and(|identity| self.retries.lock().has_twin(&identity))
    }

    /// Notes a file whose events have all been applied.
    pub fn mark_read(&self, file: FileInfo) {
        self.files_read.lock().insert(file);
    }

    /// Applies the files that are new to us. A file that the store fails to give stays new, and does not
    /// hold up the others.
    pub fn apply_new_files(&self, store: &Store, listing: &Listing, skipped: &mut Skipped) -> Result<()> {
        let _alone = self.following.lock();
        let new = self.new_files(listing);
        let reading = self.read().reading().clone();
        // The markers wait until all files are read, since their order matters.
        let mut markers = Markers::new(self.scratch.as_deref());
        let mut read = Vec::new();
        let mut outcome = Ok(());
        for (info, file) in open_each(store, &new) {
            if file.as_ref().is_ok_and(|file| self.read().ranker.model.stored.manifest.covers_content(file)) {
                read.push(info.clone());
                continue;
            }
            let take = |event: Event| if markers.add(&event, &reading) { Ok(()) } else { self.apply(&event) };
            match skipped.each_event_of(file, Wanted::All, |_, _| true, take) {
                Ok(()) => read.push(info.clone()),
                failure => outcome = outcome.and(failure),
            }
        }
        markers.in_order().try_for_each(|(_, marker)| self.apply(&marker))?;
        self.files_read.lock().extend(read);
        outcome
    }

    fn new_files(&self, listing: &Listing) -> Vec<FileInfo> {
        let state = self.state.read();
        let mut read = self.files_read.lock();
        if read.len() > 2 * listing.files.len() + 1000 {
            read.retain(|file| listing.files.binary_search(file).is_ok());
        }
        let is_new =
            |file: &&FileInfo| !read.contains(file) && !state.ranker.model.stored.manifest.covers(file, listing);
        listing.files.iter().filter(is_new).cloned().collect()
    }

    pub fn has_stale_entities(&self) -> bool {
        let state = self.state.read();
        state.needs_replay || state.stale.iter().next().is_some()
    }

    /// Brings a process that writes no events itself up to date, and returns warnings. `unwritten` are the events
    /// that are still in a server's log.
    pub fn catch_up(&self, store: &Store, unwritten: Vec<Event>) -> Result<Vec<String>> {
        let mut skipped = Skipped::default();
        despite_compaction(|| self.apply_new_files(store, &Listing::read(store)?, &mut skipped))?;
        unwritten.iter().try_for_each(|event| self.apply(event))?;
        self.rebuild_stale(store, || unwritten).map(|()| skipped.warnings())
    }
}
