//! Answers queries from a model: it plans the search, holds the embedded index, and ranks given lists. It has no HTTP.

mod answering;
mod catalog;
mod content;
mod dither;
mod embedded;
mod filed_lists;
mod history;
mod item_ranking;
mod listed;
pub mod live;
mod model;
mod plan;
mod planner;
mod present;
mod product_page;
mod query_terms;
pub mod request;
mod rescored;
mod rules;
mod second_stage;
mod shaping;
mod signals;
mod weighting;
mod weights;

pub use answering::PendingAnswer;
pub use catalog::{Catalog, OWN_ID, measures, tags};
pub use history::Action;
pub use item_ranking::formula_of;
pub use model::Model;
pub use plan::{Boost, Hit, SearchPlan, Span, Tags, Term};
pub use rescored::Rescored;

use anyhow::Result;
use crossrec_base::effort;
use crossrec_events::Event;
use crossrec_schemas::configuration::Config;
use crossrec_schemas::models::blend::ALIKE;
use crossrec_schemas::models::{StoredModel, words};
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
    second_stages: second_stage::SecondStages,
    /// Without the signal `alike`, this is built when a query first promotes new items.
    content: OnceLock<content::Content>,
    /// An older model compares items by other tags than a `text` query needs, so that gets an index of its own.
    words: OnceLock<content::Content>,
    lists: item_ranking::ListRanker,
}

impl Ranker {
    /// Loads and checks a model. `scratch` is a local folder for the users' history and the items' own lists.
    pub fn new(config: &Config, stored: &StoredModel, scratch: &Path, is_embedded: bool) -> Result<Self> {
        let catalog = Catalog::load(stored)?;
        let mut model = Model::load(config, stored, &catalog, scratch)?;
        let signals = signals::Signals::load(config, &mut model, &catalog, scratch, is_embedded)?;
        let ranker = Self {
            second_stages: second_stage::SecondStages::load(config, &model, &catalog, &signals)?,
            signals,
            lists: item_ranking::ListRanker::load(config, stored, &model)?,
            config: config.clone(),
            model,
            catalog,
            is_embedded,
            content: OnceLock::new(),
            words: OnceLock::new(),
        };
        if ranker.signals.are_blended() && stored.manifest.parameters.blending.uses(ALIKE) {
            ranker.content();
        }
        Ok(ranker)
    }

    /// Whether the model has the lists and the fits for a shop's pages.
    fn has_pages(&self) -> bool {
        self.model.stored.manifest.pages.is_some()
    }

    fn index_content(&self, tags_of: content::TagsOf) -> content::Content {
        let properties = &self.model.stored.manifest.parameters.blending.content_properties;
        content::Content::new(&self.catalog, properties.clone(), tags_of)
    }

    fn content(&self) -> &content::Content {
        self.content.get_or_init(|| {
            self.index_content(if self.has_pages() { words::of_item } else { crossrec_schemas::models::tags::tags })
        })
    }

    /// The index for `text`. Its first use builds it, which is too slow for the thread of a connection.
    fn words(&self) -> Result<&content::Content> {
        let index = if self.has_pages() { &self.content } else { &self.words };
        if index.get().is_none() {
            effort::require(content::TIME_TO_INDEX)?;
        }
        Ok(index.get_or_init(|| self.index_content(words::of_item)))
    }

    /// Applies a `$set`, `$unset` or `$delete` of an item, and returns the item's number.
    pub fn apply(&mut self, event: &Event) -> u32 {
        let item = self.catalog.apply(event);
        self.note_change(item);
        item
    }

    pub(crate) fn note_change(&mut self, item: u32) {
        for content in [&mut self.content, &mut self.words].into_iter().filter_map(OnceLock::get_mut) {
            content.update(&self.catalog, item);
        }
    }

    /// Returns those of the items that the plan's rules on properties keep out.
    pub fn kept_out(&self, plan: &SearchPlan, items: &[u32]) -> Vec<u32> {
        let filter = embedded::Filter::new(None, plan, &self.catalog);
        items.iter().copied().filter(|&item| !filter.passes(item)).collect()
    }
}
