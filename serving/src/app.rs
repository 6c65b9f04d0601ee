//! What the servers and their background threads share.

use crate::intake::Intake;
use crate::metrics::Metrics;
use crate::search;
use anyhow::Result;
use arc_swap::ArcSwapOption;
use crossrec_ranker::live::{ActionLog, Live};
use crossrec_schemas::answer::Answer;
use crossrec_schemas::config::Engine;
use crossrec_schemas::events::{Event, Listing};
use crossrec_schemas::model::ModelFolder;
use crossrec_schemas::query::Query;
use crossrec_schemas::store::Store;
use crossrec_schemas::time;
use parking_lot::Mutex;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

/// One model with its live state. A new model gets a new generation, built beside the one that serves.
pub struct Generation {
    pub version: String,
    pub live: Live,
    /// Present when a search server does the searching.
    pub index: Option<search::Index>,
}

impl Generation {
    pub fn load(
        engine: &Engine,
        model: &ModelFolder,
        scratch: &Path,
        log: Arc<dyn ActionLog>,
        search: Option<search::Client>,
    ) -> Result<Self> {
        let live = Live::load(engine, model, scratch, search.is_none(), log)?;
        live.read().ranker.model.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let index = search.map(|client| search::Index::new(client, &live.read().ranker));
        Ok(Self { version: model.manifest.version.clone(), live, index })
    }

    pub fn read_new_files(&self, events: &Store, listing: &Listing) -> Result<()> {
        self.live
            .read_new_files(events, listing)?
            .iter()
            .for_each(|warning| tracing::warn!("an event file is left out: {warning}"));
        Ok(())
    }

    /// `warnings` are those of parsing the query.
    pub async fn answer(&self, query: &Query, mut warnings: Vec<String>) -> Result<Answer> {
        let mut answer = match &self.index {
            Some(index) if query.iids.is_none() => index.answer(&self.live, query).await?,
            _ => self.live.read().answer(query, time::now())?,
        };
        warnings.append(&mut answer.warnings);
        Ok(Answer { warnings, ..answer })
    }
}

pub struct App {
    pub engine: Engine,
    pub events: Store,
    pub models: Store,
    pub search: Option<search::Client>,
    pub scratch: PathBuf,
    pub intake: Intake,
    pub generation: ArcSwapOption<Generation>,
    /// Held while a model is loaded, so that only one is on its way at a time.
    pub loading: Mutex<()>,
    /// Why the current model is not the one that serves.
    pub model_problem: Mutex<Option<String>>,
    pub metrics: Metrics,
    pub stopping: AtomicBool,
    pub runtime: tokio::runtime::Handle,
}

impl App {
    /// Blocks until the events are durable, and visible to the next query.
    pub fn accept(&self, events: Vec<Event>, has_given_ids: bool) -> Result<()> {
        let stored = self.intake.append(events, has_given_ids)?;
        self.metrics.events_accepted.inc_by(stored.len() as u64);
        // A generation that takes over from here on has got them from the intake.
        let generation = self.generation.load_full();
        generation.iter().try_for_each(|generation| stored.iter().try_for_each(|event| generation.live.apply(event)))
    }

    /// Undoes deleted events in the live state.
    pub fn rebuild_stale(&self, generation: &Generation) -> Result<()> {
        let _held = self.intake.hold_flushing();
        generation.live.rebuild_stale(&self.events, || self.intake.unwritten())
    }

    pub fn flush(&self) -> Result<()> {
        let flushed = self
            .intake
            .flush(|file| self.generation.load().iter().for_each(|generation| generation.live.mark_read(file.clone())));
        self.metrics.unwritten_bytes.set(self.intake.unwritten_bytes() as i64);
        flushed
    }
}
