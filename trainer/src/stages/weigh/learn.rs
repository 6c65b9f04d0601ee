//! `learned` weights: gather each item's X'X, then solve its regression.
//!
//! Every pass over the users costs the same however many items it serves. So all threads work on one pass, and a
//! pass takes as many blocks of items as memory allows.

use super::users::{Ranks, UserGroups};
use super::{Totals, Weigh, Weighed};
use crate::dataflow::job::{Job, save};
use crate::stages::lists::ListBlock;
use crate::stages::pack::{bytes, pack};
use anyhow::Result;
use crossrec_kernel::gram::{self, Grams};
use crossrec_kernel::ridge::Ridge;
use crossrec_kernel::sparse::Rows;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// Enough for a thread that finishes early to find more work.
const PARTS_PER_THREAD: usize = 16;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Learning {
    pub lambda: f64,
    pub activity_discount: f64,
    pub popularity_discount: f64,
}

/// A block's lists as [`Grams`] wants them. An item's own column joins its correlators, so that X'a comes with X'X.
struct Block {
    items: Range<u32>,
    /// By item: the ranks of its columns, ascending.
    members: Rows,
    /// By member: its place in the item's list, where the item itself comes last.
    places: Vec<u16>,
    footprint: u64,
    totals: Totals,
}

impl Block {
    fn load(spec: &Weigh, block: &ListBlock, ranks: &Ranks) -> Result<Self> {
        let lists = block.load(&spec.matrix.starts, &spec.keep)?;
        let mut totals = Totals::new(spec.matrix.indicators());
        totals.add_lists(&lists, &spec.matrix.starts);
        let (mut members, mut sorted, mut footprint) = (Rows::default(), Vec::new(), 0);
        let mut places = Vec::with_capacity(lists.correlators.len() + block.items.len());
        members.ids.reserve_exact(places.capacity());
        for (index, item) in block.items.clone().enumerate() {
            let columns = lists.of(index).iter().map(|correlator| correlator.column).chain([item]);
            sorted.clear();
            sorted.extend(columns.zip(0..).map(|(column, place)| u64::from(ranks.of(column)) << 32 | place));
            sorted.sort_unstable();
            members.ids.extend(sorted.iter().map(|member| (member >> 32) as u32));
            places.extend(sorted.iter().map(|&member| member as u16));
            members.end_row();
            footprint += gram::triangle_bytes(members.row(index), &ranks.cell_widths);
        }
        footprint += (gram::BYTES_PER_MEMBER * places.len()) as u64;
        Ok(Self { items: block.items.clone(), members, places, footprint, totals })
    }
}

impl Learning {
    /// Writes a file of weights for each of `blocks`.
    pub fn learn(&self, job: &Job<Weigh>, blocks: &[ListBlock]) -> Result<Weighed> {
        let spec = &job.spec;
        let _alone = spec.turn.lock();
        let users = spec.users.get(|| UserGroups::load(&spec.matrix, self.activity_discount, spec.room.users))?;
        let mut done = Weighed { totals: Totals::new(spec.matrix.indicators()), files: Vec::new() };
        let mut held: Vec<Block> = Vec::new();
        for some in blocks.chunks(rayon::current_num_threads()) {
            let loaded = some.par_iter().map(|block| Block::load(spec, block, &users.ranks));
            for block in loaded.collect::<Result<Vec<_>>>()? {
                let footprint = held.iter().map(|block| block.footprint).sum::<u64>() + block.footprint;
                if footprint > spec.room.grams && !held.is_empty() {
                    self.pass(job, &users, std::mem::take(&mut held), &mut done)?;
                }
                held.push(block);
            }
        }
        self.pass(job, &users, held, &mut done).map(|()| done)
    }

    fn pass(&self, job: &Job<Weigh>, users: &UserGroups, mut blocks: Vec<Block>, done: &mut Weighed) -> Result<()> {
        let mut members = Rows::default();
        members.ids.reserve_exact(blocks.iter().map(|block| block.places.len()).sum());
        blocks.iter_mut().for_each(|block| members.append_columns(&std::mem::take(&mut block.members), &(0..u32::MAX)));
        let mut grams = Grams::new(&members, &users.ranks.cell_widths);
        users.each(|users| {
            let parts = grams.parts(PARTS_PER_THREAD * rayon::current_num_threads());
            parts.into_par_iter().with_max_len(1).for_each(|mut part| part.add_users(users));
        })?;

        let (lambda, mut first_row) = (self.lambda as f32 * users.typical_weight(), 0);
        for block in blocks {
            let first_member = members.starts[first_row] as usize;
            let solve = |ridge: &mut Ridge, row: usize| {
                let (ranks, mut weights) = (members.row(row), vec![0.0; members.row(row).len() - 1]);
                let places = &block.places[members.starts[row] as usize - first_member..][..ranks.len()];
                let own = places.iter().position(|&place| usize::from(place) == weights.len()).unwrap_or_default();
                let solved = ridge.solve(&grams, row, ranks.len(), own, lambda);
                for member in (0..ranks.len()).filter(|&member| member != own) {
                    weights[usize::from(places[member])] =
                        solved[member] * self.discount(&users.ranks, ranks[own], ranks[member]);
                }
                weights
            };
            let rows = first_row..first_row + block.items.len();
            let weights: Vec<Vec<f32>> = rows.into_par_iter().map_init(Ridge::default, solve).collect();
            done.totals.add(&block.totals);
            weights.iter().for_each(|item| done.totals.add_item_weights(item.iter().copied().map(f64::from)));
            let name = format!("weights-{}", block.items.start);
            done.files.push(save(&job.folder, &name, pack(&[bytes(&weights.concat())]))?);
            first_row += block.items.len();
        }
        Ok(())
    }

    fn discount(&self, ranks: &Ranks, item: u32, target: u32) -> f32 {
        if self.popularity_discount == 0.0 {
            return 1.0;
        }
        let [item, target] = [item, target].map(|rank| f64::from(ranks.users[rank as usize]));
        (target / item).powf(self.popularity_discount) as f32
    }
}
