//! One model with its live state. A new model gets a new generation, built beside the one that serves.

use crate::pace::Pace;
use crate::search;
use anyhow::Result;
use crossrec_base::time;
use crossrec_ranker::Ranker;
use crossrec_ranker::live::{ActionLog, Live};
use crossrec_schemas::answer::Answer;
use crossrec_schemas::config::Config;
use crossrec_schemas::impressions::Impression;
use crossrec_schemas::model::StoredModel;
use crossrec_schemas::query::placements::{Placements, Resolved};
use crossrec_store::Store;
use std::path::Path;
use std::sync::Arc;

/// Whose protocol a query has come in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    PredictionIo,
    Harness,
}

pub struct Generation {
    pub version: String,
    pub placements: Placements,
    pub live: Live,
    /// This is present when a search server does the searching.
    pub index: Option<search::SearchIndex>,
}

impl Generation {
    pub fn load(
        config: &Config,
        model: &StoredModel,
        scratch: &Path,
        log: Arc<dyn ActionLog>,
        search: Option<search::Client>,
    ) -> Result<Self> {
        let ranker = Ranker::new(config, model, scratch, search.is_none())?;
        let live = Live::start(ranker, log, Some(scratch))?;
        for warning in &live.read().ranker.model.warnings {
            tracing::warn!("{warning}");
        }
        let index = match search {
            Some(client) => {
                Some(search::SearchIndex::new(client, &live.read().ranker, Store::open(&config.model_location)?))
            }
            None => None,
        };
        Ok(Self { version: model.manifest.version.clone(), placements: config.placements.clone(), live, index })
    }

    /// For a placement, also gives the impression to log.
    pub async fn answer_request(
        &self,
        request: serde_json::Value,
        dialect: Dialect,
        pace: Pace,
    ) -> Result<(Answer, Option<Impression>)> {
        let person = |user: &str| self.live.read().erasures().lasting_id(user).into_owned();
        let Resolved { mut query, warnings, variant, experiment, .. } = self.placements.resolve(request, person)?;
        query.is_from_harness = dialect == Dialect::Harness;
        let mut answer = match &self.index {
            Some(index) if query.iids.is_none() => index.answer(&self.live, &query, pace).await?,
            _ => pace.read(&self.live, |state| state.respond(&query, time::now()))?,
        };
        answer.warnings.splice(..0, warnings);
        let impression = query.placement.clone().zip(variant.clone()).map(|(placement, variant)| Impression {
            request_id: uuid::Uuid::now_v7().simple().to_string(),
            time: time::now(),
            placement,
            variant,
            user: query.user_id().filter(|user| !user.is_empty()).map(str::to_owned),
            model: self.version.clone(),
            items: answer.results.items().into_iter().map(str::to_owned).collect(),
            experiment,
        });
        answer.variant = variant;
        answer.request_id = impression.as_ref().map(|shown| shown.request_id.clone());
        Ok((answer, impression))
    }
}
