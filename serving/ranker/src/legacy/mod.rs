//! Names that a release made public, and that the programs no longer use. Each only converts to its successor.
#![allow(deprecated)]

mod live;
mod ranker;

use crate::plan::Source;
use crate::{Action, Boost, PendingAnswer, Ranker, SearchPlan, Span, Tags, Term};
use anyhow::Result;
use crossrec_base::time::Millis;
use crossrec_schemas::model::{Additions, Manifest, StoredModel};
use crossrec_schemas::models;
use crossrec_schemas::query::Query;
use itertools::Itertools;

#[deprecated(note = "use `request::Request`")]
pub struct Request<'a> {
    pub query: &'a Query,
    pub history: Vec<Action<'a>>,
    pub now: Millis,
    pub warnings: Vec<String>,
}

impl<'a> Request<'a> {
    pub fn new(query: &'a Query, history: Vec<Action<'a>>, now: Millis) -> Self {
        Self { query, history, now, warnings: Vec::new() }
    }
}

#[deprecated(note = "use `Query::user_id`")]
pub fn user_of(query: &Query) -> Option<&str> {
    query.user_id()
}

#[deprecated(note = "use `SearchPlan`")]
#[derive(Debug, Clone, Default)]
pub struct Plan {
    pub terms: Vec<(Term, f64)>,
    pub boosts: Vec<Boost>,
    pub required_terms: Vec<Vec<Term>>,
    pub required_tags: Vec<Tags>,
    pub forbidden_tags: Vec<Tags>,
    pub spans: Vec<Span>,
    pub excluded: Vec<u32>,
    pub matches_only: bool,
    pub from: usize,
    pub size: usize,
}

#[deprecated(note = "use `SearchPlan`")]
#[derive(Debug, Clone, Default)]
pub struct SourcedPlan {
    pub plan: Plan,
    sources: Vec<Source>,
}

impl SourcedPlan {
    /// A released plan cannot list items, so each gets a term of its own.
    fn of(mut new: SearchPlan, ranker: &Ranker) -> Self {
        let as_term =
            |&(item, score): &(u32, f64)| (ranker.signals.term_of_item(item), score / f64::from(ranker.factor(item)));
        let terms = new.terms.drain(..).chain(new.listed.iter().map(as_term)).into_grouping_map().sum();
        new.terms = terms.into_iter().sorted_by_key(|(term, _)| *term).collect();
        let SearchPlan { terms, boosts, required_terms, required_tags, forbidden_tags, spans, excluded, .. } = new;
        let SearchPlan { matches_only, from, size, sources, .. } = new;
        let plan = Plan {
            terms,
            boosts,
            required_terms,
            required_tags,
            forbidden_tags,
            spans,
            excluded,
            matches_only,
            from,
            size,
        };
        Self { plan, sources }
    }
}

impl From<SourcedPlan> for SearchPlan {
    fn from(SourcedPlan { plan, sources }: SourcedPlan) -> Self {
        let Plan {
            terms,
            boosts,
            required_terms,
            required_tags,
            forbidden_tags,
            spans,
            excluded,
            matches_only,
            from,
            size,
        } = plan;
        Self {
            terms,
            boosts,
            required_terms,
            required_tags,
            forbidden_tags,
            spans,
            excluded,
            matches_only,
            from,
            size,
            sources,
            ..Self::default()
        }
    }
}

#[deprecated(note = "use `PendingAnswer`")]
pub struct Shaping {
    successor: PendingAnswer,
    searches: Vec<Plan>,
}

impl Shaping {
    pub fn searches(&self) -> impl Iterator<Item = &Plan> {
        self.searches.iter()
    }

    fn note_searches(&mut self, ranker: &Ranker) {
        self.searches = self.successor.searches().map(|plan| SourcedPlan::of(plan.clone(), ranker).plan).collect();
    }
}

/// The values of the two deprecated fields of a `Model`.
pub(crate) fn manifest_of(stored: &models::StoredModel) -> Result<(Manifest, Additions)> {
    StoredModel::try_from(stored).map(|old| (old.folder.manifest, old.additions))
}
