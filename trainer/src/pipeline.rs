//! The order of the stages: changes, targets, encode, downsample, then correlators and the catalogue.

use super::correlators::{self, Correlators};
use super::memo::Memo;
use super::prepare::{Events, Prepared, Sampled, prepare, sample};
use super::{Plan, catalog};
use crate::dataflow::events_table::EventScan;
use crate::dataflow::runner::{Runner, Statement};
use crate::eval::split::Split;
use crate::stages::changes::Changes;
use crate::stages::downsample::Settings;
use crate::stages::encode::{self, Window};
use anyhow::Result;
use arrow::array::AsArray;
use arrow::datatypes::TimestampMillisecondType;
use crossrec_kernel::similarity::Formula;
use crossrec_schemas::config::{Params, Reading};
use crossrec_schemas::error::quoted;
use crossrec_schemas::model::{Counts, FORMAT_VERSION, IndicatorCounts, Manifest, ModelFolder};
use crossrec_schemas::require;
use crossrec_schemas::store::Store;
use crossrec_schemas::time::{self, Millis};
use std::sync::Arc;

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

/// A model whose manifest is not written yet, with what was learned on the way.
pub struct Built {
    pub model: ModelFolder,
    pub now: Millis,
    pub changes: Arc<Changes>,
    pub prepared: Arc<Prepared>,
    pub sampled: Arc<Sampled>,
    pub correlators: Arc<Correlators>,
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

    /// The sorted times of the primary events, or of a sample of them.
    pub fn primary_times(&mut self, reading: &Reading) -> Result<Vec<Millis>> {
        let changes = self.changes(reading, None)?;
        let scan = self.events.scan(&self.runner, reading, &changes)?;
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
        has_only_users: !prepared.encoded.has_other_types,
    }
}
