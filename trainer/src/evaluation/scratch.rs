//! Training on this machine, for models that are read at once and never published.

use crate::pipeline::{self, BuiltModel};
use crate::stages::EXTENSIONS;
use crate::stages::prepare::properties;
use crate::work::events::{EventFiles, Strictness};
use crate::work::events_table::EventScan;
use crate::work::training::{ModelSpec, Trainer, TrainingPlan};
use anyhow::Result;
use arrow::array::AsArray;
use arrow::datatypes::TimestampMillisecondType;
use crossrec_base::terminal;
use crossrec_base::time::Millis;
use crossrec_dataflow::progress::Progress;
use crossrec_dataflow::resources::ResourceArgs;
use crossrec_dataflow::runner::{Runner, Statement};
use crossrec_schemas::config::Config;
use crossrec_store::Store;
use crossrec_store::scratch::Workspace;

pub struct ScratchTrainer {
    trainer: Trainer,
    pub workspace: Workspace,
}

impl ScratchTrainer {
    pub fn new(
        resources: &ResourceArgs,
        now: Option<Millis>,
        config: &Config,
        workspace: Workspace,
        strictness: Strictness,
    ) -> Result<Self> {
        let mut resources = resources.resolve()?;
        resources.temp_dir = workspace.path();
        let runner = Runner::new(&EXTENSIONS, resources, None, workspace.store("work")?, Progress::quiet())?;
        let events = EventFiles::list(config, Default::default(), strictness)?;
        terminal::warn(&events.warnings);
        Ok(Self { trainer: Trainer::new(runner, events, TrainingPlan::Fused, now), workspace })
    }

    /// One folder for every model, so that a stage that is reused finds its files in place.
    pub fn model_store(&self) -> Result<Store> {
        self.workspace.store("model")
    }

    pub fn build(&self, spec: &ModelSpec) -> Result<BuiltModel> {
        pipeline::build(&self.trainer.training(spec))
    }

    /// The sorted times of the primary events, or of a sample of them.
    pub fn primary_times(&self, config: &Config) -> Result<Vec<Millis>> {
        let store = self.model_store()?;
        let spec = ModelSpec::new(config, "", &store);
        let training = self.trainer.training(&spec);
        let mut times = Vec::new();
        let scan = training.scan(&properties::run(&training)?.erasures)?;
        let sql = include_str!("event_times.sql");
        let tables = vec![("events", EventScan::table(&scan))];
        training.runner.query(Statement { sql, tables, parameters: training.window_parameters() }, |batch| {
            times.extend(batch.column(0).as_primitive::<TimestampMillisecondType>().iter().flatten());
            Ok(())
        })?;
        times.sort_unstable();
        Ok(times)
    }
}
