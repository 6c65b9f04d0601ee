//! What every stage is given: the model that is wanted, the events, and the means to run SQL.

use super::cache::{Cache, Output};
use super::events::EventFiles;
use super::events_table::EventScan;
use super::matrix::HiddenCells;
use super::split::Split;
use anyhow::Result;
use crossrec_base::time::{self, Millis};
use crossrec_dataflow::job::Job;
use crossrec_dataflow::runner::Runner;
use crossrec_events::Erasures;
use crossrec_kernel::second_stage::statistics;
use crossrec_kernel::similarity::Formula;
use crossrec_schemas::config::{Config, Params, QueryDefaults, Scoring};
use crossrec_schemas::model::StoredModel;
use crossrec_store::Store;
use datafusion::common::ScalarValue;
use serde::Serialize;
use std::sync::Arc;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum TrainingPlan {
    /// One function counts, scores and selects, an item at a time
    #[default]
    Fused,
    /// Count each signal by its definition in plain SQL, which is far slower
    Join,
}

/// What to build, and where.
#[derive(Clone, Copy)]
pub struct ModelSpec<'a> {
    pub params: &'a Params,
    /// The fit must know what a user is never shown.
    pub defaults: &'a QueryDefaults,
    /// Evaluation's baselines need every step of the histories, whatever the scoring.
    pub has_baselines: bool,
    pub version: &'a str,
    pub store: &'a Store,
    /// What evaluation holds out.
    pub splits: &'a [Split],
    /// Keeps item events that are newer than a split by time.
    pub keep_properties: bool,
    pub correlators_from: Option<&'a StoredModel>,
    /// For `itemsimilarity`, whose measures and sampling are not the ranking engine's.
    pub mahout_job: Option<Formula>,
}

impl<'a> ModelSpec<'a> {
    /// The scoring that the correlators were trained with. A backfill keeps the previous model's.
    pub fn trained_scoring(&self) -> Scoring {
        self.correlators_from.map_or(self.params.scoring, |kept| kept.manifest.parameters.scoring)
    }

    pub fn is_blended(&self) -> bool {
        self.trained_scoring() == Scoring::Blended && !self.params.ranks_given_lists_only()
    }

    /// Whether histories hold each step, and not only the newest event on each target.
    pub fn keeps_steps(&self) -> bool {
        self.is_blended() || self.has_baselines
    }

    pub fn new(config: &'a Config, version: &'a str, store: &'a Store) -> Self {
        Self {
            params: &config.params,
            defaults: &config.defaults,
            has_baselines: false,
            version,
            store,
            splits: &[],
            keep_properties: false,
            correlators_from: None,
            mahout_job: None,
        }
    }

    /// The statistics that are worked out for each item.
    pub fn statistics(&self) -> Vec<statistics::StatisticColumn> {
        statistics::columns(&self.params.reading.kinds[..self.params.indicators.len()])
    }

    pub fn cut_off(&self) -> Option<Millis> {
        self.splits.iter().filter_map(Split::time).min()
    }
}

/// Trains any number of models on one listing of the events.
pub struct Trainer {
    pub runner: Runner,
    pub events: EventFiles,
    pub plan: TrainingPlan,
    /// No further model will be trained, so work files may go as soon as this one is done with them.
    pub trains_once: bool,
    now: Millis,
    /// Without `--now`, an event from a clock that runs ahead still counts.
    now_is_given: bool,
    cache: Cache,
}

impl Trainer {
    pub fn new(runner: Runner, events: EventFiles, plan: TrainingPlan, now: Option<Millis>) -> Self {
        let now_is_given = now.is_some();
        let now = now.unwrap_or_else(time::now);
        Self { runner, events, plan, trains_once: false, now, now_is_given, cache: Cache::default() }
    }

    pub fn training<'a>(&'a self, spec: &'a ModelSpec<'a>) -> Training<'a> {
        Training { trainer: self, spec, is_for_fit: false, hidden_cells: None }
    }
}

/// The training of one model.
#[derive(Clone, Copy)]
pub struct Training<'a> {
    trainer: &'a Trainer,
    pub spec: &'a ModelSpec<'a>,
    /// The model is only there to be judged by the fit, so it needs no tables.
    is_for_fit: bool,
    /// The cells of the matrix that the fit holds out, if this training must not see them.
    pub hidden_cells: Option<&'a HiddenCells>,
}

impl std::ops::Deref for Training<'_> {
    type Target = Trainer;

    fn deref(&self) -> &Trainer {
        self.trainer
    }
}

impl<'a> Training<'a> {
    /// Runs and times a stage, unless its latest run had the same `key`. The key must hold all that the output
    /// depends on, earlier stages' outputs included.
    pub fn stage<T: 'static>(
        &self,
        name: &str,
        key: impl Serialize,
        run: impl FnOnce() -> Result<T>,
    ) -> Result<Output<T>> {
        let name = &if self.is_for_fit { format!("fit {name}") } else { name.to_owned() };
        self.cache.get(&self.runner, name, serde_json::to_string(&key)?, || self.runner.progress.stage(name, run))
    }

    /// Frees the room that a stage's work files take, unless another model may need them.
    pub fn finish_with(&self, stage: &str) -> Result<()> {
        if self.trains_once && !self.uses_plain_sql() { self.cache.forget(&self.runner, stage) } else { Ok(()) }
    }

    /// The same training, for a stage that does not see the events that the fit holds out.
    pub fn without(&self, hidden_cells: &'a HiddenCells) -> Self {
        Self { hidden_cells: Some(hidden_cells), ..*self }
    }

    pub fn for_fit(&self) -> Self {
        Self { is_for_fit: true, ..*self }
    }

    pub fn uses_plain_sql(&self) -> bool {
        self.plan == TrainingPlan::Join
    }

    /// The end of the rankings' windows.
    pub fn now(&self) -> Millis {
        self.spec.cut_off().unwrap_or(self.trainer.now)
    }

    /// The job of the `events` table.
    pub fn scan(&self, erasures: &Erasures) -> Result<Arc<Job<EventScan>>> {
        let scan = self.events.inventory.scan(self.runner.resources.partitions, &self.spec.params.reading, erasures);
        self.runner.job("events", scan)
    }

    /// `$since` and `$until`, between which usage events count.
    pub fn window_parameters(&self) -> Vec<(&'static str, ScalarValue)> {
        let (since, until) = match self.spec.params.reading.window {
            Some(duration) => {
                (self.trainer.now - duration, if self.now_is_given { self.trainer.now } else { Millis::MAX })
            }
            None => (Millis::MIN, Millis::MAX),
        };
        let instant = |time: Millis| ScalarValue::TimestampMillisecond(Some(time), Some("UTC".into()));
        vec![("since", instant(since)), ("until", instant(until))]
    }
}
