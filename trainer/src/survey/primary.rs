//! Which event is the conversion, which others predict it, and which hide an item.

use super::EventCensus;
use anyhow::Result;
use crossrec_base::error::{quoted, quoted_list};
use crossrec_base::{refuse, require};
use crossrec_ingest::cells::names::Meaning;
use itertools::Itertools;
use std::cmp::Reverse;

const MOST_INDICATORS: usize = 10;

pub struct EventChoice<'a> {
    /// The primary event, and then the most frequent others.
    pub indicators: Vec<&'a str>,
    /// `None` where the default fits.
    pub blacklist: Option<Vec<&'a str>>,
    pub reasons: Vec<String>,
}

impl<'a> EventChoice<'a> {
    pub fn new(census: &'a EventCensus, wanted: Option<&'a str>) -> Result<Self> {
        let usage = census
            .kinds
            .iter()
            .filter(|(_, kind)| kind.is_unseen || !kind.targets.is_empty())
            .sorted_by_key(|(_, kind)| Reverse(kind.events));
        let usage = usage.map(|(name, _)| name.as_str()).collect_vec();
        if usage.is_empty() {
            let cause = census.first_bad_row.as_ref().map(|row| format!("; {row}"));
            let advice = "; the input is empty, or no row of it has both a user and an item";
            refuse!("found no events of a user on an item{}", cause.as_deref().unwrap_or(advice));
        }
        let (good, bad): (Vec<&str>, Vec<&str>) = usage.iter().partition(|name| Meaning::of(name) < Meaning::Reversal);
        // A checkout that was begun says no more about what people want than its cart, and is rarer.
        let rank = |name: &&str| {
            if Meaning::of(name) == Meaning::Step && name.to_lowercase().contains("checkout") {
                Meaning::Reversal
            } else {
                Meaning::of(name)
            }
        };
        let likeliest = good.iter().copied().min_set_by_key(rank);
        let mut reasons = Vec::new();
        // Among names that say nothing, the rarest event is likely to be the most meaningful.
        let is_unclear = likeliest.first().is_some_and(|name| Meaning::of(name) >= Meaning::Unknown);
        let guess = if is_unclear { likeliest.iter().take(MOST_INDICATORS).next_back() } else { likeliest.first() };
        let Some(primary) = wanted.or(guess.copied()) else {
            refuse!(
                "none of the events {} shows that a user wants an item; name the one to recommend with --primary",
                quoted_list(&usage)
            )
        };
        require!(usage.contains(&primary), "--primary {primary:?} is not among the events {}", quoted_list(&usage));
        if wanted.is_none() && good.len() > 1 && (is_unclear || likeliest.len() > 1) {
            reasons.push(format!(
                "it is not certain that {} is the conversion; --primary chooses among {}",
                quoted(primary),
                quoted_list(&good)
            ));
        }
        let disliked =
            bad.into_iter().filter(|name| Meaning::of(name) == Meaning::Dislike && *name != primary).collect_vec();
        reasons.extend(
            disliked.iter().map(|name| format!("an item is never shown to a user who gave it {}", quoted(name))),
        );
        let repeats = census.kinds[primary].repeat_share();
        if let Some(share) = repeats {
            let percent = 100.0 * share;
            let primary = quoted(primary);
            reasons.push(format!("customers buy again: {percent:.0}% of the {primary} events repeat an earlier day's, so blacklistEvents lets repeats be recommended"));
        }
        let hidden = repeats.is_none().then_some(primary).into_iter().chain(disliked).collect_vec();
        let indicators = [primary].into_iter().chain(good).unique().take(MOST_INDICATORS).collect();
        Ok(Self { indicators, blacklist: (hidden != [primary]).then_some(hidden), reasons })
    }
}
