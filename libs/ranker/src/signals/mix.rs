//! One fitted blend: how much each event counts in each channel, and each item's factor.

use crossrec_kernel::blend::{ByBase, popularity};
use crossrec_schemas::model::blend::Blend;

pub struct Mix {
    /// Each channel has a decay for each indicator.
    pub decays: Vec<Vec<ByBase>>,
    factors: Vec<f32>,
    factor_without_events: f32,
}

impl Mix {
    pub fn new<'a>(
        blend: &Blend,
        channels: impl Iterator<Item = &'a str>,
        indicators: &[String],
        factors: Vec<f32>,
    ) -> Self {
        let decay = |channel: &str, indicator: &String| {
            let found = blend.decays.iter().find(|decay| decay.indicator == *indicator && decay.channel == channel);
            found.map_or([0.0; 4], |decay| decay.mix)
        };
        let decays = channels.map(|channel| indicators.iter().map(|indicator| decay(channel, indicator)).collect());
        Self { decays: decays.collect(), factors, factor_without_events: blend.factor_without_events }
    }

    #[inline]
    pub fn factor(&self, item: u32) -> f32 {
        self.factors.get(item as usize).copied().unwrap_or(self.factor_without_events)
    }
}

/// The model's table holds only the main blend's factors. This works out another blend's, from what they are made of.
pub fn factors(blend: &Blend, users: &[u32], trends: &[f32], repeat_rates: &[f32]) -> Vec<f32> {
    let factor = |(&users, trend, repeat_rate): (&u32, &f32, &f32)| {
        let relative = (popularity(users) / popularity(0)) as f32;
        blend.factor_without_events
            * relative.powf(blend.popularity_power)
            * trend.powf(blend.trend_power)
            * repeat_rate.powf(blend.repeat_rate_power)
    };
    itertools::izip!(users, trends, repeat_rates).map(factor).collect()
}
