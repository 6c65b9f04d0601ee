//! Variants, diversity, pins, promotions and the share of repeats.
//!
//! The places are filled one by one from the first, whatever page is asked for, so pages cannot overlap. Both back ends
//! only supply ranked lists. If one runs out too soon, all are fetched again, longer.

mod new_items;
pub mod quotas;

use crate::Catalogue;
use crate::ItemWeights;
use crate::Request;
use crate::embedded::ItemFilter;
use crate::planner::Planner;
use crate::rules::Rules;
use crate::signals::Signals;
use crate::{Hit, Ranker, SearchPlan, dither};
use anyhow::{Context, Result};
use crossrec_base::error::quoted;
use crossrec_base::{effort, limits};
use crossrec_schemas::answer::Placed;
use crossrec_schemas::query::{Query, Repeats};
use foldhash::HashSet;
use new_items::NewItems;
use quotas::Quotas;
use std::collections::BTreeMap;
use std::ops::Range;

enum Supply {
    /// The number of a search.
    Search(usize),
    /// The promotion's rules, and the new items that are like the history, best first.
    New(Box<SearchPlan>, Vec<u32>),
}

/// A limit on the places of items that the user has had.
struct RepeatShare {
    share: f64,
    had: HashSet<u32>,
    /// The number of the search that finds only new items.
    search: usize,
}

/// The places that a share has earned, of the first so many.
fn places_for(share: f64, places: usize) -> usize {
    (share * places as f64 + 1e-9) as usize
}

/// The rules by which the places of an answer are filled.
pub(crate) struct ShapingRules {
    /// The searches of promotions, and the one for new items under a share of repeats.
    pub narrowed: Vec<SearchPlan>,
    /// Properties, each with the most results for one of its values.
    quotas: Vec<(String, usize)>,
    /// Each promotion has a share of the places, and a supply of items.
    promotions: Vec<(f64, Supply)>,
    /// The item that is pinned to each place.
    pins: BTreeMap<usize, u32>,
    repeats: Option<RepeatShare>,
    seed: u64,
}

/// The results of one page, each with the reason for its place if that is not its score.
type PlacedResults = Vec<(Candidate, Option<Placed>)>;

/// Most get no place, so their ids are looked up last.
#[derive(Clone)]
pub(crate) enum Candidate {
    /// An item's number and score.
    Known((u32, f64)),
    /// A search server may hold an item of a model that this process has yet to load.
    Unknown(Hit),
    /// This item has its place for another reason than the ordinary search, and gets that search's score last.
    Unscored(u32),
}

impl Candidate {
    pub fn item(&self) -> Option<u32> {
        match self {
            Self::Known((item, _)) | Self::Unscored(item) => Some(*item),
            Self::Unknown(_) => None,
        }
    }

    pub fn score(&self) -> f64 {
        match self {
            Self::Known((_, score)) | Self::Unknown(Hit { score, .. }) => *score,
            Self::Unscored(_) => 0.0,
        }
    }

    fn unscored(self) -> Self {
        self.item().map_or(self, Self::Unscored)
    }
}

/// The hits of one search, best first.
#[derive(Default)]
pub(crate) struct SearchHits {
    pub candidates: Vec<Candidate>,
    /// A longer search would bring more.
    pub is_cut: bool,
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
    /// Passes over the items in `unwanted`, and those that the quotas have no room for.
    fn next(&mut self, quotas: &mut Quotas, unwanted: Option<&HashSet<u32>>) -> Result<Option<Candidate>> {
        for (step, candidate) in self.candidates.by_ref().enumerate() {
            effort::check_step(step)?;
            let fits = |item: u32| unwanted.is_none_or(|items| !items.contains(&item)) && quotas.take(item);
            if candidate.as_ref().is_some_and(|candidate| candidate.item().is_none_or(fits)) {
                return Ok(candidate);
            }
        }
        if self.is_cut { Err(TooShort.into()) } else { Ok(None) }
    }
}

/// Decides which result takes which place.
#[derive(Clone, Copy)]
pub struct Shaper<'a> {
    signals: &'a Signals,
    catalogue: &'a Catalogue,
    weights: ItemWeights<'a>,
    rules: Rules<'a>,
    planner: Planner<'a>,
    new_items: NewItems<'a>,
}

impl<'a> Shaper<'a> {
    pub fn new(ranker: &'a Ranker) -> Self {
        Self {
            signals: &ranker.signals,
            catalogue: &ranker.catalogue,
            weights: ranker.weights(),
            rules: Rules::new(ranker),
            planner: Planner::new(ranker),
            new_items: NewItems::new(ranker),
        }
    }

    /// Returns `None` if the plan's own hits are the answer.
    pub fn places(&self, request: &mut Request, plan: &SearchPlan) -> Result<Option<ShapingRules>> {
        let query = request.query;
        let pins = query.pins.as_deref().unwrap_or_default();
        let promotions = query.promote.as_deref().unwrap_or_default();
        let variants = request.defaults.variant_name.iter().map(|name| (name.clone(), 1));
        let rules =
            Vec::from_iter(variants.chain(query.diversity.iter().flatten().map(|rule| (rule.name.clone(), *rule.max))));
        let share = match request.repeats() {
            Some(Repeats::AtMost(share)) if share < 1.0 => Some(share),
            _ => None,
        };
        if pins.is_empty() && promotions.is_empty() && rules.is_empty() && share.is_none() && query.weight_by.is_none()
        {
            return Ok(None);
        }
        let mut places = ShapingRules {
            narrowed: Vec::new(),
            quotas: rules.clone(),
            promotions: Vec::new(),
            pins: BTreeMap::new(),
            repeats: None,
            seed: query.dither.as_ref().map_or(0, dither::seed_of),
        };
        let mut quotas = Quotas::new(self.catalogue, &rules);
        let passes = self.passes(plan, pins.len());
        for pin in itertools::Itertools::sorted_by_key(pins.iter(), |pin| *pin.position) {
            effort::check()?;
            let refusal = match self.catalogue.number(&pin.item).filter(|&item| self.catalogue.is_present(item)) {
                None => "it is not in the catalogue",
                Some(item) if !passes(item) => "a filter, a date or a blacklist keeps it out",
                Some(item) if !quotas.take(item) => "earlier pins have the places of its kind",
                Some(item) => {
                    places.pins.insert(*pin.position, item);
                    continue;
                }
            };
            request.warnings.push(format!("{} is not pinned, since {refusal}", quoted(&pin.item)));
        }
        for (index, promotion) in promotions.iter().enumerate() {
            let mut narrowed = plan.clone();
            self.rules
                .add(&promotion.fields, &promotion.ranges, query, &mut narrowed)
                .with_context(|| format!("promote[{index}]"))?;
            let supply = if promotion.new {
                Supply::New(Box::new(narrowed), self.new_items.like_query(request)?)
            } else {
                places.narrowed.push(narrowed);
                Supply::Search(places.narrowed.len())
            };
            places.promotions.push((promotion.share, supply));
        }
        if let Some(share) = share {
            let had = request.own_items().filter_map(|id| self.catalogue.number(id)).collect();
            // The ordinary plan has given these warnings already.
            let warnings = request.warnings.len();
            places.narrowed.push(self.planner.plan_with(request, Some(Repeats::Never))?);
            request.warnings.truncate(warnings);
            places.repeats = Some(RepeatShare { share, had, search: places.narrowed.len() });
        }
        Ok(Some(places))
    }

    /// Whether the plan's filters let an item through. `items` is about how many will be asked for.
    fn passes(self, plan: &'a SearchPlan, items: usize) -> impl Fn(u32) -> bool + 'a {
        // For many items, it is quicker to mark all that the required terms lead to than to look up each item's.
        let index = (self.signals.holds_postings() && items > limits::PINS).then_some(self.signals);
        let filter = ItemFilter::new(index, plan, self.catalogue);
        let looks_up_terms = index.is_none() && !plan.required_terms.is_empty();
        move |item| {
            let has_terms = || {
                let weight_for = self.weights.weight_for(item);
                plan.required_terms.iter().all(|terms| terms.iter().any(|&term| weight_for(term).is_some()))
            };
            filter.passes(item) && (!looks_up_terms || has_terms())
        }
    }

    /// Returns `None` if a search was too short to fill the page.
    pub fn shaped_page(
        &self,
        query: &Query,
        places: &ShapingRules,
        page: &Range<usize>,
        lists: Vec<SearchHits>,
    ) -> Result<Option<PlacedResults>> {
        effort::check()?;
        match self.fill_places(query, places, page.end, lists) {
            Err(error) if error.is::<TooShort>() => Ok(None),
            filled => Ok(Some(filled?.into_iter().skip(page.start).collect())),
        }
    }

    /// Fills the places before `end`.
    fn fill_places(
        &self,
        query: &Query,
        places: &ShapingRules,
        end: usize,
        mut lists: Vec<SearchHits>,
    ) -> Result<PlacedResults> {
        let mut quotas = Quotas::new(self.catalogue, &places.quotas);
        let mut placed = Vec::with_capacity(end);
        for search in [0].into_iter().chain(places.repeats.as_ref().map(|repeats| repeats.search)) {
            let Some((dither, found)) = query.dither.as_ref().zip(lists.get_mut(search)) else { break };
            found.candidates.truncate(if found.is_cut {
                dither::whole_blocks(found.candidates.len())
            } else {
                usize::MAX
            });
            dither::reorder(&mut found.candidates, 0, dither.epsilon, places.seed);
        }
        lists[0].candidates.iter().take(2 * end).filter_map(Candidate::item).for_each(|item| quotas.prefetch(item));
        let mut of_search = |number: usize| {
            let SearchHits { candidates, is_cut } = std::mem::take(&mut lists[number]);
            Queue { is_cut, candidates: Box::new(candidates.into_iter().map(Some)) }
        };
        let mut only_new = places.repeats.as_ref().map(|repeats| (repeats, of_search(repeats.search)));
        let mut ordinary = of_search(0);
        let mut promoted = Vec::new();
        for (share, supply) in &places.promotions {
            effort::check()?;
            let queue = match supply {
                Supply::Search(number) => of_search(*number),
                Supply::New(plan, alike) => {
                    let passes = self.passes(plan, usize::MAX);
                    let rest = self.new_items.all();
                    Queue {
                        candidates: Box::new(
                            alike
                                .iter()
                                .copied()
                                .chain(rest)
                                .map(move |item| passes(item).then_some(Candidate::Unscored(item))),
                        ),
                        is_cut: false,
                    }
                }
            };
            promoted.push((*share, 0, queue));
        }
        for &item in places.pins.values() {
            quotas.take(item);
        }
        let mut repeats_placed = 0;
        for place in 0..end {
            effort::check_step(place)?;
            let latest = placed.last().and_then(|(candidate, _): &(Candidate, _)| candidate.item());
            repeats_placed += usize::from(
                places.repeats.as_ref().zip(latest).is_some_and(|(repeats, item)| repeats.had.contains(&item)),
            );
            if let Some(&item) = places.pins.get(&place) {
                placed.push((Candidate::Unscored(item), Some(Placed::Pin)));
                continue;
            }
            // Repeats may take only evenly spread places, so that every page and every length keeps to their share.
            let must_be_new = only_new.as_mut().filter(|(repeats, _)| {
                places_for(repeats.share, place + 1) <= places_for(repeats.share, place).max(repeats_placed)
            });
            let unwanted = must_be_new.as_ref().map(|(repeats, _)| &repeats.had);
            // A promotion whose place a pin or another promotion has taken gets the next.
            let due = promoted.iter_mut().find(|(share, given, _)| places_for(*share, place + 1) > *given);
            let mut found = None;
            if let Some((_, given, queue)) = due {
                *given += 1;
                found =
                    queue.next(&mut quotas, unwanted)?.map(|candidate| (candidate.unscored(), Some(Placed::Promote)));
            }
            if found.is_none() {
                let next = match must_be_new {
                    Some((_, queue)) => queue.next(&mut quotas, None)?.map(Candidate::unscored),
                    None => ordinary.next(&mut quotas, None)?,
                };
                found = next.map(|candidate| (candidate, None));
            }
            let Some(found) = found else {
                // The results end before the remaining pins' places, so those pins come last.
                let pinned =
                    places.pins.range(place..).map(|(_, &item)| (Candidate::Unscored(item), Some(Placed::Pin)));
                placed.extend(pinned.take(end - place));
                break;
            };
            placed.push(found);
        }
        Ok(placed)
    }
}
