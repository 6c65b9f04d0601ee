//! A sparse matrix as compressed rows.

use std::ops::Range;

/// Rows of ids, with a value beside each id if the matrix has ratings. Holds fewer than 2^32 cells.
#[derive(Debug, Clone, PartialEq)]
pub struct SparseRows {
    pub starts: Vec<u32>,
    pub ids: Vec<u32>,
    /// A matrix of ones has no values.
    pub values: Vec<f32>,
}

impl Default for SparseRows {
    fn default() -> Self {
        Self { starts: vec![0], ids: Vec::new(), values: Vec::new() }
    }
}

impl SparseRows {
    pub fn from_lists<L: AsRef<[u32]>>(lists: &[L]) -> Self {
        let mut rows = Self::default();
        for list in lists {
            rows.ids.extend_from_slice(list.as_ref());
            rows.end_row();
        }
        rows
    }

    pub fn len(&self) -> usize {
        self.starts.len() - 1
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn span(&self, row: usize) -> Range<usize> {
        self.starts[row] as usize..self.starts[row + 1] as usize
    }

    #[inline]
    pub fn row(&self, row: usize) -> &[u32] {
        &self.ids[self.span(row)]
    }

    /// The ids of a row with their values, which are 1 in a matrix without any.
    #[inline]
    pub fn cells(&self, row: usize) -> impl Iterator<Item = (u32, f32)> + '_ {
        self.span(row).map(|at| (self.ids[at], self.values.get(at).copied().unwrap_or(1.0)))
    }

    /// Use this only on a matrix with values.
    #[inline]
    pub fn ids_and_values(&self, row: usize) -> (&[u32], &[f32]) {
        (self.row(row), &self.values[self.span(row)])
    }

    #[inline]
    pub fn push(&mut self, id: u32, value: f32) {
        self.ids.push(id);
        self.values.push(value);
    }

    /// Closes the row made of the ids pushed since the last call.
    pub fn end_row(&mut self) {
        self.starts.push(self.ids.len() as u32);
    }

    pub fn sort_row(&mut self, row: usize) {
        let span = self.span(row);
        self.ids[span].sort_unstable();
    }

    pub fn append(&mut self, part: &Self) {
        let offset = self.ids.len() as u32;
        self.starts.extend(part.starts[1..].iter().map(|start| offset + start));
        self.ids.extend_from_slice(&part.ids);
        self.values.extend_from_slice(&part.values);
    }

    /// Appends the ascending rows of `part`, cut down to a range of ids.
    pub fn append_columns(&mut self, part: &Self, columns: &Range<u32>) {
        for row in 0..part.len() {
            let mut span = part.span(row);
            let ids = part.row(row);
            if ids.first().is_some_and(|first| *first < columns.start)
                || ids.last().is_some_and(|last| *last >= columns.end)
            {
                let before = |column: u32| span.start + ids.partition_point(|&id| id < column);
                span = before(columns.start)..before(columns.end);
            }
            self.ids.extend_from_slice(&part.ids[span.clone()]);
            self.values.extend_from_slice(part.values.get(span).unwrap_or_default());
            self.end_row();
        }
    }

    /// The transpose, for ids below `columns`.
    pub fn transposed(&self, columns: usize) -> Self {
        let mut lengths = vec![0; columns];
        for &id in &self.ids {
            lengths[id as usize] += 1;
        }
        let mut transposer = Transposer::new(0, &lengths, !self.values.is_empty());
        transposer.add(self);
        transposer.finish()
    }

    /// Calls `visit` with each listed row. The rows lie far apart, so later ones are fetched meanwhile.
    #[inline(always)]
    pub fn visit(&self, rows: &[u32], mut visit: impl FnMut(&[u32])) {
        for (at, &row) in rows.iter().enumerate() {
            if let Some(&far) = rows.get(at + 16) {
                prefetch(&self.starts, far as usize);
            }
            if let Some(&near) = rows.get(at + 6) {
                let start = self.starts[near as usize] as usize;
                (0..4).for_each(|line| prefetch(&self.ids, start + 16 * line));
            }
            visit(self.row(row as usize));
        }
    }
}

/// Asks the processor to cache `slice[at]`; an index past the end is harmless.
#[inline(always)]
pub fn prefetch<T>(slice: &[T], at: usize) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, whatever the address, and SSE is part of x86-64.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch(slice.as_ptr().wrapping_add(at).cast(), _MM_HINT_T0);
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = (slice, at);
}

/// Builds a range of columns from rows that arrive in parts, given each column's length.
pub struct Transposer {
    first_column: u32,
    rows_seen: u32,
    next_free: Vec<u32>,
    columns: SparseRows,
}

impl Transposer {
    pub fn new(first_column: u32, lengths: &[u32], with_values: bool) -> Self {
        let mut starts = Vec::with_capacity(lengths.len() + 1);
        let mut cells = 0;
        for length in lengths {
            starts.push(cells);
            cells += length;
        }
        let next_free = starts.clone();
        starts.push(cells);
        let values = vec![0.0; if with_values { cells as usize } else { 0 }];
        Self {
            first_column,
            rows_seen: 0,
            next_free,
            columns: SparseRows { starts, ids: vec![0; cells as usize], values },
        }
    }

    pub fn add(&mut self, part: &SparseRows) {
        for row in 0..part.len() {
            part.cells(row).for_each(|(column, value)| self.put(column, self.rows_seen, value));
            self.rows_seen += 1;
        }
    }

    /// Adds one cell to the end of a column, unless that lies outside the range.
    #[inline]
    pub fn put(&mut self, column: u32, id: u32, value: f32) {
        let Some(free) = self.next_free.get_mut(column.wrapping_sub(self.first_column) as usize) else { return };
        self.columns.ids[*free as usize] = id;
        if let Some(place) = self.columns.values.get_mut(*free as usize) {
            *place = value;
        }
        *free += 1;
    }

    pub fn finish(self) -> SparseRows {
        self.columns
    }
}

/// Cuts `0..costs.len()` into consecutive ranges of at most `budget` each; a dearer element stands alone.
pub fn ranges_within(costs: impl IntoIterator<Item = u64>, budget: u64) -> Vec<Range<u32>> {
    let mut ranges: Vec<Range<u32>> = Vec::new();
    let mut spent = 0;
    for (at, cost) in (0u32..).zip(costs) {
        match ranges.last_mut() {
            Some(last) if spent + cost <= budget => last.end = at + 1,
            _ => {
                ranges.push(at..at + 1);
                spent = 0;
            }
        }
        spent += cost;
    }
    ranges
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn transposes_a_range_of_columns_from_parts() {
        let mut transposer = Transposer::new(1, &[2, 1], false);
        transposer.add(&SparseRows::from_lists(&[vec![0, 1], vec![2, 3]]));
        transposer.add(&SparseRows::from_lists(&[vec![1]]));
        assert_eq!(transposer.finish(), SparseRows::from_lists(&[vec![0, 2], vec![1]]));
    }

    #[test]
    fn an_element_over_budget_gets_a_range_of_its_own() {
        assert_eq!(ranges_within([2, 2, 9, 1, 3, 1], 4), [0..2, 2..3, 3..5, 5..6]);
    }
}
