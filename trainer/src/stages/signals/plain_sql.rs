//! Runs a signal's definition in plain SQL, for `--plan join`.

use anyhow::Result;
use arrow::array::AsArray;
use arrow::datatypes::{Float32Type, Int64Type};
use crossrec_dataflow::runner::{Runner, Statement};
use crossrec_kernel::sparse::SparseRows;
use itertools::{Itertools, izip};
use std::ops::Range;

/// Returns the lists of a block of targets. The statement is given the block as `$first` and `$end`, and it selects a
/// target, a place in its list, an item and a weight.
pub fn lists<'a>(runner: &Runner, targets: Range<u32>, statement: impl Fn() -> Statement<'a>) -> Result<SparseRows> {
    runner.with_retries(|| {
        let mut statement = statement();
        let mut found = Vec::new();
        statement.parameters.extend(
            [("first", targets.start), ("end", targets.end)].map(|(name, bound)| (name, i64::from(bound).into())),
        );
        runner.query(statement, |batch| {
            let [targets, places, items] = [0, 1, 2].map(|at| batch.column(at).as_primitive::<Int64Type>().values());
            let weights = batch.column(3).as_primitive::<Float32Type>().values();
            found.extend(izip!(targets, places, items, weights).map(|row| (*row.0, *row.1, *row.2, *row.3)));
            Ok(())
        })?;
        let mut lists = SparseRows::default();
        let mut found = found.into_iter().sorted_by_key(|row| (row.0, row.1)).peekable();
        for target in targets.clone() {
            found.peeking_take_while(|row| row.0 == i64::from(target)).for_each(|row| lists.push(row.2 as u32, row.3));
            lists.end_row();
        }
        Ok(lists)
    })
}
