//! One model with its live state. A new model gets a new generation, built beside the one that serves.

use crate::pace::Pace;
use crate::search;
use anyhow::Result;
use crossrec_ranker::live::{ActionLog, Live};
use crossrec_schemas::answer::{Answer, PlacedAnswer};
use crossrec_schemas::config::Engine;
use crossrec_schemas::impressions::Impression;
use crossrec_schemas::model::ModelFolder;
use crossrec_schemas::placements::{Placements, Resolved};
use crossrec_schemas::query::Query;
use crossrec_schemas::time;
use std::path::Path;
use std::sync::Arc;

pub struct Generation {
    pub version: String,
    pub placements: Placements,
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
        Ok(Self { version: model.manifest.version.clone(), placements: engine.placements.clone(), live, index })
    }

    /// For a placement, also gives the impression to log.
    pub async fn answer_request(
        &self,
        request: serde_json::Value,
        pace: Pace,
    ) -> Result<(PlacedAnswer, Option<Impression>)> {
        let Resolved { query, warnings, variant } = self.placements.resolve(request)?;
        let answer = self.answer(&query, &warnings, pace).await?;
        let impression = query.placement.clone().zip(variant.clone()).map(|(placement, variant)| Impression {
            request_id: uuid::Uuid::now_v7().simple().to_string(),
            time: time::now(),
            placement,
            variant,
            user: query.user_id().filter(|user| !user.is_empty()).map(str::to_owned),
            model: self.version.clone(),
            items: answer.results.items().into_iter().map(str::to_owned).collect(),
        });
        let request_id = impression.as_ref().map(|impression| impression.request_id.clone());
        Ok((PlacedAnswer { answer, variant, request_id }, impression))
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
