//! Turns a query and a history into a search plan.

use crate::listed::{Lead, Listed};
use crate::plan::{Reach, Source};
use crate::request::Request;
use crate::signals::WeightedTerm;
use crate::{OWN_ID, Ranker, SearchPlan, Tags, dither, embedded};
use anyhow::Result;
use crossrec_base::error::quoted;
use crossrec_base::{json, limits, require};
use crossrec_schemas::configuration::RecsModel;
use crossrec_schemas::models::blend::TOGETHER;
use crossrec_schemas::models::pages::Goal;
use crossrec_schemas::queries::Repeats;
use itertools::Itertools;

impl Ranker {
    pub(crate) fn search_plan(&self, request: &mut Request) -> Result<SearchPlan> {
        self.warn_of_what_is_missing(request)?;
        self.plan_with(request, request.repeats())
    }

    pub(crate) fn plan_with(&self, request: &mut Request, repeats: Option<Repeats>) -> Result<SearchPlan> {
        let query = request.query;
        let page = request.page();
        require!(page.end <= limits::RESULT_WINDOW, "from + num is past the limit of {}", limits::RESULT_WINDOW);
        let (from, size) =
            if query.dither.is_some() { dither::window(page.start, page.len()) } else { (page.start, page.len()) };
        let matches_only = self.config.params.recs_model == RecsModel::CollabFiltering;
        let mut plan =
            SearchPlan { from, size, matches_only, excluded: self.hidden(request, repeats), ..SearchPlan::default() };
        plan.goal = match repeats {
            Some(Repeats::Never) => Goal::New,
            Some(Repeats::Only) => Goal::Repeated,
            _ => Goal::Any,
        };
        if repeats == Some(Repeats::Only) {
            plan.require_one_of(self.targets_of(request, |kind| kind == 0));
        }
        if request.has_history() {
            let bias = query.user_bias.unwrap_or(request.defaults.user_bias);
            let (terms, reordered) = self.history_terms(request, (plan.goal, bias), &plan.excluded);
            plan.add_terms(terms, bias, query.explain == Some(true));
            plan.reordered = reordered.map(Into::into);
        }
        plan.excluded.extend(query.blacklist_items.iter().flatten().filter_map(|id| self.catalog.number(id)));
        self.add_all_rules(request, &mut plan)?;
        self.add_items_and_text(request, &mut plan)?;
        plan.terms.sort_unstable_by_key(|(term, _)| (term.kind as u64) << 32 | u64::from(term.target));
        plan.terms =
            plan.terms.drain(..).coalesce(|a, b| if a.0 == b.0 { Ok((a.0, a.1 + b.1)) } else { Err((a, b)) }).collect();
        Ok(plan)
    }

    /// `plan` holds the filters and the user's terms already.
    fn add_items_and_text(&self, request: &mut Request, plan: &mut SearchPlan) -> Result<()> {
        let query = request.query;
        let defaults = request.defaults;
        let explains = request.query.explain == Some(true);
        let mut listed = Listed::default();
        let mut of_items = Vec::new();
        let item = query
            .item
            .as_ref()
            .map(|id| (std::slice::from_ref(id), query.item_bias.unwrap_or(defaults.item_bias), true));
        let set =
            query.item_set.as_deref().map(|ids| (ids, query.item_set_bias.unwrap_or(defaults.item_set_bias), false));
        for (ids, bias, is_item) in item.into_iter().chain(set) {
            let terms = || if is_item { self.item_terms(&ids[0]) } else { self.set_terms(ids) };
            if !self.has_pages() {
                of_items.push((terms(), bias));
                continue;
            }
            let leads =
                self.leads(ids, query.relation, is_item && query.return_self.unwrap_or(defaults.return_self))?;
            if leads.is_empty() && ids.iter().all(|id| self.model.term(0, id).is_none()) {
                // An item that was only viewed has no lists of its own, but its viewers have bought something.
                of_items.push((terms().into_iter().filter(|term| term.signal == TOGETHER).collect(), bias));
            } else if bias < 0.0 {
                plan.require_one_of(leads.iter().map(|lead: &Lead| self.catalog.id(lead.item)));
            } else {
                listed.add(leads, bias);
            }
        }
        if let Some(text) = query.text.as_deref().filter(|text| !text.trim().is_empty()) {
            let leads = self.leads_of_text(text)?;
            let warning = || format!("no item matches a word of the text {}", quoted(text));
            request.warnings.extend(leads.is_empty().then(warning));
            listed.add(leads, 1.0);
        }
        if let Some(best) = listed.best(&self.signals, &self.catalog, plan, explains)? {
            self.tilt(plan, best.typical_score * query.user_bias.unwrap_or(defaults.user_bias))?;
            plan.listed = best.scores;
            plan.sources.extend(best.sources);
        }
        of_items.into_iter().for_each(|(terms, bias)| plan.add_terms(terms, bias, explains));
        Ok(())
    }

    /// Scales the user's terms so that the user's best item gets this score, however long the history is.
    fn tilt(&self, plan: &mut SearchPlan, best_score: f64) -> Result<()> {
        if !self.has_pages() || plan.terms.is_empty() {
            return Ok(());
        }
        let of_user = SearchPlan { boosts: Vec::new(), matches_only: true, from: 0, size: 1, ..plan.clone() };
        let found = embedded::search(&self.signals, &of_user, &self.catalog)?;
        let scale = found.first().map_or(0.0, |(_, score)| best_score / score);
        plan.terms.iter_mut().for_each(|(_, weight)| *weight *= scale);
        plan.sources.iter_mut().for_each(|source| source.weight *= scale);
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
        let kinds = || self.model.kinds_about_items(self.config.params.indicators.len());
        let is_known =
            |id: &str| self.catalog.number(id).is_some() || kinds().any(|kind| self.model.term(kind, id).is_some());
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
        if !self.has_pages() {
            warn.extend(
                query
                    .relation
                    .map(|_| format!("this model has no lists for relation, so these are the related items; {remedy}")),
            );
            warn.extend(
                needs_order
                    .then(|| format!("this model has no fit for repeats, so it filters its usual order; {remedy}")),
            );
        } else if let Some(relation) = query.relation {
            warn.extend(self.lack_for(relation, query));
        }
        if query.rerank == Some(true) && self.second_stages.by_goal.is_empty() {
            warn.push("this model has no second stage, so rerank changes nothing; its training report says why".into());
        }
        request.warnings.extend(warn);
        Ok(())
    }

    /// The targets of some kinds in the user's stored history and in the query's own.
    pub(crate) fn targets_of<'a>(
        &'a self,
        request: &'a Request,
        is_meant: impl Fn(usize) -> bool + Copy + 'a,
    ) -> impl Iterator<Item = &'a str> {
        let stored =
            request.history.iter().filter(move |action| is_meant(action.kind)).map(|action| action.target.as_ref());
        let given = request.query.history.iter().flatten();
        let given = given.filter(move |(name, _)| self.config.params.reading.kind_of(name).is_some_and(is_meant));
        stored.chain(given.flat_map(|(_, ids)| ids).map(|id| id.as_str()))
    }

    /// The items that the user has had or that the query names, and their variants.
    pub(crate) fn hidden(&self, request: &Request, repeats: Option<Repeats>) -> Vec<u32> {
        let query = request.query;
        let defaults = request.defaults;
        let own = query.item.iter().filter(|_| !query.return_self.unwrap_or(defaults.return_self));
        let named = own.chain(query.item_set.iter().flatten()).map(|id| id.as_str());
        let had = self.targets_of(request, |kind| defaults.hides(kind, repeats));
        let mut hidden = had.chain(named).filter_map(|id| self.catalog.number(id)).collect_vec();
        if let Some(name) = &defaults.variant_name {
            let values = hidden.iter().filter_map(|&item| self.catalog.state(item)?.get(name)).flat_map(json::as_list);
            let products = values.filter_map(json::scalar_text).filter(|product| !product.is_empty()).unique();
            let siblings = products
                .filter_map(|product| self.catalog.tagged(name, &product))
                .flat_map(|items| items.into_owned())
                .collect_vec();
            hidden.extend(siblings);
        }
        hidden
    }
}

impl SearchPlan {
    fn require_one_of<'a>(&mut self, ids: impl Iterator<Item = &'a str>) {
        self.required_tags.push(Tags { name: OWN_ID.into(), values: ids.unique().map(str::to_owned).collect() });
    }

    fn add_terms(&mut self, terms: Vec<WeightedTerm>, bias: f64, explains: bool) {
        if bias < 0.0 {
            self.required_terms.push(terms.iter().map(|term| term.term).collect());
        } else if bias > 0.0 {
            self.terms.extend(terms.iter().map(|term| (term.term, bias * term.weight)));
            let source = |&WeightedTerm { term, weight, kind, target, signal, .. }: &WeightedTerm| Source {
                reach: Reach::Term(term),
                weight: bias * weight,
                kind: Some(kind),
                target: target.to_owned(),
                signal: signal.to_owned(),
            };
            self.sources.extend(terms.iter().filter(|_| explains).map(source));
        }
    }
}
