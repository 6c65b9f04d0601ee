//! Answers queries from a model: query to search plan, the embedded index, and item ranking. No HTTP.

mod catalog;
mod content;
mod dither;
mod embedded;
mod history;
mod item_ranking;
pub mod live;
mod model;
mod plan;
mod planner;
mod present;
mod query_terms;
mod shaping;
mod signals;
mod weights;

pub use catalog::{Catalog, OWN_ID, measures, tags};
pub use history::Action;
pub use item_ranking::formula_of;
pub use model::Model;
pub use plan::{Boost, Hit, Plan, SourcedPlan, Span, Tags, Term};
pub use shaping::Shaping;

use anyhow::Result;
use crossrec_schemas::answer::Results;
use crossrec_schemas::config::{Config, Engine, Signal};
use crossrec_schemas::events::Event;
use crossrec_schemas::model::{Additions, ModelFolder, StoredModel};
use crossrec_schemas::query::Query;
use crossrec_schemas::require;
use crossrec_schemas::shaped_answer::ShapedResults;
use crossrec_schemas::shaping::Shape;
use crossrec_schemas::store::if_found;
use crossrec_schemas::time::Millis;
use std::path::Path;
use std::sync::OnceLock;

/// A loaded model with its catalogue, which live property events may change.
pub struct Ranker {
    pub engine: Engine,
    pub model: Model,
    pub catalog: Catalog,
    /// The property that says which product an item is a size or colour of.
    variant_name: Option<String>,
    item_set_bias: f64,
    /// Absent when a search server does the searching.
    index: Option<embedded::Index>,
    /// Present with `blended` scoring.
    signals: Option<signals::Signals>,
    /// Without `alike`, it is built when a query first promotes new items.
    content: OnceLock<content::Content>,
    lists: item_ranking::ListRanker,
}

/// One query with what it is answered from.
pub struct Request<'a> {
    pub query: &'a Query,
    /// The whole history of the query's user, in any order and with any repeats.
    pub history: Vec<Action<'a>>,
    pub now: Millis,
    pub warnings: Vec<String>,
}

impl<'a> Request<'a> {
    pub fn new(query: &'a Query, history: Vec<Action<'a>>, now: Millis) -> Self {
        Self { query, history, now, warnings: Vec::new() }
    }
}

/// The user whose history a query needs.
pub fn user_of(query: &Query) -> Option<&str> {
    query.user_id()
}

impl Ranker {
    /// Loads and checks a model. `scratch` is a local folder for the users' history.
    pub fn open(config: &Config, model: &StoredModel, scratch: &Path, embedded: bool) -> Result<Self> {
        Ok(Self {
            variant_name: config.variant_name.clone(),
            item_set_bias: config.item_set_bias,
            ..Self::build(config, model, scratch, embedded)?
        })
    }

    /// Like [`Ranker::open`], with no `variantName`.
    pub fn load(engine: &Engine, folder: &ModelFolder, scratch: &Path, embedded: bool) -> Result<Self> {
        // A model that is only being judged has no manifest in its folder.
        let additions = if_found(Additions::read(&folder.store))?.unwrap_or_default();
        Self::build(engine, &StoredModel { folder: folder.clone(), additions }, scratch, embedded)
    }

    fn build(engine: &Engine, folder: &StoredModel, scratch: &Path, embedded: bool) -> Result<Self> {
        let catalog = Catalog::load(folder)?;
        let mut model = Model::load(engine, folder, &catalog, scratch)?;
        let blend = folder.additions.blend.as_ref();
        let signals =
            blend.map(|blend| signals::Signals::load(engine, folder, blend, &mut model, &catalog)).transpose()?;
        let index = embedded.then(|| embedded::Index::build(&model));
        let lists = item_ranking::ListRanker::load(engine, folder, &model)?;
        let ranker = Self {
            engine: engine.clone(),
            model,
            catalog,
            variant_name: None,
            item_set_bias: 1.0,
            index,
            signals,
            content: OnceLock::new(),
            lists,
        };
        if blend.is_some() && folder.additions.parameters.blending.signals.contains(&Signal::Alike) {
            ranker.content();
        }
        Ok(ranker)
    }

    fn content(&self) -> &content::Content {
        let properties = &self.model.additions.parameters.blending.content_properties;
        self.content.get_or_init(|| content::Content::new(&self.catalog, properties.clone()))
    }

    /// Whether the answer comes from a search; the other kind orders the query's own list.
    pub fn needs_search(&self, query: &Query) -> Result<bool> {
        require!(
            query.iids.is_some() || !self.engine.params.ranks_given_lists_only(),
            "iids is required: the algorithm {} ranks a given list, as in {{\"uid\": \"1\", \"iids\": [\"2\", \"3\"]}}",
            serde_json::to_string(&self.engine.params.algorithm)?
        );
        Ok(query.iids.is_none())
    }

    /// Like [`Ranker::answer_shaped`], with no diversity, pins or promotions.
    pub fn answer(&self, request: &mut Request) -> Result<Results> {
        self.answer_shaped(request, &Shape::default()).map(Into::into)
    }

    /// Answers from memory, which for a search takes the embedded index.
    pub fn answer_shaped(&self, request: &mut Request, shape: &Shape) -> Result<ShapedResults> {
        if !self.needs_search(request.query)? {
            return item_ranking::rank(self, request);
        }
        let Some(index) = &self.index else { anyhow::bail!("the embedded index is not loaded") };
        let sourced = self.sourced_plan(request, shape)?;
        let search = |plan: &Plan| index.with(self.signals.as_ref()).search(plan, &self.catalog);
        let Some(mut shaping) = self.shaping(request, shape, &sourced)? else {
            let hits = search(&sourced.plan)?.into_iter().map(|(item, score)| self.hit(item, score));
            return self.try_present(request.query, &sourced, hits.collect());
        };
        loop {
            let candidates = |plan| Ok(search(plan)?.into_iter().map(shaping::Candidate::Known).collect());
            let lists = shaping.searches().map(candidates).collect::<Result<_>>()?;
            if let Some(results) = self.shape_candidates(request.query, &mut shaping, lists)? {
                return Ok(results);
            }
        }
    }

    fn hit(&self, item: u32, score: f64) -> Hit {
        Hit { item: self.catalog.id(item).to_owned(), score }
    }

    /// Applies a `$set`, `$unset` or `$delete` of an item, and returns the item's number.
    pub fn apply(&mut self, event: &Event) -> u32 {
        let item = self.catalog.apply(event);
        self.note_change(item);
        item
    }

    pub(crate) fn note_change(&mut self, item: u32) {
        if let Some(content) = self.content.get_mut() {
            content.update(&self.catalog, item);
        }
    }

    /// Those of the items that the plan's rules on properties keep out.
    pub fn ruled_out(&self, plan: &Plan, items: &[u32]) -> Vec<u32> {
        let filter = embedded::Filter::new(None, plan, &self.catalog);
        items.iter().copied().filter(|&item| !filter.passes(item)).collect()
    }
}
