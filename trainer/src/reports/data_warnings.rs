//! Warns of data that trains without a fault, and spoils the answers.

use crate::pipeline::BuiltModel;
use crossrec_base::error::quoted;
use crossrec_base::terminal::count;
use crossrec_schemas::config::Config;
use itertools::Itertools;
use std::cmp::Reverse;

/// An id holds much of the data if it has this share of the primary events, and this many times the mean.
const MUCH: f64 = 0.2;
const TIMES_THE_MEAN: f64 = 8.0;
const LEAST_EVENTS: u64 = 10;
const TOP_ITEMS: usize = 10;
/// Sales and catalogue do not meet if they share less than this of the smaller.
const LITTLE_MEETING: f64 = 0.2;

pub fn of(config: &Config, built: &BuiltModel) -> Vec<String> {
    let ranks_by_every_event = !config.params.ranks_given_lists_only() && !config.params.limits_repeats_in_rankings();
    let found = [
        heavy_user(config, built),
        heavy_item(config, built),
        if ranks_by_every_event { rank_of_one_user(built) } else { None },
        unmet_ids(built),
        unused_properties(built),
        refused_merges(built),
    ];
    found.into_iter().flatten().collect()
}

fn holds_much(events: u64, all: u64, ids: u64) -> bool {
    events >= LEAST_EVENTS && events as f64 >= all as f64 * MUCH.max(TIMES_THE_MEAN / ids as f64)
}

fn heavy_user(config: &Config, built: &BuiltModel) -> Option<String> {
    let counts = &built.sampled.event_counts.kinds[0];
    let (events, user) = &built.sampled.event_counts.busiest_user;
    holds_much(*events, counts.events, counts.users).then(|| {
        format!(
            "the user {} has {} of the {} {} events, and looks like a placeholder for guests or a robot. Import with a --where that leaves it out, or send its $delete",
            quoted(user), count(*events), count(counts.events), quoted(&config.params.reading.kinds[0])
        )
    })
}

fn heavy_item(config: &Config, built: &BuiltModel) -> Option<String> {
    let by_item = &built.sampled.popularity.events;
    let dictionary = &built.targets.dictionary;
    let item = by_item.iter().position_max()?;
    let all = built.sampled.event_counts.kinds[0].events;
    let id = dictionary.name(item as u32);
    let is_deleted = built.changes.states.get(id).is_some_and(|state| state.is_deleted());
    (holds_much(by_item[item], all, by_item.len() as u64) && !is_deleted).then(|| {
        format!(
            "the item {} has {} of the {} {} events. If it is postage or a placeholder, import with a --where that leaves it out, or send its $delete",
            quoted(id), count(by_item[item]), count(all), quoted(&config.params.reading.kinds[0])
        )
    })
}

fn rank_of_one_user(built: &BuiltModel) -> Option<String> {
    let popularity = &built.sampled.popularity;
    let mut top = (0..popularity.events.len()).k_smallest_by_key(TOP_ITEMS, |&item| Reverse(popularity.events[item]));
    let of_one = |item: usize| u64::from(popularity.most_of_one_user[item]);
    let item = top.find(|&item| of_one(item) >= LEAST_EVENTS && 2 * of_one(item) > popularity.events[item])?;
    Some(format!(
        "one user has {} of the {} events that make {} a bestseller. Set eventWindow.removeDuplicates to count each user once, or send that user's $delete",
        count(of_one(item)),
        count(popularity.events[item]),
        quoted(built.targets.dictionary.name(item as u32))
    ))
}

fn unmet_ids(built: &BuiltModel) -> Option<String> {
    let dictionary = &built.targets.dictionary;
    let states = &built.changes.states;
    let described = || states.iter().filter(|(_, state)| state.is_set()).map(|(id, _)| id.as_str());
    let sold = dictionary.range(0).len();
    let meeting = described().filter(|id| dictionary.column(0, id).is_some()).count();
    let only_sold = dictionary.range(0).map(|item| dictionary.name(item)).find(|id| !states.contains_key(*id))?;
    let only_described = described().find(|id| dictionary.column(0, id).is_none())?;
    (described().count() > 1 && (meeting as f64) < LITTLE_MEETING * sold.min(described().count()) as f64).then(|| {
        format!(
            "{} of the {} items in the events have properties: the events have ids such as {}, and the catalogue such as {}. Import both with the same kind of id; see --item",
            if meeting == 0 { "none".into() } else { format!("only {}", count(meeting as u64)) },
            count(sold as u64), quoted(only_sold), quoted(only_described)
        )
    })
}

fn refused_merges(built: &BuiltModel) -> Option<String> {
    let refused = || built.changes.erasures.refused_merges();
    let [a, b] = refused().min()?;
    Some(format!(
        "{} $merge events have no effect, such as that of {} and {}, since a person can have at most {} ids. Send none for a shared device",
        count(refused().count() as u64),
        quoted(&a),
        quoted(&b),
        crossrec_base::limits::IDS_PER_PERSON
    ))
}

fn unused_properties(built: &BuiltModel) -> Option<String> {
    (built.changes.unused_sets > 0).then(|| {
        format!(
            "{} $set events give users properties, which nothing uses. To use one, send it as an event whose target is the value, and name that event as an indicator in eventNames",
            count(built.changes.unused_sets)
        )
    })
}
