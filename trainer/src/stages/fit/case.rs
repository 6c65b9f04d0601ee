//! One held-out user's candidates, and the numbers that score them.

use crate::work::pack::{Unpack, bytes, pack};
use anyhow::Result;
use crossrec_kernel::blend::{BASES, ByBase};
use crossrec_schemas::config::Signal;
use crossrec_schemas::model::blend::{Blend, Channel, Decay};
use serde::{Deserialize, Serialize};
use std::ops::Range;
use std::sync::LazyLock;

pub const CANDIDATES: usize = 128;
/// One number for each candidate.
pub type Scores = [f32; CANDIDATES];

static GAINS: LazyLock<Scores> = LazyLock::new(|| std::array::from_fn(|rank| 1.0 / (rank as f32 + 2.0).log2()));

/// NDCG at `k`, given the ranks from 0 of the wanted items that were found.
pub fn ndcg(ranks: impl Iterator<Item = usize>, wanted: usize, k: usize) -> f32 {
    let gain = ranks.filter(|&rank| rank < k).fold(0.0, |sum, rank| sum + GAINS[rank]);
    gain / GAINS[..wanted.min(k)].iter().sum::<f32>()
}

pub struct Case {
    pub user: u64,
    /// The held-out items that the user may be shown.
    pub wanted: u32,
    /// NDCG@10 of recent bestsellers.
    pub baseline: f32,
    /// The places of the wanted items among the candidates. Without any, the candidates are not kept.
    pub hits: Vec<u32>,
    /// In the order of the fill, which settles ties.
    pub items: Vec<u32>,
    /// One for each of [`Setting::weights`].
    pub features: Vec<Scores>,
}

impl Case {
    pub fn ranks<'a>(&'a self, scores: &'a Scores) -> impl Iterator<Item = usize> + 'a {
        self.hits.iter().map(|&hit| {
            let (before, own) = (&scores[..hit as usize], scores[hit as usize]);
            let better: u32 = scores.iter().map(|&score| u32::from(score > own)).sum();
            (better + before.iter().map(|&score| u32::from(score == own)).sum::<u32>()) as usize
        })
    }

    pub fn pack_into(&self, out: &mut Vec<u8>) {
        let head = [self.user, self.wanted.into(), self.baseline.to_bits().into()];
        out.extend(pack(&[bytes(&head), bytes(&self.hits), bytes(&self.items), bytes(&self.features)]));
    }

    pub fn load_all(location: &str) -> Result<Vec<Self>> {
        let (mut file, mut cases) = (Unpack::fetch(location)?, Vec::new());
        while !file.is_at_end() {
            let [user, wanted, baseline] = file.next::<[u64; 3]>()?.pop().unwrap_or_default();
            let (wanted, baseline) = (wanted as u32, f32::from_bits(baseline as u32));
            cases.push(Self {
                user,
                wanted,
                baseline,
                hits: file.next()?,
                items: file.next()?,
                features: file.next()?,
            });
        }
        Ok(cases)
    }
}

/// A blend as plain numbers.
#[derive(Clone, Serialize, Deserialize)]
pub struct Setting {
    /// The kind and the channel of each decay.
    pub decays: Vec<(usize, Channel)>,
    /// Weights per decay. Without steps there is one, for the base 1.
    pub bases: usize,
    pub weights: Vec<f32>,
    /// Of popularity and of trend.
    pub powers: [f32; 2],
}

impl Setting {
    pub fn new(blend: &Blend, kinds: &[String], by_time: bool) -> Self {
        let kind = |decay: &Decay| kinds.iter().position(|name| *name == decay.indicator).unwrap_or_default();
        let weights = |decay: &Decay| if by_time { decay.mix.to_vec() } else { vec![decay.mix.iter().sum()] };
        Self {
            decays: blend.decays.iter().map(|decay| (kind(decay), decay.channel)).collect(),
            bases: if by_time { BASES.len() } else { 1 },
            weights: blend.decays.iter().flat_map(weights).collect(),
            powers: [blend.popularity_power, blend.trend_power],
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

    pub fn factor(&self, logs: [f32; 2]) -> f32 {
        (self.powers[0] * logs[0] + self.powers[1] * logs[1]).exp()
    }

    pub fn without(&self, signal: Signal) -> Self {
        let mut rest = self.clone();
        let of_signal = (0..self.decays.len()).filter(|&decay| self.decays[decay].1.signal() == signal);
        of_signal.for_each(|decay| rest.weights[self.span(decay)].fill(0.0));
        rest
    }

    /// Scales all decays so that the one that has grown most, other than `again`, is as strong as it was in `start`.
    /// A bias then means about the same in every model. Without steps, the decays keep the shape of `defaults`.
    pub fn into_blend(self, start: &Self, defaults: &Blend) -> Blend {
        let growth = |decay: usize| self.total(decay) / start.total(decay);
        let lists = (0..self.decays.len()).filter(|&decay| self.decays[decay].1 != Channel::Again);
        let scale = lists.map(growth).reduce(f32::max).unwrap_or(1.0);
        let mut blend = Blend { popularity_power: self.powers[0], trend_power: self.powers[1], ..defaults.clone() };
        for (at, decay) in blend.decays.iter_mut().enumerate() {
            let fitted = ByBase::try_from(&self.weights[self.span(at)]);
            decay.mix = fitted.unwrap_or(decay.mix.map(|share| share * growth(at))).map(|share| share / scale);
        }
        blend
    }
}
