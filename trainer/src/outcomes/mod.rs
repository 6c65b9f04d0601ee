//! What each placement and variant has earned, and whether the differences could be chance.

mod exposure;
mod statistics;
mod values;

pub use statistics::VariantEstimate;

use anyhow::Result;
use crossrec_base::error::quoted;
use crossrec_base::require;
use crossrec_base::terminal::count;
use crossrec_base::time::Millis;
use crossrec_dataflow::resources::Resources;
use crossrec_events::despite_compaction;
use crossrec_schemas::config::Config;
use exposure::{Exposure, User};
use itertools::Itertools;
use serde::Serialize;
use std::collections::BTreeMap;

/// In each of two variants, before they are compared.
const LEAST_USERS: u64 = 30;
/// An uneven split is reported if chance would give it less often than this.
const SPLIT_LEVEL: f64 = 0.001;
const CAUTION: &str = "Fix an experiment's length before it starts, and judge it once, at the end. Looking every day for two weeks finds a false difference in about one experiment in five.";

#[derive(Default)]
struct VariantUsers<'a> {
    users: Vec<&'a User>,
    anonymous_answers: u64,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Outcomes {
    pub window_seconds: Millis,
    pub primary_event: String,
    /// The property that `--value` names.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<String>,
    pub placements: Vec<PlacementOutcome>,
    pub warnings: Vec<String>,
    /// What makes the verdicts wrong, however good the data is.
    pub caution: &'static str,
}

#[derive(Serialize)]
pub struct PlacementOutcome {
    pub placement: String,
    pub experiment: Option<String>,
    /// The one that the others are compared with comes first.
    pub variants: Vec<VariantOutcome>,
    pub differences: Vec<Difference>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct VariantOutcome {
    pub variant: String,
    pub users: u64,
    pub answers: u64,
    /// So many of `answers` had no user, and enter no share.
    pub anonymous_answers: u64,
    /// For each event, the share of answers after which the user had one on a shown item.
    pub answers_followed: BTreeMap<String, VariantEstimate>,
    /// The share of users with any primary event soon after their first answer.
    pub users_converted: VariantEstimate,
    /// The mean over all users of their sum of `--value` in that time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value_per_user: Option<VariantEstimate>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Difference {
    pub variant: String,
    pub against: String,
    pub answers_followed: BTreeMap<String, VariantEstimate>,
    pub users_converted: VariantEstimate,
    /// Judged by `users_converted` alone: one of many measures would differ by chance far more often than stated.
    pub could_be_chance: bool,
    pub sentence: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value_per_user: Option<VariantEstimate>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value_sentence: Option<String>,
}

/// This says which answers and events count.
#[derive(Clone, Copy)]
pub struct Scope<'a> {
    pub since: Option<Millis>,
    pub window: Millis,
    /// The property that says what a primary event is worth.
    pub value: Option<&'a str>,
}

pub fn measure(config: &Config, resources: &Resources, scope: Scope, now: Millis) -> Result<Outcomes> {
    let Scope { window, value, .. } = scope;
    let Exposure { experiments, open_answers, mut warnings } =
        despite_compaction(|| Exposure::read(config, resources, scope, now))?;
    require!(
        !experiments.is_empty(),
        "there are no impressions in {}; a server logs one for each query that names a placement",
        config.impressions_location
    );
    if open_answers > 0 {
        warnings.push({
            format!("the window of {} answers has not ended yet, so their shares may still rise", count(open_answers))
        });
    }
    let kinds = &config.params.reading.kinds;
    let mut outcomes = Vec::new();
    // Each placement's running experiment comes before its earlier ones.
    let has_ended = |(placement, name): &(String, Option<String>)| {
        config.placements.0.get(placement).and_then(|placement| placement.experiment.as_ref()) != name.as_ref()
    };
    for (key, experiment) in experiments.iter().sorted_by_key(|(key, _)| (&key.0, has_ended(key))) {
        let placement = key.0.clone();
        let mut variants = BTreeMap::<&str, VariantUsers>::new();
        // A fixed order keeps the last digits the same on every run.
        for (_, user) in experiment.users.iter().sorted_by_key(|(id, _)| **id) {
            variants.entry(&user.first.1).or_default().users.push(user);
        }
        for (name, &answers) in &experiment.anonymous_answers {
            variants.entry(name).or_default().anonymous_answers = answers;
        }
        if !has_ended(key) {
            warnings.extend(split_warnings(config, &placement, &variants));
        }
        let variants =
            variants.into_iter().map(|(name, variant)| of_variant(name.to_owned(), &variant, kinds, value.is_some()));
        let share = |name: &str| {
            config
                .placements
                .0
                .get(&placement)
                .and_then(|stored| stored.variants.get(name))
                .map_or(0.0, |variant| variant.share)
        };
        let variants = variants.sorted_by(|a, b| share(&b.variant).total_cmp(&share(&a.variant))).collect_vec();
        let differences = variants[1..]
            .iter()
            .map(|other| compare(other, &variants[0], variants.len() - 1, &kinds[0], value))
            .collect();
        outcomes.push(PlacementOutcome { placement, experiment: key.1.clone(), variants, differences });
    }
    Ok(Outcomes {
        window_seconds: window / 1000,
        primary_event: kinds[0].clone(),
        value: value.map(str::to_owned),
        placements: outcomes,
        warnings,
        caution: CAUTION,
    })
}

fn of_variant(name: String, variant: &VariantUsers, kinds: &[String], has_value: bool) -> VariantOutcome {
    let users = &variant.users;
    let followed = |kind: usize| {
        VariantEstimate::of_answers(&users.iter().map(|user| (user.followed[kind], user.answers)).collect_vec())
    };
    VariantOutcome {
        variant: name,
        value_per_user: has_value
            .then(|| VariantEstimate::of_amounts(&users.iter().map(|user| user.value).collect_vec())),
        users: users.len() as u64,
        answers: users.iter().map(|user| user.answers).sum::<u64>() + variant.anonymous_answers,
        anonymous_answers: variant.anonymous_answers,
        answers_followed: kinds.iter().cloned().zip((0..).map(followed)).collect(),
        users_converted: VariantEstimate::of_users(
            users.iter().filter(|user| user.converted).count() as u64,
            users.len() as u64,
        ),
    }
}

fn compare(
    own: &VariantOutcome,
    other: &VariantOutcome,
    comparisons: usize,
    primary: &str,
    value: Option<&str>,
) -> Difference {
    let difference = own.users_converted.less(&other.users_converted, comparisons);
    let has_enough = own.users.min(other.users) >= LEAST_USERS;
    let could_be_chance = !(has_enough && difference.excludes_zero());
    let [name, against, primary] = [&own.variant, &other.variant, primary].map(quoted);
    let shares = format!(
        "{:.1}% of its users had a {primary} event, against {:.1}%",
        100.0 * own.users_converted.value,
        100.0 * other.users_converted.value
    );
    let interval = format!(
        "the difference lies between {:+.1} and {:+.1} points",
        100.0 * difference.low,
        100.0 * difference.high
    );
    let sentence = match (has_enough, could_be_chance) {
        (false, _) => format!(
            "There are too few users to compare {name} with {against}, so any difference could be chance; each needs {LEAST_USERS}."
        ),
        (_, true) => format!("{name} cannot be told from {against}: {shares}. That could be chance, since {interval}."),
        _ => format!(
            "{name} did {} than {against}: {shares}. That is unlikely to be chance, since {interval}.",
            if difference.value > 0.0 { "better" } else { "worse" }
        ),
    };
    let followed = own
        .answers_followed
        .iter()
        .map(|(event, share)| (event.clone(), share.less(&other.answers_followed[event], comparisons)));
    let amounts = own.value_per_user.zip(other.value_per_user);
    let value_per_user = amounts.map(|(own, other)| own.less(&other, comparisons));
    let value_sentence = amounts.zip(value_per_user).zip(value).map(|(((own, other), difference), value)| {
        let figures = format!("{} per user, {:.2} against {:.2}", quoted(value), own.value, other.value);
        let interval = format!("the difference lies between {:+.2} and {:+.2}", difference.low, difference.high);
        match (has_enough && difference.excludes_zero(), if difference.value > 0.0 { "better" } else { "worse" }) {
            (true, verdict) => format!(
                "{name} did {verdict} than {against} in {figures}. That is unlikely to be chance, since {interval}."
            ),
            _ if !has_enough => format!("There are too few users to compare {name} with {against} in {figures}."),
            _ => format!("{name} cannot be told from {against} in {figures}. That could be chance, since {interval}."),
        }
    });
    Difference {
        value_per_user,
        value_sentence,
        variant: own.variant.clone(),
        against: other.variant.clone(),
        answers_followed: followed.collect(),
        users_converted: difference,
        could_be_chance,
        sentence,
    }
}

fn split_warnings(config: &Config, placement: &str, variants: &BTreeMap<&str, VariantUsers>) -> Vec<String> {
    let users = variants.values().map(|variant| variant.users.len()).sum::<usize>();
    let shown = quoted(placement);
    let configured = config.placements.0.get(placement).into_iter().flat_map(|stored| &stored.variants).collect_vec();
    let uneven = configured.iter().find_map(|(name, variant)| {
        let found = variants.get(name.as_str()).map_or(0, |variant| variant.users.len()) as f64;
        let expected = variant.share * users as f64;
        let z = ((found - expected).abs() - 0.5).max(0.0) / (expected * (1.0 - variant.share)).max(0.25).sqrt();
        (statistics::two_sided_tail(z) < SPLIT_LEVEL / configured.len() as f64).then(|| {
            format!(
                "the users of {shown} did not split as configured: {} has {:.1}% of them, and a share of {:.1}%. Do not trust the comparison until you know why; if the shares have changed, pass --since",
                quoted(name), 100.0 * found / users as f64, 100.0 * variant.share
            )
        })
    });
    let repeated = variants.values().flat_map(|variant| &variant.users).filter(|user| user.has_changed_variant).count();
    let moved = (repeated > 0).then(|| format!("{} users of {shown} have had several variants, and count in their first. If the variants or their shares have changed, give the placement a new `experiment`", count(repeated as u64)));
    uneven.into_iter().chain(moved).collect()
}
