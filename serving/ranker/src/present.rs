//! From a search's hits to the answer: dithering, ranks, reasons and properties.

use crate::{Boost, Hit, Plan, Ranker, dither};
use crossrec_schemas::answer::{ItemScore, Reason, Results};
use crossrec_schemas::query::Query;
use serde_json::{Map, Value};

impl Ranker {
    pub fn present(&self, query: &Query, plan: &Plan, mut hits: Vec<Hit>) -> Results {
        let (from, num) = self.page(query);
        if let Some(dither) = &query.dither {
            dither::reorder(
                &mut hits,
                plan.from,
                dither.epsilon,
                dither.seed.as_deref().copied().unwrap_or_else(rand::random),
            );
        }
        let describe = |hit: Hit| {
            // A search server may hold an item of a model that this process has yet to load.
            let item = || self.catalog.number(&hit.item).into_iter();
            ItemScore {
                ranks: (query.with_ranks == Some(true)).then(|| item().flat_map(|item| self.ranks(item)).collect()),
                because: (query.explain == Some(true))
                    .then(|| item().flat_map(|item| self.reasons(item, plan, hit.score)).collect()),
                properties: query
                    .with_properties
                    .as_ref()
                    .map(|names| item().flat_map(|item| self.properties(item, names)).collect()),
                item: hit.item,
                score: hit.score,
            }
        };
        Results::Recommended { item_scores: hits.into_iter().skip(from - plan.from).take(num).map(describe).collect() }
    }

    fn ranks(&self, item: u32) -> impl Iterator<Item = (String, Value)> + '_ {
        let ranks = self.catalog.rankings().iter().zip(self.catalog.ranks(item));
        ranks.filter_map(|(ranking, rank)| Some((ranking.name.clone(), (*rank)?.into())))
    }

    fn properties(&self, item: u32, names: &[String]) -> Map<String, Value> {
        let Some(state) = self.catalog.state(item) else { return Map::new() };
        if names.iter().any(|name| name == "*") {
            return state.to_map();
        }
        names.iter().filter_map(|name| Some((name.clone(), state.get(name)?.clone()))).collect()
    }

    fn reasons(&self, item: u32, plan: &Plan, score: f64) -> Vec<Reason> {
        let matched = self.model.correlators(item).filter_map(|(term, weight)| {
            let factor = plan.terms[plan.terms.binary_search_by_key(&term, |(term, _)| *term).ok()?].1;
            let event = self.engine.params.reading.kinds[term.kind].clone();
            Some(Reason {
                event,
                field: None,
                target: self.model.target(term).to_owned(),
                weight: factor * f64::from(weight),
            })
        });
        let applies =
            |boost: &&Boost| self.catalog.tagged(&boost.name, &boost.value).is_some_and(|items| items.contains(item));
        let boosted = plan.boosts.iter().filter(applies).map(|boost| Reason {
            event: "$boost".into(),
            field: Some(boost.name.clone()),
            target: boost.value.clone(),
            weight: boost.weight,
        });
        let mut reasons: Vec<Reason> = matched.chain(boosted).filter(|reason| reason.weight > 0.0).collect();
        // A search server rounds the weights, and the reasons must still sum to its score.
        let rounding = score / reasons.iter().map(|reason| reason.weight).sum::<f64>();
        if (rounding - 1.0).abs() > 1e-12 {
            reasons.iter_mut().for_each(|reason| reason.weight *= rounding);
        }
        reasons.sort_by(|a, b| b.weight.total_cmp(&a.weight));
        reasons
    }
}
