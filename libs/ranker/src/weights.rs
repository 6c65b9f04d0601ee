//! An item's weights over all signals, for a search server's documents, for reasons, and for ranking a given list.

use crate::Catalogue;
use crate::Model;
use crate::content_indexes::ContentIndexes;
use crate::signals::Signals;
use crate::signals::WeightedTerm;
use crate::{Ranker, SearchPlan, Term};
use crossrec_schemas::config::Params;
use crossrec_schemas::model::blend::ListKeys;
use crossrec_schemas::model::blend::REVERSE;
use crossrec_schemas::model::pages::Goal;
use crossrec_schemas::signals::AGAIN;
use crossrec_schemas::signals::ALIKE;
use crossrec_schemas::signals::TOGETHER;
use foldhash::HashMap;
use itertools::Itertools;

/// Looks up what the lists give single items.
#[derive(Clone, Copy)]
pub struct ItemWeights<'a> {
    params: &'a Params,
    model: &'a Model,
    signals: &'a Signals,
    catalogue: &'a Catalogue,
    content: &'a ContentIndexes,
}

impl<'a> ItemWeights<'a> {
    pub(crate) fn new(ranker: &'a Ranker) -> Self {
        Self {
            params: &ranker.config.params,
            model: &ranker.model,
            signals: &ranker.signals,
            catalogue: &ranker.catalogue,
            content: &ranker.content,
        }
    }

    /// What all of the item's weights are multiplied by.
    #[inline]
    pub fn factor(self, item: u32) -> f32 {
        self.signals.factor(Goal::Any, item)
    }

    /// What a goal's own fit multiplies the item's weights by, if the goal has such a fit.
    pub fn factor_ratio(self, goal: Goal, item: u32) -> Option<f32> {
        if goal == Goal::Any {
            return None;
        }
        Some(self.signals.own_mix(goal)?.factor(item) / self.factor(item))
    }

    /// Every term that gives the item a score, with a weight that includes the item's factor.
    pub fn of_item(self, item: u32) -> impl Iterator<Item = (Term, f32)> + 'a {
        let all = self.model.correlators(item).chain(self.signals.weights(item));
        all.map(move |(term, weight)| (term, (weight * self.factor(item)).max(f32::MIN_POSITIVE)))
    }

    /// Names a term's channel, its indicator if the channel has lists for each, and its target.
    pub fn names_of(self, term: Term) -> (&'a str, &'a str, &'a str) {
        match self.signals.channel_of(term) {
            (channel, _) if channel.keys == ListKeys::Items => (&channel.name, "", self.catalogue.id(term.target)),
            (channel, kind) => {
                (&channel.name, &self.params.reading.kinds[kind], self.model.target(Term { kind, ..term }))
            }
        }
    }

    /// Looks up the item's weight for any term, before its factor.
    pub(crate) fn weight_for(self, item: u32) -> impl Fn(Term) -> Option<f32> + 'a {
        let correlators: HashMap<Term, f32> = self.model.correlators(item).collect();
        move |term| {
            if self.signals.is_correlator(term) {
                correlators.get(&term).copied()
            } else {
                self.signals.weight(term, item)
            }
        }
    }

    /// The items that a primary event on this one leads to most, by each signal that has lists.
    pub fn neighbours_by_signal(self, item: u32, most: usize) -> Vec<(&'a str, Vec<(u32, f32)>)> {
        let term = self.model.term(0, self.catalogue.id(item));
        let trained = |term: Term| {
            let (items, weights) = self.signals.postings(&term);
            items.iter().copied().zip(weights.iter().copied()).collect_vec()
        };
        let mut lists = vec![(TOGETHER, term.map(trained).unwrap_or_default())];
        if !self.signals.holds_postings() {
            self.model.lists.each(|other, list| {
                lists[0].1.extend(list.iter().find(|own| Some(own.term()) == term).map(|own| (other, own.weight)));
            });
        }
        for channel in self.signals.channels[1..].iter().filter(|channel| channel.name != AGAIN) {
            let target = if channel.keys == ListKeys::Items { Some(item) } else { term.map(|term| term.target) };
            let list = match self.content.built().filter(|content| channel.name == ALIKE && content.has_changed(item)) {
                Some(content) => content.neighbours(item).to_vec(),
                None => target.map(|target| trained(channel.term(0, target))).unwrap_or_default(),
            };
            if channel.name == REVERSE { lists[0].1.extend(list) } else { lists.push((&channel.name, list)) }
        }
        for (_, list) in &mut lists {
            list.retain(|(other, _)| self.catalogue.is_present(*other));
            list.sort_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0)));
            list.truncate(most);
        }
        lists
    }

    /// The item's score under a plan, without a search.
    pub(crate) fn score_of(self, item: u32, plan: &SearchPlan) -> f64 {
        let factor_of =
            |term: Term| Some(plan.terms[plan.terms.binary_search_by_key(&term, |(term, _)| *term).ok()?].1);
        let mut sum: f64 =
            self.model.correlators(item).filter_map(|(term, weight)| Some(factor_of(term)? * f64::from(weight))).sum();
        let further = plan.terms.iter().filter(|(term, _)| !self.signals.is_correlator(*term));
        sum += further
            .filter_map(|&(term, factor)| Some(factor * f64::from(self.signals.weight(term, item)?)))
            .sum::<f64>();
        let boosts = plan
            .boosts
            .iter()
            .filter(|boost| self.catalogue.tagged(&boost.name, &boost.value).is_some_and(|items| items.contains(item)));
        // An empty sum is -0.
        plan.rescored_item(item)
            .map_or(sum * f64::from(self.signals.factor(plan.goal, item)), |rescored| rescored.score)
            + plan.listed_score(item)
            + boosts.map(|boost| boost.weight).sum::<f64>()
            + 0.0
    }

    /// For each catalogue item, its score, if any of the terms gives it one.
    pub(crate) fn scores_of(self, items: &[Option<u32>], terms: &[WeightedTerm]) -> Vec<Option<f64>> {
        let signals = self.signals;
        let mut sums = HashMap::from_iter(items.iter().flatten().map(|&item| (item, 0.0)));
        for term in terms {
            let (listed, weights) = signals.postings(&term.term);
            for (&item, &weight) in listed.iter().zip(weights) {
                sums.entry(item).and_modify(|sum| *sum += term.weight * f64::from(weight));
            }
        }
        if !signals.holds_postings() {
            let terms: HashMap<Term, f64> = terms.iter().map(|term| (term.term, term.weight)).collect();
            for (&item, sum) in &mut sums {
                let matched = |(term, weight): (Term, f32)| Some(terms.get(&term)? * f64::from(weight));
                *sum += self.model.correlators(item).filter_map(matched).sum::<f64>();
            }
        }
        let score = |item: u32| Some(sums[&item] * f64::from(self.factor(item))).filter(|&score| score > 0.0);
        items.iter().map(|item| score((*item)?)).collect()
    }
}
