//! The terms that a query's history, `item` and `itemSet` stand for.

use crate::Catalogue;
use crate::Model;
use crate::Request;
use crate::content_indexes::ContentIndexes;
use crate::history::{Action, newest_targets};
use crate::rescored::Reordered;
use crate::second_stage::Reorderer;
use crate::second_stage::UserPart;
use crate::signals::Signals;
use crate::signals::WeightedTerm;
use crate::{Ranker, Term};
use crossrec_base::error::{quoted, quoted_list};
use crossrec_base::json::Id;
use crossrec_base::limits;
use crossrec_kernel::blend::{HistoryTarget, history_targets, history_targets_of_own_items, number_steps};
use crossrec_schemas::config::Params;
use crossrec_schemas::config::Scoring;
use crossrec_schemas::model::pages::Goal;
use crossrec_schemas::query::Query;
use crossrec_schemas::signals::TOGETHER;
use itertools::Itertools;

/// What a query says about the history to use.
pub(crate) struct HistoryChoice<'a> {
    /// The kinds of `eventNames`.
    wanted: Option<Vec<usize>>,
    /// The kinds and targets of `history`, oldest first.
    given: Vec<(usize, &'a [Id])>,
}

impl HistoryChoice<'_> {
    fn wants(&self, kind: usize) -> bool {
        self.wanted.as_ref().is_none_or(|wanted| wanted.contains(&kind))
    }
}

/// Finds the lists that the parts of a query lead to.
#[derive(Clone, Copy)]
pub struct QueryTerms<'a> {
    params: &'a Params,
    model: &'a Model,
    signals: &'a Signals,
    catalogue: &'a Catalogue,
    content: &'a ContentIndexes,
    reorderer: Reorderer<'a>,
}

impl<'a> QueryTerms<'a> {
    pub fn new(ranker: &'a Ranker) -> Self {
        Self {
            params: &ranker.config.params,
            model: &ranker.model,
            signals: &ranker.signals,
            catalogue: &ranker.catalogue,
            content: &ranker.content,
            reorderer: Reorderer::new(ranker),
        }
    }

    pub fn history_choice(self, query: &'a Query, warnings: &mut Vec<String>) -> HistoryChoice<'a> {
        let params = self.params;
        let indicators = &params.reading.kinds[..params.indicators.len()];
        let mut kind_of = |field: &str, name: &str| {
            let kind = params.reading.kind_of(name);
            if kind.is_none() && warnings.len() < limits::RULES {
                let known = quoted_list(indicators);
                warnings.push(format!("{field} names {}, which is not one of the indicators {known}", quoted(name)));
            }
            kind.filter(|&kind| kind < indicators.len())
        };
        HistoryChoice {
            wanted: query
                .event_names
                .as_ref()
                .map(|names| names.iter().filter_map(|name| kind_of("eventNames", name)).collect()),
            given: query
                .history
                .iter()
                .flatten()
                .filter_map(|(name, ids)| Some((kind_of("history", name)?, &ids[..])))
                .collect(),
        }
    }

    /// The targets of the user's newest history and of the history in the query, with their steps.
    pub fn history_targets(
        self,
        stored: &'a [Action],
        choice: &HistoryChoice<'a>,
        goal: Goal,
    ) -> Vec<HistoryTarget<&'a str>> {
        let mut caps = self.params.indicators.iter().map(|indicator| indicator.max_query_targets).collect_vec();
        for &(kind, ids) in &choice.given {
            caps[kind] = caps[kind].saturating_add(ids.len());
        }
        let mut stored = stored.iter().filter(|action| action.kind < caps.len()).collect_vec();
        if caps.iter().any(|&cap| stored.len() > cap) {
            stored.sort_by_cached_key(|action| (std::cmp::Reverse(action.time), action.recency().1));
        } else {
            stored.sort_by_key(|action| std::cmp::Reverse(action.time));
        }
        let steps = |&(kind, ids): &(usize, &'a [Id])| {
            ids.iter().rev().zip(0..).map(move |(id, step)| ((kind, id.as_str()), step))
        };
        let given = choice.given.iter().flat_map(steps).sorted_by_key(|(_, step)| *step);
        let first_stored = choice.given.iter().map(|(_, ids)| ids.len() as u32).max().unwrap_or(0);
        let stored = number_steps(
            stored.into_iter().map(|action| ((action.kind, action.target.as_ref()), action.time)),
            first_stored,
        );
        let events = given.chain(stored).filter(|((kind, _), _)| choice.wants(*kind));
        if goal == Goal::Repeated {
            history_targets_of_own_items(events, &caps)
        } else {
            history_targets(events, &caps)
        }
    }

    /// The terms of the user's history, and the second stage's scores if it applies. `hidden` is as for [`Reorderer::reorder`].
    pub fn of_history(
        self,
        request: &'a mut Request,
        goal: Goal,
        bias: f64,
        hidden: &[u32],
    ) -> (Vec<WeightedTerm<'a>>, Option<Reordered>) {
        let choice = self.history_choice(request.query, &mut request.warnings);
        let request = &*request;
        if let Some(mix) = self.signals.mix(goal) {
            let history = &self.history_targets(&request.history, &choice, goal);
            let terms = self.signals.terms(mix, history, self.model, self.catalogue, self.content.built());
            let reordered = self.reorderer.reorder(request, &UserPart { goal, bias, history, terms: &terms }, hidden);
            return (terms, reordered);
        }
        let mut terms = Vec::new();
        for (kind, indicator) in self.params.indicators.iter().enumerate().filter(|(kind, _)| choice.wants(*kind)) {
            let stored = newest_targets(&request.history, kind, indicator.max_query_targets);
            let given =
                choice.given.iter().filter(|given| given.0 == kind).flat_map(|given| given.1).map(|id| id.as_str());
            terms.extend(stored.into_iter().chain(given).filter_map(|target| self.model.term(kind, target)));
        }
        (self.once_each(terms), None)
    }

    /// Returns the terms that lead to an item's related items, in a model without lists for pages.
    ///
    /// `blended` treats the item as the newest event of every kind that is about items. Other scorings use its own
    /// correlators and the item itself, so that two items that go only with each other match.
    pub fn of_item(self, id: &'a str) -> Vec<WeightedTerm<'a>> {
        let kinds = self.model.kinds_about_items(self.params.indicators.len());
        self.one_step(kinds.map(|kind| (kind, id))).unwrap_or_else(|| {
            let own = self.catalogue.number(id).into_iter().flat_map(|item| self.model.correlators(item));
            let itself =
                if self.model.trained_with().scoring != Scoring::Classic { self.model.term(0, id) } else { None };
            self.once_each(own.map(|(term, _)| term).chain(itself).collect())
        })
    }

    pub fn of_item_set(self, set: &'a [Id]) -> Vec<WeightedTerm<'a>> {
        self.one_step(set.iter().map(|id| (0, id.as_str())))
            .unwrap_or_else(|| self.once_each(set.iter().filter_map(|id| self.model.term(0, id)).collect()))
    }

    /// `None` unless the scoring is `blended`.
    fn one_step(self, events: impl Iterator<Item = (usize, &'a str)>) -> Option<Vec<WeightedTerm<'a>>> {
        let caps = vec![usize::MAX; self.params.indicators.len()];
        self.signals.mix(Goal::Any).map(|mix| {
            self.signals.terms(
                mix,
                &history_targets(events.map(|event| (event, 0)), &caps),
                self.model,
                self.catalogue,
                self.content.built(),
            )
        })
    }

    fn once_each(self, terms: Vec<Term>) -> Vec<WeightedTerm<'a>> {
        let plain = |term: Term| WeightedTerm {
            term,
            weight: 1.0,
            kind: term.kind,
            target: self.model.target(term),
            signal: TOGETHER,
            channel: 0,
            is_newest: false,
        };
        terms.into_iter().sorted_unstable().dedup().map(plain).collect()
    }
}
