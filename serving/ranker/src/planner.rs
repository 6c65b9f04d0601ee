//! Turns a query and a history into a search plan.

use crate::plan::Source;
use crate::request::Request;
use crate::signals::WeightedTerm;
use crate::{Boost, OWN_ID, Ranker, SearchPlan, Span, Tags, dither};
use anyhow::Result;
use crossrec_base::error::{nearest, quoted};
use crossrec_base::json::{self, Limit, Scale};
use crossrec_base::time::Millis;
use crossrec_base::{bad_input, effort, limits, refuse, require};
use crossrec_schemas::configuration::{RecsModel, Scoring};
use crossrec_schemas::queries::{Query, Range, Rule};
use itertools::Itertools;

/// Unknown properties of one query, and the known ones that each is compared with.
const MOST_WARNED_OF: usize = 10;
const MOST_SUGGESTED: usize = 300;

impl Ranker {
    pub(crate) fn search_plan(&self, request: &mut Request) -> Result<SearchPlan> {
        let (query, defaults, page) = (request.query, request.defaults, request.page());
        require!(page.end <= limits::RESULT_WINDOW, "from + num is past the limit of {}", limits::RESULT_WINDOW);
        let (from, size) =
            if query.dither.is_some() { dither::window(page.start, page.len()) } else { (page.start, page.len()) };
        let matches_only = self.config.params.recs_model == RecsModel::CollabFiltering;
        let mut plan =
            SearchPlan { from, size, matches_only, excluded: self.excluded(request), ..SearchPlan::default() };

        let explains = query.explain == Some(true);
        if query.user.is_some() || query.history.is_some() {
            plan.add_part(self.history_terms(request), query.user_bias.unwrap_or(defaults.user_bias), explains);
        }
        if let Some(item) = &query.item {
            plan.add_part(self.item_terms(item), query.item_bias.unwrap_or(defaults.item_bias), explains);
        }
        if let Some(set) = &query.item_set {
            plan.add_part(self.set_terms(set), query.item_set_bias.unwrap_or(defaults.item_set_bias), explains);
        }
        plan.terms.sort_by_key(|(term, _)| *term);
        plan.terms =
            plan.terms.drain(..).coalesce(|a, b| if a.0 == b.0 { Ok((a.0, a.1 + b.1)) } else { Err((a, b)) }).collect();

        plan.spans = date_spans(request)?;
        let own_rules = query.fields.as_deref().unwrap_or_default();
        // In Harness, a query's rule replaces those of the config on the same property.
        let stays = |rule: &&Rule| !query.is_from_harness || own_rules.iter().all(|own| own.name != rule.name);
        defaults.rules.iter().filter(stays).for_each(|rule| self.add_rule(rule, query, &mut plan));
        self.add_rules(own_rules, query.ranges.as_deref().unwrap_or_default(), query, &mut plan)?;
        self.warn_of_unknown_properties(request);
        Ok(plan)
    }

    pub(crate) fn add_rules(
        &self,
        rules: &[Rule],
        ranges: &[Range],
        query: &Query,
        plan: &mut SearchPlan,
    ) -> Result<()> {
        for rule in rules {
            effort::check()?;
            self.add_rule(rule, query, plan);
        }
        for (index, range) in ranges.iter().enumerate() {
            plan.spans.push(span_of(range).map_err(|cause| bad_input!("ranges[{index}] {cause}"))?);
        }
        Ok(())
    }

    fn warn_of_unknown_properties(&self, request: &mut Request) {
        let query = request.query;
        let ruled = query
            .fields
            .iter()
            .flatten()
            .map(|rule| &rule.name)
            .chain(query.ranges.iter().flatten().map(|range| &range.name));
        let promoted =
            query.promote.iter().flatten().flat_map(|one| {
                one.fields.iter().map(|rule| &rule.name).chain(one.ranges.iter().map(|range| &range.name))
            });
        let ruled = ruled.chain(promoted).chain(query.diversity.iter().flatten().map(|rule| &rule.name));
        let names = ruled.chain(query.date_range.iter().filter_map(|range| range.name.as_ref()));
        for name in names
            .filter(|name| property_of(name, query) != OWN_ID)
            .filter(|name| self.catalog.property(name).is_none_or(|property| property.holders.is_empty()))
            .unique()
            .take(MOST_WARNED_OF)
        {
            let nearest = nearest(name, self.catalog.commonest_properties(MOST_SUGGESTED))
                .map(|known| format!("; the nearest is {}", quoted(known)));
            request.warnings.push(format!("no item has the property {}{}", quoted(name), nearest.unwrap_or_default()));
        }
    }

    fn excluded(&self, request: &Request) -> Vec<u32> {
        let (query, defaults) = (request.query, request.defaults);
        let hides = |kind: usize| defaults.blacklist_kinds.contains(&kind);
        let stored = request.history.iter().filter(|action| hides(action.kind)).map(|action| action.target.as_ref());
        let given = query
            .history
            .iter()
            .flatten()
            .filter(|(name, _)| self.config.params.reading.kind_of(name).is_some_and(hides));
        let own = query.item.iter().filter(|_| !query.return_self.unwrap_or(defaults.return_self));
        let listed = given.flat_map(|(_, ids)| ids).chain(own).chain(query.item_set.iter().flatten());
        let mut hidden =
            stored.chain(listed.map(|id| id.as_str())).filter_map(|id| self.catalog.number(id)).collect_vec();
        if let Some(name) = &defaults.variant_name {
            let values = hidden.iter().filter_map(|&item| self.catalog.state(item)?.get(name)).flat_map(json::as_list);
            let products = values.filter_map(json::scalar_text).filter(|product| !product.is_empty()).unique();
            let siblings = products
                .filter_map(|product| self.catalog.tagged(name, &product))
                .flat_map(|items| items.into_owned())
                .collect_vec();
            hidden.extend(siblings);
        }
        hidden.extend(query.blacklist_items.iter().flatten().filter_map(|id| self.catalog.number(id)));
        hidden
    }

    fn add_rule(&self, rule: &Rule, query: &Query, plan: &mut SearchPlan) {
        let name = property_of(&rule.name, query);
        let tags = Tags { name: name.to_owned(), values: rule.values.iter().unique().cloned().collect() };
        if rule.bias < 0.0 {
            plan.required_tags.push(tags);
        } else if rule.bias == 0.0 {
            plan.forbidden_tags.push(tags);
        } else {
            for value in tags.values {
                let weight = rule.bias * self.boost_factor(name, &value);
                plan.boosts.push(Boost { name: name.to_owned(), value, weight });
            }
        }
    }

    /// In `classic`, a boost counts as the original's search engine counts it: by BM25's idf of the value.
    fn boost_factor(&self, name: &str, value: &str) -> f64 {
        let property =
            self.catalog.property(name).filter(|_| self.model.stored.manifest.parameters.scoring == Scoring::Classic);
        property.map_or(1.0, |property| {
            crossrec_kernel::llr::idf(
                property.by_value.get(value).map_or(0, |items| items.len()),
                property.holders.len(),
            )
        })
    }
}

fn date_spans(request: &Request) -> Result<Vec<Span>> {
    let (query, defaults) = (request.query, request.defaults);
    let span = |name: &String, low: Option<Millis>, high: Option<Millis>| Span {
        name: name.clone(),
        scale: Scale::Date,
        low: low.map_or(f64::MIN, |low| low as f64),
        high: high.map_or(f64::MAX, |high| high as f64),
    };
    if let Some(range) = &query.date_range {
        let Some(name) = range.name.as_ref().or(defaults.date_name.as_ref()) else {
            refuse!("dateRange needs a name, since engine.json has no dateName");
        };
        require!(range.after.is_some() || range.before.is_some(), "dateRange needs after or before");
        return Ok(vec![span(
            name,
            range.after.as_deref().map(|after| after + 1),
            range.before.as_deref().map(|before| before - 1),
        )]);
    }
    let date = query.current_date.as_deref().copied().unwrap_or(request.now);
    let available = defaults.available_date_name.iter().map(|name| span(name, None, Some(date)));
    Ok(available.chain(defaults.expire_date_name.iter().map(|name| span(name, Some(date + 1), None))).collect())
}

/// Harness indexes each item's id as the property `id`.
fn property_of<'a>(name: &'a str, query: &Query) -> &'a str {
    if query.is_from_harness && name == "id" { OWN_ID } else { name }
}

fn span_of(range: &Range) -> Result<Span, &'static str> {
    let ends = [&range.gte, &range.gt, &range.lte, &range.lt];
    let scale =
        ends.into_iter().flatten().map(|limit| limit.0.0).all_equal_value().map_err(|unequal| match unequal {
            None => "needs gte, gt, lte or lt",
            Some(_) => "mixes numbers and dates",
        })?;
    let end =
        |limit: &Option<Limit>, open: f64, step: fn(f64) -> f64| limit.as_ref().map_or(open, |limit| step(limit.0.1));
    Ok(Span {
        name: range.name.clone(),
        scale,
        low: end(&range.gte, f64::MIN, |low| low).max(end(&range.gt, f64::MIN, f64::next_up)),
        high: end(&range.lte, f64::MAX, |high| high).min(end(&range.lt, f64::MAX, f64::next_down)),
    })
}

impl SearchPlan {
    fn add_part(&mut self, terms: Vec<WeightedTerm>, bias: f64, explains: bool) {
        if bias < 0.0 {
            self.required_terms.push(terms.iter().map(|term| term.term).collect());
        } else if bias > 0.0 {
            self.terms.extend(terms.iter().map(|term| (term.term, bias * term.weight)));
            let source = |&WeightedTerm { term, weight, kind, target, signal }: &WeightedTerm| Source {
                term,
                weight: bias * weight,
                kind,
                target: target.to_owned(),
                signal: signal.to_owned(),
            };
            self.sources.extend(terms.iter().filter(|_| explains).map(source));
        }
    }
}
