//! Adds ranks, reasons and properties to a search's hits.

use crate::Catalogue;
use crate::ItemWeights;
use crate::Model;
use crate::plan::{ScoreOrigin, ScoreTarget};
use crate::signals::Signals;
use crate::{Boost, Hit, Ranker, SearchPlan};
use anyhow::Result;
use crossrec_base::{effort, limits, require};
use crossrec_schemas::answer::{ItemScore, Placed, Reason, Results};
use crossrec_schemas::config::Params;
use crossrec_schemas::query::Query;
use itertools::Itertools;
use serde_json::{Map, Value};

/// The wanted properties' names, each with its place in the query.
type WantedNames<'a> = foldhash::HashMap<&'a str, usize>;

/// Estimates the bytes that a value takes as JSON.
fn size_of_json(value: &Value) -> usize {
    4 + match value {
        Value::String(text) => text.len(),
        Value::Array(values) => values.iter().map(size_of_json).sum(),
        Value::Object(values) => values.iter().map(|(name, value)| name.len() + size_of_json(value)).sum(),
        _ => 4,
    }
}

fn size_of_result(result: &ItemScore) -> usize {
    let properties = result.properties.iter().flatten().map(|(name, value)| name.len() + size_of_json(value));
    properties.chain(result.because.iter().flatten().map(|reason| 50 + reason.target.len())).sum()
}

/// Turns hits into the results of an answer.
#[derive(Clone, Copy)]
pub struct Presenter<'a> {
    params: &'a Params,
    model: &'a Model,
    signals: &'a Signals,
    catalogue: &'a Catalogue,
    weights: ItemWeights<'a>,
}

impl<'a> Presenter<'a> {
    pub fn new(ranker: &'a Ranker) -> Self {
        Self {
            params: &ranker.config.params,
            model: &ranker.model,
            signals: &ranker.signals,
            catalogue: &ranker.catalogue,
            weights: ranker.weights(),
        }
    }

    /// Describes the hits, and refuses an answer that would be too large.
    pub fn results(self, query: &Query, plan: &SearchPlan, hits: Vec<(Hit, Option<Placed>)>) -> Result<Results> {
        let wanted = query.with_properties.as_ref();
        let names: Option<WantedNames> =
            wanted.map(|names| names.iter().map(String::as_str).unique().zip(0..).collect());
        let mut item_scores = Vec::with_capacity(hits.len());
        let mut bytes = 0;
        for (hit, placed) in hits {
            let result = ItemScore { placed, ..self.describe(hit, query, plan, names.as_ref()) };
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
        Ok(Results::Recommended { item_scores })
    }

    fn describe(self, hit: Hit, query: &Query, plan: &SearchPlan, names: Option<&WantedNames>) -> ItemScore {
        // A search server may hold an item of a model that this process has yet to load.
        let item = || self.catalogue.number(&hit.item);
        let mut result = ItemScore { score: hit.score, ..ItemScore::default() };
        if query.with_ranks == Some(true) {
            result.ranks = Some(item().map(|item| self.ranks(item).collect()).unwrap_or_default());
        }
        if query.explain == Some(true) {
            result.because = Some(item().map(|item| self.reasons(item, plan, hit.score)).unwrap_or_default());
            result.factors = item().and_then(|item| plan.rescored_item(item)).map(|rescored| rescored.factors.clone());
        }
        if let Some(names) = names {
            result.properties = Some(item().map(|item| self.properties(item, names)).unwrap_or_default());
        }
        ItemScore { item: hit.item, ..result }
    }

    fn ranks(&self, item: u32) -> impl Iterator<Item = (String, Value)> + '_ {
        let own = usize::from(self.model.stored.manifest.fills_by_recent());
        let ranks = self.catalogue.rankings().iter().zip(self.catalogue.ranks(item)).skip(own);
        ranks.filter_map(|(ranking, rank)| Some((ranking.name.clone(), (*rank)?.into())))
    }

    fn properties(&self, item: u32, names: &WantedNames) -> Map<String, Value> {
        let Some(state) = self.catalogue.state(item) else { return Map::new() };
        if names.contains_key("*") {
            return state.to_map();
        }
        let wanted = state.iter().filter(|(name, _)| names.contains_key(name)).sorted_by_key(|(name, _)| names[name]);
        wanted.map(|(name, value)| (name.to_owned(), value.clone())).collect()
    }

    fn reasons(&self, item: u32, plan: &SearchPlan, score: f64) -> Vec<Reason> {
        let moved = plan.rescored_item(item).map_or(1.0, |rescored| rescored.score / rescored.blend_score);
        let weight_for = self.weights.weight_for(item);
        let factor = moved * f64::from(self.signals.factor(plan.goal, item));
        let weight_of = |source: &ScoreOrigin| match source.reach {
            ScoreTarget::Term(term) => Some(source.weight * f64::from(weight_for(term)?) * factor),
            ScoreTarget::Listed(listed) => (listed == item).then_some(source.weight),
        };
        let found = plan.sources.iter().filter_map(|source| Some((source, weight_of(source)?)));
        let found = found.sorted_by_key(|(source, _)| (source.kind, &source.target)).collect_vec();
        let matched = found.chunk_by(|a, b| (a.0.kind, &a.0.target) == (b.0.kind, &b.0.target)).map(|parts| {
            let first = parts[0].0;
            let weight = parts.iter().map(|(_, weight)| weight).sum();
            let event = first.kind.map_or("$text", |kind| &self.params.reading.kinds[kind]);
            let mut reason = Reason::new(event, &first.target, weight);
            if self.signals.are_blended() {
                for (source, weight) in parts {
                    *reason.signals.entry(source.signal.clone()).or_default() += weight;
                }
            }
            reason
        });
        let applies =
            |boost: &&Boost| self.catalogue.tagged(&boost.name, &boost.value).is_some_and(|items| items.contains(item));
        let boosted = plan.boosts.iter().filter(applies).map(|boost| {
            let mut reason = Reason::new("$boost", &boost.value, boost.weight);
            reason.field = Some(if boost.name == crate::OWN_ID { "id".into() } else { boost.name.clone() });
            reason
        });
        let mut reasons: Vec<Reason> = matched.chain(boosted).filter(|reason| reason.weight > 0.0).collect();
        // The reasons must add up to the score, which a search server has rounded and `weightBy` may have scaled.
        let rounding = score / reasons.iter().map(|reason| reason.weight).sum::<f64>();
        if (rounding - 1.0).abs() > 1e-12 {
            let weights = reasons.iter_mut().flat_map(|reason| reason.signals.values_mut().chain([&mut reason.weight]));
            weights.for_each(|weight| *weight *= rounding);
        }
        reasons.sort_by(|a, b| b.weight.total_cmp(&a.weight));
        reasons
    }
}
