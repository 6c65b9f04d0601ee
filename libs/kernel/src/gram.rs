//! X'X for a block of items, where each item's X holds its own few columns.
//!
//! Intersecting user lists per item would repeat the work for every item that shares a column. Instead each
//! column's cooccurrences are counted once per block, and every item that has the column copies what it needs.
//! Columns are numbered from the most popular down, so a pair is always counted from its rarer side, and that side's
//! own count bounds it. Most cells therefore fit in one byte.

use crate::sparse::{SparseRows, prefetch, ranges_within};
use std::ops::Range;

/// What [`Grams`] and its input hold for each of an item's columns, beside the cells.
pub const BYTES_PER_MEMBER: usize = 20;
const WIDEST_CELL: usize = 4;

/// The most that an item with this many columns can take.
pub fn most_bytes(members: u64) -> u64 {
    members * (members + 1) / 2 * WIDEST_CELL as u64 + members * BYTES_PER_MEMBER as u64
}

/// The bytes of a cell that holds counts up to `most`.
pub fn cell_width(most: u32) -> u8 {
    match most {
        0..0x100 => 1,
        0x100..0x1_0000 => 2,
        _ => WIDEST_CELL as u8,
    }
}

/// The bytes of the triangle of an item with these columns, ascending.
pub fn triangle_bytes(members: &[u32], widths: &[u8]) -> u64 {
    members.iter().zip(1..).map(|(&column, cells)| cells * u64::from(widths[column as usize])).sum()
}

/// Some users' rows, each ascending, and their transpose.
pub struct UserRows {
    pub rows: SparseRows,
    pub columns: SparseRows,
}

/// The lower triangles, diagonals included, of the block's matrices. The rows of one column lie together.
pub struct Grams<'a> {
    layout: Layout<'a>,
    cells: Vec<u8>,
}

struct Layout<'a> {
    members: &'a SparseRows,
    widths: &'a [u8],
    /// Each row of a triangle covers the positions in `members.ids` between these two. The rows are grouped by column.
    uses: Vec<[u32; 2]>,
    /// Where each column starts in `uses` and in the cells. A last entry holds the ends.
    column_starts: Vec<[u32; 2]>,
    /// Where the row of each position in `members.ids` starts in the cells.
    row_starts: Vec<u32>,
}

/// A range of columns with their cells, which one thread can fill alone.
pub struct ColumnShare<'a> {
    layout: &'a Layout<'a>,
    columns: Range<u32>,
    cells: &'a mut [u8],
}

impl<'a> Grams<'a> {
    /// `members` lists each item's columns, ascending, and `widths` gives each column's [`cell_width`].
    /// The triangles must take fewer than 2^32 bytes in all.
    pub fn new(members: &'a SparseRows, widths: &'a [u8]) -> Self {
        let mut column_starts = vec![[0u32; 2]; widths.len() + 1];
        for item in 0..members.len() {
            for (&column, cells) in members.row(item).iter().zip(1..) {
                let [uses, bytes] = &mut column_starts[column as usize + 1];
                *uses += 1;
                *bytes += cells * u32::from(widths[column as usize]);
            }
        }
        for column in 0..widths.len() {
            column_starts[column + 1] = [0, 1].map(|at| column_starts[column + 1][at] + column_starts[column][at]);
        }
        let mut next_free = column_starts.clone();
        let mut uses = vec![[0; 2]; members.ids.len()];
        let mut row_starts = Vec::with_capacity(members.ids.len());
        for (item, &first) in members.starts[..members.len()].iter().enumerate() {
            for (&column, index) in members.row(item).iter().zip(0..) {
                let [free_use, free_byte] = &mut next_free[column as usize];
                uses[*free_use as usize] = [first, first + index];
                row_starts.push(*free_byte);
                *free_use += 1;
                *free_byte += (index + 1) * u32::from(widths[column as usize]);
            }
        }
        let cells = vec![0; column_starts[widths.len()][1] as usize];
        Self { layout: Layout { members, widths, uses, column_starts, row_starts }, cells }
    }

    /// Cuts the cells into about this many parts.
    pub fn parts(&mut self, wanted: usize) -> Vec<ColumnShare<'_>> {
        let layout = &self.layout;
        let mut rest = self.cells.as_mut_slice();
        let bytes = layout.column_starts.windows(2).map(|pair| u64::from(pair[1][1] - pair[0][1]));
        let ranges = ranges_within(bytes, rest.len().div_ceil(wanted) as u64);
        let part = |columns: Range<u32>| {
            let [start, end] = [columns.start, columns.end].map(|column| layout.column_starts[column as usize][1]);
            Some(ColumnShare { layout, columns, cells: rest.split_off_mut(..(end - start) as usize)? })
        };
        ranges.into_iter().filter_map(part).collect()
    }

    /// Writes row `index` of the item's triangle, which has `index + 1` cells.
    #[inline(always)]
    pub fn read_row(&self, item: usize, index: usize, out: &mut [f32]) {
        #[inline(always)]
        fn convert<const WIDTH: usize>(cells: &[u8], out: &mut [f32]) {
            out.iter_mut().zip(cells.as_chunks::<WIDTH>().0).for_each(|(out, cell)| *out = value_of(cell) as f32);
        }
        let Layout { members, widths, row_starts, .. } = &self.layout;
        let position = members.starts[item] as usize + index;
        if let Some(&ahead) = row_starts.get(position + 8) {
            (0..3).for_each(|line| prefetch(&self.cells, ahead as usize + 64 * line));
        }
        let cells = &self.cells[row_starts[position] as usize..];
        let out = &mut out[..=index];
        match widths[members.ids[position] as usize] {
            1 => convert::<1>(cells, out),
            2 => convert::<2>(cells, out),
            _ => convert::<WIDEST_CELL>(cells, out),
        }
    }
}

#[inline(always)]
fn value_of<const WIDTH: usize>(cell: &[u8; WIDTH]) -> u32 {
    let mut bytes = [0; 4];
    bytes[..WIDTH].copy_from_slice(cell);
    u32::from_le_bytes(bytes)
}

impl ColumnShare<'_> {
    /// Counts add up, so the users may come in several groups.
    pub fn add_users(&mut self, users: &UserRows) {
        // Counts sit above a rising base, so the counter is never cleared between columns. The base
        // rises by one per cell of the users, so it cannot overflow.
        let mut counts = vec![0u32; self.columns.end as usize];
        let mut base = 0u32;
        for column in self.columns.start as usize..self.columns.end as usize {
            let holders = users.columns.row(column);
            let starts = &self.layout.column_starts;
            if holders.is_empty() || starts[column] == starts[column + 1] {
                continue;
            }

            let counts = &mut counts[..=column];
            users.rows.visit(holders, |row| {
                for &other in row {
                    let Some(count) = counts.get_mut(other as usize) else { break };
                    *count = (*count).max(base) + 1;
                }
            });
            match self.layout.widths[column] {
                1 => self.copy_out::<1>(column, counts, base),
                2 => self.copy_out::<2>(column, counts, base),
                _ => self.copy_out::<WIDEST_CELL>(column, counts, base),
            }
            base = counts[column];
        }
    }

    fn copy_out<const WIDTH: usize>(&mut self, column: usize, counts: &[u32], base: u32) {
        let Layout { members, uses, column_starts, .. } = self.layout;
        let [first_use, start] = column_starts[column];
        let [end_use, _] = column_starts[column + 1];
        let mut start = (start - column_starts[self.columns.start as usize][1]) as usize;
        for at in first_use as usize..end_use as usize {
            if let Some(&[first, last]) = uses.get(at + 3) {
                (first as usize..last as usize + 16).step_by(16).for_each(|line| prefetch(&members.ids, line));
            }
            let others = &members.ids[uses[at][0] as usize..=uses[at][1] as usize];
            for (cell, &other) in self.cells[start..].as_chunks_mut::<WIDTH>().0.iter_mut().zip(others) {
                let total = value_of(cell) + (counts[other as usize].max(base) - base);
                cell.copy_from_slice(&total.to_le_bytes()[..WIDTH]);
            }
            start += WIDTH * others.len();
        }
    }
}

#[cfg(test)]
impl Grams<'_> {
    pub(crate) fn add_plain_users(&mut self, rows: &[Vec<u32>]) {
        let rows = SparseRows::from_lists(rows);
        let users = UserRows { columns: rows.transposed(self.layout.widths.len()), rows };
        for part in &mut self.parts(3) {
            part.add_users(&users);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_groups_of_users_in_cells_of_every_width() {
        let members = SparseRows::from_lists(&[vec![0, 2], vec![0, 1, 2]]);
        let widths = [70_000, 30_005, 255].map(cell_width);
        let mut grams = Grams::new(&members, &widths);
        for (row, users) in
            [(vec![0], 39_800), (vec![0, 1], 29_950), (vec![0, 2], 200), (vec![0, 1, 2], 50), (vec![1, 2], 5)]
        {
            grams.add_plain_users(&vec![row; users]);
        }
        let row = |item, index: usize| {
            let mut out = vec![0.0; index + 1];
            grams.read_row(item, index, &mut out);
            out
        };
        assert_eq!(row(0, 0), [70_000.0]);
        assert_eq!(row(0, 1), [250.0, 255.0]);
        assert_eq!(row(1, 1), [30_000.0, 30_005.0]);
        assert_eq!(row(1, 2), [250.0, 55.0, 255.0]);
    }
}
