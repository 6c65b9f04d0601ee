//! Answers queries from a model: it plans the search, holds the embedded index, and ranks given lists. It has no HTTP.

mod answering;
mod catalog;
mod content;
mod dither;
mod embedded;
mod history;
mod item_ranking;
mod legacy;
pub mod live;
mod model;
mod plan;
mod planner;
mod present;
mod query_terms;
pub mod request;
mod shaping;
mod signals;
mod weights;

pub use answering::PendingAnswer;
pub use catalog::{Catalog, OWN_ID, measures, tags};
pub use history::Action;
pub use item_ranking::formula_of;
#[allow(deprecated)]
pub use legacy::{Plan, Request, Shaping, SourcedPlan, user_of};
pub use model::Model;
pub use plan::{Boost, Hit, SearchPlan, Span, Tags, Term};

use anyhow::Result;
use crossrec_events::Event;
use crossrec_schemas::configuration::Config;
use crossrec_schemas::models::StoredModel;
use crossrec_schemas::models::blend::ALIKE;
use std::path::Path;
use std::sync::OnceLock;

/// A loaded model with its catalogue, which live property events may change.
pub struct Ranker {
    pub config: Config,
    pub model: Model,
    pub catalog: Catalog,
    /// This is false when a search server does the searching.
    is_embedded: bool,
    signals: signals::Signals,
    /// Without the signal `alike`, this is built when a query first promotes new items.
    content: OnceLock<content::Content>,
    lists: item_ranking::ListRanker,
    #[deprecated(note = "use `config`")]
    #[allow(deprecated)]
    pub engine: crossrec_schemas::config::Engine,
}

impl Ranker {
    /// Internal. Loads and checks a model. `scratch` is a local folder for the users' history.
    pub fn new(config: &Config, stored: &StoredModel, scratch: &Path, is_embedded: bool) -> Result<Self> {
        let catalog = Catalog::load(stored)?;
        let mut model = Model::load(config, stored, &catalog, scratch)?;
        #[allow(deprecated)]
        let ranker = Self {
            signals: signals::Signals::load(config, &mut model, &catalog, is_embedded)?,
            lists: item_ranking::ListRanker::load(config, stored, &model)?,
            config: config.clone(),
            model,
            catalog,
            is_embedded,
            content: OnceLock::new(),
            engine: config.into(),
        };
        if ranker.signals.are_blended() && stored.manifest.parameters.blending.uses(ALIKE) {
            ranker.content();
        }
        Ok(ranker)
    }

    fn content(&self) -> &content::Content {
        let properties = &self.model.stored.manifest.parameters.blending.content_properties;
        self.content.get_or_init(|| content::Content::new(&self.catalog, properties.clone()))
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

    /// Internal. Returns those of the items that the plan's rules on properties keep out.
    pub fn kept_out(&self, plan: &SearchPlan, items: &[u32]) -> Vec<u32> {
        let filter = embedded::Filter::new(None, plan, &self.catalog);
        items.iter().copied().filter(|&item| !filter.passes(item)).collect()
    }
}
