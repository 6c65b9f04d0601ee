//! One model with its live state. A new model gets a new generation, built beside the one that serves.

use crate::pace::Pace;
use crate::search;
use anyhow::Result;
use crossrec_ranker::live::{ActionLog, Live};
use crossrec_schemas::answer::Answer;
use crossrec_schemas::config::Engine;
use crossrec_schemas::model::ModelFolder;
use crossrec_schemas::query::Query;
use crossrec_schemas::time;
use std::path::Path;
use std::sync::Arc;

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

    /// `warnings` are those of parsing the query.
    pub async fn answer(&self, query: &Query, warnings: &[String], pace: Pace) -> Result<Answer> {
        let mut answer = match &self.index {
            Some(index) if query.iids.is_none() => index.answer(&self.live, query, pace).await?,
            _ => pace.read(&self.live, |state| state.answer(query, time::now()))?,
        };
        answer.warnings.splice(0..0, warnings.iter().cloned());
        Ok(answer)
    }
}
