//! Writes each item's factor: its popularity and its trend, raised to the blend's powers.

use crate::stages::prepare::targets::Targets;
use crate::stages::signals::trend::Trend;
use crate::work::tables::write_table;
use crate::work::training::Training;
use anyhow::Result;
use crossrec_schemas::models::blend::{Blend, Signal};
use crossrec_schemas::models::tables::{self, FactorRow};
use crossrec_schemas::models::{FACTORS, ModelFile};

/// What `blended` adds to a model.
pub struct Blended {
    pub blend: Blend,
    pub signals: Vec<Signal>,
    pub files: Vec<ModelFile>,
}

/// Adds the table of factors to `blended`.
pub fn run(training: &Training, targets: &Targets, trend: &Trend, mut blended: Blended) -> Result<Blended> {
    let blend = &mut blended.blend;
    let (a, b) = (f64::from(blend.popularity_power), f64::from(blend.trend_power));
    let factor = |users: u32, item_trend: f64| (a * trend.log_popularity(users) + b * item_trend.ln()).exp();
    let rows = (0..trend.users.len()).filter(|&item| trend.events[item] > 0).map(|item| {
        let (users, trend) = (trend.users[item], trend.of(item));
        FactorRow { item: targets.dictionary.name(item as u32), users, trend, factor: factor(users, trend) }
    });
    let write = || write_table(training.spec.store, FACTORS, rows, |row| row.item.len() as u64, tables::factors);
    blended.files.extend(training.runner.progress.stage("factor", write)?);
    blend.factor_without_events = factor(0, 1.0) as f32;
    Ok(blended)
}
