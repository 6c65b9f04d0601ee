//! The items that have few or no events, by how alike they are to what a query is about.

use crate::Catalogue;
use crate::Model;
use crate::Ranker;
use crate::Request;
use crate::content::TIME_TO_INDEX;
use crate::content_indexes::ContentIndexes;
use crate::query_terms::QueryTerms;
use crate::signals::Signals;
use anyhow::Result;
use crossrec_base::effort;
use crossrec_schemas::model::pages::Goal;
use foldhash::HashMap;
use itertools::Itertools;

/// With `blended`, an item is new until it has this many users. Other scorings know only whether it has any.
const USERS_OF_A_KNOWN_ITEM: u32 = 3;
/// The newest items of a history that new ones are compared with.
const SOURCES: usize = 20;

/// Supplies a promotion that has `"new": true`.
#[derive(Clone, Copy)]
pub struct NewItems<'a> {
    model: &'a Model,
    signals: &'a Signals,
    catalogue: &'a Catalogue,
    content: &'a ContentIndexes,
    terms: QueryTerms<'a>,
}

impl<'a> NewItems<'a> {
    pub fn new(ranker: &'a Ranker) -> Self {
        Self {
            model: &ranker.model,
            signals: &ranker.signals,
            catalogue: &ranker.catalogue,
            content: &ranker.content,
            terms: QueryTerms::new(ranker),
        }
    }

    pub fn is_new(&self, item: u32) -> bool {
        if self.signals.are_blended() {
            self.signals.users.get(item as usize).is_none_or(|&users| users < USERS_OF_A_KNOWN_ITEM)
        } else {
            self.model.term(0, self.catalogue.id(item)).is_none()
        }
    }

    /// All new items, the latest first.
    pub fn all(self) -> impl Iterator<Item = u32> + 'a {
        self.content.for_likeness(self.catalogue).all_new_items(self.catalogue.len(), move |item| self.is_new(item))
    }

    /// Returns the new items that resemble the query's items and history, best first.
    pub fn like_query(&self, request: &Request) -> Result<Vec<u32>> {
        if !self.content.built().is_some_and(|content| content.knows_new_items()) {
            effort::require(TIME_TO_INDEX)?;
        }
        let query = request.query;
        let mut history = Vec::new();
        if request.user_bias() != 0.0 {
            let choice = self.terms.history_choice(query, &mut Vec::new());
            history = self.terms.history_targets(&request.history, &choice, Goal::Any);
        }
        let history = history.into_iter().filter(|past| self.model.targets_are_items(past.kind));
        // The weight is 0.9 to the power of the steps back.
        let named = query.items().map(|id| (id, 1.0));
        let sources = named.chain(history.map(|past| (past.target, past.newest[2])));
        let mut scores: HashMap<u32, f32> = HashMap::default();
        for (item, weight) in
            sources.filter_map(|(id, weight)| Some((self.catalogue.number(id)?, weight))).take(SOURCES)
        {
            effort::check()?;
            for (other, likeness) in
                self.content.for_likeness(self.catalogue).new_items_like(item, |item| self.is_new(item))
            {
                *scores.entry(other).or_default() += weight * likeness;
            }
        }
        let best_first = scores.into_iter().sorted_by(|a, b| b.1.total_cmp(&a.1).then(self.catalogue.order(a.0, b.0)));
        Ok(best_first.map(|(item, _)| item).collect())
    }
}
