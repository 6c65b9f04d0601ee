//! `learned` weights: gather each item's X'X, then solve its regression. Rare items take a shortcut.
//!
//! Every pass over the users costs the same however many items it serves. So all threads work on one pass, and a
//! pass takes as many blocks of items as memory allows.

use super::users::{Ranks, UserGroups};
use super::{Totals, Weigh, Weighed};
use crate::work::lists::ListBlock;
use crate::work::pack::{bytes, pack};
use anyhow::Result;
use crossrec_dataflow::job::{Job, save};
use crossrec_kernel::gram::{self, Grams};
use crossrec_kernel::rare_items::{self, RareItems};
use crossrec_kernel::ridge::Ridge;
use crossrec_kernel::sparse::SparseRows;
use rayon::prelude::*;
use std::ops::Range;

/// With this many parts, a thread that finishes early finds more work.
const PARTS_PER_THREAD: usize = 16;
/// A smaller catalogue is weighed in a moment, and has no rare items.
const LARGE_CATALOGUE: usize = 50_000;
/// The shortcut overrates items a little, so those that take it may have only this share of the purchases.
const RARE_SHARE: f64 = 0.2;

/// Items with fewer users than this are rare. Their shortcut costs at most 1% of NDCG up to 8 users, and far more beyond.
pub fn rare_below(users_of_items: &[u32]) -> u32 {
    if users_of_items.len() <= LARGE_CATALOGUE {
        return 0;
    }
    let cells_below =
        |bound: u32| users_of_items.iter().filter(|&&users| users < bound).map(|&users| f64::from(users)).sum::<f64>();
    let allowed = RARE_SHARE * cells_below(u32::MAX);
    (0..=rare_items::MOST_USERS + 1).rfind(|&bound| cells_below(bound) <= allowed).unwrap_or(0)
}

/// A block's lists as [`Grams`] wants them. An item's own column joins its correlators, so that X'a comes with X'X.
struct ListsToLearn {
    items: Range<u32>,
    /// Each item has a row with the ranks of its columns, ascending. A rare item's row is empty.
    members: SparseRows,
    rare: RareItems,
    /// Each item's number in `rare`, if it is rare.
    rare_numbers: Vec<Option<usize>>,
    /// Each member's place in the item's list, where the item itself comes last.
    places: Vec<u16>,
    footprint: u64,
    totals: Totals,
}

impl ListsToLearn {
    fn load(spec: &Weigh, block: &ListBlock, ranks: &Ranks) -> Result<Self> {
        let lists = block.load(&spec.matrix.starts, &spec.keep)?;
        let mut totals = Totals::new(spec.matrix.indicators());
        totals.add_lists(&lists, &spec.matrix.starts);
        let mut members = SparseRows::default();
        let mut sorted = Vec::new();
        let mut footprint = 0;
        let is_rare = |item: u32| ranks.users[ranks.of(item) as usize] < spec.rare_below;
        let length = |(index, item): (usize, u32)| if is_rare(item) { 0 } else { lists.of(index).len() + 1 };
        let mut places = Vec::with_capacity(block.items.clone().enumerate().map(length).sum());
        members.ids.reserve_exact(places.capacity());
        let mut rare = RareItems::default();
        let mut rare_numbers = Vec::new();
        for (index, item) in block.items.clone().enumerate() {
            let correlators = || lists.of(index).iter().map(|correlator| ranks.of(correlator.column));
            rare_numbers.push(is_rare(item).then(|| rare.push(ranks.of(item), correlators())));
            sorted.clear();
            if !is_rare(item) {
                let columns = correlators().chain([ranks.of(item)]);
                sorted.extend(columns.zip(0..).map(|(rank, place)| u64::from(rank) << 32 | place));
            }
            sorted.sort_unstable();
            members.ids.extend(sorted.iter().map(|member| (member >> 32) as u32));
            places.extend(sorted.iter().map(|&member| member as u16));
            members.end_row();
            footprint += gram::triangle_bytes(members.row(index), &ranks.cell_widths);
        }
        footprint += (gram::BYTES_PER_MEMBER * places.len()) as u64 + rare.bytes();
        Ok(Self { items: block.items.clone(), members, rare, rare_numbers, places, footprint, totals })
    }
}

/// Writes a file of weights for each of `blocks`.
pub fn learn(job: &Job<Weigh>, blocks: &[ListBlock], lambda: f32) -> Result<Weighed> {
    let spec = &job.spec;
    let _alone = spec.turn.lock();
    let users = spec.users.get(|| UserGroups::load(&spec.matrix, spec.memory.users))?;
    let mut done = Weighed { totals: Totals::new(spec.matrix.indicators()), files: Vec::new() };
    let mut held: Vec<ListsToLearn> = Vec::new();
    for some in blocks.chunks(rayon::current_num_threads()) {
        let loaded = some.par_iter().map(|block| ListsToLearn::load(spec, block, &users.ranks));
        for block in loaded.collect::<Result<Vec<_>>>()? {
            let footprint = held.iter().map(|block| block.footprint).sum::<u64>() + block.footprint;
            if footprint > spec.memory.grams && !held.is_empty() {
                pass(job, &users, std::mem::take(&mut held), lambda, &mut done)?;
            }
            held.push(block);
        }
    }
    pass(job, &users, held, lambda, &mut done).map(|()| done)
}

fn pass(
    job: &Job<Weigh>,
    users: &UserGroups,
    mut blocks: Vec<ListsToLearn>,
    lambda: f32,
    done: &mut Weighed,
) -> Result<()> {
    let mut members = SparseRows::default();
    members.ids.reserve_exact(blocks.iter().map(|block| block.places.len()).sum());
    for block in &mut blocks {
        members.append(&std::mem::take(&mut block.members));
    }
    let mut grams = Grams::new(&members, &users.ranks.cell_widths);
    users.each(|users| {
        let parts = grams.parts(PARTS_PER_THREAD * rayon::current_num_threads());
        parts.into_par_iter().with_max_len(1).for_each(|mut part| part.add_users(users));
        blocks.par_iter_mut().for_each(|block| block.rare.add_users(users));
    })?;

    let first_item = blocks.first().map_or(0, |block| block.items.start);
    let solve_block = |mut block: ListsToLearn| {
        let first_row = (block.items.start - first_item) as usize;
        let first_member = members.starts[first_row] as usize;
        let solve = |ridge: &mut Ridge, row: usize| {
            if let Some(number) = block.rare_numbers[row - first_row] {
                return block.rare.solve(number, &users.ranks.users, lambda);
            }
            let span = members.span(row);
            let places = &block.places[span.start - first_member..span.end - first_member];
            let mut weights = vec![0.0; span.len()];
            let own = places.iter().position(|&place| usize::from(place) == span.len() - 1).unwrap_or_default();
            for (&place, &weight) in places.iter().zip(ridge.solve(&grams, row, span.len(), own, lambda)) {
                weights[usize::from(place)] = weight;
            }
            weights.pop();
            weights
        };
        let rows = first_row..first_row + block.items.len();
        let weights: Vec<Vec<f32>> = rows.into_par_iter().map_init(Ridge::default, solve).collect();
        for item in &weights {
            block.totals.add_item_weights(item.iter().copied().map(f64::from));
        }
        let name = format!("weights-{}", block.items.start);
        Ok((block.totals, save(&job.folder, &name, pack(&[bytes(&weights.concat())]))?))
    };
    for (totals, file) in blocks.into_par_iter().map(solve_block).collect::<Result<Vec<_>>>()? {
        done.totals.add(&totals);
        done.files.push(file);
    }
    Ok(())
}
