//! Syncs several sources as one change: all are read and checked before any is stored.

use super::catalogues::{self, Catalogue, Coverage};
use super::change::{Change, LostRace};
use super::snapshot::Snapshot;
use super::source::{SourceSync, SyncFlags, syncs_of, tag_of};
use super::source_events::EventSync;
use crate::convert;
use crate::report::{Report, Speech};
use crate::sql::{self, FetchRequest, Fetched, KnownFiles};
use anyhow::{Context, Result};
use crossrec_base::error::quoted;
use crossrec_base::terminal;
use crossrec_base::time::Millis;
use crossrec_dataflow::resources::Resources;
use crossrec_events::despite_compaction;
use crossrec_schemas::config::{Config, Source};
use crossrec_store::Store;
use itertools::Itertools;

const MOST_RACES: usize = 8;

fn name_of(source: &Source) -> String {
    format!("source {}", quoted(&source.name))
}

/// Returns each source's name with the lines that say what has changed.
pub fn sync(
    config: &Config,
    chosen: &[&Source],
    flags: SyncFlags,
    now: Millis,
    resources: &Resources,
) -> Result<Vec<(String, Vec<String>)>> {
    let store = Store::open(&config.events_location)?;
    let open = |&source| SourceSync::new(source, &config.folder, flags).with_context(|| name_of(source));
    let mut syncs: Vec<_> = chosen.iter().map(open).try_collect()?;
    // A catalogue deletes the items that it lacks, so it must see this night's events. Other tables then add to its items.
    syncs.sort_by_key(|sync| (sync.settings.read.properties, !sync.source.items));
    for _ in 0..MOST_RACES {
        match despite_compaction(|| attempt(config, &store, &syncs, now, resources)) {
            Err(error) if error.is::<LostRace>() => {}
            outcome => return outcome,
        }
    }
    anyhow::bail!("other syncs keep changing the store; try again when they have ended")
}

fn read_items(sync: &SourceSync, config: &Config, snapshot: &Snapshot) -> Result<(Catalogue, Fetched)> {
    let is_catalogue = sync.source.items;
    let coverage = match config.sources.iter().any(|source| source.items) {
        _ if is_catalogue => Coverage::Whole,
        true => Coverage::Listed,
        false => Coverage::Undeleted,
    };
    let mut catalogue = Catalogue::new(sync.next_change(snapshot)?, coverage, sync.guards());
    let speech = if sync.flags.dry_run { Speech::Everything } else { Speech::Warnings };
    let mut report = Report::new(speech, catalogue.change.bad_rows.clone());
    let known_files = (!is_catalogue).then(KnownFiles::default);
    let mut fetched =
        sql::fetch(&FetchRequest { known_files, is_catalogue, ..sync.request(snapshot.resources) }, &report.bad_rows)?;
    let read = std::mem::take(&mut fetched.parts).into_iter().try_for_each(|part| {
        catalogue.add_export(convert::items(
            &part.rows,
            &sync.settings.read,
            catalogue.room(snapshot.resources),
            &mut report,
        )?);
        Ok(())
    });
    fetched.unless_changed(read).map(|()| (catalogue, fetched))
}

fn attempt(
    config: &Config,
    store: &Store,
    syncs: &[SourceSync],
    now: Millis,
    resources: &Resources,
) -> Result<Vec<(String, Vec<String>)>> {
    let mut snapshot = Snapshot::read(store, &config.params.reading, resources)?;
    let source_tags = config.sources.iter().map(tag_of).collect_vec();
    let mut changes = Vec::new();
    let mut catalogues = Vec::new();
    let mut of_items = Vec::new();
    for sync in syncs {
        if !sync.settings.read.properties {
            let change = EventSync::new(sync, &snapshot, &source_tags, now)
                .and_then(EventSync::stage)
                .with_context(|| name_of(sync.source))?;
            snapshot.stored.add_staged(&change.files)?;
            changes.push((sync, change));
            continue;
        }
        let (catalogue, fetched) = read_items(sync, config, &snapshot).with_context(|| name_of(sync.source))?;
        if catalogue.is_empty() && !sync.source.items && catalogue.change.bad_rows.count() == 0 {
            changes.push((sync, Change { lines: vec!["there are no items to read".into()], ..catalogue.change }));
        } else {
            catalogues.push(catalogue);
            of_items.push((sync, fetched));
        }
    }
    if !catalogues.is_empty() {
        for ((sync, fetched), change) in of_items.into_iter().zip(catalogues::compare(catalogues, &snapshot)?) {
            changes.push((sync, fetched.unless_changed(Ok(change))?));
        }
    }
    let is_dry_run = syncs.iter().any(|sync| sync.flags.dry_run);
    for (sync, change) in &mut changes {
        if is_dry_run {
            change.lines.append(&mut change.examples);
        }
        let aside = sync.settings.bad_rows.as_ref().map(|path| config.folder.join(path));
        change.set_bad_rows_aside(aside.as_deref(), &config.folder, is_dry_run)?;
        terminal::warn(
            change.unnamed_events(&config.params.reading).map(|warning| format!("{}: {warning}", name_of(sync.source))),
        );
    }
    let mut to_store = changes.iter_mut().map(|(_, change)| change).filter(|change| !change.is_empty()).collect_vec();
    if !is_dry_run && !to_store.is_empty() {
        // A sync that has ended meanwhile may have read newer rows, so this one must read again.
        Change::commit(store, &mut to_store, |imports| {
            config.sources.iter().any(|source| syncs_of(source, imports) != syncs_of(source, &snapshot.imports))
        })?;
    }
    Ok(changes.into_iter().map(|(sync, change)| (sync.source.name.clone(), change.lines)).collect())
}
