//! Training on this machine, for models that are read at once and never published.

use super::Plan;
use super::pipeline::Pipeline;
use super::prepare::Events;
use crate::Common;
use crate::dataflow::runner::Runner;
use crate::progress::Progress;
use anyhow::Result;
use crossrec_schemas::config::Engine;
use crossrec_schemas::scratch::Workspace;
use crossrec_schemas::store::Store;

pub struct Scratch {
    pub pipeline: Pipeline,
    pub workspace: Workspace,
}

impl Scratch {
    pub fn new(common: &Common, engine: &Engine, workspace: Workspace) -> Result<Self> {
        let mut resources = common.resources.resolve()?;
        resources.temp_dir = workspace.path();
        let runner = Runner::new(resources, None, workspace.store("work")?, Progress::quiet())?;
        let events = Events::list(engine, Default::default(), false)?;
        crate::progress::warn(&events.warnings);
        Ok(Self { pipeline: Pipeline::new(runner, events, Plan::Fused, common.now), workspace })
    }

    /// One folder for every model, so that a stage that is reused finds its files in place.
    pub fn model_store(&self) -> Result<Store> {
        self.workspace.store("model")
    }
}
