//! Writes the catalogue with its ranks, and the tables that serving needs beside it.

use crate::stages::prepare::downsample::Sampled;
use crate::stages::prepare::downsample::counts::Popularity;
use crate::stages::prepare::properties::Changes;
use crate::stages::prepare::targets::Targets;
use crate::stages::signals::trend::Trend;
use crate::work::dictionary::Dictionary;
use crate::work::tables::write_table;
use crate::work::training::{ModelSpec, Training};
use anyhow::Result;
use crossrec_schemas::config::RankingParams;
use crossrec_schemas::model::blend::RECENT_RANK;
use crossrec_schemas::model::tables::{self, ItemRow};
use crossrec_schemas::model::{ERASURES, ITEMS, ModelFile, STATES, TARGETS};
use itertools::Itertools;

pub struct ItemFiles {
    pub items: u64,
    pub files: Vec<ModelFile>,
}

pub fn run(
    training: &Training,
    changes: &Changes,
    targets: &Targets,
    sampled: &Sampled,
    trend: Option<&Trend>,
) -> Result<ItemFiles> {
    let recent = if training.spec.is_blended() && training.spec.params.blending.fills_by_recent { trend } else { None };
    let write = || write(training.spec, &targets.dictionary, &sampled.popularity, recent, changes);
    training.runner.progress.stage("catalogue", write)
}

fn write(
    spec: &ModelSpec,
    dictionary: &Dictionary,
    popularity: &Popularity,
    recent: Option<&Trend>,
    changes: &Changes,
) -> Result<ItemFiles> {
    let params = spec.params;
    let store = spec.store;
    let rank = |item: &str, ranking: &RankingParams, counts: &[i64]| {
        if ranking.counts_events() {
            Some(
                ranking
                    .kinds
                    .iter()
                    .filter_map(|&kind| Some(counts[dictionary.column(kind, item)? as usize]))
                    .sum::<i64>() as f64,
            )
        } else {
            ranking.rank_without_events(
                item,
                changes.states.get(item).and_then(|state| state.get(&ranking.name)),
                params.seed,
            )
        }
    };
    let targeted =
        dictionary.range(0).filter(|&item| popularity.events[item as usize] > 0).map(|item| dictionary.name(item));
    let described = changes.states.iter().filter(|(_, state)| state.is_set()).map(|(item, _)| item.as_str());
    let rows = targeted.merge(described).dedup().filter_map(|item| {
        let ranks = params
            .rankings
            .iter()
            .zip(&popularity.ranks)
            .map(|(ranking, counts)| rank(item, ranking, counts))
            .chain(
                recent
                    .map(|trend| Some(dictionary.column(0, item).map_or(0.0, |item| trend.recent_rank(item as usize)))),
            )
            .collect();
        let state = changes.states.get(item);
        (!state.is_some_and(|state| state.is_deleted())).then_some(ItemRow { item, state, ranks })
    });
    let names =
        params.rankings.iter().map(|ranking| ranking.name.as_str()).chain(recent.map(|_| RECENT_RANK)).collect_vec();
    let targets = (0..dictionary.columns() as u32)
        .map(|column| (params.reading.kinds[dictionary.kind(column)].as_str(), dictionary.name(column)));

    let bytes_of_item = |row: &ItemRow| row.item.len() as u64 + row.state.map_or(0, |state| state.bytes());
    let mut items = 0;
    let (item_files, (target_files, state_files)) = rayon::join(
        || write_table(store, ITEMS, rows.inspect(|_| items += 1), bytes_of_item, |rows| tables::items(&names, rows)),
        || {
            let states = write_table(store, STATES, changes.states.iter(), |(_, state)| state.bytes(), tables::states);
            (write_table(store, TARGETS, targets, |(_, target)| target.len() as u64, tables::targets), states)
        },
    );
    let mut files = [item_files?, target_files?, state_files?].concat();
    files.push(ModelFile::write(store, ERASURES, serde_json::to_vec(&changes.erasures)?)?);
    Ok(ItemFiles { items, files })
}
