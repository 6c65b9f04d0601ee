//! The embedded index: postings in memory, scored exactly.

use crate::catalogue::PropertyIndex;
use crate::signals::Signals;
use crate::{Catalogue, SearchPlan, Term, ValueMatch, ValueRange};
use anyhow::Result;
use crossrec_base::effort;
use crossrec_kernel::sparse::prefetch;
use fixedbitset::FixedBitSet;
use foldhash::HashSet;
use itertools::{Either, Itertools};
use roaring::{MultiOps, RoaringBitmap};
use std::borrow::Cow;
use std::cell::RefCell;

/// A thread's buffers, each as long as the catalogue.
#[derive(Default)]
struct SearchBuffers {
    /// Each item has a score here. All are 0 between searches.
    scores: Vec<f64>,
    /// Starts with the items that have a score.
    scored: Vec<u32>,
}

thread_local! {
    static SCRATCH: RefCell<SearchBuffers> = RefCell::default();
}

/// How many lists further on are fetched while one is added up.
const LISTS_AHEAD: usize = 4;

/// The items' numbers with their scores.
pub fn search(signals: &Signals, plan: &SearchPlan, catalogue: &Catalogue) -> Result<Vec<(u32, f64)>> {
    let wanted = plan.from + plan.size;
    if plan.size == 0 {
        return Ok(Vec::new());
    }
    let filter = ItemFilter::new(Some(signals), plan, catalogue);
    let mut best = best_matches(signals, plan, &filter, wanted)?;
    if best.len() < wanted && !plan.matches_only {
        let with_score: HashSet<u32> = best.iter().map(|&(item, _)| item).collect();
        for (step, item) in catalogue.in_order(filter.candidates()).enumerate() {
            effort::check_step(step)?;
            if !with_score.contains(&item) && filter.passes(item) {
                best.push((item, 0.0));
            }
            if best.len() == wanted {
                break;
            }
        }
    }
    best.drain(..plan.from.min(best.len()));
    Ok(best)
}

/// The best `wanted` of the items that have a score.
fn best_matches(signals: &Signals, plan: &SearchPlan, filter: &ItemFilter, wanted: usize) -> Result<Vec<(u32, f64)>> {
    let catalogue = filter.catalogue;
    if let Some(reordered) = plan.reordered.as_ref()
        && plan.boosts.is_empty()
    {
        let best = best_of(reordered.best.iter().map(|rescored| (rescored.item, rescored.score)), wanted, filter)?;
        return if best.len() == wanted { Ok(best) } else { best_of(reordered.scores(), wanted, filter) };
    }
    // The buffers are taken out meanwhile, so that a search that fails cannot leave scores behind for the next.
    let SearchBuffers { mut scores, scored: mut buffer } = SCRATCH.take();
    scores.resize(scores.len().max(catalogue.len()), 0.0);
    buffer.resize(scores.len() + 1, 0);
    // The second stage's scores include the factors already.
    let factor = |item: u32| if plan.reordered.is_some() { 1.0 } else { f64::from(signals.factor(plan.goal, item)) };
    let scored = score(signals, plan, catalogue, factor, &mut scores, &mut buffer)?;
    let finished = scored.iter().map(|&item| {
        let score = std::mem::take(&mut scores[item as usize]) * factor(item);
        // Rounding lets equal boosts tie again, whatever the factors were. A 0 would count as no score.
        (item, if signals.are_blended() { (score as f32).max(f32::MIN_POSITIVE).into() } else { score })
    });
    let best = best_of(finished, wanted, filter)?;
    SCRATCH.set(SearchBuffers { scores, scored: buffer });
    Ok(best)
}

/// Fills in the scores before their factors, and returns the items that got one.
fn score<'a>(
    signals: &Signals,
    plan: &SearchPlan,
    catalogue: &Catalogue,
    factor: impl Fn(u32) -> f64,
    scores: &mut [f64],
    scored: &'a mut [u32],
) -> Result<&'a [u32]> {
    let mut count = 0;
    // The second stage has added the terms up already.
    let terms = if plan.reordered.is_none() { &plan.terms[..] } else { &[] };
    let lists = terms.iter().map(|(term, factor)| (signals.postings(term), *factor)).collect_vec();
    for (step, &((items, weights), factor)) in lists.iter().enumerate() {
        effort::check_step(step)?;
        if let Some(((items, weights), _)) = lists.get(step + LISTS_AHEAD) {
            for at in (0..items.len().min(64)).step_by(16) {
                prefetch(items, at);
                prefetch(weights, at);
            }
        }
        for (&item, &weight) in items.iter().zip(weights) {
            // This avoids a branch, since the processor cannot predict whether an item is new.
            let score = &mut scores[item as usize];
            scored[count] = item;
            count += usize::from(score.to_bits() == 0);
            *score += (factor * f64::from(weight)).max(f64::MIN_POSITIVE);
        }
    }
    // The factors are applied to whole sums at the end, and must not scale the listed items or the boosts.
    for (item, amount) in plan.listed.iter().copied().chain(plan.reordered.iter().flat_map(|all| all.scores())) {
        scored[count] = item;
        count += usize::from(scores[item as usize] == 0.0);
        scores[item as usize] += (amount / factor(item)).max(f64::MIN_POSITIVE);
    }
    for boost in &plan.boosts {
        effort::check()?;
        for item in catalogue.tagged(&boost.name, &boost.value).iter().flat_map(|items| items.iter()) {
            let score = &mut scores[item as usize];
            let amount = boost.weight / factor(item);
            if *score == 0.0 {
                if plan.matches_only || amount == 0.0 {
                    continue;
                }
                scored[count] = item;
                count += 1;
            }
            *score += amount;
        }
    }
    Ok(&scored[..count])
}

/// The best `wanted` that pass the filter, in order. Most items fall to the score alone, before the filter is asked.
fn best_of(scored: impl Iterator<Item = (u32, f64)>, wanted: usize, filter: &ItemFilter) -> Result<Vec<(u32, f64)>> {
    let order = |a: &(u32, f64), b: &(u32, f64)| b.1.total_cmp(&a.1).then_with(|| filter.catalogue.order(a.0, b.0));
    let mut best = Vec::with_capacity(scored.size_hint().1.unwrap_or(0).min(2 * wanted));
    let mut last = None::<(u32, f64)>;
    for (step, candidate) in scored.enumerate() {
        effort::check_step(step)?;
        if last.is_none_or(|last| candidate.1 >= last.1 && order(&candidate, &last).is_lt())
            && filter.passes(candidate.0)
        {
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

pub(crate) struct ItemFilter<'a> {
    catalogue: &'a Catalogue,
    excluded: FixedBitSet,
    required: Vec<Cow<'a, RoaringBitmap>>,
    forbidden: Vec<Cow<'a, RoaringBitmap>>,
    spans: Vec<(&'a ValueRange, Option<&'a PropertyIndex>)>,
}

impl<'a> ItemFilter<'a> {
    /// Without an index, the plan's required terms are not checked.
    pub fn new(index: Option<&Signals>, plan: &'a SearchPlan, catalogue: &'a Catalogue) -> Self {
        let tagged = |tags: &ValueMatch| {
            let mut sets: Vec<_> = tags.values.iter().filter_map(|value| catalogue.tagged(&tags.name, value)).collect();
            if sets.len() == 1 { sets.remove(0) } else { Cow::Owned(sets.iter().map(Cow::as_ref).union()) }
        };
        let matching = |terms: &Vec<Term>| {
            let index = index?;
            let mut matches = FixedBitSet::with_capacity(catalogue.len());
            terms.iter().flat_map(|term| index.postings(term).0).for_each(|&item| matches.insert(item as usize));
            Some(Cow::Owned(matches.ones().map(|item| item as u32).collect()))
        };
        let mut excluded = FixedBitSet::with_capacity(plan.excluded.iter().max().map_or(0, |&last| last as usize + 1));
        for &item in &plan.excluded {
            excluded.insert(item as usize);
        }
        Self {
            catalogue,
            excluded,
            required: plan
                .required_tags
                .iter()
                .map(tagged)
                .chain(plan.required_terms.iter().filter_map(matching))
                .collect(),
            forbidden: plan.forbidden_tags.iter().map(tagged).collect(),
            spans: plan.spans.iter().map(|span| (span, catalogue.property(&span.name))).collect(),
        }
    }

    pub fn passes(&self, item: u32) -> bool {
        let within = |(span, property): &(&ValueRange, Option<&PropertyIndex>)| {
            let mut values = property.and_then(|property| property.measures.get(&item)).into_iter().flatten();
            values.any(|&(scale, value)| scale == span.scale && span.low <= value && value <= span.high)
        };
        !self.excluded.contains(item as usize)
            && self.required.iter().all(|items| items.contains(item))
            && !self.forbidden.iter().any(|items| items.contains(item))
            && self.catalogue.is_present(item)
            && self.spans.iter().all(within)
    }

    /// Returns ascending item numbers, among which is every item that passes.
    fn candidates(&self) -> impl Iterator<Item = u32> + '_ {
        match self.required.iter().min_by_key(|items| items.len()) {
            Some(smallest) => Either::Left(smallest.iter()),
            None => Either::Right(0..self.catalogue.len() as u32),
        }
    }
}
