//! The table `substitutes`: what could be bought in each item's place.

use super::tags::{ItemBlocks, USUAL_BLOCK_BYTES};
use super::{Definition, Inputs, SignalRole};
use crate::work::cache::Output;
use crate::work::histories::Histories;
use crate::work::neighbours::{NeighbourBlock, NeighbourLists};
use crate::work::pack::{bytes, pack};
use crate::work::training::Training;
use anyhow::Result;
use crossrec_dataflow::functions::Task;
use crossrec_dataflow::job::Job;
use crossrec_dataflow::job::save;
use crossrec_kernel::content::NeighbourSearch;
use crossrec_kernel::sparse::SparseRows;
use crossrec_kernel::top::{rank_key, score_and_tie};
use crossrec_schemas::model::blend::ListKeys;
use crossrec_schemas::model::pages::SUBSTITUTES;
use itertools::{Itertools, izip};
use serde::{Deserialize, Serialize};
use std::sync::LazyLock;

/// Shared customers are counted for this many candidates of each item, of which the best are kept.
const CANDIDATES: usize = 100;
const LIST_LENGTH: usize = 30;
/// Sales and shared customers count by this power, so that they choose among like items and do not outweigh likeness.
const POWER: f64 = 0.3;
const NO_COLUMN: u32 = u32::MAX;
/// Nearly all counts are below this, and their powers come from a table.
const SMALL_COUNTS: u32 = 1024;

pub const SIGNAL: Definition = Definition {
    name: SUBSTITUTES,
    keys: ListKeys::Items,
    role: SignalRole::Page,
    register: |extensions| extensions.add_task::<BestSubstitutes>(),
    count,
};

fn count(training: &Training, Inputs { tags, targets, sampled, trend, .. }: Inputs) -> Result<Output<NeighbourLists>> {
    let runner = &training.runner;
    let histories = &sampled.histories;
    training.stage(SUBSTITUTES, (tags, sampled), || {
        let sales = |id: &str| {
            targets.dictionary.column(0, id).map_or([NO_COLUMN, 0], |item| [item, trend.recent_sales(item as usize)])
        };
        let file =
            save(&runner.folder("sales")?, "sales", pack(&[bytes(&tags.tagged.ids.iter().map(sales).collect_vec())]))?;
        // Each block reads all histories. Blocks that are as large as those keep the reading in step with the catalogue.
        let history_bytes = histories.files.iter().map(|file| file.size).sum();
        let memory = USUAL_BLOCK_BYTES.max(history_bytes).min(targets.budget.per_task);
        let blocks = || {
            let mut blocks = ItemBlocks::new(training, tags, SUBSTITUTES, LIST_LENGTH + CANDIDATES / 2, memory);
            blocks.sales_file = Some(file.clone());
            blocks
        };
        let blocks = if training.uses_plain_sql() {
            let (_held, history) = histories.table(training)?;
            blocks().by_plain_sql(runner, include_str!("substitutes.sql"), &[("history", history)])?
        } else {
            runner.tasks(|| BestSubstitutes { blocks: blocks(), histories: histories.clone() }, blocks().count)?
        };
        Ok(NeighbourLists { blocks, own_numbers: Some(tags.tagged.ids.clone()), blind: None })
    })
}

fn raised(count: u32) -> f32 {
    fn work_out(count: u32) -> f32 {
        (f64::from(count) + 1.0).powf(POWER) as f32
    }
    static KNOWN: LazyLock<Vec<f32>> = LazyLock::new(|| (0..SMALL_COUNTS).map(work_out).collect());
    KNOWN.get(count as usize).copied().unwrap_or_else(|| work_out(count))
}

/// This does what `substitutes.sql` states for a block of items, without comparing all pairs.
#[derive(Serialize, Deserialize)]
struct BestSubstitutes {
    blocks: ItemBlocks,
    histories: Histories,
}

impl BestSubstitutes {
    /// Counts the users who have both items, for each cell of `candidates`. Its first row is the item at `first`.
    fn shared_customers(&self, candidates: &SparseRows, first: usize, sales: &[[u32; 2]]) -> Result<Vec<u32>> {
        let items = self.histories.items() as usize;
        let mut shared = vec![0; candidates.ids.len()];
        let mut row_of_column = vec![usize::MAX; items];
        for (row, &[column, _]) in
            sales[first..][..candidates.len()].iter().enumerate().filter(|(_, sales)| sales[0] != NO_COLUMN)
        {
            row_of_column[column as usize] = row;
        }
        let columns = candidates.ids.iter().map(|&place| sales[place as usize][0].min(items as u32)).collect_vec();
        let mut has = vec![false; items + 1];
        let mut own = Vec::new();
        self.histories.each_user(1, 0, |_, entries| {
            let bought = entries.iter().map(|entry| entry.column as usize).filter(|&column| column < items);
            own.extend(bought.filter(|&column| !std::mem::replace(&mut has[column], true)));
            for row in own.iter().map(|&column| row_of_column[column]).filter(|&row| row != usize::MAX) {
                let cells = shared[candidates.span(row)].iter_mut().zip(&columns[candidates.span(row)]);
                cells.for_each(|(count, &column)| *count += u32::from(has[column as usize]));
            }
            own.drain(..).for_each(|column| has[column] = false);
        })?;
        Ok(shared)
    }
}

impl Task for BestSubstitutes {
    const NAME: &str = "best_substitutes";
    type Receipt = NeighbourBlock;

    fn run(job: &Job<Self>, number: usize) -> Result<NeighbourBlock> {
        let blocks = &job.spec.blocks;
        let index = &blocks.tagged()?.index;
        let sales = blocks.sales()?;
        let places = blocks.places(number)?;
        let priors = sales.iter().map(|&[_, recent]| raised(recent)).collect_vec();
        let candidates = index.lists(places.clone(), NeighbourSearch::with_priors(CANDIDATES, &priors));
        let mut lists = SparseRows::default();
        let mut keys = Vec::new();
        let shared = if places.is_empty() {
            Vec::new()
        } else {
            job.spec.shared_customers(&candidates, places.start as usize, &sales)?
        };
        for row in 0..candidates.len() {
            let (others, scores) = candidates.ids_and_values(row);
            // The earlier candidate wins a tie.
            let candidates = izip!(scores, &shared[candidates.span(row)], 0..);
            keys.extend(candidates.map(|(score, &users, at)| rank_key(score * raised(users), at)));
            keys.sort_unstable();
            for (weight, at) in keys.drain(..).take(LIST_LENGTH).map(score_and_tie) {
                lists.push(others[at as usize], weight);
            }
            lists.end_row();
        }
        blocks.write(&job.folder, number, &lists)
    }
}
