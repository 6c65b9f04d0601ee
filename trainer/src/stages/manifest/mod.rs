//! The manifest: what the other stages made and counted.

use super::catalogue::Catalogue;
use super::downsample::Sampled;
use super::encode::Encoded;
use super::factor::Blended;
use super::targets::Targets;
use super::write::Correlators;
use crate::work::training::Training;
use crossrec_schemas::config::Params;
use crossrec_schemas::model::{Additions, Counts, FORMAT_VERSION, IndicatorCounts, Manifest, ModelFolder, StoredModel};
use crossrec_schemas::time;

pub fn describe(
    training: &Training,
    targets: &Targets,
    encoded: &Encoded,
    sampled: &Sampled,
    correlators: &Correlators,
    blended: Option<Blended>,
    catalogue: Catalogue,
) -> StoredModel {
    let (spec, mut parameters) = (training.spec, training.spec.params.clone());
    if let Some(kept) = spec.correlators_from {
        parameters.scoring = kept.manifest.parameters.scoring;
    }
    let (blend, signal_files) = blended.map(|blended| (blended.blend, blended.files)).unzip();
    let manifest = Manifest {
        format_version: FORMAT_VERSION,
        version: spec.version.to_owned(),
        trainer_version: env!("CARGO_PKG_VERSION").into(),
        now: time::format(training.now()),
        counts: counts(spec.params, targets, encoded, sampled, correlators, catalogue.items),
        parameters,
        stages: training.runner.progress.take_stages(),
        warnings: Vec::new(),
        files: [
            correlators.files.clone(),
            signal_files.unwrap_or_default(),
            catalogue.files,
            sampled.histories.files.clone(),
        ]
        .concat(),
        event_files: training.events.listing.files.clone(),
    };
    let mut additions = Additions::default();
    additions.parameters.scoring = spec.trained_scoring();
    additions.parameters.blending = spec.blending.clone();
    additions.counts.has_only_users = !encoded.has_other_types;
    additions.blend = blend;
    StoredModel { folder: ModelFolder { store: spec.store.clone(), manifest }, additions }
}

fn counts(
    params: &Params,
    targets: &Targets,
    encoded: &Encoded,
    sampled: &Sampled,
    correlators: &Correlators,
    items: u64,
) -> Counts {
    let mut events = encoded.census.clone();
    for (name, event_counts) in params
        .reading
        .kinds
        .iter()
        .zip(&sampled.event_counts.kinds)
        .filter(|(_, event_counts)| event_counts.duplicates > 0)
    {
        events.entry(name.clone()).or_default().skipped.insert("duplicate".into(), event_counts.duplicates);
    }
    let indicator = |kind: usize| {
        let (event_counts, columns) = (&sampled.event_counts.kinds[kind], targets.dictionary.range(kind));
        let users = &sampled.cells.margins.users[columns.start as usize..columns.end as usize];
        IndicatorCounts {
            name: params.reading.kinds[kind].clone(),
            events: event_counts.events,
            users: event_counts.users,
            counted_users: event_counts.counted_users,
            uncounted_events: event_counts.uncounted_events,
            sampled_away: event_counts.sampled_away,
            cells: users.iter().map(|&users| u64::from(users)).sum(),
            targets: users.iter().filter(|&&users| users > 0).count() as u64,
            correlators: correlators.totals.correlators[kind],
            items_with_correlators: correlators.totals.items[kind],
        }
    };
    Counts {
        events,
        users: sampled.cells.matrix.users(),
        users_with_history: sampled.event_counts.users,
        items,
        items_with_correlators: correlators.totals.items_with_any,
        indicators: (0..params.indicators.len()).map(indicator).collect(),
    }
}
