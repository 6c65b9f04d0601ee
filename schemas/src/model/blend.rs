//! What the fit of `blended` scoring chose, as the manifest holds it.

use crate::config::Signal;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// The ranking that orders items of equal score when the config names none.
pub const RECENT_RANK: &str = "recentRank";

/// A kind of weight from a target to an item. Each has a decay of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Channel {
    Together,
    /// The pairs of `together`, in the other direction.
    Reverse,
    Follows,
    Alike,
    Again,
}

impl Channel {
    pub const ALL: [Self; 5] = [Self::Together, Self::Reverse, Self::Follows, Self::Alike, Self::Again];

    pub fn signal(self) -> Signal {
        [Signal::Together, Signal::Together, Signal::Follows, Signal::Alike, Signal::Again][self as usize]
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Decay {
    pub indicator: String,
    pub channel: Channel,
    /// The multiples of 0, 0.6, 0.9 and 1, each raised to the steps back.
    pub mix: [f32; 4],
    /// The mean of the channel's weights.
    pub typical_weight: f32,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Blend {
    pub decays: Vec<Decay>,
    pub popularity_power: f32,
    pub trend_power: f32,
    pub factor_without_events: f32,
    /// Absent if there were too few users to fit on.
    pub fit: Option<Fit>,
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
    /// With one signal, or `factor`, left out and nothing fitted again.
    pub without: BTreeMap<String, f64>,
}
