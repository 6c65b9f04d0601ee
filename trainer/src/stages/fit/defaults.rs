//! The blend that a fit starts from, and that stays if there are too few users to fit on.

use crate::stages::signals::{CountedSignal, SignalRole};
use crate::work::item_targets::ItemTargets;
use crate::work::training::Training;
use crossrec_kernel::blend::ByBase;
use crossrec_schemas::model::blend::Blend;
use crossrec_schemas::model::blend::Decay;
use crossrec_schemas::model::blend::ListKeys;
use crossrec_schemas::model::blend::REVERSE;
use crossrec_schemas::model::blend::channels;
use crossrec_schemas::model::blend::signal_of;
use crossrec_schemas::signals::AGAIN;

const USUAL_CORRELATOR_MIX: ByBase = [0.0, 0.3, 0.3, 0.4];
const USUAL_AGAIN_MIX: ByBase = [0.0, 1.0, 1.0, 1.0];
const REPEATED_AGAIN_MIX: ByBase = [0.0, 0.0, 3.0, 3.0];

pub fn defaults(training: &Training, item_targets: &ItemTargets, counted: &[CountedSignal]) -> Blend {
    let signals = Vec::from_iter(counted.iter().map(|one| one.signal.clone()));
    let spec = training.spec;
    let mut decays = Vec::new();
    for (kind, indicator) in spec.params.reading.kinds[..spec.params.indicators.len()].iter().enumerate() {
        for (channel, keys) in channels(&signals).filter(|(channel, _)| spec.params.blending.uses(signal_of(channel))) {
            if (channel == REVERSE && kind > 0) || (keys == ListKeys::Items && !item_targets.are_items[kind]) {
                continue;
            }
            let (usual_mix, typical_weight) = match counted.iter().find(|one| one.signal.name == channel) {
                Some(CountedSignal { role: SignalRole::Blended { usual_mix }, lists, .. }) => {
                    (*usual_mix, lists.mean_weight().unwrap_or(1.0))
                }
                _ => (if channel == AGAIN { USUAL_AGAIN_MIX } else { USUAL_CORRELATOR_MIX }, 1.0),
            };
            let mix = usual_mix.map(|share| share / typical_weight);
            decays.push(Decay { indicator: indicator.clone(), channel: channel.to_owned(), mix, typical_weight });
        }
    }
    Blend {
        decays,
        popularity_power: 0.0,
        trend_power: 0.25,
        repeat_rate_power: 0.0,
        factor_without_events: 1.0,
        fit: None,
        own_items_ndcg: None,
        second_stage: None,
    }
}

/// A list of the user's own items starts from how often and how lately each was bought, and how often others buy it again.
pub fn for_repeated_items(usual: &Blend) -> Blend {
    let mut blend = Blend { popularity_power: 0.1, repeat_rate_power: 0.3, ..usual.clone() };
    let of_primary =
        blend.decays.iter_mut().filter(|decay| decay.channel == AGAIN && decay.indicator == usual.decays[0].indicator);
    of_primary.for_each(|decay| decay.mix = REPEATED_AGAIN_MIX);
    blend
}
