//! The order of the stages: changes, targets, encode, downsample, then correlators and the catalogue.

use super::correlators::{self, Correlators};
use super::memo::Memo;
use super::{Plan, catalog};
use crate::dataflow::events_table::{EventScan, Inventory};
use crate::dataflow::job::Job;
use crate::dataflow::runner::{Runner, Statement};
use crate::eval::split::Split;
use crate::resources::Budget;
use crate::stages::changes::Changes;
use crate::stages::dictionary::Dictionary;
use crate::stages::downsample::{Downsample, Popularity, Settings, Tally};
use crate::stages::encode::{self, Encoded, Window};
use crate::stages::matrix::{Margins, Matrix};
use anyhow::{Result, ensure};
use arrow::array::AsArray;
use arrow::datatypes::TimestampMillisecondType;
use crossrec_kernel::similarity::Formula;
use crossrec_schemas::config::{Engine, Params, Reading};
use crossrec_schemas::error::{quoted, quoted_list};
use crossrec_schemas::events::Listing;
use crossrec_schemas::model::{Counts, FORMAT_VERSION, IndicatorCounts, Manifest, ModelFile, ModelFolder};
use crossrec_schemas::store::Store;
use crossrec_schemas::time::{self, Millis};
use crossrec_schemas::{refuse, require};
use std::sync::Arc;

const BLOCKS_PER_PARTITION: usize = 2;

/// The event files at one moment.
pub struct Events {
    pub listing: Listing,
    inventory: Inventory,
    location: String,
}

impl Events {
    pub fn list(engine: &Engine) -> Result<Self> {
        let store = Store::open(&engine.events_location)?;
        let listing = Listing::read(&store)?;
        let inventory = Inventory::read(&store, &listing.files)?;
        let strays = if listing.strays.is_empty() {
            String::new()
        } else {
            format!(" (not Parquet: {})", quoted_list(&listing.strays))
        };
        require!(
            inventory.rows() > 0,
            "there are no events in {}{strays}; add some with `trainer import FILE`, or set storage.events",
            store.location()
        );
        Ok(Self { listing, inventory, location: store.location().to_owned() })
    }
}

/// What to build, and where.
pub struct Recipe<'a> {
    pub params: &'a Params,
    pub version: &'a str,
    pub store: &'a Store,
    /// What evaluation holds out.
    pub splits: &'a [Split],
    /// Keeps item events that are newer than a split by time.
    pub keep_properties: bool,
    pub correlators_from: Option<&'a ModelFolder>,
    /// For `itemsimilarity`, whose measures and sampling are not the ranking engine's.
    pub mahout_job: Option<Formula>,
}

impl<'a> Recipe<'a> {
    pub fn new(params: &'a Params, version: &'a str, store: &'a Store) -> Self {
        Self { params, version, store, splits: &[], keep_properties: false, correlators_from: None, mahout_job: None }
    }

    fn cut_off(&self) -> Option<Millis> {
        self.splits.iter().filter_map(Split::time).min()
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
    history: Vec<ModelFile>,
}

/// A model whose manifest is not written yet, with what was learned on the way.
pub struct Built {
    pub model: ModelFolder,
    pub now: Millis,
    pub changes: Arc<Changes>,
    pub prepared: Arc<Prepared>,
    pub sampled: Arc<Sampled>,
    pub correlators: Correlators,
}

pub struct Pipeline {
    pub runner: Runner,
    pub events: Events,
    plan: Plan,
    now: Millis,
    /// Without `--now`, an event from a clock that runs ahead still counts.
    now_is_given: bool,
    changes: Memo<(Reading, Option<Millis>), Changes>,
    prepared: Memo<Reading, Prepared>,
    sampled: Memo<(usize, Settings), Sampled>,
    correlators: correlators::Stages,
}

impl Pipeline {
    pub fn new(runner: Runner, events: Events, plan: Plan, now: Option<Millis>) -> Self {
        Self {
            runner,
            events,
            plan,
            now: now.unwrap_or_else(time::now),
            now_is_given: now.is_some(),
            changes: Memo::default(),
            prepared: Memo::default(),
            sampled: Memo::default(),
            correlators: correlators::Stages::default(),
        }
    }

    fn window(&self, reading: &Reading) -> Window {
        match reading.window {
            Some(duration) => self.now - duration..if self.now_is_given { self.now } else { Millis::MAX },
            None => Millis::MIN..Millis::MAX,
        }
    }

    fn changes(&mut self, reading: &Reading, until: Option<Millis>) -> Result<Arc<Changes>> {
        let (runner, inventory) = (&self.runner, &self.events.inventory);
        self.changes.get(runner, (reading.clone(), until), || {
            runner.progress.stage("properties", || Changes::read(runner, inventory, reading, until))
        })
    }

    fn scan(runner: &Runner, events: &Events, reading: &Reading, changes: &Changes) -> Result<Arc<Job<EventScan>>> {
        runner.job("events", events.inventory.scan(runner.resources.partitions, reading, &changes.erasures))
    }

    /// The sorted times of the primary events, or of a sample of them.
    pub fn primary_times(&mut self, reading: &Reading) -> Result<Vec<Millis>> {
        let changes = self.changes(reading, None)?;
        let scan = Self::scan(&self.runner, &self.events, reading, &changes)?;
        let (sql, tables) = (include_str!("../../sql/event_times.sql"), vec![("events", EventScan::table(&scan))]);
        let mut times = Vec::new();
        self.runner.query(
            Statement { sql, tables, parameters: encode::window_parameters(&self.window(reading)) },
            |batch| {
                times.extend(batch.column(0).as_primitive::<TimestampMillisecondType>().iter().flatten());
                Ok(())
            },
        )?;
        times.sort_unstable();
        Ok(times)
    }

    pub fn build(&mut self, recipe: &Recipe) -> Result<Built> {
        let (params, reading) = (recipe.params, &recipe.params.reading);
        let now = recipe.cut_off().unwrap_or(self.now);
        let changes = self.changes(reading, recipe.cut_off().filter(|_| !recipe.keep_properties))?;
        let (window, runner, events) = (self.window(reading), &self.runner, &self.events);
        let prepared =
            self.prepared.get(runner, reading.clone(), || prepare(runner, events, reading, &changes, window))?;
        let settings = Settings::new(params, now, recipe.splits);
        let sampled = self.sampled.get(runner, (self.prepared.runs, settings.clone()), || {
            runner.progress.stage("downsample", || sample(runner, recipe, &prepared, &settings))
        })?;
        require!(
            sampled.matrix.users() > 0 || !recipe.splits.is_empty() || recipe.mahout_job.is_some(),
            "no user has {} {} events; lower minEventsPerUser",
            params.min_events_per_user,
            quoted(&reading.kinds[0])
        );
        let input = correlators::Input {
            runner,
            recipe,
            prepared: &prepared,
            sampled: &sampled,
            sampled_run: self.sampled.runs,
            plan: self.plan,
        };
        let correlators = self.correlators.build(&input)?;
        let (items, tables) = runner
            .progress
            .stage("catalogue", || catalog::write(recipe, &prepared.dictionary, &sampled.popularity, &changes))?;

        let mut parameters = params.clone();
        if let Some(kept) = recipe.correlators_from {
            parameters.scoring = kept.manifest.parameters.scoring;
        }
        let manifest = Manifest {
            format_version: FORMAT_VERSION,
            version: recipe.version.to_owned(),
            trainer_version: env!("CARGO_PKG_VERSION").into(),
            now: time::format(now),
            counts: counts(params, &prepared, &sampled, &correlators, items),
            parameters,
            stages: runner.progress.take_stages(),
            warnings: Vec::new(),
            files: [correlators.files.clone(), tables, sampled.history.clone()].concat(),
            event_files: events.listing.files.clone(),
        };
        Ok(Built {
            model: ModelFolder { store: recipe.store.clone(), manifest },
            now,
            changes,
            prepared,
            sampled,
            correlators,
        })
    }
}

fn prepare(runner: &Runner, events: &Events, reading: &Reading, changes: &Changes, window: Window) -> Result<Prepared> {
    let scan = Pipeline::scan(runner, events, reading, changes)?;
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
    let special: u64 =
        encoded.census.iter().filter(|(name, _)| encode::is_change(name)).map(|(_, count)| count.read).sum();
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

fn sample(runner: &Runner, recipe: &Recipe, prepared: &Prepared, settings: &Settings) -> Result<Sampled> {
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

fn counts(params: &Params, prepared: &Prepared, sampled: &Sampled, correlators: &Correlators, items: u64) -> Counts {
    let mut events = prepared.encoded.census.clone();
    for (name, tally) in params.reading.kinds.iter().zip(&sampled.tally.kinds).filter(|(_, tally)| tally.duplicates > 0)
    {
        events.entry(name.clone()).or_default().skipped.insert("duplicate".into(), tally.duplicates);
    }
    let indicator = |kind: usize| {
        let (tally, columns) = (&sampled.tally.kinds[kind], prepared.dictionary.range(kind));
        let users = &sampled.margins.users[columns.start as usize..columns.end as usize];
        IndicatorCounts {
            name: params.reading.kinds[kind].clone(),
            events: tally.events,
            users: tally.users,
            counted_users: tally.counted_users,
            uncounted_events: tally.uncounted_events,
            sampled_away: tally.sampled_away,
            cells: users.iter().map(|&users| u64::from(users)).sum(),
            targets: users.iter().filter(|&&users| users > 0).count() as u64,
            correlators: correlators.totals.correlators[kind],
            items_with_correlators: correlators.totals.items[kind],
        }
    };
    Counts {
        events,
        users: sampled.matrix.users(),
        users_with_history: sampled.tally.users,
        items,
        items_with_correlators: correlators.totals.items_with_any,
        indicators: (0..params.indicators.len()).map(indicator).collect(),
    }
}
