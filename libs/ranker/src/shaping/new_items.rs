//! The items that have few or no events, by how alike they are to what a query is about.

use crate::Ranker;
use crate::content::TIME_TO_INDEX;
use crate::request::Request;
use anyhow::Result;
use crossrec_base::effort;
use crossrec_schemas::models::pages::Goal;
use foldhash::HashMap;
use itertools::Itertools;

/// With `blended`, an item is new until it has this many users. Other scorings know only whether it has any.
const USERS_OF_A_KNOWN_ITEM: u32 = 3;
/// The newest items of a history that new ones are compared with.
const SOURCES: usize = 20;

impl Ranker {
    pub(super) fn is_new(&self, item: u32) -> bool {
        match self.signals.are_blended() {
            true => self.signals.users.get(item as usize).is_none_or(|&users| users < USERS_OF_A_KNOWN_ITEM),
            false => self.model.term(0, self.catalog.id(item)).is_none(),
        }
    }

    /// Returns the new items that resemble the query's items and history, best first.
    pub(super) fn new_items_like(&self, request: &Request) -> Result<Vec<u32>> {
        if !self.content.get().is_some_and(|content| content.knows_new_items()) {
            effort::require(TIME_TO_INDEX)?;
        }
        let query = request.query;
        let choice = self.history_choice(request.query, &mut Vec::new());
        let uses_history = query.user_bias.unwrap_or(request.defaults.user_bias) != 0.0;
        let history = self.presences(&request.history, &choice, Goal::Any).into_iter().filter(|_| uses_history);
        let history = history.filter(|presence| self.model.targets_are_items(presence.kind));
        // The weight is 0.9 to the power of the steps back.
        let named = query.items().map(|id| (id, 1.0));
        let sources = named.chain(history.map(|presence| (presence.target, presence.newest[2])));
        let mut scores: HashMap<u32, f32> = HashMap::default();
        for (item, weight) in sources.filter_map(|(id, weight)| Some((self.catalog.number(id)?, weight))).take(SOURCES)
        {
            effort::check()?;
            for (other, likeness) in self.content().new_items_like(item, |item| self.is_new(item)) {
                *scores.entry(other).or_default() += weight * likeness;
            }
        }
        let best_first = scores.into_iter().sorted_by(|a, b| b.1.total_cmp(&a.1).then(self.catalog.order(a.0, b.0)));
        Ok(best_first.map(|(item, _)| item).collect())
    }
}
