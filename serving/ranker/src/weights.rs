//! An item's weights over all signals, for a search server's documents, for reasons, and for ranking a given list.

use crate::signals::WeightedTerm;
use crate::{Ranker, Term};
use crossrec_schemas::model::blend::Channel;
use foldhash::HashMap;
use itertools::Itertools;

impl Ranker {
    /// What all of the item's weights are multiplied by.
    #[inline]
    pub fn factor(&self, item: u32) -> f32 {
        self.signals.as_ref().map_or(1.0, |signals| signals.factor(item))
    }

    /// Every term that gives the item a score, with a weight that includes the item's factor.
    pub fn weights(&self, item: u32) -> impl Iterator<Item = (Term, f32)> + '_ {
        let all =
            self.model.correlators(item).chain(self.signals.iter().flat_map(move |signals| signals.weights(item)));
        all.map(move |(term, weight)| (term, (weight * self.factor(item)).max(f32::MIN_POSITIVE)))
    }

    /// A term's channel, its indicator if the channel has lists for each, and its target.
    pub fn describe(&self, term: Term) -> (Channel, &str, &str) {
        match self.signals.as_ref().map_or((Channel::Together, term.kind), |signals| signals.channel_of(term)) {
            (channel @ (Channel::Together | Channel::Follows), kind) => {
                (channel, &self.engine.params.reading.kinds[kind], self.model.target(Term { kind, ..term }))
            }
            (channel, _) => (channel, "", self.catalog.id(term.target)),
        }
    }

    /// Looks up the item's weight for any term, before its factor.
    pub(crate) fn weight_for(&self, item: u32) -> impl Fn(Term) -> Option<f32> + '_ {
        let correlators: HashMap<Term, f32> = self.model.correlators(item).collect();
        move |term| match &self.signals {
            Some(signals) if signals.holds(term) => signals.weight(term, item),
            _ => correlators.get(&term).copied(),
        }
    }

    /// For each catalogue item, its score, if any of the terms gives it one.
    pub(crate) fn scores_of(&self, items: &[Option<u32>], terms: &[WeightedTerm]) -> Vec<Option<f64>> {
        let Some(signals) = &self.signals else {
            return self.model.sums(items, &terms.iter().map(|term| term.term).collect_vec());
        };
        let mut sums: HashMap<u32, f64> = items.iter().flatten().map(|&item| (item, 0.0)).collect();
        let mut together: HashMap<Term, f64> = HashMap::default();
        for term in terms {
            if !signals.holds(term.term) {
                *together.entry(term.term).or_default() += term.weight;
                continue;
            }
            for (item, weight) in signals.postings(term.term) {
                sums.entry(item).and_modify(|sum| *sum += term.weight * f64::from(weight));
            }
        }
        let score = |item: u32| {
            let matched = self
                .model
                .correlators(item)
                .filter_map(|(term, weight)| Some(together.get(&term)? * f64::from(weight)));
            Some((sums[&item] + matched.sum::<f64>()) * f64::from(signals.factor(item))).filter(|&score| score > 0.0)
        };
        items.iter().map(|item| score((*item)?)).collect()
    }
}
