//! `learned` weights for some blocks of items: gather each item's X'X, then solve its regression.

use crate::dataflow::job::Shared;
use crate::stages::lists::Lists;
use crate::stages::matrix::{Margins, Matrix, ShardFile};
use anyhow::Result;
use crossrec_kernel::gram::Grams;
use crossrec_kernel::ridge::Ridge;
use crossrec_kernel::sparse::{Rows, ranges_within};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use std::cmp::Reverse;
use std::ops::Range;

/// With a discount, users count in whole steps of this fraction of a typical user, so that counts stay exact integers.
const TYPICAL_USER: f64 = 32.0;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Learning {
    pub lambda: f64,
    pub activity_discount: f64,
    pub popularity_discount: f64,
}

/// Columns renumbered from the most popular down, as [`Grams`] wants them.
struct Ranks {
    of_column: Vec<u32>,
    users_of_column: Vec<u32>,
}

/// Some users' rows in ranks, their transpose, and what each user counts for.
struct Users {
    rows: Rows,
    columns: Rows,
    weights: Vec<u8>,
}

#[derive(Default)]
pub struct SharedUsers {
    ranks: Shared<Ranks>,
    /// Used only if all users fit in memory at once.
    all: Shared<Users>,
}

pub fn columns_of(lists: &Lists) -> Rows {
    Rows {
        starts: lists.starts.clone(),
        ids: lists.correlators.iter().map(|correlator| correlator.column).collect(),
        values: Vec::new(),
    }
}

impl Ranks {
    fn load(matrix: &Matrix) -> Result<Self> {
        let users_of_column = Margins::load(&matrix.margins_file)?.users;
        let mut columns: Vec<_> = users_of_column.iter().map(|&users| Reverse(users)).zip(0u32..).collect();
        columns.sort_unstable();
        let mut of_column = vec![0; columns.len()];
        columns.iter().zip(0..).for_each(|(&(_, column), rank)| of_column[column as usize] = rank);
        Ok(Self { of_column, users_of_column })
    }
}

impl Learning {
    /// Fills in the values of `blocks`, which hold each item's correlators.
    pub fn learn(
        &self,
        matrix: &Matrix,
        shared: &SharedUsers,
        shared_bytes: u64,
        blocks: &mut [(Range<u32>, Rows)],
    ) -> Result<()> {
        let ranks = shared.ranks.get(|| Ranks::load(matrix))?;
        let rank = |column: u32| ranks.of_column[column as usize];
        // An item's own column joins its correlators, so that X'a comes with X'X.
        let (mut members, mut places, mut sorted) = (Rows::default(), Vec::<u16>::new(), Vec::new());
        for (items, lists) in blocks.iter() {
            for (index, item) in items.clone().enumerate() {
                sorted.clear();
                sorted.extend(
                    lists
                        .row(index)
                        .iter()
                        .chain([&item])
                        .zip(0..)
                        .map(|(&column, place)| u64::from(rank(column)) << 32 | place),
                );
                sorted.sort_unstable();
                members.ids.extend(sorted.iter().map(|member| (member >> 32) as u32));
                places.extend(sorted.iter().map(|&member| member as u16));
                members.end_row();
            }
        }
        let mut grams = Grams::new(&members, matrix.columns());
        self.add_all_users(matrix, shared, shared_bytes, &ranks, &mut grams)?;

        let (mut ridge, mut solved) = (Ridge::default(), 0);
        let lambda = (self.lambda * if self.activity_discount > 0.0 { TYPICAL_USER } else { 1.0 }) as f32;
        for (items, lists) in blocks {
            lists.values = vec![0.0; lists.ids.len()];
            for (index, item) in items.clone().enumerate() {
                let (span, places) = (lists.span(index), &places[members.span(solved)]);
                let own = places.iter().position(|&place| usize::from(place) == span.len()).unwrap_or_default();
                let weights = ridge.solve(&grams, solved, places.len(), own, lambda);
                for (&place, &weight) in
                    places.iter().zip(weights).filter(|(place, _)| usize::from(**place) < span.len())
                {
                    let at = span.start + usize::from(place);
                    lists.values[at] = weight
                        * self.discount(
                            ranks.users_of_column[item as usize],
                            ranks.users_of_column[lists.ids[at] as usize],
                        );
                }
                solved += 1;
            }
        }
        Ok(())
    }

    fn discount(&self, item_users: u32, target_users: u32) -> f32 {
        if self.popularity_discount == 0.0 {
            1.0
        } else {
            (f64::from(target_users) / f64::from(item_users)).powf(self.popularity_discount) as f32
        }
    }

    /// Counts add up over users, so when the matrix does not fit, each task takes one group of users at a time.
    fn add_all_users(
        &self,
        matrix: &Matrix,
        shared: &SharedUsers,
        shared_bytes: u64,
        ranks: &Ranks,
        grams: &mut Grams,
    ) -> Result<()> {
        let bytes = || matrix.shards.iter().map(|shard| 8 * shard.cells + 5 * shard.users);
        let typical_length = matrix.shards.iter().map(|shard| shard.cells).sum::<u64>() as f64 / matrix.users() as f64;
        if bytes().sum::<u64>() <= shared_bytes {
            let users = shared.all.get(|| self.load_users(&matrix.shards, ranks, typical_length))?;
            grams.add_users(&users.rows, &users.columns, &users.weights);
            return Ok(());
        }
        for group in ranges_within(bytes(), shared_bytes / rayon::current_num_threads() as u64) {
            let users =
                self.load_users(&matrix.shards[group.start as usize..group.end as usize], ranks, typical_length)?;
            grams.add_users(&users.rows, &users.columns, &users.weights);
        }
        Ok(())
    }

    fn load_users(&self, shards: &[ShardFile], ranks: &Ranks, typical_length: f64) -> Result<Users> {
        let ranked = |shard: &ShardFile| {
            let mut rows = shard.load()?.rows;
            rows.ids.iter_mut().for_each(|column| *column = ranks.of_column[*column as usize]);
            (0..rows.len()).for_each(|row| rows.sort_row(row));
            Ok(rows)
        };
        let mut rows = Rows::default();
        rows.ids.reserve_exact(shards.iter().map(|shard| shard.cells as usize).sum());
        for some in shards.chunks(2 * rayon::current_num_threads()) {
            some.par_iter()
                .map(ranked)
                .collect::<Result<Vec<_>>>()?
                .iter()
                .for_each(|part| rows.append_columns(part, &(0..u32::MAX)));
        }
        let weight = |row: usize| match self.activity_discount {
            0.0 => 1,
            discount => (TYPICAL_USER * (typical_length / rows.span(row).len() as f64).powf(discount))
                .round()
                .clamp(1.0, 255.0) as u8,
        };
        Ok(Users {
            columns: rows.transposed(ranks.of_column.len()),
            weights: (0..rows.len()).map(weight).collect(),
            rows,
        })
    }
}
