//! The matrix as `learned` counts in it: columns by popularity, and users in groups that fit in memory.

use crate::work::matrix::{Margins, Matrix, ShardFile};
use anyhow::Result;
use crossrec_kernel::gram::{UserRows, cell_width};
use crossrec_kernel::sparse::{SparseRows, ranges_within};
use rayon::prelude::*;
use std::cmp::Reverse;

/// Columns renumbered from the most popular down.
pub struct Ranks {
    of_column: Vec<u32>,
    /// The number of users of the column with each rank.
    pub users: Vec<u32>,
    pub cell_widths: Vec<u8>,
}

impl Ranks {
    fn load(matrix: &Matrix) -> Result<Self> {
        let mut columns: Vec<_> =
            Margins::load(&matrix.margins_file)?.users.into_iter().map(Reverse).zip(0u32..).collect();
        columns.sort_unstable();
        let mut of_column = vec![0; columns.len()];
        columns.iter().zip(0..).for_each(|(&(_, column), rank)| of_column[column as usize] = rank);
        let users: Vec<u32> = columns.into_iter().map(|(Reverse(users), _)| users).collect();
        Ok(Self { of_column, cell_widths: users.iter().copied().map(cell_width).collect(), users })
    }

    pub fn of(&self, column: u32) -> u32 {
        self.of_column[column as usize]
    }
}

pub struct UserGroups {
    pub ranks: Ranks,
    groups: Vec<Vec<ShardFile>>,
    /// The only group stays loaded between passes.
    only: Option<UserRows>,
}

impl UserGroups {
    pub fn load(matrix: &Matrix, room: u64) -> Result<Self> {
        let ranges = ranges_within(matrix.shards.iter().map(|shard| 8 * shard.cells + 4 * shard.users), room);
        let mut all = Self {
            ranks: Ranks::load(matrix)?,
            groups: ranges
                .iter()
                .map(|range| matrix.shards[range.start as usize..range.end as usize].to_vec())
                .collect(),
            only: None,
        };
        if let [only] = &all.groups[..] {
            all.only = Some(all.load_group(only)?);
        }
        Ok(all)
    }

    pub fn each(&self, mut visit: impl FnMut(&UserRows)) -> Result<()> {
        if let Some(only) = &self.only {
            visit(only);
            return Ok(());
        }
        self.groups.iter().try_for_each(|group| self.load_group(group).map(|users| visit(&users)))
    }

    fn load_group(&self, shards: &[ShardFile]) -> Result<UserRows> {
        let ranked = |shard: &ShardFile| {
            let mut rows = shard.load()?.rows;
            for column in &mut rows.ids {
                *column = self.ranks.of(*column);
            }
            (0..rows.len()).for_each(|row| rows.sort_row(row));
            Ok(rows)
        };
        let mut rows = SparseRows::default();
        rows.ids.reserve_exact(shards.iter().map(|shard| shard.cells as usize).sum());
        for some in shards.chunks(2 * rayon::current_num_threads()) {
            let parts: Vec<SparseRows> = some.par_iter().map(ranked).collect::<Result<_>>()?;
            for part in &parts {
                rows.append(part);
            }
        }

        Ok(UserRows { columns: rows.transposed(self.ranks.of_column.len()), rows })
    }
}
