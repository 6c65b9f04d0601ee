//! Turns a query and a history into a search plan.

use crate::Catalogue;
use crate::Model;
use crate::Request;
use crate::Term;
use crate::contributions::Contributions;
use crate::hidden::hidden_items;
use crate::plan::{ScoreOrigin, ScoreTarget};
use crate::product_page::ProductPages;
use crate::query_terms::QueryTerms;
use crate::rules::Rules;
use crate::second_stage::SecondStages;
use crate::signals::Signals;
use crate::signals::WeightedTerm;
use crate::{OWN_ID, Ranker, SearchPlan, ValueMatch, dither, embedded};
use anyhow::Result;
use crossrec_base::error::quoted;
use crossrec_base::json::Id;
use crossrec_base::{limits, require};
use crossrec_schemas::config::Params;
use crossrec_schemas::config::RecsModel;
use crossrec_schemas::model::pages::Goal;
use crossrec_schemas::query::Repeats;
use crossrec_schemas::signals::TOGETHER;
use itertools::Itertools;

/// A query's `item`, or its `itemSet`.
struct NamedItems<'a> {
    ids: &'a [Id],
    bias: f64,
    is_set: bool,
}

impl<'a> NamedItems<'a> {
    fn of(request: &Request<'a>) -> Vec<Self> {
        let query = request.query;
        let mut named = Vec::new();
        if let Some(id) = &query.item {
            let bias = query.item_bias.unwrap_or(request.defaults.item_bias);
            named.push(Self { ids: std::slice::from_ref(id), bias, is_set: false });
        }
        if let Some(ids) = &query.item_set {
            let bias = query.item_set_bias.unwrap_or(request.defaults.item_set_bias);
            named.push(Self { ids, bias, is_set: true });
        }
        named
    }
}

/// Puts a plan together from the parts that the user, the items, the text and the rules give.
#[derive(Clone, Copy)]
pub struct Planner<'a> {
    params: &'a Params,
    model: &'a Model,
    signals: &'a Signals,
    catalogue: &'a Catalogue,
    stages: &'a SecondStages,
    terms: QueryTerms<'a>,
    product_pages: ProductPages<'a>,
    rules: Rules<'a>,
}

impl<'a> Planner<'a> {
    pub fn new(ranker: &'a Ranker) -> Self {
        Self {
            params: &ranker.config.params,
            model: &ranker.model,
            signals: &ranker.signals,
            catalogue: &ranker.catalogue,
            stages: &ranker.second_stages,
            terms: QueryTerms::new(ranker),
            product_pages: ProductPages::new(ranker),
            rules: Rules::new(ranker),
        }
    }

    pub fn plan(&self, request: &mut Request) -> Result<SearchPlan> {
        self.warn_of_what_is_missing(request)?;
        self.plan_with(request, request.repeats())
    }

    pub fn plan_with(&self, request: &mut Request, repeats: Option<Repeats>) -> Result<SearchPlan> {
        let query = request.query;
        let page = request.page();
        require!(page.end <= limits::RESULT_WINDOW, "from + num is past the limit of {}", limits::RESULT_WINDOW);
        let (from, size) =
            if query.dither.is_some() { dither::window(page.start, page.len()) } else { (page.start, page.len()) };
        let matches_only = self.params.recs_model == RecsModel::CollabFiltering;
        let mut plan = SearchPlan {
            from,
            size,
            matches_only,
            excluded: hidden_items(self.catalogue, request, repeats),
            ..SearchPlan::default()
        };
        plan.goal = match repeats {
            Some(Repeats::Never) => Goal::New,
            Some(Repeats::Only) => Goal::Repeated,
            _ => Goal::Any,
        };
        if repeats == Some(Repeats::Only) {
            plan.require_one_of(request.own_items());
        }
        if request.has_history() {
            let bias = request.user_bias();
            let explains = request.explains();
            let (terms, reordered) = self.terms.of_history(request, plan.goal, bias, &plan.excluded);
            plan.add_terms(terms, bias, explains);
            plan.reordered = reordered.map(Into::into);
        }
        plan.excluded.extend(query.blacklist_items.iter().flatten().filter_map(|id| self.catalogue.number(id)));
        self.rules.add_all(request, &mut plan)?;
        self.add_items_and_text(request, &mut plan)?;
        plan.add_up_equal_terms();
        Ok(plan)
    }

    /// `plan` holds the filters and the user's terms already.
    fn add_items_and_text(self, request: &mut Request, plan: &mut SearchPlan) -> Result<()> {
        let query = request.query;
        let mut listed = Contributions::default();
        // These wait until the user's terms have been scaled.
        let mut weighted_terms = Vec::new();
        for named in NamedItems::of(request) {
            let terms =
                || if named.is_set { self.terms.of_item_set(named.ids) } else { self.terms.of_item(&named.ids[0]) };
            if !self.model.has_pages() {
                weighted_terms.push((terms(), named.bias));
                continue;
            }
            let with_itself = !named.is_set && request.returns_self();
            let contributions = self.product_pages.of_items(named.ids, query.relation, with_itself)?;
            if contributions.is_empty() && named.ids.iter().all(|id| self.model.term(0, id).is_none()) {
                // An item that was only viewed has no lists of its own, but its viewers have bought something.
                let of_viewers = terms().into_iter().filter(|term| term.signal == TOGETHER).collect();
                weighted_terms.push((of_viewers, named.bias));
            } else if named.bias < 0.0 {
                plan.require_one_of(contributions.iter().map(|contribution| self.catalogue.id(contribution.item)));
            } else {
                listed.add(contributions, named.bias);
            }
        }
        if let Some(text) = request.text() {
            let contributions = self.product_pages.of_text(text)?;
            if contributions.is_empty() {
                request.warnings.push(format!("no item matches a word of the text {}", quoted(text)));
            }
            listed.add(contributions, 1.0);
        }
        if let Some(best) = listed.best(self.signals, self.catalogue, plan, request.explains())? {
            self.scale_user_terms(plan, best.typical_score * request.user_bias())?;
            plan.listed = best.scores;
            plan.sources.extend(best.sources);
        }
        for (terms, bias) in weighted_terms {
            plan.add_terms(terms, bias, request.explains());
        }
        Ok(())
    }

    /// Scales the user's terms so that the user's best item gets this score, however long the history is.
    fn scale_user_terms(&self, plan: &mut SearchPlan, best_score: f64) -> Result<()> {
        if !self.model.has_pages() || plan.terms.is_empty() {
            return Ok(());
        }
        let of_user = SearchPlan { boosts: Vec::new(), matches_only: true, from: 0, size: 1, ..plan.clone() };
        let found = embedded::search(self.signals, &of_user, self.catalogue)?;
        let scale = found.first().map_or(0.0, |(_, score)| best_score / score);
        for (_, weight) in &mut plan.terms {
            *weight *= scale;
        }
        for source in &mut plan.sources {
            source.weight *= scale;
        }
        plan.terms.retain(|(_, weight)| *weight > 0.0);
        Ok(())
    }

    fn warn_of_what_is_missing(&self, request: &mut Request) -> Result<()> {
        let query = request.query;
        let mut warn = Vec::new();
        require!(
            query.relation.is_none() || query.item.is_some() || query.item_set.is_some(),
            "relation needs item or itemSet, to say what the results relate to"
        );
        let kinds = || self.model.kinds_about_items(self.params.indicators.len());
        let is_known =
            |id: &str| self.catalogue.number(id).is_some() || kinds().any(|kind| self.model.term(kind, id).is_some());
        if let Some(id) = query.item.as_ref().filter(|id| !is_known(id)) {
            warn.push(format!("the item {} is unknown, so nothing is related to it", quoted(id)));
        }
        if query.item_set.as_ref().is_some_and(|ids| !ids.is_empty() && !ids.iter().any(|id| is_known(id))) {
            warn.push("no item of itemSet is known, so nothing is related to them".into());
        }
        let needs_order = match request.repeats() {
            Some(Repeats::Only) => true,
            Some(_) => self.signals.are_blended() && !request.defaults.hides(0, None),
            None => false,
        };
        let remedy = "train again with \"scoring\": \"blended\"";
        if !self.model.has_pages() {
            if query.relation.is_some() {
                warn.push(format!("this model has no lists for relation, so these are the related items; {remedy}"));
            }
            if needs_order {
                warn.push(format!("this model has no fit for repeats, so it filters its usual order; {remedy}"));
            }
        } else if let Some(relation) = query.relation {
            warn.extend(self.product_pages.lack_for(relation, query));
        }
        if query.rerank == Some(true) && self.stages.by_goal.is_empty() {
            warn.push("this model has no second stage, so rerank changes nothing; its training report says why".into());
        }
        request.warnings.extend(warn);
        Ok(())
    }
}

impl SearchPlan {
    fn add_up_equal_terms(&mut self) {
        self.terms.sort_unstable_by_key(|(term, _)| (term.kind as u64) << 32 | u64::from(term.target));
        let add_up = |a: (Term, f64), b: (Term, f64)| if a.0 == b.0 { Ok((a.0, a.1 + b.1)) } else { Err((a, b)) };
        self.terms = self.terms.drain(..).coalesce(add_up).collect();
    }

    fn require_one_of<'a>(&mut self, ids: impl Iterator<Item = &'a str>) {
        self.required_tags.push(ValueMatch { name: OWN_ID.into(), values: ids.unique().map(str::to_owned).collect() });
    }

    fn add_terms(&mut self, terms: Vec<WeightedTerm>, bias: f64, explains: bool) {
        if bias < 0.0 {
            self.required_terms.push(terms.iter().map(|term| term.term).collect());
        } else if bias > 0.0 {
            self.terms.extend(terms.iter().map(|term| (term.term, bias * term.weight)));
            let source = |&WeightedTerm { term, weight, kind, target, signal, .. }: &WeightedTerm| ScoreOrigin {
                reach: ScoreTarget::Term(term),
                weight: bias * weight,
                kind: Some(kind),
                target: target.to_owned(),
                signal: signal.to_owned(),
            };
            if explains {
                self.sources.extend(terms.iter().map(source));
            }
        }
    }
}
