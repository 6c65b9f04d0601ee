//! The table and the aggregate of `pairs.sql`.

use super::matrices::{Matrices, MatrixCell};
use crate::work::dictionary::kind_of;
use crate::work::lists::{CorrelatorLists, ListBlock};
use crate::work::matrix::Cells;
use crate::work::method::Method;
use crate::work::pack::Unpack;
use crate::work::row_tables::{batches, integers, schema_of};
use crate::work::share;
use anyhow::{Result, bail, ensure};
use arrow::array::{ArrayRef, AsArray, Float64Array, RecordBatch};
use arrow::datatypes::{DataType, Float64Type, Int64Type, SchemaRef};
use crossrec_dataflow::functions::Sink;
use crossrec_dataflow::job::{Job, save};
use crossrec_dataflow::runner::{Runner, Statement};
use crossrec_dataflow::table::{BatchStream, SqlTable, TableSpec};
use crossrec_kernel::top::{Correlator, best_first};
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use std::ops::Range;
use std::sync::Arc;

#[derive(Serialize, Deserialize)]
pub struct Join {
    cell_files: Vec<String>,
    starts: Vec<u32>,
    method: Method,
    items: Range<u32>,
    partitions: usize,
}

/// Runs the statement for one block of items.
pub fn run(
    runner: &Runner,
    matrices: &Matrices,
    method: &Method,
    keep_repelled: bool,
    fused: &Cells,
    items: &Range<u32>,
) -> Result<ListBlock> {
    let partitions = runner.resources.partitions.min(matrices.files.len()).max(1);
    let cell_files = matrices.files.clone();
    let starts = fused.matrix.starts.clone();
    let job =
        runner.job("join", Join { cell_files, starts, method: method.clone(), items: items.clone(), partitions })?;
    let schema = schema_of(&["user_number", "indicator", "target", "users", "keep"], &[("min_llr", DataType::Float64)]);
    let statement = Statement {
        sql: include_str!("pairs.sql"),
        tables: vec![("cells", SqlTable::of(&job, partitions, schema))],
        parameters: vec![
            ("users", (matrices.users as i64).into()),
            ("keep_repelled", keep_repelled.into()),
            ("first_item", i64::from(items.start).into()),
            ("end_item", i64::from(items.end).into()),
        ],
    };
    let (parts, counted): (Vec<String>, Vec<u64>) =
        runner.sink::<StoreCorrelators>(&job, statement)?.into_iter().unzip();
    let expected: u64 = fused.margins.pairs[items.start as usize..items.end as usize].iter().sum();
    let counted: u64 = counted.iter().sum();
    ensure!(counted == expected, "the join counted {counted} pairs, and the matrices hold {expected}");
    Ok(ListBlock { items: items.clone(), parts })
}

impl Join {
    fn column(&self, cells: &[MatrixCell], name: &str) -> ArrayRef {
        let kind = |cell: &MatrixCell| kind_of(&self.starts, cell[1] as u32);
        match name {
            "user_number" => integers(cells, |cell| cell[0]),
            "indicator" => integers(cells, |cell| kind(cell) as i64),
            "target" => integers(cells, |cell| cell[1]),
            "users" => integers(cells, |cell| cell[2]),
            "keep" => integers(cells, |cell| self.method.keep[kind(cell)] as i64),
            _ => Arc::new(Float64Array::from_iter_values(cells.iter().map(|cell| self.method.least[kind(cell)]))),
        }
    }
}

impl TableSpec for Join {
    const NAME: &str = "cells";

    fn read(job: Arc<Job<Self>>, partition: usize, schema: SchemaRef) -> Result<BatchStream> {
        let files = share(job.spec.cell_files.len(), job.spec.partitions, partition);
        let read = move |file: usize| -> Result<Vec<RecordBatch>> {
            let cells: Vec<MatrixCell> = Unpack::fetch(&job.spec.cell_files[file])?.next()?;
            batches(&cells, &schema, |cells, name| job.spec.column(cells, name))
        };
        Ok(Box::new(files.map(read).flatten_ok()))
    }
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
        let place = |(item, correlator): &(u32, Correlator)| (*item, kind_of(&self.job.spec.starts, correlator.column));
        self.kept.sort_unstable_by(|a, b| place(a).cmp(&place(b)).then(best_first(&a.1, &b.1)));
        let mut lists = CorrelatorLists::default();
        let mut rows = self.kept.into_iter().peekable();
        for item in self.job.spec.items.clone() {
            lists.correlators.extend(rows.peeking_take_while(|row| row.0 == item).map(|row| row.1));
            lists.end_item();
        }
        Ok((save(&self.job.folder, &uuid::Uuid::new_v4().to_string(), lists.pack())?, self.pairs))
    }
}
