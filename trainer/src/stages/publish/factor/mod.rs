//! Writes each item's factor, which is its popularity and its trend raised to the blend's powers, and its statistics.

use crate::stages::fit::Fitted;
use crate::stages::prepare::targets::Targets;
use crate::stages::signals::trend::Trend;
use crate::stages::signals::{self, CountedSignal};
use crate::work::tables::write_table;
use crate::work::training::{ModelSpec, Training};
use anyhow::{Context, Result};
use crossrec_schemas::model::blend::{Blend, Signal};
use crossrec_schemas::model::pages::{Goal, Pages};
use crossrec_schemas::model::second_stage::{ITEM_STATISTICS, NETS};
use crossrec_schemas::model::tables::{self, FactorRow};
use crossrec_schemas::model::{FACTORS, ModelFile};

/// What `blended` adds to a model.
pub struct Blended {
    pub blend: Blend,
    pub signals: Vec<Signal>,
    pub pages: Option<Pages>,
    pub files: Vec<ModelFile>,
}

impl Blended {
    pub fn new(
        spec: &ModelSpec,
        Fitted { blends, ndcg, nets }: Fitted,
        mut pages: Pages,
        counted: &[CountedSignal],
    ) -> Result<Self> {
        pages.measures.extend(ndcg.into_iter().map(|(goal, ndcg)| (goal.measure_key(), ndcg)));
        let blend = blends[&Goal::Any].clone();
        pages.blends = blends.into_iter().filter(|(goal, _)| *goal != Goal::Any).collect();
        let nets =
            (!nets.is_empty()).then(|| ModelFile::write(spec.store, NETS, serde_json::to_vec(&nets)?)).transpose()?;
        Ok(Self {
            blend,
            signals: signals::blended(counted).into_iter().map(|one| one.signal).collect(),
            pages: Some(pages),
            files: counted.iter().flat_map(|one| one.lists.files()).chain(nets).collect(),
        })
    }

    /// A backfill keeps the current model's fit. Its tables are copied with the correlators.
    pub fn kept(spec: &ModelSpec) -> Result<Self> {
        let kept = spec.correlators_from.and_then(|kept| Some((&kept.manifest, kept.manifest.blend.clone()?)));
        let (manifest, blend) =
            kept.context("the current model has no fit to keep; train once with recsModel \"all\"")?;
        Ok(Self { blend, signals: manifest.signals.clone(), pages: manifest.pages.clone(), files: Vec::new() })
    }
}

/// Adds the tables of factors and of statistics to `blended`.
pub fn run(training: &Training, targets: &Targets, trend: &Trend, mut blended: Blended) -> Result<Blended> {
    let blend = &blended.blend;
    let a = f64::from(blend.popularity_power);
    let b = f64::from(blend.trend_power);
    let factor = |users: u32, item_trend: f64| (a * trend.log_popularity(users) + b * item_trend.ln()).exp();
    let sold = || (0..trend.users.len()).filter(|&item| trend.events[item] > 0);
    let rows = sold().map(|item| {
        let users = trend.users[item];
        let repeat_rate = trend.repeat_rate(item);
        let trend = trend.of(item);
        FactorRow {
            item: targets.dictionary.name(item as u32),
            users,
            trend,
            repeat_rate,
            factor: factor(users, trend),
        }
    });
    let store = training.spec.store;
    let columns = training.spec.statistics();
    let id = |item: &usize| targets.dictionary.name(*item as u32);
    let statistics = |items: &[usize]| {
        let column = |values: &Vec<f32>| items.iter().map(|&item| values[item]).collect();
        tables::item_statistics(
            items.iter().map(id),
            columns.iter().map(|one| one.key.as_str()).zip(trend.statistics.iter().map(column)),
        )
    };
    let write = || {
        let (factors, statistics) = rayon::join(
            || write_table(store, FACTORS, rows, |row| row.item.len() as u64, tables::factors),
            || write_table(store, &format!("{ITEM_STATISTICS}/"), sold(), |item| id(item).len() as u64, statistics),
        );
        Ok([factors?, statistics?].concat())
    };
    blended.files.extend(training.runner.progress.stage("factor", write)?);
    for blend in blended.pages.iter_mut().flat_map(|pages| pages.blends.values_mut()).chain([&mut blended.blend]) {
        blend.factor_without_events = (f64::from(blend.popularity_power) * trend.log_popularity(0)).exp() as f32;
    }
    Ok(blended)
}
