//! From a search's hits to the answer: dithering, ranks, reasons and properties.

use crate::plan::Source;
use crate::{Boost, Hit, Plan, Ranker, SourcedPlan, Term, dither};
use anyhow::Result;
use crossrec_schemas::answer::{Reason, Results};
use crossrec_schemas::query::Query;
use crossrec_schemas::shaped_answer::{Placed, PlacedItem, ShapedResults, SplitReason};
use crossrec_schemas::{effort, limits, require};
use itertools::Itertools;
use serde_json::{Map, Value};
use std::collections::BTreeMap;

/// Each name with its place in the query.
type WantedNames<'a> = foldhash::HashMap<&'a str, usize>;

/// About what a value takes as JSON.
fn size_of_json(value: &Value) -> usize {
    4 + match value {
        Value::String(text) => text.len(),
        Value::Array(values) => values.iter().map(size_of_json).sum(),
        Value::Object(values) => values.iter().map(|(name, value)| name.len() + size_of_json(value)).sum(),
        _ => 4,
    }
}

fn size_of_result(result: &PlacedItem) -> usize {
    let properties = result.properties.iter().flatten().map(|(name, value)| name.len() + size_of_json(value));
    properties.chain(result.because.iter().flatten().map(|reason| 50 + reason.whole.target.len())).sum()
}

impl Ranker {
    /// A bare plan names no event for the signals whose lists all indicators share, so those count as the primary one's.
    pub fn present(&self, query: &Query, plan: &Plan, hits: Vec<Hit>) -> Results {
        let source = |&(term, weight): &(Term, f64)| {
            let (channel, indicator, target) = self.describe(term);
            let kind = self.engine.params.reading.kind_of(indicator).unwrap_or(0);
            Source { term, weight, kind, target: target.to_owned(), signal: channel.signal() }
        };
        let sources = plan.terms.iter().filter(|_| query.explain == Some(true)).map(source).collect();
        let sourced = SourcedPlan { plan: plan.clone(), sources };
        let item_scores = self.results(query, &sourced, self.page_of(query, plan, hits)).collect();
        ShapedResults::Recommended { item_scores }.into()
    }

    /// Like [`Ranker::present`], within the limits on an answer's size and on a request's work.
    pub fn try_present(&self, query: &Query, sourced: &SourcedPlan, hits: Vec<Hit>) -> Result<ShapedResults> {
        self.describe_within_limits(query, sourced, self.page_of(query, &sourced.plan, hits))
    }

    fn page_of(&self, query: &Query, plan: &Plan, mut hits: Vec<Hit>) -> Vec<(Hit, Option<Placed>)> {
        if let Some(dither) = &query.dither {
            dither::reorder(
                &mut hits,
                plan.from,
                dither.epsilon,
                dither.seed.as_deref().copied().unwrap_or_else(rand::random),
            );
        }
        let (from, num) = self.page(query);
        hits.into_iter().skip(from - plan.from).take(num).map(|hit| (hit, None)).collect()
    }

    pub(crate) fn describe_within_limits(
        &self,
        query: &Query,
        sourced: &SourcedPlan,
        hits: Vec<(Hit, Option<Placed>)>,
    ) -> Result<ShapedResults> {
        let (mut item_scores, mut bytes) = (Vec::with_capacity(hits.len()), 0);
        for result in self.results(query, sourced, hits) {
            let size = size_of_result(&result);
            if size > 0 {
                effort::check()?
            } else {
                effort::check_step(item_scores.len())?
            }
            bytes += size;
            require!(
                bytes <= limits::ANSWER_BYTES,
                "the answer's properties and reasons are past the limit of {} bytes; lower num, or ask for fewer properties",
                limits::ANSWER_BYTES
            );
            item_scores.push(result);
        }
        Ok(ShapedResults::Recommended { item_scores })
    }

    fn results<'a>(
        &'a self,
        query: &'a Query,
        sourced: &'a SourcedPlan,
        hits: Vec<(Hit, Option<Placed>)>,
    ) -> impl Iterator<Item = PlacedItem> + 'a {
        let names: Option<WantedNames> =
            query.with_properties.as_ref().map(|names| names.iter().map(String::as_str).unique().zip(0..).collect());
        let describe = move |(hit, placed): (Hit, Option<Placed>)| {
            // A search server may hold an item of a model that this process has yet to load.
            let item = || self.catalog.number(&hit.item).into_iter();
            PlacedItem {
                ranks: (query.with_ranks == Some(true)).then(|| item().flat_map(|item| self.ranks(item)).collect()),
                because: (query.explain == Some(true))
                    .then(|| item().flat_map(|item| self.reasons(item, sourced, hit.score)).collect()),
                properties: names.as_ref().map(|names| item().flat_map(|item| self.properties(item, names)).collect()),
                item: hit.item,
                score: hit.score,
                placed,
            }
        };
        hits.into_iter().map(describe)
    }

    fn ranks(&self, item: u32) -> impl Iterator<Item = (String, Value)> + '_ {
        let own = usize::from(self.model.additions.fills_by_recent());
        let ranks = self.catalog.rankings().iter().zip(self.catalog.ranks(item)).skip(own);
        ranks.filter_map(|(ranking, rank)| Some((ranking.name.clone(), (*rank)?.into())))
    }

    fn properties(&self, item: u32, names: &WantedNames) -> Map<String, Value> {
        let Some(state) = self.catalog.state(item) else { return Map::new() };
        if names.contains_key("*") {
            return state.to_map();
        }
        let wanted = state.iter().filter(|(name, _)| names.contains_key(name)).sorted_by_key(|(name, _)| names[name]);
        wanted.map(|(name, value)| (name.to_owned(), value.clone())).collect()
    }

    fn reasons(&self, item: u32, sourced: &SourcedPlan, score: f64) -> Vec<SplitReason> {
        let (weight_for, factor) = (self.weight_for(item), f64::from(self.factor(item)));
        let found = sourced
            .sources
            .iter()
            .filter_map(|source| Some((source, source.weight * f64::from(weight_for(source.term)?) * factor)));
        let found = found.sorted_by_key(|(source, _)| (source.kind, &source.target)).collect_vec();
        let matched = found.chunk_by(|a, b| (a.0.kind, &a.0.target) == (b.0.kind, &b.0.target)).map(|parts| {
            let mut signals = BTreeMap::new();
            for (source, weight) in parts.iter().filter(|_| self.signals.is_some()) {
                *signals.entry(source.signal.name()).or_default() += weight;
            }
            let whole = Reason {
                event: self.engine.params.reading.kinds[parts[0].0.kind].clone(),
                field: None,
                target: parts[0].0.target.clone(),
                weight: parts.iter().map(|(_, weight)| weight).sum(),
            };
            SplitReason { whole, signals }
        });
        let applies =
            |boost: &&Boost| self.catalog.tagged(&boost.name, &boost.value).is_some_and(|items| items.contains(item));
        let boosted = sourced.plan.boosts.iter().filter(applies).map(|boost| SplitReason {
            whole: Reason {
                event: "$boost".into(),
                field: Some(if boost.name == crate::OWN_ID { "id".into() } else { boost.name.clone() }),
                target: boost.value.clone(),
                weight: boost.weight,
            },
            signals: BTreeMap::new(),
        });
        let mut reasons: Vec<SplitReason> = matched.chain(boosted).filter(|reason| reason.whole.weight > 0.0).collect();
        // A search server rounds the weights, and the reasons must still sum to its score.
        let rounding = score / reasons.iter().map(|reason| reason.whole.weight).sum::<f64>();
        if (rounding - 1.0).abs() > 1e-12 {
            let weights =
                reasons.iter_mut().flat_map(|reason| reason.signals.values_mut().chain([&mut reason.whole.weight]));
            weights.for_each(|weight| *weight *= rounding);
        }
        reasons.sort_by(|a, b| b.whole.weight.total_cmp(&a.whole.weight));
        reasons
    }
}
