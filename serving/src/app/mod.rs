//! What the servers and their background threads share.

pub mod event_reads;
mod live_events;

use crate::intake::events::Intake;
use crate::intake::impression_log::ImpressionLog;
use crate::metrics::Metrics;
use crate::models::Models;
use crate::search;
use crate::setup::options::ServingOptions;
use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use crossrec_base::error::is_bad_input;
use crossrec_events::{Ledger, Listing};
use crossrec_schemas::config::Config;
use crossrec_store::Store;
use crossrec_store::scratch::Workspace;
use parking_lot::Mutex;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64};
use std::time::Duration;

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
    pub models: Models,
    pub search: Option<search::Client>,
    pub workspace: Workspace,
    pub intake: Intake,
    /// The latest listing, until the index of ids has taken it.
    pub listing_for_ids: Mutex<Option<Arc<Listing>>>,
    pub metrics: Metrics,
    pub stopping: AtomicBool,
    pub runtime: tokio::runtime::Handle,
}

/// A wrong key or bucket will not mend itself. A store that is down may, and the log takes events meanwhile.
fn check_settings(events: &Store) -> Result<()> {
    let (reply, replied) = std::sync::mpsc::channel();
    let events = events.clone();
    // Some stores tell a missing bucket from a missing file only in a listing.
    std::thread::spawn(move || drop(reply.send(Ledger::read(&events).and_then(|_| events.folders("_imports")))));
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
        common: &ServingOptions,
        runtime: tokio::runtime::Handle,
    ) -> Result<Self> {
        let events = Store::open(&config.events_location)?;
        let workspace = common.workspace()?;
        check_settings(&events)?;
        events.check_clock();
        Ok(Self {
            intake: Intake::open(common.log_folders(&config), events.clone(), &workspace.path())?,
            events,
            models: Models::new(Store::open(&config.model_location)?),
            search: search::Client::of(&config)?,
            settings: ArcSwap::from_pointee(config.clone()),
            config_file: config_file.to_owned(),
            impressions: ImpressionLog::new(&config.impressions_location),
            latest_event: Default::default(),
            config,
            workspace,
            listing_for_ids: Default::default(),
            metrics: Metrics::new(label),
            stopping: Default::default(),
            runtime,
        })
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
