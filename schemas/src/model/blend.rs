//! The signals of a `blended` model, and how its fit has chosen to mix them.

use super::second_stage::SecondStage;
use crate::signals::{self, AGAIN, ALIKE, FOLLOWS, TOGETHER};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// The ranking that orders items of equal score when the config names none.
pub const RECENT_RANK: &str = "recentRank";

/// A channel is one way to look a signal up. This one holds the pairs of `together` in the other direction.
pub const REVERSE: &str = "reverse";

/// What a signal's lists are looked up by.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum ListKeys {
    /// Each target of each indicator has a list.
    Targets,
    /// Each item has one list, whatever the event on it was.
    Items,
}

/// A table of lists, each of which gives some items a weight.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Signal {
    pub name: String,
    pub keys: ListKeys,
}

impl Signal {
    /// The folder of its table.
    pub fn folder(&self) -> String {
        format!("{}/", self.name)
    }

    pub(super) fn of_first_models() -> Vec<Self> {
        [(FOLLOWS, ListKeys::Targets), (ALIKE, ListKeys::Items)]
            .map(|(name, keys)| Self { name: name.into(), keys })
            .into()
    }
}

/// The signal that a channel belongs to. Only `together` has two channels.
pub fn signal_of(channel: &str) -> &str {
    if channel == REVERSE { TOGETHER } else { channel }
}

/// Every channel of a model that has these signals, in the order in which their weights are added up.
pub fn channels(signals: &[Signal]) -> impl Iterator<Item = (&str, ListKeys)> {
    let listed = signals.iter().map(|signal| (signal.name.as_str(), signal.keys));
    [(TOGETHER, ListKeys::Targets), (REVERSE, ListKeys::Items)]
        .into_iter()
        .chain(listed)
        .chain([(AGAIN, ListKeys::Items)])
}

/// How much one indicator's events count in one channel, and how much less as they get older.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Decay {
    pub indicator: String,
    pub channel: String,
    /// The multiples of 0, 0.6, 0.9 and 1, each raised to the steps back.
    pub mix: [f32; 4],
    /// The mean of the channel's weights.
    pub typical_weight: f32,
}

impl Decay {
    /// What it adds to a score, for people.
    pub fn describe(&self) -> String {
        signals::describe(signal_of(&self.channel), &self.indicator)
    }

    /// What a typical weight counts for at the newest step.
    pub fn typical_part(&self) -> f32 {
        self.typical_weight * self.mix.iter().sum::<f32>()
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Blend {
    pub decays: Vec<Decay>,
    pub popularity_power: f32,
    pub trend_power: f32,
    /// This is 0 except in the blend for a user's own items.
    #[serde(default)]
    pub repeat_rate_power: f32,
    pub factor_without_events: f32,
    /// This is absent if there were too few users to fit on.
    pub fit: Option<Fit>,
    /// The fit's second baseline: the items that the user has had events on most often, and then recent bestsellers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub own_items_ndcg: Option<f64>,
    /// This is absent without a fit, and if the config says `"rerank": false`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub second_stage: Option<SecondStage>,
}

impl Blend {
    /// The name and the NDCG of the fit's strongest baseline.
    pub fn strongest_baseline(&self) -> Option<(&'static str, f64)> {
        let bestsellers = self.fit.as_ref()?.recent_bestsellers;
        let own = self.own_items_ndcg.filter(|&own| own > bestsellers);
        Some(own.map_or(("recent bestsellers", bestsellers), |own| ("each user's own most frequent items", own)))
    }

    /// Says in plain words how the fit's lists compare with the strongest baseline, and whether they beat it.
    pub fn verdict(&self) -> Option<(bool, String)> {
        let (name, baseline) = self.strongest_baseline()?;
        let own = self.fit.as_ref()?.ndcg;
        let comparison = match own / baseline {
            _ if own <= baseline => "no better than".to_owned(),
            ratio if ratio < 2.0 => format!("{:.0}% better than", (100.0 * (ratio - 1.0)).max(1.0)),
            ratio if ratio.is_finite() => format!("{ratio:.1} times as good as"),
            _ => "better than".to_owned(),
        };
        Some((
            own > baseline,
            format!(
                "On events that it had not seen, the model's lists were {comparison} {name}, the strongest plain baseline."
            ),
        ))
    }
}

/// NDCG@10 on the held-out steps.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Fit {
    pub users: u64,
    /// Last steps were held out, and not single events.
    pub by_time: bool,
    pub ndcg: f64,
    pub recent_bestsellers: f64,
    /// The NDCG when one signal, or `factor`, is left out and nothing is fitted again.
    pub without: BTreeMap<String, f64>,
}
