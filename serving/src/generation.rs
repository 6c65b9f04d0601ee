//! One model with its live state. A new model gets a new generation, built beside the one that serves.

use crate::pace::Pace;
use crate::search;
use anyhow::Result;
use crossrec_ranker::Ranker;
use crossrec_ranker::live::{ActionLog, Live};
use crossrec_schemas::config::Config;
use crossrec_schemas::impression_store::Impression;
use crossrec_schemas::model::StoredModel;
use crossrec_schemas::placements::{Placements, Resolved};
use crossrec_schemas::query::Query;
use crossrec_schemas::shaped_answer::{ShapedAnswer, ShapedResults};
use crossrec_schemas::shaping::Shape;
use crossrec_schemas::time;
use std::collections::BTreeMap;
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
    experiments: BTreeMap<String, String>,
    pub live: Live,
    /// Present when a search server does the searching.
    pub index: Option<search::Index>,
}

impl Generation {
    pub fn load(
        engine: &Config,
        model: &StoredModel,
        scratch: &Path,
        log: Arc<dyn ActionLog>,
        search: Option<search::Client>,
    ) -> Result<Self> {
        let ranker = Ranker::open(engine, model, scratch, search.is_none())?;
        let live = Live::with_scratch(ranker, model, log, Some(scratch))?;
        live.read().ranker.model.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let index = search.map(|client| search::Index::new(client, &live.read().ranker));
        Ok(Self {
            version: model.manifest.version.clone(),
            placements: engine.placements.clone(),
            experiments: engine.experiments.clone(),
            live,
            index,
        })
    }

    /// For a placement, also gives the impression to log.
    pub async fn answer_request(
        &self,
        request: serde_json::Value,
        dialect: Dialect,
        pace: Pace,
    ) -> Result<(ShapedAnswer, Option<Impression>)> {
        let person = |user: &str| self.live.read().erasures().lasting_id(user).into_owned();
        let Resolved { query, mut shape, mut warnings, variant, experiment, .. } =
            self.placements.resolve_for(request, &self.experiments, person)?;
        shape.is_from_harness = dialect == Dialect::Harness;
        let (results, mut later_warnings) = self.answer(&query, &shape, pace).await?;
        warnings.append(&mut later_warnings);
        let impression = shape.placement.zip(variant.clone()).map(|(placement, variant)| Impression {
            request_id: uuid::Uuid::now_v7().simple().to_string(),
            time: time::now(),
            placement,
            variant,
            user: query.user_id().filter(|user| !user.is_empty()).map(str::to_owned),
            model: self.version.clone(),
            items: results.items().into_iter().map(str::to_owned).collect(),
            experiment,
        });
        let request_id = impression.as_ref().map(|impression| impression.request_id.clone());
        Ok((ShapedAnswer { results, warnings, variant, request_id }, impression))
    }

    async fn answer(&self, query: &Query, shape: &Shape, pace: Pace) -> Result<(ShapedResults, Vec<String>)> {
        match &self.index {
            Some(index) if query.iids.is_none() => index.answer(&self.live, query, shape, pace).await,
            _ => pace.read(&self.live, |state| {
                let mut request = state.request(query, time::now())?;
                Ok((state.ranker.answer_shaped(&mut request, shape)?, request.warnings))
            }),
        }
    }
}
