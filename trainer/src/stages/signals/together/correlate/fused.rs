//! Counts, scores and selects in one function, in several rounds if the matrix does not fit in memory.
//!
//! If the matrix fits, each process reads it once, and any thread takes the next block of items. If not, each round
//! is one task, so that only one executor reads for it, and more executors each read less.

use crate::work::lists::{CorrelatorLists, ListBlock};
use crate::work::matrix::{Cells, Margins, Matrix};
use crate::work::method::{Method, Score};
use crate::work::share;
use anyhow::Result;
use crossrec_dataflow::functions::Task;
use crossrec_dataflow::job::{Job, LoadedOnce, save};
use crossrec_dataflow::resources::Budget;
use crossrec_dataflow::runner::Runner;
use crossrec_kernel::correlate::{self, IndicatorLimits};
use crossrec_kernel::llr::LlrTable;
use crossrec_kernel::similarity::{Similarity, SimilarityFinder};
use crossrec_kernel::sparse::{SparseRows, ranges_within};
use itertools::{Itertools, iproduct};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// Some blocks of items, against one block of B's columns.
#[derive(Clone, Serialize, Deserialize)]
struct Round {
    blocks: Range<usize>,
    columns: Range<u32>,
}

/// This does what `join/pairs.sql` states, without storing the pairs. For each item of a block, it walks its users'
/// rows of B into a dense counter, scores by LLR, and keeps the top k of each indicator.
#[derive(Serialize, Deserialize)]
pub struct Correlate {
    matrix: Matrix,
    method: Method,
    blocks: Vec<Range<u32>>,
    rounds: Vec<Round>,
    #[serde(skip)]
    only_round: LoadedOnce<LoadedMatrix>,
    /// One of several rounds takes all of its process's threads and memory.
    #[serde(skip)]
    turn: parking_lot::Mutex<()>,
}

/// What a round holds of the matrix.
struct LoadedMatrix {
    margins: Margins,
    first_item: u32,
    users_of_items: SparseRows,
    columns: Range<u32>,
    rows: SparseRows,
    table: LlrTable,
}

pub fn correlate(
    runner: &Runner,
    cells: &Cells,
    method: &Method,
    blocks: &[Range<u32>],
    budget: Budget,
) -> Result<Vec<ListBlock>> {
    let rounds = rounds(cells, blocks, budget, runner.resources.processes());
    let spec = || Correlate {
        matrix: cells.matrix.clone(),
        method: method.clone(),
        blocks: blocks.to_vec(),
        rounds: rounds.clone(),
        only_round: LoadedOnce::default(),
        turn: Default::default(),
    };
    let mut lists = blocks.iter().map(|items| ListBlock { items: items.clone(), parts: Vec::new() }).collect_vec();
    let tasks = if rounds.len() == 1 { blocks.len() } else { rounds.len() };
    for (block, file) in runner.tasks(spec, tasks)?.into_iter().flatten() {
        lists[block].parts.push(file);
    }
    Ok(lists)
}

/// As many as memory demands; and if that is several, at least one for each process.
fn rounds(Cells { matrix, margins }: &Cells, blocks: &[Range<u32>], budget: Budget, processes: usize) -> Vec<Round> {
    let bytes_of = |columns: &Range<u32>| {
        margins.users[columns.start as usize..columns.end as usize].iter().map(|&users| u64::from(users)).sum::<u64>()
            * matrix.bytes_per_cell()
    };
    let for_items = bytes_of(&(0..matrix.starts[1])).min(budget.shared / 3);
    // Every block of columns has an offset per user. Past this share of the budget, more blocks would not help.
    let for_columns = (budget.shared - for_items).saturating_sub(4 * matrix.users()).max(budget.shared / 3);
    let column_blocks =
        ranges_within((0..matrix.columns() as u32).map(|column| bytes_of(&(column..column + 1))), for_columns);
    let groups = ranges_within(blocks.iter().map(bytes_of), for_items);
    let pieces = match groups.len() * column_blocks.len() {
        0 | 1 => 1,
        needed => processes.div_ceil(needed),
    };
    let round = |(group, piece, columns): (&Range<u32>, usize, &Range<u32>)| {
        let first = group.start as usize;
        let own = share(group.len(), pieces, piece);
        Round { blocks: first + own.start..first + own.end, columns: columns.clone() }
    };
    iproduct!(&groups, 0..pieces, &column_blocks).map(round).filter(|round| !round.blocks.is_empty()).collect()
}

impl Task for Correlate {
    const NAME: &str = "top_correlators";
    /// Blocks, each with the file of its lists.
    type Receipt = Vec<(usize, String)>;

    fn run(job: &Job<Self>, task: usize) -> Result<Self::Receipt> {
        let spec = &job.spec;
        let write = |loaded: &LoadedMatrix, block: usize| {
            let lists = spec.lists(loaded, &spec.blocks[block]);
            Ok((block, save(&job.folder, &format!("lists-{task}-{block}"), lists.pack())?))
        };
        if let [only] = &spec.rounds[..] {
            return Ok(vec![write(&*spec.only_round.get(|| spec.load(only))?, task)?]);
        }
        let _alone = spec.turn.lock();
        let round = &spec.rounds[task];
        let loaded = spec.load(round)?;
        round.blocks.clone().into_par_iter().with_max_len(1).map(|block| write(&loaded, block)).collect()
    }
}

impl Correlate {
    fn load(&self, Round { blocks, columns }: &Round) -> Result<LoadedMatrix> {
        let margins = Margins::load(&self.matrix.margins_file)?;
        let items = self.blocks[blocks.start].start..self.blocks[blocks.end - 1].end;
        let (users_of_items, rows) = self.matrix.load(&items, columns, &margins)?;
        let table = LlrTable::new(u32::try_from(self.matrix.users())?);
        Ok(LoadedMatrix { margins, first_item: items.start, users_of_items, columns: columns.clone(), rows, table })
    }

    fn lists(&self, loaded: &LoadedMatrix, items: &Range<u32>) -> CorrelatorLists {
        let Self { matrix, method, .. } = self;
        let LoadedMatrix { margins, users_of_items, rows, table, .. } = loaded;
        let mut lists = CorrelatorLists::default();
        let most = items.clone().map(|item| method.list_length(margins.pairs[item as usize])).sum::<u64>();
        lists.correlators.reserve_exact(most as usize);
        let items = items.clone().map(|item| (item, (item - loaded.first_item) as usize));
        match method.score {
            Score::Llr { keep_repelled } => {
                let selection = |kind: usize| IndicatorLimits {
                    end: matrix.starts[kind + 1],
                    keep: method.keep[kind],
                    min_llr: method.least[kind],
                };
                let selections = (0..matrix.indicators()).map(selection).collect_vec();
                let mut counter = correlate::CorrelationBuffers::new(table, &margins.users, &selections, keep_repelled);
                for (item, index) in items {
                    counter.item(item, users_of_items.row(index), rows, &mut lists.correlators);
                    lists.end_item();
                }
            }
            Score::Similarity { formula, weighted, include_disjoint } => {
                let similarity = Similarity { formula, weighted, users: table.users(), include_disjoint };
                let columns = loaded.columns.clone();
                let mut neighbours =
                    SimilarityFinder::new(similarity, &margins.moments, columns, method.keep[0], method.least[0]);
                for (item, index) in items {
                    neighbours.item(item, users_of_items.cells(index), rows, &mut lists.correlators);
                    lists.end_item();
                }
            }
        }
        lists
    }
}
