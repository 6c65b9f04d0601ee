//! The table and the aggregate of `matrices.sql`.

use crate::stages::prepare::encode::Encoded;
use crate::stages::prepare::targets::Targets;
use crate::stages::signals::together::thin;
use crate::work::dictionary::SharedDictionary;
use crate::work::matrix::{Cells, HiddenCells};
use crate::work::pack::{bytes, pack};
use crate::work::row_tables::{batches, integers, schema_of};
use crate::work::run::Run;
use crate::work::share;
use crate::work::training::Training;
use crate::work::usage::{UserBucket, drop_duplicates};
use anyhow::{Result, bail, ensure};
use arrow::array::{ArrayRef, AsArray, Float64Array, RecordBatch, UInt64Array};
use arrow::datatypes::{DataType, Int64Type, SchemaRef};
use crossrec_dataflow::functions::Sink;
use crossrec_dataflow::job::{Job, save};
use crossrec_dataflow::runner::Statement;
use crossrec_dataflow::table::{BatchStream, SqlTable, TableSpec};
use crossrec_kernel::sampling::{fraction, hash_id, mix};
use crossrec_schemas::config::Params;
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

const CELLS_PER_FILE: usize = 1 << 18;

/// A user's number, a target, and the target's users.
pub type MatrixCell = [i64; 3];

#[derive(Default, Serialize, Deserialize)]
pub struct Matrices {
    pub files: Vec<String>,
    pub users: u64,
    cells: u64,
}

#[derive(Serialize, Deserialize)]
pub struct UsageTable {
    params: Params,
    runs: Vec<Run>,
    buckets: usize,
    partitions: usize,
    dictionary: SharedDictionary,
    hidden_cells: HiddenCells,
}

pub fn run(training: &Training, targets: &Targets, encoded: &Encoded, fused: &Cells) -> Result<Matrices> {
    let runner = &training.runner;
    let params = training.spec.params;
    let partitions = runner.resources.partitions.min(encoded.buckets);
    let table = UsageTable {
        params: params.clone(),
        runs: encoded.runs.clone(),
        buckets: encoded.buckets,
        partitions,
        dictionary: targets.for_tasks(),
        hidden_cells: training.hidden_cells.cloned().unwrap_or_default(),
    };
    let job = runner.job("matrices", table)?;
    let others = [("tiebreak", DataType::UInt64), ("draw", DataType::Float64)];
    let schema = schema_of(&["user_number", "indicator", "target", "time", "cap", "held_out"], &others);
    let statement = Statement {
        sql: include_str!("matrices.sql"),
        tables: vec![("usage", SqlTable::of(&job, partitions, schema))],
        parameters: vec![
            ("min_events", as_integer(params.min_events_per_user).into()),
            ("thins", thin::applies(training.spec).into()),
        ],
    };
    let mut all = Matrices::default();
    for part in runner.sink::<StoreCells>(&job, statement)? {
        all.files.extend(part.files);
        all.users += part.users;
        all.cells += part.cells;
    }
    let found = (all.users, all.cells);
    let expected = (fused.matrix.users(), fused.matrix.cells());
    ensure!(found == expected, "SQL counted {found:?} users and cells, and downsampling {expected:?}");
    Ok(all)
}

fn as_integer(count: usize) -> i64 {
    count.try_into().unwrap_or(i64::MAX)
}

struct MatrixRow {
    user: i64,
    indicator: usize,
    target: u32,
    time: i64,
    hash: u64,
    is_held_out: bool,
}

impl UsageTable {
    fn rows_of(&self, number: usize) -> Result<Vec<MatrixRow>> {
        let dictionary = self.dictionary.get()?;
        let mut bucket = UserBucket::default();
        let mut rows = Vec::new();
        let mut user = (number as i64) << 32;
        let hash = |id: &str| hash_id(id.as_bytes(), self.params.seed);
        bucket.load(&self.runs, number)?;
        bucket.each_user(|id, events| {
            drop_duplicates(events, self.params.reading.remove_duplicates, |_, _| ());
            user += 1;
            let hidden = self.hidden_cells.get(&hash(id));
            rows.extend(events.iter().map(|event| MatrixRow {
                user,
                indicator: dictionary.kind(event.column),
                target: event.column,
                time: event.time,
                hash: mix(hash(id), hash(dictionary.name(event.column))),
                is_held_out: hidden.is_some_and(|columns| columns.binary_search(&event.column).is_ok()),
            }));
            Ok(())
        })?;
        rows.retain(|row| row.indicator < self.params.indicators.len());
        Ok(rows)
    }

    fn column(&self, rows: &[MatrixRow], name: &str) -> ArrayRef {
        match name {
            "user_number" => integers(rows, |row| row.user),
            "indicator" => integers(rows, |row| row.indicator as i64),
            "target" => integers(rows, |row| row.target.into()),
            "time" => integers(rows, |row| row.time),
            "held_out" => integers(rows, |row| row.is_held_out.into()),
            "cap" => integers(rows, |row| as_integer(self.params.indicators[row.indicator].max_targets_per_user)),
            "tiebreak" => Arc::new(UInt64Array::from_iter_values(rows.iter().map(|row| row.hash))),
            _ => Arc::new(Float64Array::from_iter_values(rows.iter().map(|row| fraction(mix(row.hash, 0))))),
        }
    }
}

impl TableSpec for UsageTable {
    const NAME: &str = "usage";

    fn read(job: Arc<Job<Self>>, partition: usize, schema: SchemaRef) -> Result<BatchStream> {
        let buckets = share(job.spec.buckets, job.spec.partitions, partition);
        let read = move |bucket: usize| -> Result<Vec<RecordBatch>> {
            batches(&job.spec.rows_of(bucket)?, &schema, |rows, name| job.spec.column(rows, name))
        };
        Ok(Box::new(buckets.map(read).flatten_ok()))
    }
}

/// `store_cells($job, user, target, users, kept, counts_the_user)`
pub struct StoreCells {
    job: Arc<Job<UsageTable>>,
    waiting: Vec<MatrixCell>,
    done: Matrices,
}

impl StoreCells {
    fn write(&mut self) -> Result<()> {
        self.done.cells += self.waiting.len() as u64;
        let content = pack(&[bytes(&std::mem::take(&mut self.waiting))]);
        save(&self.job.folder, &uuid::Uuid::new_v4().to_string(), content).map(|file| self.done.files.push(file))
    }
}

impl Sink for StoreCells {
    const NAME: &str = "store_cells";
    type Spec = UsageTable;
    type Receipt = Matrices;

    fn new(job: Arc<Job<UsageTable>>) -> Result<Self> {
        Ok(Self { job, waiting: Vec::new(), done: Matrices::default() })
    }

    fn add(&mut self, arguments: &[ArrayRef]) -> Result<()> {
        let [users, targets, totals, kept, counts_user] = arguments else { bail!("{} takes 6 arguments", Self::NAME) };
        let columns = [users, targets, totals].map(|array| array.as_primitive::<Int64Type>().values());
        self.waiting.extend(kept.as_boolean().values().set_indices().map(|row| columns.map(|column| column[row])));
        self.done.users += counts_user.as_boolean().true_count() as u64;
        if self.waiting.len() >= CELLS_PER_FILE { self.write() } else { Ok(()) }
    }

    fn finish(mut self) -> Result<Matrices> {
        self.write().map(|()| self.done)
    }
}
