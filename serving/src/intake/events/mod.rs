//! The durable path of an event: into the write-ahead log, and within seconds into the event store.

mod ids;
use crate::intake::wakeup::Wakeup;
use anyhow::{Context, Result, anyhow, ensure};
use crossrec_base::error::describe;
use crossrec_events::log::{self, Segment};
use crossrec_events::{Copies, Event, Identity};
use crossrec_store::{FileInfo, Store};
use ids::IdIndex;
use parking_lot::{Condvar, Mutex, MutexGuard};
use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Once, mpsc};
use std::time::Duration;

/// Unwritten events are also in memory, so a store that stays down must stop the intake in the end.
const UNWRITTEN_BYTES: usize = 96 << 20;
/// Unwritten events take several times their log's size in memory, so a burst is written out before its time.
const BURST_BYTES: usize = 8 << 20;

type SubmittedEvents = Arc<Vec<Event>>;

struct Submission {
    events: Vec<Event>,
    has_given_ids: bool,
    record: Vec<u8>,
    reply: mpsc::Sender<Result<SubmittedEvents, String>>,
}

/// A segment that takes no more events.
pub struct SealedSegment {
    segment: Segment,
    /// Its owner died or an attempt failed, perhaps after writing it out.
    may_be_written: bool,
}

#[derive(Default)]
struct Unwritten {
    /// Each batch comes with its segment's name and its size there.
    batches: Vec<(String, usize, SubmittedEvents)>,
    bytes: usize,
}

impl Unwritten {
    fn add(&mut self, segment: &str, bytes: usize, batch: SubmittedEvents) {
        self.bytes += bytes;
        self.batches.push((segment.to_owned(), bytes, batch));
    }

    fn remove(&mut self, segment: &str) {
        self.batches.retain(|(name, ..)| name != segment);
        self.bytes = self.batches.iter().map(|(_, bytes, _)| bytes).sum();
    }
}

/// Locks are taken in the order of the fields.
pub struct Intake {
    /// This is held for the length of a flush.
    sealed: Mutex<VecDeque<SealedSegment>>,
    /// This is held for the length of a group commit.
    open: Mutex<Option<Segment>>,
    unwritten: Mutex<Unwritten>,
    waiting: Mutex<Vec<Submission>>,
    written: Condvar,
    pub flush_wanted: Wakeup,
    pub ids: IdIndex,
    pub ids_wanted: Wakeup,
    ids_activated: Once,
    /// The first is written to.
    folders: Vec<PathBuf>,
    store: Store,
}

impl Intake {
    pub fn open(folders: Vec<PathBuf>, store: Store, scratch: &Path) -> Result<Self> {
        let intake = Self {
            sealed: Mutex::default(),
            open: Mutex::default(),
            unwritten: Mutex::default(),
            waiting: Mutex::default(),
            ids: IdIndex::new(scratch),
            written: Condvar::new(),
            flush_wanted: Wakeup::default(),
            ids_wanted: Wakeup::default(),
            ids_activated: Once::new(),
            folders,
            store,
        };
        intake.adopt_orphans().map(|()| intake)
    }

    /// Blocks until the events are on disk. Returns those that were not stored already.
    pub fn append(&self, mut events: Vec<Event>, has_given_ids: bool) -> Result<SubmittedEvents> {
        if has_given_ids {
            self.ids_activated.call_once(|| self.activate_ids());
            self.ids.wait_a_little();
            self.ids.replace_imported(&mut events, &self.store)?;
        }
        let (reply, replied) = mpsc::channel();
        let submission = Submission { record: log::record(&events)?, events, has_given_ids, reply };
        self.waiting.lock().push(submission);
        // Whoever gets the lock commits for all who queued up while the disk was busy.
        let mut open = self.open.lock();
        let reply = replied.try_recv().or_else(|_| {
            self.commit_waiting(&mut open);
            replied.try_recv()
        });
        reply.context("the log's writer failed")?.map_err(|cause| anyhow!(cause))
    }

    fn activate_ids(&self) {
        self.with_writing_held(0, |unwritten| {
            self.ids.activate();
            self.ids.add(unwritten);
        });
        self.ids_wanted.raise();
    }

    fn commit_waiting(&self, open: &mut Option<Segment>) {
        let mut group = std::mem::take(&mut *self.waiting.lock());
        match self.write(open, &mut group) {
            Ok(segment) => {
                let mut unwritten = self.unwritten.lock();
                for submission in group {
                    let batch = Arc::new(submission.events);
                    self.ids.add(&batch);
                    unwritten.add(&segment, submission.record.len(), batch.clone());
                    // Each sender waits for the lock that we hold, so it is still there.
                    let _ = submission.reply.send(Ok(batch));
                }
                if unwritten.bytes > BURST_BYTES {
                    self.flush_wanted.raise();
                }
            }
            Err(error) => group.iter().for_each(|submission| drop(submission.reply.send(Err(describe(&error))))),
        }
    }

    /// Returns the segment's name.
    fn write(&self, open: &mut Option<Segment>, group: &mut [Submission]) -> Result<String> {
        ensure!(
            self.unwritten_bytes() < UNWRITTEN_BYTES,
            "too many events are waiting for {}; try again later",
            self.store.location()
        );
        let mut in_group = Copies::default();
        let with_ids =
            group.iter().filter(|submission| submission.has_given_ids).flat_map(|submission| &submission.events);
        for identity in with_ids.filter_map(Identity::of) {
            in_group.note(&identity);
        }
        for submission in group.iter_mut().filter(|submission| submission.has_given_ids) {
            let mut fresh = Vec::new();
            for event in submission.events.drain(..) {
                let identity = Identity::of(&event).context("an event has no id")?;
                if in_group.take(&identity) && !self.ids.holds(&event, identity)? {
                    fresh.push(event);
                }
            }
            submission.record = log::record(&fresh)?;
            submission.events = fresh;
        }
        let cannot_write = || format!("cannot write the log in {}", self.folders[0].display());
        let segment = open.take().map_or_else(|| Segment::create(&self.folders[0]), Ok).with_context(cannot_write)?;
        let segment = open.insert(segment);
        segment
            .append(&Vec::from_iter(group.iter().map(|submission| submission.record.as_slice())))
            .with_context(cannot_write)?;
        Ok(segment.name.clone())
    }

    /// The accepted events that may be in no file yet.
    pub fn unwritten(&self) -> Vec<Event> {
        self.unwritten_after(0)
    }

    fn unwritten_after(&self, known: usize) -> Vec<Event> {
        let batches = Vec::from_iter(self.unwritten.lock().batches.iter().map(|(.., batch)| batch.clone()));
        batches.iter().flat_map(|batch| batch.iter()).skip(known).cloned().collect()
    }

    pub fn unwritten_bytes(&self) -> usize {
        self.unwritten.lock().bytes
    }

    /// Has all accepted events written out now. Returns whether that was done in time.
    pub fn write_out_within(&self, time: Duration) -> bool {
        let mut unwritten = self.unwritten.lock();
        let segments: Vec<String> = unwritten
            .batches
            .iter()
            .map(|(name, ..)| name.clone())
            .collect::<ahash::HashSet<_>>()
            .into_iter()
            .collect();
        self.flush_wanted.raise();
        let is_waiting = |unwritten: &mut Unwritten| unwritten.batches.iter().any(|(name, ..)| segments.contains(name));
        !self.written.wait_while_for(&mut unwritten, is_waiting, time).timed_out()
    }

    /// No event is accepted while `work` runs. It gets the unwritten events after the first `known`.
    pub fn with_writing_held<T>(&self, known: usize, work: impl FnOnce(&[Event]) -> T) -> T {
        let _held = self.open.lock();
        work(&self.unwritten_after(known))
    }

    /// No event moves to a file while the guard lives.
    pub fn hold_flushing(&self) -> MutexGuard<'_, VecDeque<SealedSegment>> {
        self.sealed.lock()
    }

    /// Queues what dead processes left in the log's folder.
    pub fn adopt_orphans(&self) -> Result<()> {
        let mut sealed = self.sealed.lock();
        for folder in &self.folders {
            for (segment, events) in Segment::adopt_orphans(folder)? {
                self.ids.add(&events);
                self.unwritten.lock().add(&segment.name, segment.bytes(), Arc::new(events));
                sealed.push_back(SealedSegment { segment, may_be_written: true });
            }
        }
        Ok(())
    }

    /// Turns every segment into a Parquet file. `on_written` gets each file whose events this process has applied.
    pub fn flush(&self, on_written: impl Fn(&FileInfo)) -> Result<()> {
        let mut sealed = self.sealed.lock();
        // While the store is down, one segment grows rather than many piling up.
        self.write_out(&mut sealed, &on_written)?;
        sealed.extend(self.open.lock().take().map(|segment| SealedSegment { segment, may_be_written: false }));
        self.write_out(&mut sealed, &on_written)
    }

    fn write_out(&self, sealed: &mut VecDeque<SealedSegment>, on_written: &impl Fn(&FileInfo)) -> Result<()> {
        while let Some(SealedSegment { segment, may_be_written }) = sealed.front_mut() {
            let its =
                |(name, _, batch): &(String, usize, SubmittedEvents)| (*name == segment.name).then(|| batch.clone());
            let batches = Vec::from_iter(self.unwritten.lock().batches.iter().filter_map(its));
            let events = Vec::from_iter(batches.iter().flat_map(|batch| batch.iter()));
            if std::mem::replace(may_be_written, true) {
                segment.write_out_again(&self.store, &events)?;
            } else {
                segment.write_out(&self.store, &events)?.iter().for_each(on_written);
            }
            segment.remove()?;
            self.unwritten.lock().remove(&segment.name);
            self.written.notify_all();
            sealed.pop_front();
        }
        Ok(())
    }
}
