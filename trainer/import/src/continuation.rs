//! Rows that continue the one before: an order's further lines, or a product's variants, with the shared cells left out.

use crate::rows::Row;
use anyhow::Result;

/// The column whose value a continuing row repeats.
pub const KEY: usize = 0;

fn continues(head: &Row, row: &Row) -> bool {
    head.has(KEY) && row.fault.is_none() && row.cells.get(KEY) == head.cells.get(KEY)
}

/// Finds the columns that only the first row of each group fills.
pub struct GroupSurvey {
    head: Row,
    head_has_more: bool,
    groups: u64,
    /// For each column, this counts the first and the further rows that fill it, in the groups that have several rows.
    filled: Vec<(u64, u64)>,
}

impl GroupSurvey {
    pub fn new(width: usize) -> Self {
        Self { head: Row::default(), head_has_more: false, groups: 0, filled: vec![(0, 0); width] }
    }

    pub fn add(&mut self, row: &Row) {
        if !continues(&self.head, row) {
            self.head = row.clone();
            self.head_has_more = false;
            return;
        }
        let is_new_group = !std::mem::replace(&mut self.head_has_more, true);
        self.groups += u64::from(is_new_group);
        for (column, (first, further)) in self.filled.iter_mut().enumerate() {
            *first += u64::from(is_new_group && self.head.has(column));
            *further += u64::from(row.has(column));
        }
    }

    /// None, unless some column is filled in every first row and in no other.
    pub fn shared_columns(&self) -> Vec<usize> {
        let has_pattern = self.groups > 0 && self.filled.contains(&(self.groups, 0));
        (0..self.filled.len()).filter(|&column| has_pattern && self.filled[column].1 == 0).collect()
    }
}

/// Fills the `shared` columns of continuing rows, and says of each row whether it continues another.
pub fn inherit(
    rows: impl Iterator<Item = Result<Row>>,
    shared: Vec<usize>,
) -> impl Iterator<Item = Result<(Row, bool)>> {
    let mut head = Row::default();
    rows.map(move |row| {
        let mut row = row?;
        let is_continuation = !shared.is_empty() && continues(&head, &row);
        if is_continuation {
            for &column in shared.iter().filter(|&&column| head.has(column)) {
                if !row.has(column) {
                    row.cells.resize(row.cells.len().max(column + 1), Default::default());
                    row.cells[column] = head.cells[column].clone();
                }
            }
        } else if !shared.is_empty() {
            head = row.clone();
        }
        Ok((row, is_continuation))
    })
}
