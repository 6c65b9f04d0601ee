//! Answers queries from a model: it plans the search, holds the embedded index, and ranks given lists. It has no HTTP.
//!
//! [`Ranker`] holds what was loaded, and `answering` leads a query through it. Each step on the way is a type that borrows
//! only the parts that it needs: `planner` makes the plan, `embedded` runs it, `shaping` fills the places, and `present`
//! describes the results.

mod answering;
mod catalogue;
mod content;
mod content_indexes;
mod contributions;
mod dither;
mod embedded;
mod filed_lists;
mod hidden;
mod history;
mod item_ranking;
pub mod live;
mod model;
mod plan;
mod planner;
mod present;
mod product_page;
mod query_terms;
mod request;
mod rescored;
mod rule_warnings;
mod rules;
mod second_stage;
mod shaping;
mod signals;
#[cfg(test)]
mod tests;
mod weighting;
mod weights;

pub use answering::PendingAnswer;
pub use catalogue::{Catalogue, OWN_ID, measures, tags};
pub use history::Action;
pub use item_ranking::formula_of;
pub use model::Model;
pub use plan::{Boost, Hit, SearchPlan, Term, ValueMatch, ValueRange};
pub use request::Request;
pub use rescored::Rescored;
pub use weights::ItemWeights;

use anyhow::Result;
use crossrec_events::Event;
use crossrec_schemas::config::Config;
use crossrec_schemas::model::StoredModel;
use crossrec_schemas::signals::ALIKE;
use std::path::Path;

/// A loaded model with its catalogue, which live property events may change.
pub struct Ranker {
    pub config: Config,
    pub model: Model,
    pub catalogue: Catalogue,
    /// This is false when a search server does the searching.
    is_embedded: bool,
    signals: signals::Signals,
    second_stages: second_stage::SecondStages,
    content: content_indexes::ContentIndexes,
    lists: item_ranking::ListRanker,
}

impl Ranker {
    /// Loads and checks a model. `scratch` is a local folder for the users' history and the items' own lists.
    pub fn new(config: &Config, stored: &StoredModel, scratch: &Path, is_embedded: bool) -> Result<Self> {
        let catalogue = Catalogue::load(stored)?;
        let mut model = Model::load(config, stored, &catalogue, scratch)?;
        let signals = signals::Signals::load(config, &mut model, &catalogue, scratch, is_embedded)?;
        let ranker = Self {
            second_stages: second_stage::SecondStages::load(config, &model, &catalogue, &signals)?,
            signals,
            lists: item_ranking::ListRanker::load(config, stored, &model)?,
            config: config.clone(),
            model,
            catalogue,
            is_embedded,
            content: content_indexes::ContentIndexes::new(&stored.manifest),
        };
        if ranker.signals.are_blended() && stored.manifest.parameters.blending.uses(ALIKE) {
            ranker.content.for_likeness(&ranker.catalogue);
        }
        Ok(ranker)
    }

    /// Applies a `$set`, `$unset` or `$delete` of an item, and returns the item's number.
    pub fn apply(&mut self, event: &Event) -> u32 {
        let item = self.catalogue.apply(event);
        self.content.update(&self.catalogue, item);
        item
    }

    /// Each item's weights over all signals.
    pub fn weights(&self) -> ItemWeights<'_> {
        ItemWeights::new(self)
    }
}
