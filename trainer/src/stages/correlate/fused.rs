//! The function of `fused.sql`, and its rounds over a matrix that does not fit in memory.

use crate::work::lists::{ListBlock, Lists};
use crate::work::matrix::{Cells, Margins, Matrix};
use crate::work::method::{Method, Score};
use anyhow::Result;
use crossrec_dataflow::functions::Task;
use crossrec_dataflow::job::{Job, Shared, save};
use crossrec_dataflow::resources::Budget;
use crossrec_dataflow::runner::Runner;
use crossrec_kernel::correlate::{self, Selection};
use crossrec_kernel::llr::LlrTable;
use crossrec_kernel::similarity::{Neighbours, Similarity};
use crossrec_kernel::sparse::{Rows, ranges_within};
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// One round: some blocks of items, against one block of B's columns.
#[derive(Serialize, Deserialize)]
pub struct Correlate {
    matrix: Matrix,
    method: Method,
    columns: Range<u32>,
    blocks: Vec<Range<u32>>,
    #[serde(skip)]
    margins: Shared<Margins>,
    #[serde(skip)]
    rows: Shared<Rows>,
    #[serde(skip)]
    users_of_items: Shared<(Rows, LlrTable)>,
}

/// Runs as many rounds as memory demands; one, if the matrices fit.
pub fn correlate(
    runner: &Runner,
    Cells { matrix, margins }: &Cells,
    method: &Method,
    blocks: &[Range<u32>],
    budget: Budget,
) -> Result<Vec<ListBlock>> {
    let bytes_of = |columns: &Range<u32>| {
        margins.users[columns.start as usize..columns.end as usize].iter().map(|&users| u64::from(users)).sum::<u64>()
            * matrix.bytes_per_cell()
    };
    let for_items = bytes_of(&(0..matrix.starts[1])).min(budget.shared / 3);
    // Every block of columns has an offset per user. Past this share of the budget, more blocks would not help.
    let for_columns = (budget.shared - for_items).saturating_sub(4 * matrix.users()).max(budget.shared / 3);
    let column_blocks =
        ranges_within((0..matrix.columns() as u32).map(|column| bytes_of(&(column..column + 1))), for_columns);
    let mut lists: Vec<_> = blocks.iter().map(|items| ListBlock { items: items.clone(), parts: Vec::new() }).collect();
    for group in ranges_within(blocks.iter().map(bytes_of), for_items) {
        let group = group.start as usize..group.end as usize;
        for columns in &column_blocks {
            let round = || Correlate {
                matrix: matrix.clone(),
                method: method.clone(),
                columns: columns.clone(),
                blocks: blocks[group.clone()].to_vec(),
                margins: Shared::default(),
                rows: Shared::default(),
                users_of_items: Shared::default(),
            };
            lists[group.clone()]
                .iter_mut()
                .zip(runner.tasks(round, group.len())?)
                .for_each(|(list, part)| list.parts.push(part));
        }
    }
    Ok(lists)
}

impl Task for Correlate {
    const NAME: &str = "top_correlators";
    const SQL: &str = include_str!("fused.sql");
    /// The file of the block's lists.
    type Receipt = String;

    fn run(job: &Job<Self>, block: usize) -> Result<String> {
        let Self { matrix, method, columns, blocks, .. } = &job.spec;
        let margins = job.spec.margins.get(|| Margins::load(&matrix.margins_file))?;
        let (all_items, users) = (blocks[0].start..blocks[blocks.len() - 1].end, u32::try_from(matrix.users())?);
        let load_items =
            || job.spec.users_of_items.get(|| Ok((matrix.load_columns(&all_items, &margins)?, LlrTable::new(users))));
        if job.spec.rows.is_busy() {
            load_items()?;
        }
        let rows = job.spec.rows.get(|| matrix.load_rows(columns, &margins))?;
        let (users_of_items, table) = &*load_items()?;

        let mut lists = Lists::default();
        let items = blocks[block].clone().map(|item| (item, (item - all_items.start) as usize));
        match method.score {
            Score::Llr { keep_repelled } => {
                let selection = |kind: usize| Selection {
                    end: matrix.starts[kind + 1],
                    keep: method.keep[kind],
                    min_llr: method.least[kind],
                };
                let selections: Vec<_> = (0..matrix.indicators()).map(selection).collect();
                let mut counter = correlate::Correlate::new(table, &margins.users, &selections, keep_repelled);
                for (item, index) in items {
                    counter.item(item, users_of_items.row(index), &rows, &mut lists.correlators);
                    lists.end_item();
                }
            }
            Score::Similarity { formula, weighted, include_disjoint } => {
                let similarity = Similarity { formula, weighted, users, include_disjoint };
                let mut neighbours =
                    Neighbours::new(similarity, &margins.moments, columns.clone(), method.keep[0], method.least[0]);
                for (item, index) in items {
                    neighbours.item(item, users_of_items.cells(index), &rows, &mut lists.correlators);
                    lists.end_item();
                }
            }
        }
        save(&job.folder, &format!("lists-{block}"), lists.pack())
    }
}
