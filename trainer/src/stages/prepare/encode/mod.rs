//! The functions of `encode.sql`: targets to columns, and events into buckets of users.

mod skipping;

pub use skipping::{NameTally, SkipReason};

use crate::stages::prepare::properties::Changes;
use crate::stages::prepare::targets::Targets;
use crate::work::cache::Output;
use crate::work::dictionary::SharedDictionary;
use crate::work::events_table::{EventScan, map_repeated};
use crate::work::run::Run;
use crate::work::training::Training;
use crate::work::usage::Usage;
use anyhow::{Result, bail, ensure};
use arrow::array::{Array, ArrayRef, AsArray, NullBufferBuilder, UInt32Array};
use arrow::datatypes::{
    DataType, Float32Type, TimestampMillisecondType, TimestampNanosecondType, UInt8Type, UInt32Type, UInt64Type,
};
use crossrec_base::error::quoted_list;
use crossrec_base::limits::ID_BYTES;
use crossrec_base::refuse;
use crossrec_base::time::NO_TIME;
use crossrec_dataflow::functions::{Arguments, Extensions, Sink, job_of};
use crossrec_dataflow::job::Job;
use crossrec_dataflow::runner::Statement;
use crossrec_dataflow::table::SqlTable;
use crossrec_events::{Reading, ShortIdentity, is_change};
use crossrec_kernel::names::Names;
use serde::de::value::{Error as NameError, StrDeserializer};

use crossrec_schemas::model::history::{bucket_of, user_hash};
use datafusion::logical_expr::Volatility;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::Arc;

/// A bucket this small is grouped within the processor's cache.
const CACHED_BUCKET_ROWS: u64 = 128 << 10;
/// More buckets than this are made only if memory demands it, because each costs a read of every run.
const CACHED_BUCKETS: u64 = 256;
const LARGEST_BUCKET_ROWS: u64 = 32 << 20;
/// What an event takes while its bucket is grouped, its history and its cell included.
const BYTES_PER_ROW: u64 = 160;
const RUN_BYTES_PER_BUCKET: u64 = 256 << 10;
/// A column of ids under the name `event` must not grow the census without end.
const NAMES_COUNTED: usize = 1000;
const OTHER_NAMES: &str = "(other names)";
const NO_COLUMN: u32 = u32::MAX;
const LOOK_AHEAD: usize = 12;

pub const STAGE: &str = "encode";

#[derive(Serialize, Deserialize)]
pub struct Encode {
    buckets: usize,
    run_bytes: usize,
    rated: bool,
    dictionary: SharedDictionary,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Encoded {
    pub runs: Vec<Run>,
    pub buckets: usize,
    /// The events in the runs.
    pub kept: u64,
    /// Whether some of them are by an entity whose type is not spelled as a user's usually is.
    pub has_other_types: bool,
    pub census: BTreeMap<String, NameTally>,
}

pub fn register(extensions: &mut Extensions) {
    extensions.add_function("target_column", DataType::UInt32, Volatility::Volatile, target_column);
    extensions.add_sink::<SpillByUser>();
}

pub fn run(training: &Training, changes: &Changes, targets: &Output<Targets>) -> Result<Output<Encoded>> {
    training.stage(STAGE, targets, || {
        let scan = training.scan(&changes.erasures)?;
        let encoded = training.runner.with_retries(|| encode(training, &EventScan::table(&scan), targets))?;
        let special: u64 = encoded.census.iter().filter(|(name, _)| is_change(name)).map(|(_, count)| count.read).sum();
        ensure!(
            special == changes.rows,
            "{} property events came through, of {special} in the files; train again",
            changes.rows
        );
        require_primary_events(&encoded, &training.spec.params.reading, &training.events.location)?;
        Ok(encoded)
    })
}

/// Runs `encode.sql`, and checks that every row came through once.
fn encode(training: &Training, events: &SqlTable, targets: &Targets) -> Result<Encoded> {
    let runner = &training.runner;
    let budget = targets.budget;
    let rows = training.events.inventory.rows();
    let resources = &runner.resources;
    let for_memory = rows.div_ceil((budget.per_task / BYTES_PER_ROW).clamp(1, LARGEST_BUCKET_ROWS));
    let for_speed = rows.div_ceil(CACHED_BUCKET_ROWS).next_multiple_of(resources.partitions as u64).min(CACHED_BUCKETS);
    let buckets = for_memory.max(for_speed).max(1);
    // All partitions of a process fill their buffers at once; buffers grow by doubling, and are copied to be written.
    let room = budget.per_task * resources.threads as u64 / resources.threads.max(events.partitions) as u64 / 3;
    let job = runner.job(
        "encode",
        Encode {
            buckets: buckets as usize,
            run_bytes: (buckets * RUN_BYTES_PER_BUCKET).max(rows / 8).min(room) as usize,
            rated: training.spec.params.reading.ratings.is_some(),
            dictionary: targets.for_tasks(),
        },
    )?;
    let sql = include_str!("encode.sql");
    let tables = vec![("events", events.clone())];
    let mut all = Encoded { buckets: job.spec.buckets, ..Encoded::default() };
    for part in runner.sink::<SpillByUser>(&job, Statement { sql, tables, parameters: training.window_parameters() })? {
        all.runs.extend(part.runs);
        all.kept += part.kept;
        all.has_other_types |= part.has_other_types;
        for (name, count) in part.census {
            all.census.entry(name).or_default().add(count);
        }
    }
    let read: u64 = all.census.values().map(|count| count.read).sum();
    ensure!(read == rows, "{read} events came through, of {rows} in the files");
    Ok(all)
}

fn require_primary_events(encoded: &Encoded, reading: &Reading, location: &str) -> Result<()> {
    let names: Vec<&String> = reading.events.iter().filter(|(_, kind)| **kind == 0).map(|(name, _)| name).collect();
    let counts = || names.iter().filter_map(|name| encoded.census.get(*name));
    if counts().any(|count| count.kept() > 0) {
        return Ok(());
    }
    let wanted = quoted_list(&names);
    let found = quoted_list(encoded.census.keys());
    let reasons: Vec<String> = counts()
        .flat_map(|count| &count.skipped)
        .map(|(reason, events)| format!("{events}: {}", reason.words()))
        .collect();
    if reasons.is_empty() {
        refuse!(
            "{location} holds no primary events ({wanted}); the event names found are {found}. Put the one to recommend first in eventNames"
        )
    } else {
        refuse!(
            "every primary event ({wanted}) was skipped ({}); the event names found are {found}",
            reasons.join("; ")
        )
    }
}

/// `target_column($job, kind, target)`
fn target_column(arguments: &Arguments) -> Result<ArrayRef> {
    let [job, kinds, targets] = arguments.values else { bail!("target_column takes 3 arguments") };
    let job = job_of::<Encode>(job)?;
    let dictionary = job.spec.dictionary.get()?;
    let kinds = kinds.to_array(arguments.rows)?;
    let targets = targets.to_array(arguments.rows)?;
    let kinds = kinds.as_primitive::<UInt8Type>();
    let targets = targets.as_string_view();
    let mut columns = vec![0; arguments.rows];
    let mut is_known = NullBufferBuilder::new(arguments.rows);
    for (row, slot) in columns.iter_mut().enumerate() {
        // The dictionary is larger than the processor's cache, and most of a look-up is waiting for it.
        if row + LOOK_AHEAD < arguments.rows {
            dictionary.prefetch(kinds.value(row + LOOK_AHEAD).into(), targets.value(row + LOOK_AHEAD));
        }
        let column = match targets.is_valid(row).then(|| targets.value(row)) {
            Some(target) if target.len() > ID_BYTES => Some(NO_COLUMN),
            Some(target) if kinds.is_valid(row) => dictionary.column(kinds.value(row).into(), target),
            _ => None,
        };
        *slot = column.unwrap_or_default();
        is_known.append(column.is_some());
    }
    Ok(Arc::new(UInt32Array::new(columns.into(), is_known.finish())))
}

pub struct SpillByUser {
    job: Arc<Job<Encode>>,
    buffers: Vec<Vec<u8>>,
    names: Names,
    counts: Vec<NameTally>,
    done: Encoded,
}

impl SpillByUser {
    fn spill(&mut self) -> Result<()> {
        self.done.runs.push(Run::save(&self.job.folder, &uuid::Uuid::new_v4().to_string(), &mut self.buffers)?);
        Ok(())
    }

    fn buffered(&self) -> usize {
        self.buffers.iter().map(Vec::len).sum()
    }
}

impl Sink for SpillByUser {
    const NAME: &str = "spill_by_user";
    type Spec = Encode;
    type Receipt = Encoded;

    fn new(job: Arc<Job<Encode>>) -> Result<Self> {
        Ok(Self {
            buffers: vec![Vec::new(); job.spec.buckets],
            job,
            names: Names::default(),
            counts: Vec::new(),
            done: Encoded::default(),
        })
    }

    fn add(&mut self, arguments: &[ArrayRef]) -> Result<()> {
        let [events, types, users, columns, times, identities, ratings, arrivals, faults, reasons] = arguments else {
            bail!("{} takes 11 arguments", Self::NAME)
        };
        let names = map_repeated(events.as_string_view(), |name| {
            let is_counted = self.names.len() < NAMES_COUNTED || is_change(name) || self.names.number(name).is_some();
            self.names.intern(if is_counted { name } else { OTHER_NAMES })
        });
        self.counts.resize_with(self.names.len(), NameTally::default);
        let is_other_type = map_repeated(types.as_string_view(), |name| !["", "user", "pio_user"].contains(&name));
        let users = users.as_string_view();
        let identities = identities.as_primitive::<UInt64Type>();
        let columns = columns.as_primitive::<UInt32Type>();
        let times = times.as_primitive::<TimestampMillisecondType>();
        let arrivals = arrivals.as_primitive::<TimestampNanosecondType>();
        let ratings = ratings.as_primitive::<Float32Type>();
        let reasons = arrow::compute::cast(reasons, &DataType::Utf8)?;
        let reasons = reasons.as_string::<i32>();
        let faults = faults.as_string_view();
        let rated = self.job.spec.rated;
        for (row, &name) in names.iter().enumerate() {
            let count = &mut self.counts[name as usize];
            count.read += 1;
            let mut reason = None;
            if reasons.is_valid(row) {
                reason = Some(SkipReason::deserialize(StrDeserializer::<NameError>::new(reasons.value(row)))?);
            } else if users.value(row).len() > ID_BYTES || columns.value(row) == NO_COLUMN {
                reason = Some(SkipReason::IdTooLong);
            }
            if faults.is_valid(row) && reason != Some(SkipReason::Deleted) {
                reason = Some(SkipReason::Unreadable(faults.value(row).to_owned()));
            }
            if let Some(reason) = reason {
                // Changes of properties have had a stage of their own.
                if reason != SkipReason::NotInConfig || !is_change(self.names.name(name)) {
                    count.skip(reason, 1);
                }
                continue;
            }
            ensure!(
                columns.is_valid(row),
                "a target is missing from the dictionary; did an event file change while it was read?"
            );
            self.done.has_other_types |= is_other_type[row];
            let usage = Usage {
                column: columns.value(row),
                identity: ShortIdentity(identities.value(row)),
                time: if times.is_valid(row) { times.value(row) } else { NO_TIME },
                arrival: arrivals.value(row),
                rating: ratings.value(row),
            };
            let user = users.value(row);
            let buckets = self.buffers.len();
            usage.write(user, rated, &mut self.buffers[bucket_of(user_hash(user.as_bytes()), buckets)]);
            self.done.kept += 1;
        }
        if self.buffered() >= self.job.spec.run_bytes.max(1) { self.spill() } else { Ok(()) }
    }

    fn finish(mut self) -> Result<Encoded> {
        if self.buffered() > 0 {
            self.spill()?;
        }
        let census = self.names.iter().map(str::to_owned).zip(self.counts).filter(|(_, count)| count.read > 0);
        Ok(Encoded { census: census.collect(), ..self.done })
    }
}
