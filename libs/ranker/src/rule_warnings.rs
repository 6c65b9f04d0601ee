//! Warns of a query's rules that can match nothing, since a mistyped rule would otherwise just give an empty list.

use crate::catalogue::{PropertyIndex, property_of};
use crate::{Catalogue, OWN_ID, Request, SearchPlan, ValueRange};
use crossrec_base::error::{nearest, quoted};
use crossrec_base::json::{self, Scale};
use crossrec_schemas::query::{Query, Rule};
use itertools::Itertools;

/// One query gets at most this many warnings of each kind.
const MOST_WARNED_OF: usize = 10;
/// An unknown property is compared with this many of the commonest known ones.
const MOST_SUGGESTED: usize = 300;
/// A property with more distinct values is not searched for one of a rule's type.
const MOST_COMPARED: usize = 10_000;

pub fn of(catalogue: &Catalogue, request: &Request, plan: &SearchPlan) -> Vec<String> {
    let mut warnings = unknown_properties(catalogue, request.query);
    warnings.extend(other_types(catalogue, request, plan));
    warnings.extend(same_as_nothing(catalogue, request.query));
    warnings
}

/// Every property that a query names.
fn named_properties(query: &Query) -> Vec<&String> {
    let mut names = Vec::new();
    names.extend(query.fields.iter().flatten().map(|rule| &rule.name));
    names.extend(query.ranges.iter().flatten().map(|range| &range.name));
    for promotion in query.promote.iter().flatten() {
        names.extend(promotion.fields.iter().map(|rule| &rule.name));
        names.extend(promotion.ranges.iter().map(|range| &range.name));
    }
    names.extend(query.diversity.iter().flatten().map(|rule| &rule.name));
    names.extend(query.weight_by.iter().flatten().map(|weight| &weight.name));
    names.extend(query.date_range.iter().filter_map(|range| range.name.as_ref()));
    names
}

fn unknown_properties(catalogue: &Catalogue, query: &Query) -> Vec<String> {
    let is_unknown = |name: &&String| {
        property_of(name, query) != OWN_ID
            && catalogue.property(name).is_none_or(|property| property.holders.is_empty())
    };
    let warning = |name: &String| match nearest(name, catalogue.commonest_properties(MOST_SUGGESTED)) {
        Some(known) => format!("no item has the property {}; the nearest is {}", quoted(name), quoted(known)),
        None => format!("no item has the property {}", quoted(name)),
    };
    named_properties(query).into_iter().filter(is_unknown).unique().take(MOST_WARNED_OF).map(warning).collect()
}

#[derive(PartialEq)]
enum ValueType {
    Boolean,
    Measured(Scale),
    Text,
}

fn type_of(value: &str) -> ValueType {
    match json::measure(&value.into()) {
        Some((scale, _)) => ValueType::Measured(scale),
        None if ["true", "false"].contains(&value) => ValueType::Boolean,
        None => ValueType::Text,
    }
}

fn holds_no_type_of(property: &PropertyIndex, rule: &Rule) -> bool {
    let values = rule.values();
    let has_match = values.iter().any(|value| property.by_value.contains_key(value.as_str()));
    if values.is_empty() || has_match || property.by_value.len() > MOST_COMPARED {
        return false;
    }
    let wanted = values.iter().map(|value| type_of(value)).dedup().collect_vec();
    !property.by_value.keys().any(|held| wanted.contains(&type_of(held)))
}

fn holds_no_scale_of(property: &PropertyIndex, span: &ValueRange) -> bool {
    property.measures.values().flatten().all(|(scale, _)| *scale != span.scale)
}

/// Warns of a rule or a range whose values are of another type than the property's, such as `false` and `"no"`.
fn other_types(catalogue: &Catalogue, request: &Request, plan: &SearchPlan) -> Vec<String> {
    let known = |name: &str| catalogue.property(name).filter(|property| !property.by_value.is_empty());
    let rules = request.defaults.rules.iter().chain(request.query.fields.iter().flatten());
    let rules = rules
        .filter(|rule| known(&rule.name).is_some_and(|property| holds_no_type_of(property, rule)))
        .map(|rule| (&rule.name, format!("the value {}", quoted(&rule.values()[0]))));
    let ranges =
        plan.spans.iter().filter(|span| known(&span.name).is_some_and(|property| holds_no_scale_of(property, span)));
    let ranges = ranges.map(|span| match span.scale {
        Scale::Date => (&span.name, "a range of dates".to_owned()),
        Scale::Number => (&span.name, "a range of numbers".to_owned()),
    });
    let warning = |(name, wanted): (&String, String)| {
        let example = known(name).and_then(|property| property.by_value.keys().min());
        let example = quoted(example.map_or("", |value| value));
        format!("{wanted} matches no item, since {} holds another type, such as {example}", quoted(name))
    };
    rules.chain(ranges).unique().take(MOST_WARNED_OF).map(warning).collect()
}

fn same_as_nothing(catalogue: &Catalogue, query: &Query) -> Vec<String> {
    let mut warnings = Vec::new();
    for rule in query.fields.iter().flatten().filter(|rule| rule.same_as_item).take(MOST_WARNED_OF) {
        let name = quoted(&rule.name);
        if query.items().next().is_none() {
            warnings.push(format!("sameAsItem for {name} has no effect, since the query has no item or itemSet"));
        } else if catalogue.values_of_items(&rule.name, query).next().is_none() {
            warnings.push(format!("sameAsItem matches nothing, since the query's items have no {name}"));
        }
    }
    warnings
}
