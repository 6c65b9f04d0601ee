//! X'X for a block of items, where each item's X holds its own few columns.
//!
//! Intersecting user lists per item would repeat the work for every item that shares a column. Instead each
//! column's cooccurrences are counted once per block, and every item that has the column copies what it needs.
//! Columns are numbered from the most popular down, so a pair is always counted from its rarer side.

use crate::sparse::{Rows, prefetch};

/// The lower triangles, diagonals included, of the block's matrices.
pub struct Grams<'a> {
    members: &'a Rows,
    /// By column: the positions in `members.ids` that hold it.
    uses: Rows,
    /// By position in `members.ids`: its index within its item, and the start of its row in `cells`.
    rows: Vec<(u32, u32)>,
    cells: Vec<u16>,
    /// What did not fit in a cell, by position in `cells`, sorted.
    excess: Vec<(u32, u32)>,
}

/// The bytes that an item with this many columns takes in [`Grams`].
pub fn bytes_per_item(members: usize) -> usize {
    members * (members + 1) + 20 * members
}

impl<'a> Grams<'a> {
    /// `members` lists each item's columns, ascending. The triangles must hold fewer than 2^32 cells in all.
    pub fn new(members: &'a Rows, columns: usize) -> Self {
        let mut rows = Vec::with_capacity(members.ids.len());
        let mut cells = 0;
        for item in 0..members.len() {
            for index in 0..members.row(item).len() as u32 {
                rows.push((index, cells));
                cells += index + 1;
            }
        }
        let one_per_row = Rows { starts: (0..=rows.len() as u32).collect(), ids: members.ids.clone(), values: vec![] };
        Self { members, uses: one_per_row.transposed(columns), rows, cells: vec![0; cells as usize], excess: vec![] }
    }

    /// Adds a group of users: their `rows`, each ascending, the transpose `columns`, and what each user counts for.
    pub fn add_users(&mut self, rows: &Rows, columns: &Rows, weights: &[u8]) {
        // Counts sit above a rising base, so the counter is never cleared between columns.
        let mut counts = vec![0u32; columns.len()];
        let mut base = 0u32;
        for column in 0..columns.len() {
            let users = columns.row(column);
            if users.is_empty() || self.uses.row(column).is_empty() {
                continue;
            }
            if u64::from(base) + 255 * users.len() as u64 > u64::from(u32::MAX) {
                counts.fill(0);
                base = 0;
            }
            rows.visit(users, |user, row| {
                let weight = u32::from(weights[user as usize]);
                for &other in row.iter().take_while(|&&other| other as usize <= column) {
                    let count = &mut counts[other as usize];
                    *count = (*count).max(base) + weight;
                }
            });
            self.copy_out(column, &counts, base);
            base = counts[column];
        }
        self.excess.sort_unstable();
    }

    fn copy_out(&mut self, column: usize, counts: &[u32], base: u32) {
        for at in self.uses.span(column) {
            if let Some(&far) = self.uses.ids.get(at + 8) {
                prefetch(&self.rows, far as usize);
            }
            if let Some(&near) = self.uses.ids.get(at + 4) {
                let (index, start) = self.rows[near as usize];
                (0..=index as usize).step_by(16).for_each(|back| prefetch(&self.members.ids, near as usize - back));
                (0..=index as usize).step_by(32).for_each(|on| prefetch(&self.cells, start as usize + on));
            }
            let position = self.uses.ids[at] as usize;
            let (index, start) = self.rows[position];
            let others = &self.members.ids[position - index as usize..=position];
            let cells = &mut self.cells[start as usize..][..others.len()];
            for ((cell, &other), offset) in cells.iter_mut().zip(others).zip(0..) {
                let total = u32::from(*cell) + counts[other as usize].saturating_sub(base);
                *cell = total as u16;
                if total > u32::from(u16::MAX) {
                    self.excess.push((start + offset, total & !0xffff));
                }
            }
        }
    }

    /// Writes row `index` of the item's triangle, which has `index + 1` cells.
    #[inline(always)]
    pub fn read_row(&self, item: usize, index: usize, out: &mut [f32]) {
        let start = self.rows[self.members.starts[item] as usize + index].1;
        let cells = &self.cells[start as usize..][..=index];
        out.iter_mut().zip(cells).for_each(|(out, &cell)| *out = f32::from(cell));
        let first = self.excess.partition_point(|&(at, _)| at < start);
        let end = first + self.excess[first..].iter().take_while(|&&(at, _)| at <= start + index as u32).count();
        // Summed as integers, so that the grouping of users cannot change the rounding.
        for parts in self.excess[first..end].chunk_by(|a, b| a.0 == b.0) {
            let offset = (parts[0].0 - start) as usize;
            out[offset] = (u64::from(cells[offset]) + parts.iter().map(|part| u64::from(part.1)).sum::<u64>()) as f32;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_groups_of_users_past_the_size_of_a_cell() {
        let members = Rows::from_lists(&[vec![0, 2], vec![0, 1, 2]]);
        let mut grams = Grams::new(&members, 3);
        for (row, users) in [(vec![0, 2], 40_000), (vec![0, 1, 2], 30_000), (vec![1], 5)] {
            let rows = Rows::from_lists(&vec![row; users]);
            grams.add_users(&rows, &rows.transposed(3), &vec![1; users]);
        }
        let row = |item, index: usize| {
            let mut out = vec![0.0; index + 1];
            grams.read_row(item, index, &mut out);
            out
        };
        assert_eq!(row(0, 1), [70_000.0, 70_000.0]);
        assert_eq!(row(1, 1), [30_000.0, 30_005.0]);
        assert_eq!(row(1, 2), [70_000.0, 30_000.0, 70_000.0]);
    }
}
