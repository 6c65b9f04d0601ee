//! The released methods of the ranker.

use super::{Plan, Request, Shaping, SourcedPlan};
use crate::plan::{Reach, Source};
use crate::{Hit, PendingAnswer, Ranker, Term, request};
use anyhow::{Context, Result};
use crossrec_schemas::answer::Results;
use crossrec_schemas::answers;
use crossrec_schemas::config::{Config, Engine, Signal};
use crossrec_schemas::model::blend::Channel;
use crossrec_schemas::model::{Additions, ModelFolder, StoredModel};
use crossrec_schemas::models::blend::signal_of;
use crossrec_schemas::query::Query;
use crossrec_schemas::shaped_answer::ShapedResults;
use crossrec_schemas::shaping::Shape;
use crossrec_store::if_found;
use std::path::Path;

impl Ranker {
    #[deprecated(note = "use `Ranker::new`")]
    pub fn open(config: &Config, model: &StoredModel, scratch: &Path, embedded: bool) -> Result<Self> {
        Self::new(&config.into(), &model.try_into()?, scratch, embedded)
    }

    #[deprecated(note = "use `Ranker::new`")]
    pub fn load(engine: &Engine, folder: &ModelFolder, scratch: &Path, embedded: bool) -> Result<Self> {
        // A model that is only being judged has no manifest in its folder.
        let mut additions = Additions::default();
        additions.parameters.scoring =
            crossrec_schemas::configuration::Params::from(&folder.manifest.parameters).scoring;
        let model = StoredModel {
            folder: folder.clone(),
            additions: if_found(Additions::read(&folder.store))?.unwrap_or(additions),
        };
        Self::new(&engine.into(), &(&model).try_into()?, scratch, embedded)
    }

    /// Lends `work` the successor of a request. A program may have changed `engine.defaults`, so those count.
    fn converting<T>(&self, old: &mut Request, shape: &Shape, work: impl FnOnce(&mut request::Request) -> T) -> T {
        let (query, defaults) = (shape.with(old.query), self.engine.defaults.laid_over(&self.config.defaults));
        let mut new = request::Request::new(self, &query, old.history.clone(), old.now);
        (new.defaults, new.warnings) = (&defaults, std::mem::take(&mut old.warnings));
        let done = work(&mut new);
        old.warnings = new.warnings;
        done
    }

    fn unshaped(&self, query: &Query, sourced: SourcedPlan) -> PendingAnswer {
        let page = self.converting(&mut Request::new(query, Vec::new(), 0), &Shape::default(), |new| new.page());
        PendingAnswer { plan: sourced.into(), page, places: None, weighting: Default::default() }
    }

    #[deprecated(note = "use `Ranker::searches_for`")]
    pub fn needs_search(&self, query: &Query) -> Result<bool> {
        self.searches_for(&query.into())
    }

    #[deprecated(note = "use `Ranker::respond`")]
    pub fn answer(&self, request: &mut Request) -> Result<Results> {
        self.answer_shaped(request, &Shape::default()).map(Into::into)
    }

    #[deprecated(note = "use `Ranker::respond`")]
    pub fn answer_shaped(&self, request: &mut Request, shape: &Shape) -> Result<ShapedResults> {
        self.converting(request, shape, |new| self.respond(new)).map(Into::into)
    }

    #[deprecated(note = "use `Ranker::begin`")]
    pub fn plan(&self, request: &mut Request) -> Result<Plan> {
        self.sourced_plan(request, &Shape::default()).map(|sourced| sourced.plan)
    }

    #[deprecated(note = "use `Ranker::begin`")]
    pub fn sourced_plan(&self, request: &mut Request, shape: &Shape) -> Result<SourcedPlan> {
        self.converting(request, shape, |new| self.search_plan(new)).map(|new| SourcedPlan::of(new, self))
    }

    #[deprecated(note = "use `Ranker::begin`")]
    pub fn shaping(&self, request: &mut Request, shape: &Shape, sourced: &SourcedPlan) -> Result<Option<Shaping>> {
        let successor = self.converting(request, shape, |new| self.pending_answer(new, sourced.clone().into()))?;
        let mut shaping = Shaping { successor, searches: Vec::new() };
        shaping.note_searches(self);
        Ok(shaping.successor.places.is_some().then_some(shaping))
    }

    #[deprecated(note = "use `Ranker::finish`")]
    pub fn shape(&self, query: &Query, shaping: &mut Shaping, hits: Vec<Vec<Hit>>) -> Result<Option<ShapedResults>> {
        let results = self.finish(&query.into(), &mut shaping.successor, hits)?;
        shaping.note_searches(self);
        Ok(results.map(Into::into))
    }

    /// A bare plan names no event for the signals whose lists all indicators share, so those count as the primary one's.
    #[deprecated(note = "use `Ranker::finish`")]
    pub fn present(&self, query: &Query, plan: &Plan, hits: Vec<Hit>) -> Results {
        let source = |&(term, weight): &(Term, f64)| {
            let (channel, indicator, target) = self.names_of(term);
            let kind = self.config.params.reading.kind_of(indicator).unwrap_or(0);
            Source {
                reach: Reach::Term(term),
                weight,
                kind: Some(kind),
                target: target.to_owned(),
                signal: signal_of(channel).to_owned(),
            }
        };
        let sources = plan.terms.iter().filter(|_| query.explain == Some(true)).map(source).collect();
        let (pending, query) = (self.unshaped(query, SourcedPlan { plan: plan.clone(), sources }), query.into());
        let item_scores = self.results(&query, &pending.plan, pending.plain_page(&query, hits).into_iter()).collect();
        ShapedResults::from(answers::Results::Recommended { item_scores }).into()
    }

    #[deprecated(note = "use `Ranker::finish`")]
    pub fn try_present(&self, query: &Query, sourced: &SourcedPlan, hits: Vec<Hit>) -> Result<ShapedResults> {
        let results = self.finish(&query.into(), &mut self.unshaped(query, sourced.clone()), vec![hits])?;
        results.map(Into::into).context("an answer without shaping takes one search")
    }

    #[deprecated(note = "use `Ranker::kept_out`")]
    pub fn ruled_out(&self, plan: &Plan, items: &[u32]) -> Vec<u32> {
        self.kept_out(&SourcedPlan { plan: plan.clone(), sources: Vec::new() }.into(), items)
    }

    #[deprecated(note = "use `Ranker::names_of`")]
    pub fn describe(&self, term: Term) -> (Channel, &str, &str) {
        let (name, indicator, target) = self.names_of(term);
        (serde_json::from_value(name.into()).unwrap_or(Channel::Follows), indicator, target)
    }

    #[deprecated(note = "use `Ranker::neighbours_by_signal`")]
    pub fn neighbours(&self, item: u32, most: usize) -> Vec<(Signal, Vec<(u32, f32)>)> {
        let named =
            |(name, list): (&str, _)| Some((Signal::ALL.into_iter().find(|signal| signal.name() == name)?, list));
        self.neighbours_by_signal(item, most).into_iter().filter_map(named).collect()
    }
}
