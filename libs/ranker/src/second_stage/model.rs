//! Loads the second stage's nets, and what they need to know about the items.

use crate::signals::Signals;
use crate::{Catalogue, Model};
use anyhow::{Context, Result, anyhow};
use arrow::datatypes::Float32Type;
use crossrec_kernel::second_stage::{DecayName, Features, ItemTable, Net, StrongestCorrelators, statistics, strongest};
use crossrec_schemas::config::Config;
use crossrec_schemas::model::blend::Blend;
use crossrec_schemas::model::pages::Goal;
use crossrec_schemas::model::second_stage::{ITEM_STATISTICS, NETS};
use crossrec_schemas::model::tables::{self, number_column, text_column};
use itertools::Itertools;
use std::collections::BTreeMap;

pub struct Stage {
    pub net: Net,
    pub features: Features,
    /// The number of the blend's decay for each channel and indicator.
    pub decay_of: Vec<Vec<usize>>,
    pub decays: usize,
}

/// A model without a second stage has nothing here.
#[derive(Default)]
pub struct SecondStages {
    pub by_goal: BTreeMap<Goal, Stage>,
    pub table: ItemTable,
}

impl SecondStages {
    pub fn load(config: &Config, model: &Model, catalogue: &Catalogue, signals: &Signals) -> Result<Self> {
        let stored = &model.stored;
        let manifest = &model.stored.manifest;
        let Some(file) = stored.files(NETS).next() else { return Ok(Self::default()) };
        let nets: BTreeMap<Goal, Net> = serde_json::from_slice(&file.fetch(&stored.store)?).context(NETS)?;
        let columns = statistics::columns(&manifest.parameters.reading.kinds[..manifest.parameters.indicators.len()]);
        let indicators = &config.params.reading.kinds[..config.params.indicators.len()];
        let stage = |(goal, net): (Goal, Net)| {
            let own = manifest.pages.as_ref().and_then(|pages| pages.blends.get(&goal));
            let Blend { decays, .. } = own.or(manifest.blend.as_ref()).context("the second stage has no blend")?;
            let names = decays.iter().map(|decay| DecayName {
                indicator: &decay.indicator,
                channel: &decay.channel,
                name: decay.describe(),
                typical: decay.typical_part(),
            });
            let features = Features::all(names, &columns).of_net(&net).map_err(|key| {
                anyhow!("the model's second stage uses the feature {key:?}, which this program lacks; upgrade Crossrec")
            })?;
            // A pair without a decay has no weight, so it never comes up.
            let number = |channel: &str, indicator: &String| {
                decays.iter().position(|decay| decay.channel == channel && decay.indicator == *indicator).unwrap_or(0)
            };
            let of_channel = |channel: &str| indicators.iter().map(|indicator| number(channel, indicator)).collect();
            let decay_of = signals.channels.iter().map(|channel| of_channel(&channel.name)).collect();
            Ok((goal, Stage { net, features, decay_of, decays: decays.len() }))
        };
        let without_events = columns.iter().map(|column| column.without_events()).collect_vec();
        let mut statistics = without_events.repeat(catalogue.len());
        stored.each_batch(&format!("{ITEM_STATISTICS}/"), |batch| {
            let items = text_column(batch, tables::ITEM)?.iter().map(|id| catalogue.number(id?)).collect_vec();
            for (at, column) in columns.iter().enumerate() {
                // A model from before a statistic was added lacks it, and its nets do not ask for it.
                let Ok(values) = number_column::<Float32Type>(batch, &column.key) else { continue };
                for (item, &value) in items.iter().zip(values.values()) {
                    if let Some(item) = *item {
                        statistics[item as usize * columns.len() + at] = column.feature(value.into())
                    }
                }
            }
            Ok(())
        })?;
        Ok(Self {
            by_goal: nets.into_iter().map(stage).collect::<Result<_>>()?,
            table: ItemTable { statistics, without_events, neighbours: neighbours(model, catalogue, indicators.len()) },
        })
    }
}

fn neighbours(model: &Model, catalogue: &Catalogue, indicators: usize) -> Vec<StrongestCorrelators> {
    let items_of_targets = model.items_of_targets(indicators, catalogue);
    let mut others = Vec::new();
    let mut all = vec![StrongestCorrelators::default(); catalogue.len()];
    model.lists.each(|item, list| {
        let as_items =
            list.iter().filter_map(|own| Some((items_of_targets[own.term().kind][own.target as usize]?, own.weight)));
        others.extend(as_items.filter(|(other, _)| *other != item));
        all[item as usize] = strongest(&mut others);
    });
    all
}
