//! The embedded index: postings in memory, scored exactly.

use crate::catalog::PropertyIndex;
use crate::signals::Signals;
use crate::{Catalog, Hit, Model, Plan, Span, Tags, Term};
use anyhow::Result;
use crossrec_kernel::sparse::Rows;
use crossrec_schemas::effort;
use fixedbitset::FixedBitSet;
use itertools::Either;
use roaring::{MultiOps, RoaringBitmap};
use std::borrow::Cow;
use std::cell::RefCell;

pub struct Index {
    /// By kind and target: the items that have it as a correlator, with its weight.
    postings: Vec<Rows>,
}

thread_local! {
    /// A score per item, all 0 between searches.
    static SCORES: RefCell<Vec<f64>> = const { RefCell::new(Vec::new()) };
}

impl Index {
    pub fn build(model: &Model) -> Self {
        let invert = |(kind, lists): (usize, &Rows)| {
            let mut postings = lists.transposed(model.target_count(kind));
            postings.ids.iter_mut().for_each(|list| *list = model.item_of_list[*list as usize]);
            postings
        };
        Self { postings: model.lists.iter().enumerate().map(invert).collect() }
    }

    pub fn with<'a>(&'a self, signals: Option<&'a Signals>) -> Searcher<'a> {
        Searcher { index: self, signals }
    }
}

/// The postings of all signals.
pub struct Searcher<'a> {
    index: &'a Index,
    signals: Option<&'a Signals>,
}

impl Searcher<'_> {
    fn postings(&self, term: Term) -> impl Iterator<Item = (u32, f32)> + '_ {
        match self.signals {
            Some(signals) if signals.holds(term) => Either::Left(signals.postings(term)),
            _ => Either::Right(self.index.postings[term.kind].cells(term.target as usize)),
        }
    }

    pub fn search(&self, plan: &Plan, catalog: &Catalog) -> Result<Vec<Hit>> {
        let wanted = plan.from + plan.size;
        if plan.size == 0 {
            return Ok(Vec::new());
        }
        let filter = Filter::new(Some(self), plan, catalog);
        // Taken out meanwhile, so that a search that fails cannot leave scores behind for the next.
        let mut scores = SCORES.take();
        scores.resize(scores.len().max(catalog.len()), 0.0);
        let scored = self.score(plan, catalog, &mut scores)?;
        let mut best = best_of(&scored, &scores, wanted, &filter)?;
        if best.len() < wanted && !plan.matches_only {
            for (step, item) in catalog.in_order(filter.candidates()).enumerate() {
                effort::check_step(step)?;
                best.extend((scores[item as usize] == 0.0 && filter.passes(item)).then_some((item, 0.0)));
                if best.len() == wanted {
                    break;
                }
            }
        }
        scored.iter().for_each(|&item| scores[item as usize] = 0.0);
        SCORES.set(scores);
        let hit = |(item, score): (u32, f64)| Hit { item: catalog.id(item).to_owned(), score };
        Ok(best.into_iter().skip(plan.from).map(hit).collect())
    }

    /// Fills in the scores, and returns the items that got one.
    fn score(&self, plan: &Plan, catalog: &Catalog, scores: &mut [f64]) -> Result<Vec<u32>> {
        let mut scored = Vec::new();
        let mut add = |item: u32, amount: f64, may_start: bool| {
            let score = &mut scores[item as usize];
            if *score == 0.0 {
                if !may_start || amount == 0.0 {
                    return;
                }
                scored.push(item);
            }
            *score += amount;
        };
        for (step, &(term, factor)) in plan.terms.iter().enumerate() {
            effort::check_step(step)?;
            self.postings(term).for_each(|(item, weight)| add(item, factor * f64::from(weight), true));
        }
        // The factors are applied to whole sums at the end, and must not scale the boosts.
        let factor = |item: u32| self.signals.map_or(1.0, |signals| f64::from(signals.factor(item)));
        for boost in &plan.boosts {
            effort::check()?;
            let items = catalog.tagged(&boost.name, &boost.value);
            items.into_iter().flatten().for_each(|item| add(item, boost.weight / factor(item), !plan.matches_only));
        }
        if self.signals.is_some() {
            // Rounding lets equal boosts tie again, whatever the factors were.
            scored
                .iter()
                .for_each(|&item| scores[item as usize] = f64::from((scores[item as usize] * factor(item)) as f32));
        }
        Ok(scored)
    }
}

/// The best `wanted` that pass the filter, in order. Most items fall to the score alone, before the filter is asked.
fn best_of(scored: &[u32], scores: &[f64], wanted: usize, filter: &Filter) -> Result<Vec<(u32, f64)>> {
    let order = |a: &(u32, f64), b: &(u32, f64)| b.1.total_cmp(&a.1).then_with(|| filter.catalog.order(a.0, b.0));
    let (mut best, mut last) = (Vec::new(), None);
    for (step, &item) in scored.iter().enumerate() {
        effort::check_step(step)?;
        let candidate = (item, scores[item as usize]);
        if last.is_none_or(|last| order(&candidate, &last).is_lt()) && filter.passes(item) {
            best.push(candidate);
            if best.len() == 2 * wanted {
                last = Some(*best.select_nth_unstable_by(wanted - 1, order).1);
                best.truncate(wanted);
            }
        }
    }
    best.sort_unstable_by(order);
    best.truncate(wanted);
    Ok(best)
}

pub(crate) struct Filter<'a> {
    catalog: &'a Catalog,
    excluded: FixedBitSet,
    required: Vec<Cow<'a, RoaringBitmap>>,
    forbidden: Vec<Cow<'a, RoaringBitmap>>,
    spans: Vec<(&'a Span, Option<&'a PropertyIndex>)>,
}

impl<'a> Filter<'a> {
    /// Without an index, the plan's required terms are not checked.
    pub fn new(index: Option<&Searcher>, plan: &'a Plan, catalog: &'a Catalog) -> Self {
        let tagged = |tags: &Tags| {
            let sets: Vec<_> = tags.values.iter().filter_map(|value| catalog.tagged(&tags.name, value)).collect();
            if let [only] = sets[..] { Cow::Borrowed(only) } else { Cow::Owned(sets.union()) }
        };
        let matching = |terms: &Vec<Term>| {
            let index = index?;
            let mut matches = FixedBitSet::with_capacity(catalog.len());
            terms.iter().flat_map(|&term| index.postings(term)).for_each(|(item, _)| matches.insert(item as usize));
            Some(Cow::Owned(matches.ones().map(|item| item as u32).collect()))
        };
        let mut excluded = FixedBitSet::with_capacity(plan.excluded.iter().max().map_or(0, |&last| last as usize + 1));
        plan.excluded.iter().for_each(|&item| excluded.insert(item as usize));
        Self {
            catalog,
            excluded,
            required: plan
                .required_tags
                .iter()
                .map(tagged)
                .chain(plan.required_terms.iter().filter_map(matching))
                .collect(),
            forbidden: plan.forbidden_tags.iter().map(tagged).collect(),
            spans: plan.spans.iter().map(|span| (span, catalog.property(&span.name))).collect(),
        }
    }

    pub fn passes(&self, item: u32) -> bool {
        let within = |(span, property): &(&Span, Option<&PropertyIndex>)| {
            let mut values = property.and_then(|property| property.measures.get(&item)).into_iter().flatten();
            values.any(|&(scale, value)| scale == span.scale && span.low <= value && value <= span.high)
        };
        !self.excluded.contains(item as usize)
            && self.required.iter().all(|items| items.contains(item))
            && !self.forbidden.iter().any(|items| items.contains(item))
            && self.catalog.is_present(item)
            && self.spans.iter().all(within)
    }

    /// Ascending numbers that include every item that passes.
    fn candidates(&self) -> impl Iterator<Item = u32> + '_ {
        match self.required.iter().min_by_key(|items| items.len()) {
            Some(smallest) => Either::Left(smallest.iter()),
            None => Either::Right(0..self.catalog.len() as u32),
        }
    }
}
