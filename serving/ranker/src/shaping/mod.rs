//! Variants, diversity, pins and promotions.
//!
//! The places are filled one by one from the first, whatever page is asked for, so pages cannot overlap. Both back ends
//! only supply ranked lists. If one runs out too soon, all are fetched again, longer.

mod new_items;
mod quotas;

use crate::embedded::Filter;
use crate::{Hit, Plan, Ranker, Request, SourcedPlan, dither};
use anyhow::{Context, Result};
use crossrec_schemas::error::quoted;
use crossrec_schemas::query::Query;
use crossrec_schemas::shaped_answer::{Placed, ShapedResults};
use crossrec_schemas::shaping::{Diversity, Shape};
use crossrec_schemas::{effort, limits};
use quotas::Quotas;
use std::collections::BTreeMap;

enum Supply {
    /// The number of a search.
    Search(usize),
    /// The promotion's rules, and the new items that are like the history, best first.
    New(Box<Plan>, Vec<u32>),
}

/// What a query's answer is put together from.
pub struct Shaping {
    /// The search for the ordinary results.
    ordinary: SourcedPlan,
    /// The searches of promotions.
    narrowed: Vec<Plan>,
    diversity: Vec<Diversity>,
    /// With their shares.
    promotions: Vec<(f64, Supply)>,
    /// By place.
    pins: BTreeMap<usize, u32>,
    seed: u64,
}

impl Shaping {
    /// [`Ranker::shape`] wants the hits of each.
    pub fn searches(&self) -> impl Iterator<Item = &Plan> {
        [&self.ordinary.plan].into_iter().chain(&self.narrowed)
    }

    fn set_depth(&mut self, depth: usize, query: &Query) {
        let depth = if query.dither.is_some() { dither::window(0, depth).1 } else { depth };
        let searches = self.narrowed.iter_mut().chain([&mut self.ordinary.plan]);
        searches.for_each(|plan| (plan.from, plan.size) = (0, depth.min(limits::RESULT_WINDOW)));
    }
}

/// Most get no place, so their ids are looked up last.
#[derive(Clone)]
pub(crate) enum Candidate {
    /// An item's number and score.
    Known((u32, f64)),
    /// A search server may hold an item of a model that this process has yet to load.
    Unknown(Hit),
}

/// Candidates for places, best first.
struct Queue<'a> {
    /// An item that a filter keeps out comes as `None`, so that a long walk can be stopped.
    candidates: Box<dyn Iterator<Item = Option<Candidate>> + 'a>,
    /// A longer search would bring more.
    is_cut: bool,
}

#[derive(Debug, thiserror::Error)]
#[error("a queue ran out that could be longer")]
struct TooShort;

impl Queue<'_> {
    fn next(&mut self, quotas: &mut Quotas) -> Result<Option<Candidate>> {
        for (step, candidate) in self.candidates.by_ref().enumerate() {
            effort::check_step(step)?;
            match candidate {
                Some(Candidate::Known((item, _))) if !quotas.take(item) => {}
                None => {}
                found => return Ok(found),
            }
        }
        if self.is_cut { Err(TooShort.into()) } else { Ok(None) }
    }
}

impl Ranker {
    /// `None` if the plan's own hits are the answer.
    pub fn shaping(&self, request: &mut Request, shape: &Shape, sourced: &SourcedPlan) -> Result<Option<Shaping>> {
        let (query, plan, diversity) = (request.query, &sourced.plan, shape.diversity.as_deref().unwrap_or_default());
        let (pins, promotions) =
            (shape.pins.as_deref().unwrap_or_default(), shape.promote.as_deref().unwrap_or_default());
        let mut quotas = Quotas::new(self, diversity);
        if pins.is_empty() && promotions.is_empty() && quotas.is_empty() {
            return Ok(None);
        }
        let seed =
            query.dither.as_ref().map_or(0, |dither| dither.seed.as_deref().copied().unwrap_or_else(rand::random));
        let mut shaping = Shaping {
            ordinary: sourced.clone(),
            narrowed: Vec::new(),
            diversity: diversity.to_vec(),
            promotions: Vec::new(),
            pins: BTreeMap::new(),
            seed,
        };
        let passes = self.passes(plan, pins.len());
        for pin in itertools::Itertools::sorted_by_key(pins.iter(), |pin| *pin.position) {
            effort::check()?;
            let refusal = match self.catalog.number(&pin.item).filter(|&item| self.catalog.is_present(item)) {
                None => "it is not in the catalogue",
                Some(item) if !passes(item) => "a filter, a date or a blacklist keeps it out",
                Some(item) if !quotas.take(item) => "earlier pins have the places of its kind",
                Some(item) => {
                    shaping.pins.insert(*pin.position, item);
                    continue;
                }
            };
            request.warnings.push(format!("{} is not pinned, since {refusal}", quoted(&pin.item)));
        }
        for (index, promotion) in promotions.iter().enumerate() {
            let mut narrowed = plan.clone();
            self.add_rules(&promotion.fields, &promotion.ranges, shape, &mut narrowed)
                .with_context(|| format!("promote[{index}]"))?;
            let supply = if promotion.new {
                Supply::New(Box::new(narrowed), self.new_items_like(request)?)
            } else {
                shaping.narrowed.push(narrowed);
                Supply::Search(shaping.narrowed.len())
            };
            shaping.promotions.push((promotion.share, supply));
        }
        let (from, num) = self.page(query);
        shaping.set_depth(2 * (from + num) + 10, query);
        Ok(Some(shaping))
    }

    /// Whether the plan's filters let an item through. `items` is about how many will be asked for.
    fn passes<'a>(&'a self, plan: &'a Plan, items: usize) -> impl Fn(u32) -> bool + 'a {
        // For many items, it is quicker to mark all that the required terms lead to than to look up each item's.
        let index = self.index.as_ref().filter(|_| items > limits::PINS).map(|index| index.with(self.signals.as_ref()));
        let filter = Filter::new(index.as_ref(), plan, &self.catalog);
        let looks_up_terms = index.is_none() && !plan.required_terms.is_empty();
        move |item| {
            let has_terms = || {
                let weight_for = self.weight_for(item);
                plan.required_terms.iter().all(|terms| terms.iter().any(|&term| weight_for(term).is_some()))
            };
            filter.passes(item) && (!looks_up_terms || has_terms())
        }
    }

    /// `None` if the searches have to be run again; they are then longer.
    pub fn shape(&self, query: &Query, shaping: &mut Shaping, hits: Vec<Vec<Hit>>) -> Result<Option<ShapedResults>> {
        let candidate = |hit: Hit| match self.catalog.number(&hit.item) {
            Some(item) => Candidate::Known((item, hit.score)),
            None => Candidate::Unknown(hit),
        };
        let lists = hits.into_iter().map(|hits| hits.into_iter().map(candidate).collect());
        self.shape_candidates(query, shaping, lists.collect())
    }

    pub(crate) fn shape_candidates(
        &self,
        query: &Query,
        shaping: &mut Shaping,
        lists: Vec<Vec<Candidate>>,
    ) -> Result<Option<ShapedResults>> {
        effort::check()?;
        let filled = match self.fill_places(query, shaping, lists) {
            Err(error) if error.is::<TooShort>() => {
                shaping.set_depth(8 * shaping.ordinary.plan.size, query);
                return Ok(None);
            }
            filled => filled?,
        };
        let (plan, mut page) = (&shaping.ordinary.plan, Vec::with_capacity(filled.len()));
        for (candidate, placed) in filled.into_iter().skip(self.page(query).0) {
            effort::check_step(page.len())?;
            let hit = match candidate {
                Candidate::Known((item, _)) if placed.is_some() => self.hit(item, self.score_of(item, plan)),
                Candidate::Known((item, score)) => self.hit(item, score),
                Candidate::Unknown(hit) => hit,
            };
            page.push((hit, placed));
        }
        self.describe_within_limits(query, &shaping.ordinary, page).map(Some)
    }

    fn fill_places(
        &self,
        query: &Query,
        shaping: &Shaping,
        mut lists: Vec<Vec<Candidate>>,
    ) -> Result<Vec<(Candidate, Option<Placed>)>> {
        let (depth, (from, num)) = (shaping.ordinary.plan.size, self.page(query));
        let unscored = |item: u32| Candidate::Known((item, 0.0));
        let (mut quotas, mut placed) = (Quotas::new(self, &shaping.diversity), Vec::with_capacity(from + num));
        query.dither.iter().for_each(|dither| dither::reorder(&mut lists[0], 0, dither.epsilon, shaping.seed));
        for candidate in lists[0].iter().take(2 * (from + num)) {
            if let Candidate::Known((item, _)) = candidate {
                quotas.prefetch(*item);
            }
        }
        let mut of_search = |number: usize| {
            let list = std::mem::take(&mut lists[number]);
            let is_cut = list.len() == depth && depth < limits::RESULT_WINDOW;
            Queue { is_cut, candidates: Box::new(list.into_iter().map(Some)) }
        };
        let (mut ordinary, mut promoted) = (of_search(0), Vec::new());
        for (share, supply) in &shaping.promotions {
            effort::check()?;
            let queue = match supply {
                Supply::Search(number) => of_search(*number),
                Supply::New(plan, alike) => {
                    let (passes, rest) = (
                        self.passes(plan, usize::MAX),
                        self.content().all_new_items(self.catalog.len(), |item| self.is_new(item)),
                    );
                    Queue {
                        candidates: Box::new(
                            alike.iter().copied().chain(rest).map(move |item| passes(item).then(|| unscored(item))),
                        ),
                        is_cut: false,
                    }
                }
            };
            promoted.push((*share, 0, queue));
        }
        shaping.pins.values().for_each(|&item| _ = quotas.take(item));
        for place in 0..from + num {
            effort::check_step(place)?;
            if let Some(&item) = shaping.pins.get(&place) {
                placed.push((unscored(item), Some(Placed::Pin)));
                continue;
            }
            // A promotion whose place a pin or another promotion has taken gets the next.
            let due =
                promoted.iter_mut().find(|(share, given, _)| (share * (place + 1) as f64 + 1e-9) as usize > *given);
            let mut found = None;
            if let Some((_, given, queue)) = due {
                *given += 1;
                found = queue.next(&mut quotas)?.map(|candidate| (candidate, Some(Placed::Promote)));
            }
            if found.is_none() {
                found = ordinary.next(&mut quotas)?.map(|candidate| (candidate, None));
            }
            let Some(found) = found else {
                // The results end before the remaining pins' places, so those pins come last.
                let pinned = shaping.pins.range(place..).map(|(_, &item)| (unscored(item), Some(Placed::Pin)));
                placed.extend(pinned.take(from + num - place));
                break;
            };
            placed.push(found);
        }
        Ok(placed)
    }
}
