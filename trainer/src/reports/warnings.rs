//! Says where a model will surprise, and what to do about it.

use crate::pipeline::BuiltModel;
use crate::stages::prepare::encode::SkipReason;
use crossrec_base::error::{nearest, quoted, quoted_list};
use crossrec_base::json::{self, Scale};
use crossrec_base::terminal::count;
use crossrec_base::time;
use crossrec_events::is_change;
use crossrec_schemas::config::{AlgorithmName, Config, RankingType, RecsModel};
use crossrec_schemas::model::words;
use std::collections::BTreeSet;

const LITTLE_OVERLAP: f64 = 0.05;
const LITTLE_COVERAGE: f64 = 0.3;

pub fn of(config: &Config, built: &BuiltModel, about_files: &[String]) -> Vec<String> {
    let mut warnings = [about_files, &built.changes.skipped.warnings()].concat();
    about_events(config, built, &mut warnings);
    about_correlators(config, built, &mut warnings);
    warnings.extend(super::data_warnings::of(config, built));
    about_rankings(config, built, &mut warnings);
    about_properties(config, built, &mut warnings);
    about_content(config, built, &mut warnings);
    warnings
}

fn about_events(config: &Config, built: &BuiltModel, warnings: &mut Vec<String>) {
    let counts = &built.model.manifest.counts;
    let reading = &config.params.reading;
    let primary = quoted(&reading.kinds[0]);
    let census = &built.encoded.census;
    let unnamed: Vec<&str> = census
        .iter()
        .filter(|(_, tally)| tally.skipped.iter().any(|(reason, _)| *reason == SkipReason::NotInConfig))
        .map(|(name, _)| name.as_str())
        .collect();
    for (kind, name) in reading.kinds.iter().enumerate().skip(1) {
        let event_counts = &built.sampled.event_counts.kinds[kind];
        let shown = quoted(name);
        let is_indicator = kind < config.params.indicators.len();
        if event_counts.events == 0 {
            let hint = nearest(name, unnamed.iter().copied())
                .map(|found| format!("; the nearest unused name in the data is {}", quoted(found)));
            warnings.push(format!(
                "there are no {shown} events to use. Send some, or take the name out of the config{}",
                hint.unwrap_or_default()
            ));
        } else if is_indicator && event_counts.counted_users == 0 {
            warnings.push(format!(
                "no user with {shown} events also has {primary} events, so {shown} adds nothing. Check that both use the same user ids"
            ));
        } else if is_indicator
            && (event_counts.counted_users as f64) < LITTLE_OVERLAP * event_counts.users.min(counts.users) as f64
        {
            warnings.push(format!(
                "only {} of the {} users with {shown} events also have {primary} events. Check that both use the same user ids",
                count(event_counts.counted_users),
                count(event_counts.users)
            ));
        }
    }
    for (name, events) in
        census.iter().filter(|(name, _)| reading.kind_of(name).is_some() || is_change(name) || name.is_empty())
    {
        for (reason, skipped) in events.skipped.iter().filter(|(reason, _)| reason.is_fault()) {
            warnings.push(format!(
                "{} {} events were skipped for having {}. Mend them at their source",
                count(*skipped),
                quoted(name),
                reason.words()
            ));
        }
    }
    for name in unnamed.iter().filter(|name| reading.events.keys().any(|named| named.eq_ignore_ascii_case(name.trim())))
    {
        warnings.push(format!(
            "{} events were skipped, because names are exact. Add that spelling to the indicator's aliases",
            quoted(name)
        ));
    }
}

fn about_correlators(config: &Config, built: &BuiltModel, warnings: &mut Vec<String>) {
    let params = &config.params;
    let counts = &built.model.manifest.counts;
    if ![AlgorithmName::Ur, AlgorithmName::MahoutItemBased].contains(&params.algorithm) {
        return;
    }
    let margins = &built.sampled.cells.margins;
    let targeted = counts.indicators[0].targets;
    if counts.items_with_correlators == 0 {
        let cause = if margins.pairs.iter().zip(&margins.users).all(|(&pairs, &users)| pairs == u64::from(users)) {
            "no user has events on two targets, so nothing occurs together. Check that a user keeps one id across events"
        } else if params.ranks_given_lists_only() {
            "no pair of items reaches the threshold. Lower it, or try another itemSimilarity"
        } else if params.indicators.iter().any(|indicator| indicator.min_llr > 0.0) {
            "no pair reaches minLLR. Lower it"
        } else {
            "every LLR is 0, or belongs to a pair that meets less often than chance. That happens when all users have the \
             same items. Add events of users who differ"
        };
        let effect = match params.recs_model {
            _ if params.ranks_given_lists_only() => "Lists will keep their given order",
            _ if built.model.manifest.blend.is_some() => "Answers will rest on the other signals and on popular items",
            RecsModel::CollabFiltering => "Answers will be empty",
            _ => "Every score will be 0, and answers will fall back to popular items",
        };
        warnings.push(format!("the model has no correlators: {cause}. {effect}"));
    } else if (counts.items_with_correlators as f64) < LITTLE_COVERAGE * targeted as f64 {
        warnings.push(format!(
            "only {} of {} items have correlators, so the rest are seldom recommended. Add a secondary event such as views, or more history",
            count(counts.items_with_correlators),
            count(targeted)
        ));
    }
}

fn about_rankings(config: &Config, built: &BuiltModel, warnings: &mut Vec<String>) {
    if config.params.ranks_given_lists_only() {
        return;
    }
    for (ranking, &events) in config.params.rankings.iter().zip(&built.sampled.event_counts.events_in_window) {
        let name = quoted(&ranking.name);
        let end = ranking.end.unwrap_or(built.now);
        if ranking.counts_events() && events == 0 && !built.model.manifest.fills_by_recent() {
            warnings.push(format!(
                "the window of the ranking {name}, {} to {}, holds no event, so it orders nothing. Lengthen its duration, or set its endDate or --now",
                time::format(end - ranking.duration),
                time::format(end)
            ));
        } else if ranking.method == RankingType::UserDefined
            && built.changes.states.values().all(|state| state.get(&ranking.name).is_none())
        {
            warnings.push(format!(
                "no item has the property {name} that a userDefined ranking reads. Set it with $set events"
            ));
        }
    }
}

fn about_content(config: &Config, built: &BuiltModel, warnings: &mut Vec<String>) {
    for &kind in &built.item_targets.in_doubt {
        warnings.push(format!(
            "the targets of {} have ids that items have too, but their users do not favour those items, so they are not \
             taken for items. To settle it, give that indicator \"targetsAreItems\": true or false",
            quoted(&config.params.reading.kinds[kind])
        ));
    }
    if built.model.manifest.blend.is_none() {
        return;
    }
    let names = config.params.blending.content_properties.as_deref();
    let properties = built.changes.states.values().flat_map(|state| words::compared_properties(state, names));
    let vectors: BTreeSet<&str> =
        properties.filter(|(_, value)| words::is_list_of_floats(value)).map(|(name, _)| name).collect();
    if !vectors.is_empty() {
        warnings.push(format!(
            "lists of floats are no words, so items are not compared by those in {}",
            quoted_list(vectors)
        ));
    }
}

fn about_properties(config: &Config, built: &BuiltModel, warnings: &mut Vec<String>) {
    let defaults = &config.defaults;
    let items = built.model.manifest.counts.items;
    let values = |name: &str| built.changes.states.values().filter_map(|state| state.get(name)).collect::<Vec<_>>();
    for name in defaults.available_date_name.iter().chain(&defaults.expire_date_name) {
        let is_date = |value: &serde_json::Value| json::measure(value).is_some_and(|(scale, _)| scale == Scale::Date);
        let dated = values(name).into_iter().filter(|value| json::as_list(value).iter().any(is_date)).count() as u64;
        if dated < items {
            warnings.push(format!(
                "{} of {} items have no date in {}, and will never be recommended. Set it on them, or take its name out of the config",
                count(items - dated),
                count(items),
                quoted(name)
            ));
        }
    }
    for rule in defaults.rules.iter().filter(|rule| values(&rule.name).is_empty()) {
        let effect = if rule.bias < 0.0 { "every answer will be empty" } else { "the rule does nothing" };
        warnings.push(format!(
            "no item has the property {} that a rule in the config names, so {effect}. Set it with $set events",
            quoted(&rule.name)
        ));
    }
    let types = &config.params.item_ranking.types_property;
    if config.params.algorithm == AlgorithmName::Featurebased && values(types).is_empty() {
        warnings.push(format!(
            "no item has the property {}, so nothing can be scored. Set it, or name another in attributeNames.itypes",
            quoted(types)
        ));
    }
}
