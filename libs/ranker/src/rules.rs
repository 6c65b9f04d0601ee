//! Turns a query's rules on properties and dates into a plan's filters and boosts.

use crate::request::Request;
use crate::{Boost, OWN_ID, Ranker, SearchPlan, Span, Tags};
use anyhow::Result;
use crossrec_base::error::{nearest, quoted};
use crossrec_base::json::{self, Limit, Scale};
use crossrec_base::time::Millis;
use crossrec_base::{bad_input, effort, limits, refuse, require};
use crossrec_schemas::configuration::Scoring;
use crossrec_schemas::queries::{Query, Range, Rule};
use itertools::Itertools;

/// Unknown properties of one query, and the known ones that each is compared with.
const MOST_WARNED_OF: usize = 10;
const MOST_SUGGESTED: usize = 300;
/// A property with more distinct values is not searched for one of a rule's type.
const MOST_COMPARED: usize = 10_000;

impl Ranker {
    /// Adds the rules of the config and of the query.
    pub(crate) fn add_all_rules(&self, request: &mut Request, plan: &mut SearchPlan) -> Result<()> {
        let query = request.query;
        let own_rules = request.query.fields.as_deref().unwrap_or_default();
        plan.spans = date_spans(request, self.model.stored.manifest.parameters.scoring)?;
        // In Harness, a query's rule replaces those of the config on the same property.
        let stays = |rule: &&Rule| !query.is_from_harness || own_rules.iter().all(|own| own.name != rule.name);
        request.defaults.rules.iter().filter(stays).try_for_each(|rule| self.add_rule(rule, query, plan))?;
        self.add_rules(own_rules, query.ranges.as_deref().unwrap_or_default(), query, plan)?;
        self.warn_of_unknown_properties(request);
        self.warn_of_other_types(request, plan);
        for rule in own_rules.iter().filter(|rule| rule.same_as_item).take(MOST_WARNED_OF) {
            let name = quoted(&rule.name);
            if query.items().next().is_none() {
                request
                    .warnings
                    .push(format!("sameAsItem for {name} has no effect, since the query has no item or itemSet"));
            } else if self.values_of_items(&rule.name, query).next().is_none() {
                request.warnings.push(format!("sameAsItem matches nothing, since the query's items have no {name}"));
            }
        }
        Ok(())
    }

    fn values_of_items<'a>(&'a self, name: &'a str, query: &'a Query) -> impl Iterator<Item = String> + 'a {
        let values = query.items().filter_map(move |id| self.catalog.state(self.catalog.number(id)?)?.get(name));
        values.flat_map(json::as_list).filter_map(json::scalar_text).map(String::from)
    }

    pub(crate) fn add_rules(
        &self,
        rules: &[Rule],
        ranges: &[Range],
        query: &Query,
        plan: &mut SearchPlan,
    ) -> Result<()> {
        for rule in rules {
            self.add_rule(rule, query, plan)?;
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
        let ruled = ruled.chain(query.weight_by.iter().flatten().map(|weight| &weight.name));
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

    /// Warns of a rule or a range whose values are of another type than the property's, such as `false` and `"no"`.
    fn warn_of_other_types(&self, request: &mut Request, plan: &SearchPlan) {
        let kind_of =
            |value: &str| (["true", "false"].contains(&value), json::measure(&value.into()).map(|(scale, _)| scale));
        let known = |name: &str| self.catalog.property(name).filter(|property| !property.by_value.is_empty());
        let rules = request.defaults.rules.iter().chain(request.query.fields.iter().flatten());
        let unmatched = rules.filter(|rule| !rule.values().is_empty()).filter_map(|rule| {
            let property = known(&rule.name)?;
            let values = rule.values();
            let has_match = values.iter().any(|value| property.by_value.contains_key(value.as_str()));
            let kinds =
                if has_match { return None } else { values.iter().map(|value| kind_of(value)).dedup().collect_vec() };
            let mut held = property.by_value.keys();
            let is_of_other_type = held.len() <= MOST_COMPARED && !held.any(|value| kinds.contains(&kind_of(value)));
            is_of_other_type.then(|| (&rule.name, format!("the value {}", quoted(&values[0]))))
        });
        let unmeasured = plan.spans.iter().filter_map(|span| {
            let mut scales = known(&span.name)?.measures.values().flatten().map(|(scale, _)| *scale);
            let wanted = if span.scale == Scale::Date { "a range of dates" } else { "a range of numbers" };
            (!scales.contains(&span.scale)).then(|| (&span.name, wanted.to_owned()))
        });
        for (name, wanted) in unmatched.chain(unmeasured).unique().take(MOST_WARNED_OF) {
            let example = known(name).and_then(|property| property.by_value.keys().min()).map(|value| quoted(value));
            let name = quoted(name);
            let example = example.unwrap_or_default();
            request
                .warnings
                .push(format!("{wanted} matches no item, since {name} holds another type, such as {example}"));
        }
    }

    fn add_rule(&self, rule: &Rule, query: &Query, plan: &mut SearchPlan) -> Result<()> {
        effort::check()?;
        if rule.values.is_none() && query.items().next().is_none() {
            return Ok(());
        }
        let name = property_of(&rule.name, query);
        let of_items = rule.same_as_item.then(|| self.values_of_items(&rule.name, query));
        let values = rule.values().iter().cloned().chain(of_items.into_iter().flatten()).unique();
        let tags = Tags { name: name.to_owned(), values: values.collect() };
        let limit =
            if rule.bias > 0.0 { limits::BOOST_VALUES.saturating_sub(plan.boosts.len()) } else { limits::LIST_LENGTH };
        require!(
            !rule.same_as_item || tags.values.len() <= limit,
            "sameAsItem gives {} values of {}, past the limit of {limit}; name fewer items",
            tags.values.len(),
            quoted(name)
        );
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
        Ok(())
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

fn date_spans(request: &Request, scoring: Scoring) -> Result<Vec<Span>> {
    let query = request.query;
    let defaults = request.defaults;
    let span = |name: &String, low: Option<Millis>, high: Option<Millis>| Span {
        name: name.clone(),
        scale: Scale::Date,
        low: low.map_or(f64::MIN, |low| low as f64),
        high: high.map_or(f64::MAX, |high| high as f64),
    };
    let date = query.current_date.as_deref().copied().unwrap_or(request.now);
    let available = defaults.available_date_name.iter().map(|name| span(name, None, Some(date)));
    let unexpired = defaults.expire_date_name.iter().map(|name| span(name, Some(date + 1), None));
    let mut spans: Vec<Span> = available.chain(unexpired).collect();
    if let Some(range) = &query.date_range {
        let Some(name) = range.name.as_ref().or(defaults.date_name.as_ref()) else {
            refuse!("dateRange needs a name, since engine.json has no dateName");
        };
        require!(range.after.is_some() || range.before.is_some(), "dateRange needs after or before");
        // The Universal Recommender drops both checks, so `classic` does too.
        spans.retain(|span| span.name != *name && scoring != Scoring::Classic);
        let after = range.after.as_deref().map(|after| after + 1);
        let before = range.before.as_deref().map(|before| before - 1);
        spans.push(span(name, after, before));
    }
    Ok(spans)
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
