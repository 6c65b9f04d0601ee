//! Which events a config names, and the kind that each is read as.

use super::bounds::{count, number};
use super::file::{self, AlgorithmParams, DatasourceParams, PreparatorParams};
use super::{IndicatorParams, Reading};
use anyhow::Result;
use crossrec_base::error::quoted;
use crossrec_base::{limits, refuse, require};
use std::collections::BTreeMap;

const DEFAULT_RATINGS: [(&str, Option<f32>); 5] =
    [("view", Some(3.0)), ("like", Some(5.0)), ("dislike", Some(1.0)), ("conversion", Some(4.0)), ("rate", None)];

/// The name of the one kind that item ranking reads all actions as.
const RATED_KIND: &str = "rating";

fn name_event(reading: &mut Reading, name: &str, kind: usize) -> Result<()> {
    require!(!name.is_empty() && !name.starts_with('$'), "{} cannot be the name of a usage event", quoted(name));
    let earlier = reading.events.insert(name.to_owned(), kind);
    require!(earlier.is_none_or(|other| other == kind), "the event {} is named twice; keep one", quoted(name));
    Ok(())
}

/// The kinds of events that a ranking or the blacklist names, which need not be indicators.
pub fn kinds_of(names: &Option<Vec<String>>, reading: &mut Reading) -> Result<Vec<usize>> {
    let Some(names) = names.as_ref() else { return Ok(vec![0]) };
    if reading.ratings.is_some() {
        return Ok(vec![0]);
    }
    let mut kinds = Vec::new();
    for name in names {
        let kind = reading.kind_of(name).unwrap_or(reading.kinds.len());
        if kind == reading.kinds.len() {
            name_event(reading, name, kind)?;
            reading.kinds.push(name.clone());
        }
        kinds.push(kind);
    }
    kinds.sort_unstable();
    kinds.dedup();
    Ok(kinds)
}

pub fn read_indicators(
    given: &AlgorithmParams,
    source: &DatasourceParams,
    reading: &mut Reading,
    warnings: &mut Vec<String>,
) -> Result<Vec<IndicatorParams>> {
    let names = given.event_names.as_ref().or(source.event_names.as_ref()).into_iter().flatten();
    let plain: Vec<_> = names.map(|name| file::Indicator { name: name.clone(), ..Default::default() }).collect();
    let listed = given.indicators.as_ref().filter(|indicators| !indicators.is_empty());
    if listed.is_some() && given.event_names.is_some() {
        warnings.push("the algorithm has both indicators and eventNames; eventNames is ignored".into());
    }
    let listed = listed.unwrap_or(&plain);
    if listed.is_empty() {
        let hints: String = warnings.iter().map(|warning| format!(" ({warning})")).collect();
        refuse!("no events are named; set eventNames in algorithms[0].params, with the primary event first{hints}");
    }
    let most = limits::CORRELATORS_PER_INDICATOR;
    let targets = count("maxEventsPerEventType", &given.max_events_per_event_type, 500, usize::MAX)?;
    let correlators = count("maxCorrelatorsPerEventType", &given.max_correlators_per_event_type, 50, most)?;
    let query_targets = count("maxQueryEvents", &given.max_query_events, 100, usize::MAX)?;
    let mut indicators = Vec::new();
    for (kind, indicator) in listed.iter().enumerate() {
        for name in indicator.aliases.iter().flatten().chain([&indicator.name]) {
            name_event(reading, name, kind)?;
        }
        reading.kinds.push(indicator.name.clone());
        let key = |key: &str| format!("indicators[{kind}].{key}");
        require!(
            kind > 0 || indicator.targets_are_items != Some(false),
            "the primary event's targets are the items; take targetsAreItems out of indicators[0]"
        );
        let query_targets = indicator.max_items_per_user.as_deref().copied().unwrap_or(query_targets);
        indicators.push(IndicatorParams {
            max_targets_per_user: count(&key("maxItemsPerUser"), &indicator.max_items_per_user, targets, usize::MAX)?,
            max_query_targets: count(
                &key("maxIndicatorsPerQuery"),
                &indicator.max_indicators_per_query,
                query_targets,
                usize::MAX,
            )?,
            max_correlators: count(
                &key("maxCorrelatorsPerItem"),
                &indicator.max_correlators_per_item,
                correlators,
                most,
            )?,
            min_llr: number(&key("minLLR"), indicator.min_llr, 0.0, 1e12)?,
            targets_are_items: indicator.targets_are_items,
        });
    }
    Ok(indicators)
}

pub fn read_actions(
    given: &AlgorithmParams,
    source: &DatasourceParams,
    preparator: &PreparatorParams,
    reading: &mut Reading,
) -> Result<IndicatorParams> {
    let defaults: BTreeMap<_, _> =
        DEFAULT_RATINGS.iter().map(|&(action, rating)| (action.to_owned(), rating)).collect();
    let mapped = preparator.actions.as_ref().unwrap_or(&defaults);
    let listed = source
        .actions
        .as_ref()
        .or(source.attribute_names.as_ref().and_then(|names| names.user_to_item_actions.as_ref()));
    let mut ratings = BTreeMap::new();
    for action in listed.cloned().unwrap_or_else(|| mapped.keys().cloned().collect()) {
        let Some(&rating) = mapped.get(&action).or(defaults.get(&action)) else {
            refuse!("the action {} has no rating; add it to preparator.params.actions", quoted(&action));
        };
        require!(rating.is_none_or(f32::is_finite), "the rating of the action {} is too large", quoted(&action));
        name_event(reading, &action, 0)?;
        ratings.insert(action, rating);
    }
    require!(!ratings.is_empty(), "no actions are named; list them in datasource.params.actions");
    reading.kinds.push(RATED_KIND.into());
    reading.ratings = Some(ratings);
    Ok(IndicatorParams {
        max_targets_per_user: count(
            "maxEventsPerEventType",
            &given.max_events_per_event_type,
            u32::MAX as usize,
            usize::MAX,
        )?,
        max_correlators: count("numSimilarItems", &given.num_similar_items, 50, limits::CORRELATORS_PER_INDICATOR)?,
        max_query_targets: count("numUserActions", &given.num_user_actions, 50, usize::MAX)?,
        min_llr: 0.0,
        targets_are_items: None,
    })
}
