//! Turns a query's rules on properties and dates into a plan's filters and boosts.

use crate::Catalogue;
use crate::Request;
use crate::catalogue::property_of;
use crate::rule_warnings;
use crate::{Boost, Ranker, SearchPlan, ValueMatch, ValueRange};
use anyhow::Result;
use crossrec_base::error::quoted;
use crossrec_base::json::{Limit, Scale};
use crossrec_base::time::Millis;
use crossrec_base::{bad_input, effort, limits, refuse, require};
use crossrec_schemas::config::Scoring;
use crossrec_schemas::query::{Query, Range, Rule};
use itertools::Itertools;

/// Adds filters and boosts to a plan.
#[derive(Clone, Copy)]
pub struct Rules<'a> {
    catalogue: &'a Catalogue,
    scoring: Scoring,
}

impl<'a> Rules<'a> {
    pub fn new(ranker: &'a Ranker) -> Self {
        Self { catalogue: &ranker.catalogue, scoring: ranker.model.trained_with().scoring }
    }

    /// Adds the rules of the config and of the query.
    pub fn add_all(&self, request: &mut Request, plan: &mut SearchPlan) -> Result<()> {
        let query = request.query;
        let own_rules = request.query.fields.as_deref().unwrap_or_default();
        plan.spans = date_spans(request, self.scoring)?;
        // In Harness, a query's rule replaces those of the config on the same property.
        let stays = |rule: &&Rule| !query.is_from_harness || own_rules.iter().all(|own| own.name != rule.name);
        request.defaults.rules.iter().filter(stays).try_for_each(|rule| self.add_rule(rule, query, plan))?;
        self.add(own_rules, query.ranges.as_deref().unwrap_or_default(), query, plan)?;
        request.warnings.extend(rule_warnings::of(self.catalogue, request, plan));
        Ok(())
    }

    pub fn add(&self, rules: &[Rule], ranges: &[Range], query: &Query, plan: &mut SearchPlan) -> Result<()> {
        for rule in rules {
            self.add_rule(rule, query, plan)?;
        }
        for (index, range) in ranges.iter().enumerate() {
            plan.spans.push(span_of(range).map_err(|cause| bad_input!("ranges[{index}] {cause}"))?);
        }
        Ok(())
    }

    fn add_rule(&self, rule: &Rule, query: &Query, plan: &mut SearchPlan) -> Result<()> {
        effort::check()?;
        if rule.values.is_none() && query.items().next().is_none() {
            return Ok(());
        }
        let name = property_of(&rule.name, query);
        let mut values = rule.values().to_vec();
        if rule.same_as_item {
            values.extend(self.catalogue.values_of_items(&rule.name, query));
        }
        let tags = ValueMatch { name: name.to_owned(), values: values.into_iter().unique().collect() };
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
        match self.catalogue.property(name) {
            Some(property) if self.scoring == Scoring::Classic => {
                let with_value = property.by_value.get(value).map_or(0, |items| items.len());
                crossrec_kernel::llr::idf(with_value, property.holders.len())
            }
            _ => 1.0,
        }
    }
}

fn date_spans(request: &Request, scoring: Scoring) -> Result<Vec<ValueRange>> {
    let query = request.query;
    let defaults = request.defaults;
    let span = |name: &String, low: Option<Millis>, high: Option<Millis>| ValueRange {
        name: name.clone(),
        scale: Scale::Date,
        low: low.map_or(f64::MIN, |low| low as f64),
        high: high.map_or(f64::MAX, |high| high as f64),
    };
    let date = query.current_date.as_deref().copied().unwrap_or(request.now);
    let available = defaults.available_date_name.iter().map(|name| span(name, None, Some(date)));
    let unexpired = defaults.expire_date_name.iter().map(|name| span(name, Some(date + 1), None));
    let mut spans: Vec<ValueRange> = available.chain(unexpired).collect();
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

fn span_of(range: &Range) -> Result<ValueRange, &'static str> {
    let ends = [&range.gte, &range.gt, &range.lte, &range.lt];
    let scale =
        ends.into_iter().flatten().map(|limit| limit.0.0).all_equal_value().map_err(|unequal| match unequal {
            None => "needs gte, gt, lte or lt",
            Some(_) => "mixes numbers and dates",
        })?;
    let end =
        |limit: &Option<Limit>, open: f64, step: fn(f64) -> f64| limit.as_ref().map_or(open, |limit| step(limit.0.1));
    Ok(ValueRange {
        name: range.name.clone(),
        scale,
        low: end(&range.gte, f64::MIN, |low| low).max(end(&range.gt, f64::MIN, f64::next_up)),
        high: end(&range.lte, f64::MAX, |high| high).min(end(&range.lt, f64::MAX, f64::next_down)),
    })
}
