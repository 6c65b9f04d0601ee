//! What the servers and their background threads share.

use crate::generation::Generation;
use crate::impression_log::ImpressionLog;
use crate::intake::Intake;
use crate::metrics::Metrics;
use crate::options::Common;
use crate::search;
use anyhow::{Context, Result};
use arc_swap::{ArcSwap, ArcSwapOption};
use crossrec_base::error::is_bad_input;
use crossrec_events::{Event, Ledger, Listing, Skipped, despite_compaction, resent};
use crossrec_schemas::configuration::Config;
use crossrec_schemas::impression_store::Impression;
use crossrec_store::Store;
use crossrec_store::scratch::Workspace;
use parking_lot::Mutex;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::time::Duration;
use tokio_util::sync::CancellationToken;

/// How long the answer to a user's `$delete` waits for the store. The event is durable in the log either way.
const WAIT_FOR_ERASURE: Duration = Duration::from_secs(5);
/// How long a start waits to learn whether the store's settings are wrong.
const WAIT_FOR_STORE: Duration = Duration::from_secs(5);

pub struct App {
    /// As it was at the start.
    pub config: Config,
    /// As it was last read from `config_file`, for the next generation.
    pub settings: ArcSwap<Config>,
    pub config_file: PathBuf,
    pub impressions: ImpressionLog,
    /// When this process last accepted an event, or 0.
    pub latest_event: AtomicI64,
    pub events: Store,
    pub models: Store,
    pub search: Option<search::Client>,
    pub workspace: Workspace,
    pub intake: Intake,
    pub generation: ArcSwapOption<Generation>,
    /// Held while a model is loaded, so that only one is on its way at a time.
    pub loading: Mutex<()>,
    /// Cancelled when the first attempt at a model has ended, in whatever way.
    pub starting: CancellationToken,
    /// Why the current model is not the one that serves.
    pub model_problem: Mutex<Option<String>>,
    /// The latest listing, until the index of ids has taken it.
    pub listing_for_ids: Mutex<Option<Arc<Listing>>>,
    pub metrics: Metrics,
    pub stopping: AtomicBool,
    pub runtime: tokio::runtime::Handle,
}

/// A wrong key or bucket will not mend itself. A store that is down may, and the log takes events meanwhile.
fn check_settings(events: &Store) -> Result<()> {
    let ((reply, replied), events) = (std::sync::mpsc::channel(), events.clone());
    std::thread::spawn(move || drop(reply.send(Ledger::read(&events))));
    match replied.recv_timeout(WAIT_FOR_STORE) {
        Ok(Err(error)) if is_bad_input(&error) => Err(error),
        _ => Ok(()),
    }
}

impl App {
    /// `label` tells its metrics from other apps'.
    pub fn open(
        config: Config,
        config_file: &Path,
        label: Option<&str>,
        common: &Common,
        runtime: tokio::runtime::Handle,
    ) -> Result<Self> {
        let (events, workspace) = (Store::open(&config.events_location)?, common.workspace()?);
        check_settings(&events)?;
        events.check_clock();
        Ok(Self {
            intake: Intake::open(common.log_folders(&config), events.clone(), &workspace.path())?,
            events,
            models: Store::open(&config.model_location)?,
            search: search::Client::of(&config)?,
            settings: ArcSwap::from_pointee(config.clone()),
            config_file: config_file.to_owned(),
            impressions: ImpressionLog::new(&config.impressions_location),
            latest_event: Default::default(),
            config,
            workspace,
            generation: Default::default(),
            loading: Default::default(),
            starting: Default::default(),
            model_problem: Default::default(),
            listing_for_ids: Default::default(),
            metrics: Metrics::new(label),
            stopping: Default::default(),
            runtime,
        })
    }

    pub async fn wait_for_first_model(&self, at_most: Duration) {
        let _ = tokio::time::timeout(at_most, self.starting.cancelled()).await;
    }

    /// Blocks until the events are durable, and visible to the next query.
    pub fn accept(&self, mut events: Vec<Event>, has_given_ids: bool) -> Result<()> {
        let deletes_user = |event: &Event| self.config.params.reading.deletes_user(event);
        events.iter_mut().filter(|event| deletes_user(event)).for_each(Event::mark_as_sent);
        let erases = events.iter().any(|event| deletes_user(event) || event.event == crossrec_events::ERASE);
        let stored = self.intake.append(events, has_given_ids)?;
        self.metrics.events_accepted.inc_by(stored.iter().filter(|event| !resent::is_receipt(event)).count() as u64);
        self.latest_event.store(crossrec_base::time::now(), Ordering::Relaxed);
        // A generation that takes over from here on has got them from the intake.
        let generation = self.generation.load_full();
        generation
            .iter()
            .try_for_each(|generation| stored.iter().try_for_each(|event| generation.live.apply(event)))?;
        // A compaction or a training that starts right after the answer must find the erasure in the store.
        if erases && !self.metrics.is_failing("flush") {
            self.intake.write_out_within(WAIT_FOR_ERASURE);
        }
        Ok(())
    }

    /// Writes the waiting impressions, without those of users who have been deleted meanwhile.
    pub fn flush_impressions(&self) -> Result<()> {
        let Some(generation) = self.generation.load_full().filter(|_| self.impressions.has_waiting()) else {
            return Ok(());
        };
        // Another server may have taken a `$delete` since the latest poll. On S3, a listing costs too much for that.
        if !self.events.is_remote() {
            // The poll reports a failure, and the impressions need not wait for it to be mended.
            let _ = despite_compaction(|| self.follow(&generation, &Listing::read(&self.events)?));
        }
        let stands = |shown: &Impression| {
            shown.stands(generation.live.read().erasures(), &self.config.params.reading, crossrec_base::time::now())
        };
        self.impressions.flush(&self.metrics, stands)
    }

    /// Applies the files that are new to the generation, and reports what is unusable in them.
    pub fn follow(&self, generation: &Generation, listing: &Listing) -> Result<()> {
        let (mut skipped, deleted_users) = (Skipped::default(), generation.live.read().deleted_users);
        let followed = generation.live.apply_new_files(&self.events, listing, &mut skipped);
        skipped.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        self.metrics.files_skipped.inc_by(skipped.files.len() as u64);
        self.metrics.events_skipped.inc_by(skipped.rows.values().sum());
        // Our own log may hold events of a user whom another server has just deleted.
        if generation.live.read().deleted_users > deleted_users {
            self.intake.flush_wanted.raise();
        }
        followed
    }

    /// Undoes deleted events in the live state.
    pub fn rebuild_stale(&self, generation: &Generation) -> Result<()> {
        generation.live.replay_markers(&self.events, || self.intake.unwritten())?;
        let _held = self.intake.hold_flushing();
        generation.live.reread_stale(&self.events, || self.intake.unwritten())
    }

    pub fn flush(&self) -> Result<()> {
        self.events.check_clock();
        let flushed = self
            .intake
            .flush(|file| self.generation.load().iter().for_each(|generation| generation.live.mark_read(file.clone())));
        self.metrics.unwritten_bytes.set(self.intake.unwritten_bytes() as i64);
        flushed
    }

    /// Writes the log out and removes the users' histories. Background threads still hold the app, so it is never dropped.
    pub fn close(&self) -> Result<()> {
        let flushed = self.flush().context("accepted events stay in the log, and the next start writes them out");
        if let Err(error) = self.flush_impressions() {
            tracing::warn!("{error:#}");
        }
        // The next start removes whatever stays.
        let _ = std::fs::remove_dir_all(self.workspace.path());
        flushed
    }
}
