//! A blend as the plain numbers that the fit changes.

use super::list_numbering::ListNumbering;
use crossrec_kernel::blend::{BASES, ByBase};
use crossrec_schemas::model::blend::Blend;
use crossrec_schemas::model::blend::Decay;
use crossrec_schemas::model::blend::signal_of;
use crossrec_schemas::signals::AGAIN;
use serde::{Deserialize, Serialize};
use std::ops::Range;

#[derive(Clone, Serialize, Deserialize)]
pub struct BlendWeights {
    /// The kind and the channel of each decay.
    pub decays: Vec<(usize, String)>,
    /// Weights per decay. Without steps there is one, for the base 1.
    pub bases: usize,
    pub weights: Vec<f32>,
    /// The powers of popularity, of trend and of the repeat rate.
    pub powers: [f32; 3],
}

impl BlendWeights {
    pub fn new(blend: &Blend, kinds: &[String], by_time: bool) -> Self {
        let kind = |decay: &Decay| kinds.iter().position(|name| *name == decay.indicator).unwrap_or_default();
        let weights = |decay: &Decay| if by_time { decay.mix.to_vec() } else { vec![decay.mix.iter().sum()] };
        Self {
            decays: blend.decays.iter().map(|decay| (kind(decay), decay.channel.clone())).collect(),
            bases: if by_time { BASES.len() } else { 1 },
            weights: blend.decays.iter().flat_map(weights).collect(),
            powers: [blend.popularity_power, blend.trend_power, blend.repeat_rate_power],
        }
    }

    /// The places of a decay's weights.
    pub fn span(&self, decay: usize) -> Range<usize> {
        decay * self.bases..(decay + 1) * self.bases
    }

    /// A decay's value at the newest step.
    pub fn total(&self, decay: usize) -> f32 {
        self.weights[self.span(decay)].iter().sum()
    }

    /// Those of a target's powers that have a weight.
    pub fn used<'a>(&self, powers: &'a ByBase) -> &'a [f32] {
        &powers[BASES.len() - self.bases..]
    }

    /// What a target with these powers multiplies its list by.
    pub fn strength(&self, decay: usize, powers: &ByBase) -> f32 {
        self.used(powers).iter().zip(&self.weights[self.span(decay)]).map(|(power, weight)| power * weight).sum()
    }

    /// Each decay's indicator, and the table of its lists.
    pub fn tables(&self, numbering: &ListNumbering) -> Vec<(usize, Option<usize>)> {
        self.decays.iter().map(|(kind, channel)| (*kind, numbering.table_of(channel))).collect()
    }

    pub fn factor(&self, logs: [f32; 3]) -> f32 {
        (self.powers[0] * logs[0] + self.powers[1] * logs[1] + self.powers[2] * logs[2]).exp()
    }

    pub fn without(&self, signal: &str) -> Self {
        let mut rest = self.clone();
        let of_signal = (0..self.decays.len()).filter(|&decay| signal_of(&self.decays[decay].1) == signal);
        of_signal.for_each(|decay| rest.weights[self.span(decay)].fill(0.0));
        rest
    }

    /// Scales all decays so that the one that has grown most, other than `again`, is as strong as it was in `start`.
    /// A bias then means about the same in every model. Without steps, the decays keep the shape of `defaults`.
    pub fn into_blend(self, start: &Self, defaults: &Blend) -> Blend {
        let growth = |decay: usize| self.total(decay) / start.total(decay);
        let lists = (0..self.decays.len()).filter(|&decay| self.decays[decay].1 != AGAIN);
        let scale = lists.map(growth).reduce(f32::max).unwrap_or(1.0);
        let [popularity_power, trend_power, repeat_rate_power] = self.powers;
        let mut blend = Blend { popularity_power, trend_power, repeat_rate_power, ..defaults.clone() };
        for (at, decay) in blend.decays.iter_mut().enumerate() {
            let fitted = ByBase::try_from(&self.weights[self.span(at)]);
            decay.mix = fitted.unwrap_or(decay.mix.map(|share| share * growth(at))).map(|share| share / scale);
        }
        blend
    }
}
