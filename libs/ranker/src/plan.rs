//! The search plan: what the embedded index and a search server both run.

use crate::rescored::{Reordered, Rescored};
use crossrec_base::json::Scale;
use crossrec_schemas::model::pages::Goal;
use std::sync::Arc;

/// An item scores the sum of its weights for `terms`, each times the term's, and all times its
/// factor for the `goal`. Its score in `listed` and the `boosts` that it matches are added to that.
/// The second stage may replace what the terms give an item.
/// The order is by score, then by each ranking, then by id.
#[derive(Debug, Clone, Default)]
pub struct SearchPlan {
    /// The terms are sorted, and none is repeated.
    pub terms: Vec<(Term, f64)>,
    pub goal: Goal,
    /// Items that the ranker has scored itself, in ascending order.
    pub listed: Vec<(u32, f64)>,
    pub boosts: Vec<Boost>,
    /// An item must have a correlator from each of these sets.
    pub required_terms: Vec<Vec<Term>>,
    pub required_tags: Vec<ValueMatch>,
    pub forbidden_tags: Vec<ValueMatch>,
    pub spans: Vec<ValueRange>,
    /// Catalogue numbers.
    pub excluded: Vec<u32>,
    /// Leaves out items that match none of `terms` and are not `listed`.
    pub matches_only: bool,
    pub from: usize,
    pub size: usize,
    /// Where the terms come from. This is kept only if the query asks for reasons.
    pub(crate) sources: Vec<ScoreOrigin>,
    pub(crate) reordered: Option<Arc<Reordered>>,
}

impl SearchPlan {
    /// These items get their scores here, and nothing from the terms.
    pub fn rescored(&self) -> &[Rescored] {
        self.reordered.as_ref().map_or(&[], |reordered| &reordered.best)
    }

    pub(crate) fn rescored_item(&self, item: u32) -> Option<&Rescored> {
        self.reordered.as_ref()?.find(item)
    }

    pub(crate) fn listed_score(&self, item: u32) -> f64 {
        self.listed.binary_search_by_key(&item, |(item, _)| *item).map_or(0.0, |at| self.listed[at].1)
    }
}

/// What a part of the query gives a weight to.
#[derive(Debug, Clone, Copy)]
pub(crate) enum ScoreTarget {
    Term(Term),
    Listed(u32),
}

#[derive(Debug, Clone)]
pub(crate) struct ScoreOrigin {
    pub reach: ScoreTarget,
    pub weight: f64,
    /// The kind of the event that it comes from. A query's `text` has none.
    pub kind: Option<usize>,
    pub target: String,
    pub signal: String,
}

/// The key of one list of weighted items. `kind` says which table holds the list, and `target` is its row there.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Term {
    pub kind: usize,
    pub target: u32,
}

#[derive(Debug, Clone)]
pub struct Boost {
    pub name: String,
    pub value: String,
    pub weight: f64,
}

/// Matches an item whose property has any of the values.
#[derive(Debug, Clone)]
pub struct ValueMatch {
    pub name: String,
    pub values: Vec<String>,
}

/// Matches an item whose property has a value in the range, ends included.
#[derive(Debug, Clone)]
pub struct ValueRange {
    pub name: String,
    pub scale: Scale,
    pub low: f64,
    pub high: f64,
}

#[derive(Debug, Clone)]
pub struct Hit {
    pub item: String,
    pub score: f64,
}
