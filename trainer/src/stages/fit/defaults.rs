//! The blend that a fit starts from, and that stays if there are too few users to fit on.

use crate::stages::alike::Alike;
use crate::stages::targets::Targets;
use crate::work::neighbours::Neighbours;
use crate::work::training::Training;
use crossrec_kernel::blend::ByBase;
use crossrec_schemas::model::blend::{Blend, Channel, Decay};

/// For a typical weight of the channel.
fn usual_mix(channel: Channel) -> ByBase {
    match channel {
        Channel::Together | Channel::Reverse => [0.0, 0.3, 0.3, 0.4],
        Channel::Follows => [0.1, 0.15, 0.05, 0.0],
        Channel::Alike => [0.05, 0.05, 0.05, 0.05],
        Channel::Again => [0.0, 1.0, 1.0, 1.0],
    }
}

pub fn defaults(training: &Training, targets: &Targets, follows: &Neighbours, alike: &Alike) -> Blend {
    let (spec, dictionary) = (training.spec, &targets.dictionary);
    // A search term may spell an item's id by chance.
    let is_about_items = |kind: usize| {
        let is_item = |id: &&str| dictionary.column(0, id).or(alike.content.ids.number(id)).is_some();
        4 * dictionary.range(kind).map(|column| dictionary.name(column)).filter(is_item).count()
            >= dictionary.range(kind).len()
    };
    let mut decays = Vec::new();
    for (kind, indicator) in spec.params.reading.kinds[..spec.params.indicators.len()].iter().enumerate() {
        let is_about_items = is_about_items(kind);
        for channel in Channel::ALL.into_iter().filter(|channel| spec.uses(channel.signal())) {
            let typical_weight = match channel {
                Channel::Reverse if kind > 0 => continue,
                Channel::Alike | Channel::Again if !is_about_items => continue,
                Channel::Follows => follows.mean_weight().unwrap_or(1.0),
                Channel::Alike => alike.lists.mean_weight().unwrap_or(1.0),
                _ => 1.0,
            };
            let mix = usual_mix(channel).map(|share| share / typical_weight);
            decays.push(Decay { indicator: indicator.clone(), channel, mix, typical_weight });
        }
    }
    Blend { decays, popularity_power: 0.0, trend_power: 0.25, factor_without_events: 1.0, fit: None }
}
