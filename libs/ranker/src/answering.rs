//! The way from a query to its results, which is the same for the embedded index and for a search server.

use crate::Request;
use crate::planner::Planner;
use crate::present::Presenter;
use crate::shaping::Shaper;
use crate::shaping::{Candidate, SearchHits, ShapingRules};
use crate::weighting::PropertyWeighting;
use crate::{Hit, Ranker, SearchPlan, dither, embedded, item_ranking};
use anyhow::{Result, ensure};
use crossrec_base::{limits, require};
use crossrec_schemas::answer::{Placed, Results};
use crossrec_schemas::query::Query;
use std::ops::Range;

/// An answer that waits for the hits of its searches.
pub struct PendingAnswer {
    /// The search for the ordinary results.
    pub(crate) plan: SearchPlan,
    pub(crate) page: Range<usize>,
    /// This is absent if the plan's own hits are the answer.
    pub(crate) places: Option<ShapingRules>,
    pub(crate) weighting: PropertyWeighting,
}

impl PendingAnswer {
    /// [`Ranker::finish`] wants the hits of each of these.
    pub fn searches(&self) -> impl Iterator<Item = &SearchPlan> {
        [&self.plan].into_iter().chain(self.places.iter().flat_map(|places| &places.narrowed))
    }

    /// A shaped answer needs this many hits from the start of each search.
    fn set_depth(&mut self, depth: usize, query: &Query) {
        let Some(places) = &mut self.places else { return };
        let depth = if query.dither.is_some() { dither::window(0, depth).1 } else { depth };
        for plan in places.narrowed.iter_mut().chain([&mut self.plan]) {
            plan.from = 0;
            plan.size = depth.min(limits::RESULT_WINDOW);
        }
    }

    /// The page of an answer that needs no shaping.
    pub(crate) fn plain_page<T: Clone>(&self, query: &Query, mut hits: Vec<T>) -> Vec<(T, Option<Placed>)> {
        if let Some(dither) = &query.dither {
            dither::reorder(&mut hits, self.plan.from, dither.epsilon, dither::seed_of(dither));
        }
        hits.into_iter().skip(self.page.start - self.plan.from).take(self.page.len()).map(|hit| (hit, None)).collect()
    }
}

impl Ranker {
    /// Whether the answer comes from a search. The other kind of answer orders the query's own list.
    pub fn searches_for(&self, query: &Query) -> Result<bool> {
        require!(
            query.iids.is_some() || !self.config.params.ranks_given_lists_only(),
            "iids is required: the algorithm {} ranks a given list, as in {{\"uid\": \"1\", \"iids\": [\"2\", \"3\"]}}",
            serde_json::to_string(&self.config.params.algorithm)?
        );
        Ok(query.iids.is_none())
    }

    /// Answers from memory, which for a search takes the embedded index.
    pub fn respond(&self, request: &mut Request) -> Result<Results> {
        if !self.searches_for(request.query)? {
            return item_ranking::rank(self, request);
        }
        ensure!(self.is_embedded, "the embedded index is not loaded");
        let mut pending = self.begin(request)?;
        loop {
            let search = |plan| embedded::search(&self.signals, plan, &self.catalogue);
            let candidates = |plan| Ok(search(plan)?.into_iter().map(Candidate::Known).collect());
            let lists = pending.searches().map(candidates).collect::<Result<_>>()?;
            if let Some(results) = self.finish_with(request.query, &mut pending, lists)? {
                return Ok(results);
            }
        }
    }

    /// Whether the embedded index is loaded. It is beside a search server for `blended` models.
    pub fn can_search_in_memory(&self) -> bool {
        self.signals.holds_postings()
    }

    /// Runs a search on the embedded index, if that is loaded.
    pub fn search_in_memory(&self, plan: &SearchPlan) -> Result<Option<Vec<Hit>>> {
        if !self.can_search_in_memory() {
            return Ok(None);
        }
        let found = embedded::search(&self.signals, plan, &self.catalogue)?;
        let hit = |(item, score): (u32, f64)| Hit { item: self.catalogue.id(item).to_owned(), score };
        Ok(Some(found.into_iter().map(hit).collect()))
    }

    /// Returns those of the items that the plan's rules on properties keep out.
    pub fn kept_out(&self, plan: &SearchPlan, items: &[u32]) -> Vec<u32> {
        let filter = embedded::ItemFilter::new(None, plan, &self.catalogue);
        items.iter().copied().filter(|&item| !filter.passes(item)).collect()
    }

    /// Plans the searches that a query needs.
    pub fn begin(&self, request: &mut Request) -> Result<PendingAnswer> {
        let plan = Planner::new(self).plan(request)?;
        let places = Shaper::new(self).places(request, &plan)?;
        let weighting = PropertyWeighting::new(&self.catalogue, request)?;
        let mut pending = PendingAnswer { places, plan, page: request.page(), weighting };
        pending.set_depth(2 * pending.page.end + 10, request.query);
        Ok(pending)
    }

    /// Returns `None` if the searches have to be run again, and has then made them longer.
    pub fn finish(&self, query: &Query, pending: &mut PendingAnswer, hits: Vec<Vec<Hit>>) -> Result<Option<Results>> {
        let candidate = |hit: Hit| match self.catalogue.number(&hit.item) {
            Some(item) => Candidate::Known((item, hit.score)),
            None => Candidate::Unknown(hit),
        };
        self.finish_with(
            query,
            pending,
            hits.into_iter().map(|hits| hits.into_iter().map(candidate).collect()).collect(),
        )
    }

    fn finish_with(
        &self,
        query: &Query,
        pending: &mut PendingAnswer,
        mut lists: Vec<Vec<Candidate>>,
    ) -> Result<Option<Results>> {
        let page = match &pending.places {
            None => Some(pending.plain_page(query, lists.swap_remove(0))),
            Some(places) => {
                let depth = pending.plan.size;
                let weighting = &pending.weighting;
                let found = |candidates: Vec<Candidate>| {
                    let mut found =
                        SearchHits { is_cut: candidates.len() == depth && depth < limits::RESULT_WINDOW, candidates };
                    if !weighting.is_empty() {
                        weighting.apply(&self.catalogue, &mut found);
                    }
                    found
                };
                Shaper::new(self).shaped_page(query, places, &pending.page, lists.into_iter().map(found).collect())?
            }
        };
        let Some(page) = page else {
            pending.set_depth(8 * pending.plan.size, query);
            return Ok(None);
        };
        let known = |item: u32, score: f64| Hit { item: self.catalogue.id(item).to_owned(), score };
        let hit = |(candidate, placed): (Candidate, Option<Placed>)| match candidate {
            Candidate::Known((item, score)) => (known(item, score), placed),
            Candidate::Unscored(item) => (
                known(item, self.weights().score_of(item, &pending.plan) * pending.weighting.of(&self.catalogue, item)),
                placed,
            ),
            Candidate::Unknown(hit) => (hit, placed),
        };
        Presenter::new(self).results(query, &pending.plan, page.into_iter().map(hit).collect()).map(Some)
    }
}
