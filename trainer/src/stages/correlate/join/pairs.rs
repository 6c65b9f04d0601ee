//! The tables and the aggregate of `correlate_join.sql`.

use super::correlate::Method;
use super::dictionary::kind_of;
use super::lists::{ListBlock, Lists};
use super::matrix::{Margins, Matrix};
use super::share;
use crate::dataflow::functions::Sink;
use crate::dataflow::job::{Job, Shared, save};
use crate::dataflow::runner::{Runner, Statement};
use crate::dataflow::table::{Batches, Source, Table};
use anyhow::{Result, bail, ensure};
use arrow::array::{ArrayRef, AsArray, Float64Array, Int64Array, RecordBatch};
use arrow::datatypes::{DataType, Field, Float64Type, Int64Type, Schema, SchemaRef};
use crossrec_kernel::top::{Correlator, best_first};
use crossrec_schemas::store::parquet::BATCH_ROWS;
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use std::ops::Range;
use std::sync::Arc;

#[derive(Serialize, Deserialize)]
pub struct Join {
    matrix: Matrix,
    method: Method,
    items: Range<u32>,
    partitions: usize,
    #[serde(skip)]
    margins: Shared<Margins>,
}

/// Runs the statement for one block of items after another.
pub fn correlate(
    runner: &Runner,
    matrix: &Matrix,
    margins: &Margins,
    method: &Method,
    keep_repelled: bool,
    blocks: &[Range<u32>],
) -> Result<Vec<ListBlock>> {
    let partitions = runner.resources.partitions.min(matrix.shards.len());
    let integers =
        ["user_row", "indicator", "target", "users", "keep"].map(|name| Field::new(name, DataType::Int64, false));
    let schema = Arc::new(Schema::new([&integers[..], &[Field::new("min_llr", DataType::Float64, false)]].concat()));
    let run = |items: &Range<u32>| {
        let job = runner.job(
            "join",
            Join {
                matrix: matrix.clone(),
                method: method.clone(),
                items: items.clone(),
                partitions,
                margins: Shared::default(),
            },
        )?;
        let cells = |items_only| Table {
            source: Some(Source::Cells(job.location().to_owned(), items_only)),
            partitions,
            schema: schema.clone(),
        };
        let statement = Statement {
            sql: include_str!("../../sql/correlate_join.sql"),
            tables: vec![("a", cells(true)), ("b", cells(false))],
            parameters: vec![("users", (matrix.users() as i64).into()), ("keep_repelled", keep_repelled.into())],
        };
        let (parts, counted): (Vec<String>, Vec<u64>) =
            runner.sink::<StoreCorrelators>(&job, statement)?.into_iter().unzip();
        let (counted, expected) =
            (counted.iter().sum::<u64>(), margins.pairs[items.start as usize..items.end as usize].iter().sum::<u64>());
        ensure!(counted == expected, "the join counted {counted} pairs, and the matrices hold {expected}");
        Ok(ListBlock { items: items.clone(), parts })
    };
    let run_in_turn = |(done, items)| {
        runner.progress.advance(done, blocks.len());
        runner.persist(|| run(items))
    };
    blocks.iter().enumerate().map(run_in_turn).collect()
}

/// The ones of a partition's shards, as rows.
pub fn read_cells(job: &str, items_only: bool, partition: usize, schema: SchemaRef) -> Result<Batches> {
    let job = Job::<Join>::find(job)?;
    let margins = job.spec.margins.get(|| Margins::load(&job.spec.matrix.margins_file))?;
    let shards = share(job.spec.matrix.shards.len(), job.spec.partitions, partition);
    let read_shard = move |number: usize| -> Result<Vec<RecordBatch>> {
        let Join { matrix, method, items, .. } = &job.spec;
        let (rows, first_row) = (
            matrix.shards[number].load()?.rows,
            matrix.shards[..number].iter().map(|shard| shard.users as i64).sum::<i64>(),
        );
        let cells =
            (0..rows.len()).flat_map(|row| rows.row(row).iter().map(move |&column| (first_row + row as i64, column)));
        let cells = cells.filter(|(_, column)| !items_only || items.contains(column)).collect_vec();
        let batch = |cells: &[(i64, u32)]| {
            let kind = |cell: &(i64, u32)| kind_of(&matrix.starts, cell.1);
            let integers = |value: &dyn Fn(&(i64, u32)) -> i64| {
                Arc::new(Int64Array::from_iter_values(cells.iter().map(value))) as ArrayRef
            };
            let arrays = schema.fields().iter().map(|field| match field.name().as_str() {
                "user_row" => integers(&|cell| cell.0),
                "indicator" => integers(&|cell| kind(cell) as i64),
                "target" => integers(&|cell| cell.1.into()),
                "users" => integers(&|cell| margins.users[cell.1 as usize].into()),
                "keep" => integers(&|cell| method.keep[kind(cell)] as i64),
                _ => Arc::new(Float64Array::from_iter_values(cells.iter().map(|cell| method.least[kind(cell)]))),
            });
            Ok(RecordBatch::try_new(schema.clone(), arrays.collect())?)
        };
        cells.chunks(BATCH_ROWS).map(batch).collect()
    };
    Ok(Box::new(shards.map(read_shard).flatten_ok()))
}

/// `store_correlators($job, item, target, c, llr, keep)`
pub struct StoreCorrelators {
    job: Arc<Job<Join>>,
    kept: Vec<(u32, Correlator)>,
    pairs: u64,
}

impl Sink for StoreCorrelators {
    const NAME: &str = "store_correlators";
    type Spec = Join;
    /// A file of lists, and the sum of all counts.
    type Receipt = (String, u64);

    fn new(job: Arc<Job<Join>>) -> Result<Self> {
        Ok(Self { job, kept: Vec::new(), pairs: 0 })
    }

    fn add(&mut self, arguments: &[ArrayRef]) -> Result<()> {
        let [items, targets, counts, ratios, keep] = arguments else { bail!("{} takes 6 arguments", Self::NAME) };
        let [items, targets, counts] = [items, targets, counts].map(|array| array.as_primitive::<Int64Type>().values());
        let ratios = ratios.as_primitive::<Float64Type>();
        self.pairs += counts.iter().sum::<i64>() as u64;
        self.kept.extend(keep.as_boolean().values().set_indices().map(|row| {
            (
                items[row] as u32,
                Correlator { column: targets[row] as u32, cooccurrences: counts[row] as u32, score: ratios.value(row) },
            )
        }));
        Ok(())
    }

    fn finish(mut self) -> Result<Self::Receipt> {
        let place =
            |(item, correlator): &(u32, Correlator)| (*item, kind_of(&self.job.spec.matrix.starts, correlator.column));
        self.kept.sort_unstable_by(|a, b| place(a).cmp(&place(b)).then(best_first(&a.1, &b.1)));
        let (mut lists, mut rows) = (Lists::default(), self.kept.into_iter().peekable());
        for item in self.job.spec.items.clone() {
            lists.correlators.extend(rows.peeking_take_while(|row| row.0 == item).map(|row| row.1));
            lists.end_item();
        }
        Ok((save(&self.job.folder, &uuid::Uuid::new_v4().to_string(), lists.pack())?, self.pairs))
    }
}
