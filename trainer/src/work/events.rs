//! From event files to the matrix: targets, encode and downsample.

use super::pipeline::Recipe;
use crate::dataflow::events_table::{EventScan, Inventory};
use crate::dataflow::job::Job;
use crate::dataflow::runner::Runner;
use crate::resources::Budget;
use crate::stages::changes::Changes;
use crate::stages::dictionary::Dictionary;
use crate::stages::downsample::{Downsample, Settings};
use crate::stages::encode::{self, Encoded, Window};
use crate::stages::matrix::{Margins, Matrix};
use crate::stages::tally::{Popularity, Tally};
use anyhow::{Result, ensure};
use crossrec_schemas::config::{Engine, Reading};
use crossrec_schemas::error::quoted_list;
use crossrec_schemas::events::{Listing, Skipped, is_change};
use crossrec_schemas::model::ModelFile;
use crossrec_schemas::store::{FileInfo, Store};
use crossrec_schemas::{refuse, require};
use std::sync::Arc;

const BLOCKS_PER_PARTITION: usize = 2;

/// The event files at one moment.
pub struct Events {
    pub listing: Listing,
    pub inventory: Inventory,
    /// About what lies in the store and is not read.
    pub warnings: Vec<String>,
    location: String,
}

impl Events {
    /// `skipped` holds the files that have proved unreadable. With `strict`, any such file is refused.
    pub fn list(engine: &Engine, mut skipped: Skipped, strict: bool) -> Result<Self> {
        let store = Store::open(&engine.events_location)?;
        let mut listing = Listing::read(&store)?;
        listing.require_plain_store(&store)?;
        let is_readable = |skipped: &Skipped, file: &FileInfo| !skipped.files.contains_key(&store.describe(&file.path));
        let bytes = |files: &[FileInfo]| files.iter().map(|file| file.size).sum::<u64>();
        let all_bytes = bytes(&listing.files);
        listing.files.retain(|file| is_readable(&skipped, file));
        let mut inventory = Inventory::read(&store, &listing.files, &mut skipped)?;
        inventory.strict = strict;
        listing.files.retain(|file| is_readable(&skipped, file));
        if let Some(first) = skipped.files.values().next() {
            require!(!strict, "{first}");
            // A model of what is left would be worse than the one that serves.
            require!(bytes(&listing.files) >= all_bytes / 2, "most of the event store is unreadable: {first}");
        }
        let warnings = [listing.warnings(&store), skipped.warnings()].concat();
        let hints: String = warnings.iter().map(|warning| format!(" ({warning})")).collect();
        require!(
            inventory.rows() > 0,
            "there are no events in {}{hints}; add some with `trainer import FILE`, or set storage.events",
            store.location()
        );
        Ok(Self { listing, inventory, warnings, location: store.location().to_owned() })
    }

    pub fn scan(&self, runner: &Runner, reading: &Reading, changes: &Changes) -> Result<Arc<Job<EventScan>>> {
        runner.job("events", self.inventory.scan(runner.resources.partitions, reading, &changes.erasures))
    }
}

/// The events, in numbers and by user.
pub struct Prepared {
    pub dictionary: Arc<Dictionary>,
    pub dictionary_file: String,
    pub encoded: Encoded,
    pub budget: Budget,
}

pub struct Sampled {
    pub matrix: Matrix,
    pub margins: Margins,
    pub popularity: Popularity,
    pub tally: Tally,
    pub held_out_files: Vec<String>,
    pub history: Vec<ModelFile>,
}

pub fn prepare(
    runner: &Runner,
    events: &Events,
    reading: &Reading,
    changes: &Changes,
    window: Window,
) -> Result<Prepared> {
    let scan = events.scan(runner, reading, changes)?;
    let table = EventScan::table(&scan);
    let (dictionary, dictionary_file) = runner.progress.stage("targets", || {
        let dictionary = runner.persist(|| Dictionary::gather(runner, &table, reading.kinds.len()))?;
        // On one machine the tasks share this process's copy.
        let file = if runner.is_on_cluster() { dictionary.save(&runner.folder("targets")?)? } else { String::new() };
        Ok((Arc::new(dictionary), file))
    })?;
    let budget = runner.resources.budget(dictionary.footprint(runner.resources.threads) + changes.footprint)?;
    let (rows, rated) = (events.inventory.rows(), reading.ratings.is_some());
    let input = encode::Input {
        events: &table,
        rows,
        dictionary: &dictionary,
        dictionary_file: &dictionary_file,
        window,
        rated,
    };
    let encoded = runner.progress.stage("encode", || runner.persist(|| encode::encode(runner, &input, budget)))?;
    let special: u64 = encoded.census.iter().filter(|(name, _)| is_change(name)).map(|(_, count)| count.read).sum();
    ensure!(
        special == changes.rows,
        "{} property events came through, of {special} in the files; train again",
        changes.rows
    );
    require_primary_events(&encoded, reading, &events.location)?;
    Ok(Prepared { dictionary, dictionary_file, encoded, budget })
}

fn require_primary_events(encoded: &Encoded, reading: &Reading, location: &str) -> Result<()> {
    let names: Vec<&String> = reading.events.iter().filter(|(_, kind)| **kind == 0).map(|(name, _)| name).collect();
    let counts = || names.iter().filter_map(|name| encoded.census.get(*name));
    if counts().any(|count| count.read > count.skipped.values().sum()) {
        return Ok(());
    }
    let (wanted, found) = (quoted_list(&names), quoted_list(encoded.census.keys()));
    let reasons: Vec<String> =
        counts().flat_map(|count| &count.skipped).map(|(reason, events)| format!("{events}: {reason}")).collect();
    match reasons.is_empty() {
        true => refuse!(
            "{location} holds no primary events ({wanted}); the event names found are {found}. Put the one to recommend first in eventNames"
        ),
        false => refuse!(
            "every primary event ({wanted}) was skipped ({}); the event names found are {found}",
            reasons.join("; ")
        ),
    }
}

pub fn sample(runner: &Runner, recipe: &Recipe, prepared: &Prepared, settings: &Settings) -> Result<Sampled> {
    let Prepared { dictionary, encoded, .. } = prepared;
    let blocks = encoded.buckets.min(BLOCKS_PER_PARTITION * runner.resources.partitions);
    let spec = || Downsample {
        settings: settings.clone(),
        runs: encoded.runs.clone(),
        buckets: encoded.buckets,
        blocks,
        dictionary_file: prepared.dictionary_file.clone(),
        model_location: recipe.store.location().to_owned(),
        dictionary: dictionary.clone().into(),
        target_hashes: Default::default(),
    };
    let (mut tally, mut popularity) = (Tally::default(), Popularity::new(dictionary, &recipe.params.rankings));
    let (mut parts, mut history, mut held_out_files) = (Vec::new(), Vec::new(), Vec::new());
    for receipt in runner.tasks(spec, blocks)? {
        tally.add(&receipt.tally);
        popularity.add_file(&receipt.popularity_file)?;
        parts.push((receipt.shards, receipt.margins_file));
        history.extend(receipt.history);
        held_out_files.push(receipt.held_out_file);
    }
    ensure!(
        tally.events_in == encoded.kept,
        "{} events reached their users, of {} that were spilled",
        tally.events_in,
        encoded.kept
    );
    runner.progress.wrote(history.iter().map(|file| file.size).sum());
    let starts = &dictionary.starts()[..=settings.caps.len()];
    let (matrix, margins) = Matrix::assemble(&parts, starts, settings.conflict.is_some(), &runner.folder("matrix")?)?;
    Ok(Sampled { matrix, margins, popularity, tally, held_out_files, history })
}
