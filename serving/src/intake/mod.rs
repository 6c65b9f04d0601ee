//! The durable path of an event: into the write-ahead log, and within seconds into the event store.

mod ids;
pub mod wal;

use ahash::HashSet;
use anyhow::{Context, Result, anyhow, ensure};
use crossrec_schemas::error::{describe, is_bad_input};
use crossrec_schemas::events::{
    self, Column, Event, EventRows, EventWriter, Listing, Wanted, despite_compaction, to_batch,
};
use crossrec_schemas::store::{FileInfo, Store};
use ids::IdIndex;
use parking_lot::{Mutex, MutexGuard};
use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Once, mpsc};
use wal::Segment;

/// Unwritten events are also in memory, so a store that stays down must stop the intake in the end.
const UNWRITTEN_BYTES: usize = 96 << 20;

type Batch = Arc<Vec<Event>>;

struct Submission {
    events: Vec<Event>,
    has_given_ids: bool,
    record: Vec<u8>,
    reply: mpsc::Sender<Result<Batch, String>>,
}

/// A segment that takes no more events.
pub struct Sealed {
    segment: Segment,
    /// Its owner died, perhaps after writing it out.
    is_adopted: bool,
}

#[derive(Default)]
struct Unwritten {
    /// Each with its segment's name and its bytes there.
    batches: Vec<(String, usize, Batch)>,
}

impl Unwritten {
    fn bytes(&self) -> usize {
        self.batches.iter().map(|(_, bytes, _)| bytes).sum()
    }

    fn events(&self) -> Vec<Event> {
        self.batches.iter().flat_map(|(.., batch)| batch.iter().cloned()).collect()
    }
}

/// Locks are taken in the order of the fields.
pub struct Intake {
    /// Held for the length of a flush.
    sealed: Mutex<VecDeque<Sealed>>,
    /// Held for the length of a group commit.
    open: Mutex<Option<Segment>>,
    unwritten: Mutex<Unwritten>,
    waiting: Mutex<Vec<Submission>>,
    pub ids: IdIndex,
    ids_built: Once,
    folder: PathBuf,
    store: Store,
}

impl Intake {
    pub fn open(folder: &Path, store: Store, scratch: &Path) -> Result<Self> {
        let intake = Self {
            sealed: Mutex::default(),
            open: Mutex::default(),
            unwritten: Mutex::default(),
            waiting: Mutex::default(),
            ids: IdIndex::new(scratch),
            ids_built: Once::new(),
            folder: folder.to_owned(),
            store,
        };
        intake.adopt_orphans().map(|()| intake)
    }

    /// Blocks until the events are on disk. Returns those that were not stored already.
    pub fn append(&self, events: Vec<Event>, has_given_ids: bool) -> Result<Batch> {
        if has_given_ids {
            self.ids_built.call_once(|| self.build_ids());
        }
        let (reply, replied) = mpsc::channel();
        let submission = Submission { record: wal::record(&events)?, events, has_given_ids, reply };
        self.waiting.lock().push(submission);
        // Whoever gets the lock commits for all who queued up while the disk was busy.
        let mut open = self.open.lock();
        let reply = replied.try_recv().or_else(|_| {
            self.commit_waiting(&mut open);
            replied.try_recv()
        });
        reply.context("the log's writer failed")?.map_err(|cause| anyhow!(cause))
    }

    fn build_ids(&self) {
        self.with_writing_held(|unwritten| {
            self.ids.activate();
            self.ids.add(unwritten);
        });
        // If the store is down, the follower catches up later; meanwhile readers still drop a doubled event.
        if let Err(error) = despite_compaction(|| self.ids.follow(&self.store, &Listing::read(&self.store)?)) {
            tracing::warn!("the stored event ids are not all known yet: {}", describe(&error));
        }
    }

    fn commit_waiting(&self, open: &mut Option<Segment>) {
        let mut group = std::mem::take(&mut *self.waiting.lock());
        match self.write(open, &mut group) {
            Ok(segment) => {
                let mut unwritten = self.unwritten.lock();
                for submission in group {
                    let batch = Arc::new(submission.events);
                    self.ids.add(&batch);
                    unwritten.batches.push((segment.clone(), submission.record.len(), batch.clone()));
                    // Each sender waits for the lock that we hold, so it is still there.
                    let _ = submission.reply.send(Ok(batch));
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
        let mut in_group = HashSet::default();
        for submission in group.iter_mut().filter(|submission| submission.has_given_ids) {
            let mut fresh = Vec::new();
            for event in submission.events.drain(..) {
                let id = event.id.clone().unwrap_or_default();
                if !self.ids.contains(&id)? && in_group.insert(id) {
                    fresh.push(event);
                }
            }
            (submission.record, submission.events) = (wal::record(&fresh)?, fresh);
        }
        let cannot_write = || format!("cannot write the log in {}", self.folder.display());
        let segment = open.take().map_or_else(|| Segment::create(&self.folder), Ok).with_context(cannot_write)?;
        let segment = open.insert(segment);
        segment
            .append(&Vec::from_iter(group.iter().map(|submission| submission.record.as_slice())))
            .with_context(cannot_write)?;
        Ok(segment.name.clone())
    }

    /// The accepted events that may be in no file yet.
    pub fn unwritten(&self) -> Vec<Event> {
        self.unwritten.lock().events()
    }

    pub fn unwritten_bytes(&self) -> usize {
        self.unwritten.lock().bytes()
    }

    /// No event is accepted while `work` runs.
    pub fn with_writing_held<T>(&self, work: impl FnOnce(&[Event]) -> T) -> T {
        let _held = self.open.lock();
        work(&self.unwritten())
    }

    /// No event moves to a file while the guard lives.
    pub fn hold_flushing(&self) -> MutexGuard<'_, VecDeque<Sealed>> {
        self.sealed.lock()
    }

    /// Queues what dead processes left in the log's folder.
    pub fn adopt_orphans(&self) -> Result<()> {
        let mut sealed = self.sealed.lock();
        for (segment, events) in Segment::adopt_orphans(&self.folder)? {
            self.ids.add(&events);
            self.unwritten.lock().batches.push((segment.name.clone(), segment.bytes(), Arc::new(events)));
            sealed.push_back(Sealed { segment, is_adopted: true });
        }
        Ok(())
    }

    /// Turns every segment into a Parquet file. `on_written` gets each file whose events this process has applied.
    pub fn flush(&self, on_written: impl Fn(&FileInfo)) -> Result<()> {
        let mut sealed = self.sealed.lock();
        // While the store is down, one segment grows rather than many piling up.
        for seals_open in [false, true] {
            sealed.extend(
                seals_open
                    .then(|| self.open.lock().take())
                    .flatten()
                    .map(|segment| Sealed { segment, is_adopted: false }),
            );
            while let Some(Sealed { segment, is_adopted }) = sealed.front() {
                let is_its = |(name, ..): &(String, usize, Batch)| *name == segment.name;
                let batches: Vec<Batch> = self
                    .unwritten
                    .lock()
                    .batches
                    .iter()
                    .filter(|batch| is_its(batch))
                    .map(|(.., batch)| batch.clone())
                    .collect();
                let mut events: Vec<&Event> = batches.iter().flat_map(|batch| batch.iter()).collect();
                let path = format!("live/{}.parquet", segment.name);
                if *is_adopted {
                    self.drop_stored(&mut events, &path)?;
                }
                self.write_file(&path, &events)?.iter().filter(|_| !is_adopted).for_each(&on_written);
                segment.remove()?;
                self.unwritten.lock().batches.retain(|batch| !is_its(batch));
                sealed.pop_front();
            }
        }
        Ok(())
    }

    fn write_file(&self, path: &str, events: &[&Event]) -> Result<Option<FileInfo>> {
        if events.is_empty() {
            return Ok(None);
        }
        let mut writer = EventWriter::new(Vec::new())?;
        events
            .chunks(crossrec_schemas::store::parquet::BATCH_ROWS)
            .try_for_each(|events| writer.write(&to_batch(events)?))?;
        self.store.put(path, writer.finish()?)?;
        // A compaction may have taken the file already, and then holds its events durably.
        match self.store.sync(path).and_then(|()| self.store.head(path)) {
            Err(_) if crossrec_schemas::store::if_found(self.store.head(path))?.is_none() => Ok(None),
            written => written.map(Some),
        }
    }

    /// Writing a segment again only replaces its own file, unless a compaction has moved its events since.
    fn drop_stored(&self, events: &mut Vec<&Event>, own_path: &str) -> Result<()> {
        let keys: HashSet<(&str, i64)> =
            events.iter().filter_map(|event| Some((event.id.as_deref()?, event.arrival))).collect();
        let (Some((low, _)), Some((high, _))) = (keys.iter().min(), keys.iter().max()) else { return Ok(()) };
        let is_ours = |rows: &EventRows, row: usize| {
            rows.text(Column::Id, row).is_some_and(|id| keys.contains(&(id, rows.stamp(row).1)))
        };
        let stored = despite_compaction(|| {
            let mut files = Listing::read(&self.store)?.files;
            files.retain(|file| file.path != own_path && file.path.contains("compacted-"));
            events::find(&self.store, &files, Wanted::Between(Column::Id, low, high), is_ours)
        });
        let stored: HashSet<_> = match stored {
            Err(error) if is_bad_input(&error) => return Ok(()),
            stored => stored?.into_iter().map(|event| (event.id, event.arrival)).collect(),
        };
        events.retain(|event| !stored.contains(&(event.id.clone(), event.arrival)));
        Ok(())
    }
}
