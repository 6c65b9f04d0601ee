//! Counts one row of A'A and A'B at a time, scores it by LLR, and keeps the top k of each indicator.

use crate::llr::{self, LlrTable};
use crate::sparse::SparseRows;
use crate::top::{BATCH, Correlator, Top, sift};

/// Counts below this get the shortcut in [`CorrelationBuffers::item`]; nearly all pairs have one.
const SMALL_COUNTS: usize = 31;
/// Far above the LLR's rounding error, so that the shortcut never changes a result.
const SAFETY_MARGIN: f64 = 1e-3;

/// What one indicator keeps. Its columns end at `end`, and start where the previous indicator's end.
#[derive(Debug, Clone, Copy)]
pub struct IndicatorLimits {
    pub end: u32,
    pub keep: usize,
    pub min_llr: f64,
}

/// Scratch space of one thread.
pub struct CorrelationBuffers<'a> {
    table: &'a LlrTable,
    users_of_column: &'a [u32],
    indicator_of_column: Vec<u8>,
    keep_repelled: bool,
    tops: Vec<Top>,
    /// For each indicator and small count, an attracted target with this many users or more is known to miss the top k.
    /// The last place stands for all larger counts.
    loses_from: Vec<[u32; SMALL_COUNTS + 1]>,
    counts: Vec<u32>,
    touched: Vec<u32>,
}

impl<'a> CorrelationBuffers<'a> {
    /// `keep_repelled` also keeps pairs that meet less often than chance, as Mahout does.
    pub fn new(
        table: &'a LlrTable,
        users_of_column: &'a [u32],
        selections: &[IndicatorLimits],
        keep_repelled: bool,
    ) -> Self {
        let mut indicator_of_column = Vec::new();
        selections.iter().enumerate().for_each(|(at, one)| indicator_of_column.resize(one.end as usize, at as u8));
        Self {
            table,
            users_of_column,
            indicator_of_column,
            keep_repelled,
            tops: selections.iter().map(|one| Top::new(one.keep, one.min_llr.max(llr::ZERO))).collect(),
            loses_from: vec![[u32::MAX; SMALL_COUNTS + 1]; selections.len()],
            counts: vec![0; users_of_column.len()],
            touched: vec![0; users_of_column.len() + 1],
        }
    }

    /// Appends the correlators of the item in column `item`, by indicator and then best first.
    pub fn item(&mut self, item: u32, users: &[u32], b: &SparseRows, out: &mut Vec<Correlator>) {
        let distinct = count(users, b, &mut self.counts, &mut self.touched);
        let users_of = self.users_of_column;
        let indicator_of = &self.indicator_of_column[..];
        let counts = &mut self.counts[..];
        let loses_from = &mut self.loses_from[..];
        let keep_repelled = self.keep_repelled;
        let na = users.len() as u32;
        let n = self.table.users();
        let mut passed = [(0, 0); BATCH];
        for batch in self.touched[..distinct].chunks(BATCH) {
            let tested = batch.iter().map(|&column| {
                let both = std::mem::take(&mut counts[column as usize]);
                let nb = users_of[column as usize];
                let from = loses_from[usize::from(indicator_of[column as usize])][(both as usize).min(SMALL_COUNTS)];
                let attracted = llr::attract(both, na, nb, n);
                ((column, both), attracted & (nb < from) | !attracted & keep_repelled)
            });
            for &(column, both) in sift(tested, &mut passed) {
                let nb = users_of[column as usize];
                let indicator = usize::from(indicator_of[column as usize]);
                let score = self.table.llr(both, na, nb);
                let top = &mut self.tops[indicator];
                if score + SAFETY_MARGIN >= top.floor() {
                    if column != item {
                        top.offer(Correlator { column, cooccurrences: both, score });
                    }
                } else if llr::attract(both, na, nb, n) {
                    // The LLR of an attracted pair falls with its count, and as the target grows popular.
                    let last = both.min(SMALL_COUNTS as u32 - 1);
                    for (from, count) in loses_from[indicator].iter_mut().zip(0..) {
                        *from = (*from).min(if count <= last { nb } else { u32::MAX });
                    }
                }
            }
        }
        for top in &mut self.tops {
            top.drain_into(out);
        }
        loses_from.fill([u32::MAX; SMALL_COUNTS + 1]);
    }
}

/// Adds the users' rows to `counts`, lists each column once in `touched`, and returns their number.
fn count(users: &[u32], b: &SparseRows, counts: &mut [u32], touched: &mut [u32]) -> usize {
    let mut distinct = 0;
    b.visit(users, |row| {
        for &column in row {
            // This avoids a branch, since the processor cannot predict whether a column is new.
            let count = &mut counts[column as usize];
            touched[distinct] = column;
            distinct += usize::from(*count == 0);
            *count += 1;
        }
    });
    distinct
}
