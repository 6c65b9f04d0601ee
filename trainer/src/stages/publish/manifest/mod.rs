//! The manifest: what the other stages made and counted.

use crate::stages::prepare::downsample::Sampled;
use crate::stages::prepare::encode::Encoded;
use crate::stages::prepare::targets::Targets;
use crate::stages::publish::catalogue::ItemFiles;
use crate::stages::publish::factor::Blended;
use crate::stages::signals::together::write::Correlators;
use crate::work::training::Training;
use crossrec_schemas::config::Params;
use crossrec_schemas::model::{IndicatorCounts, Manifest, ModelCounts, StoredModel};
use std::collections::BTreeMap;

pub fn describe(
    training: &Training,
    targets: &Targets,
    encoded: &Encoded,
    sampled: &Sampled,
    correlators: &Correlators,
    blended: Option<Blended>,
    catalogue: ItemFiles,
) -> StoredModel {
    let spec = training.spec;
    let mut manifest = Manifest::new(spec.version, training.now(), spec.params.clone());
    manifest.parameters.scoring = spec.trained_scoring();
    manifest.counts = counts(spec.params, targets, encoded, sampled, correlators, catalogue.items);
    manifest.stages = training.runner.progress.take_stages();
    manifest.event_files = training.events.listing.files.clone();
    manifest.foreign_digests = training.events.inventory.foreign_digests.clone();
    manifest.files = correlators.files.clone();
    if let Some(Blended { blend, signals, pages, files }) = blended {
        manifest.blend = Some(blend);
        manifest.signals = signals;
        manifest.pages = pages;
        manifest.files.extend(files);
    }
    manifest.files.extend([catalogue.files, sampled.histories.files.clone()].concat());
    StoredModel::new(spec.store.clone(), manifest)
}

fn counts(
    params: &Params,
    targets: &Targets,
    encoded: &Encoded,
    sampled: &Sampled,
    correlators: &Correlators,
    items: u64,
) -> ModelCounts {
    let mut events: BTreeMap<_, _> =
        encoded.census.iter().map(|(name, tally)| (name.clone(), tally.for_manifest())).collect();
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
        let event_counts = &sampled.event_counts.kinds[kind];
        let columns = targets.dictionary.range(kind);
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
    ModelCounts {
        events,
        items,
        has_only_users: !encoded.has_other_types,
        users: sampled.cells.matrix.users(),
        users_with_history: sampled.event_counts.users,
        items_with_correlators: correlators.totals.items_with_any,
        indicators: (0..params.indicators.len()).map(indicator).collect(),
    }
}
