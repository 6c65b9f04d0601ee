//! Rows that continue the one before: an order's further lines, or a product's variants, with the shared cells left out.

use super::table::{Cells, Rows, Selection, Table};
use crate::cells::texts::Texts;
use crate::parallel::{self, Job};
use anyhow::Result;
use arrow::array::UInt32Array;
use itertools::Itertools;

/// The column whose value a continuing row repeats.
pub const KEY: usize = 0;

#[inline]
pub fn continues(keys: &Texts, row: usize) -> bool {
    row > 0 && keys.has(row) && keys.text(row) == keys.text(row - 1)
}

/// Finds the columns that only the first row of each group fills.
pub struct GroupSurvey {
    chunks: usize,
    groups: u64,
    /// For each column, this counts the first and the further rows that fill it, in the groups that have several rows.
    filled: Vec<(u64, u64)>,
}

impl GroupSurvey {
    pub fn new(width: usize) -> Self {
        Self { chunks: 0, groups: 0, filled: vec![(0, 0); width] }
    }

    pub fn add(&mut self, cells: &Cells) {
        let keys = cells.column(KEY);
        for row in (0..cells.rows.len()).filter(|&row| continues(keys, row)) {
            // A later chunk may start within a group.
            let is_second = !continues(keys, row - 1) && (row > 1 || self.chunks == 0);
            self.groups += u64::from(is_second);
            for (column, (first, further)) in self.filled.iter_mut().enumerate() {
                *first += u64::from(is_second && cells.column(column).has(row - 1));
                *further += u64::from(cells.column(column).has(row));
            }
        }
        self.chunks += 1;
    }

    /// None, unless some column is filled in every first row and in no other.
    pub fn shared_columns(&self) -> Vec<usize> {
        let has_pattern = self.groups > 0 && self.filled.contains(&(self.groups, 0));
        (0..self.filled.len()).filter(|&column| has_pattern && self.filled[column].1 == 0).collect()
    }
}

/// Fills the `shared` columns of continuing rows. `last` is the row before them.
fn fill(rows: Rows, last: &mut Option<Rows>, shared: &[usize]) -> Result<Rows> {
    let length = rows.len();
    let joined = Rows::concat(last.iter().cloned().chain([rows.clone()]).collect())?;
    let keys = Texts::as_stored(&joined.columns[KEY]);
    let mut filled = rows;
    for &column in shared {
        let texts = Texts::as_stored(&joined.columns[column]);
        let mut origin = 0;
        let origins = (0..joined.len()).map(|row| {
            if texts.has(row) || !continues(&keys, row) {
                origin = row as u32;
            }
            origin
        });
        let origins = UInt32Array::from(origins.collect_vec()).slice(joined.len() - length, length);
        filled.columns[column] = arrow::compute::take(&joined.columns[column], &origins, None)?;
    }
    if length > 0 {
        *last = Some(filled.clone().take(&vec![length as u32 - 1].into())?);
    }
    Ok(filled)
}

/// The table with the `shared` columns filled in the rows that continue another.
pub fn inherit(table: &Table, shared: Vec<usize>) -> Table {
    if shared.is_empty() {
        return table.clone();
    }
    let plain = table.clone();
    Table::new(table.fields.clone(), table.shape.clone(), move |selection| {
        let with_key = Selection::of(selection.columns.iter().copied().chain([KEY]));
        let chunks = plain.chunks(&Selection { least_width: selection.least_width, ..with_key })?;
        let shared = shared.clone();
        let mut last = None;
        Ok(Box::new(parallel::in_order(chunks).map(move |rows| {
            let filled = fill(rows?, &mut last, &shared)?;
            Ok(Box::new(|| Ok(filled)) as Job<Rows>)
        })))
    })
}
