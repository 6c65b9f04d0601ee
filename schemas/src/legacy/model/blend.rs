//! The blend with a fixed set of channels.

use crate::config::Signal;
use serde::{Deserialize, Serialize};

pub use crate::models::blend::{Fit, RECENT_RANK};

#[deprecated(note = "use `models::blend::channels`")]
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Channel {
    Together,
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

#[deprecated(note = "use `models::blend::Decay`")]
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Decay {
    pub indicator: String,
    pub channel: Channel,
    pub mix: [f32; 4],
    pub typical_weight: f32,
}

#[deprecated(note = "use `models::blend::Blend`")]
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Blend {
    pub decays: Vec<Decay>,
    pub popularity_power: f32,
    pub trend_power: f32,
    pub factor_without_events: f32,
    pub fit: Option<Fit>,
}
