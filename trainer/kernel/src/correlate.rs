//! Counts one row of A'A and A'B at a time, scores it by LLR, and keeps the top k of each indicator.

use crate::llr::{self, LlrTable};
use crate::sparse::{Rows, prefetch};
use crate::top::{Correlator, Top};

/// Counts below this get the shortcut in [`Correlate::item`]; nearly all pairs have one.
const SMALL_COUNTS: usize = 8;
/// Far above the LLR's rounding error, so that the shortcut never changes a result.
const SAFETY_MARGIN: f64 = 1e-3;

/// What one indicator keeps. Its columns end at `end`, and start where the previous indicator's end.
#[derive(Debug, Clone, Copy)]
pub struct Selection {
    pub end: u32,
    pub keep: usize,
    pub min_llr: f64,
}

struct Contest {
    end: u32,
    top: Top,
    /// For each small count, a target with this many users or more is known to miss the top k.
    loses_from: [u32; SMALL_COUNTS],
}

/// Scratch space of one thread.
pub struct Correlate<'a> {
    table: &'a LlrTable,
    users_of_column: &'a [u32],
    keep_repelled: bool,
    contests: Vec<Contest>,
    counts: Vec<u32>,
    touched: Vec<u32>,
}

impl<'a> Correlate<'a> {
    /// `keep_repelled` also keeps pairs that meet less often than chance, as Mahout does.
    pub fn new(table: &'a LlrTable, users_of_column: &'a [u32], selections: &[Selection], keep_repelled: bool) -> Self {
        let contest = |selection: &Selection| Contest {
            end: selection.end,
            top: Top::new(selection.keep, selection.min_llr.max(llr::ZERO)),
            loses_from: [u32::MAX; SMALL_COUNTS],
        };
        Self {
            table,
            users_of_column,
            keep_repelled,
            contests: selections.iter().map(contest).collect(),
            counts: vec![0; users_of_column.len()],
            touched: vec![0; users_of_column.len() + 1],
        }
    }

    /// Appends the correlators of the item in column `item`, by indicator and then best first.
    pub fn item(&mut self, item: u32, users: &[u32], b: &Rows, out: &mut Vec<Correlator>) {
        let distinct = count(users, b, &mut self.counts, &mut self.touched);
        let (na, n) = (users.len() as u32, self.table.users());
        for (at, &column) in self.touched[..distinct].iter().enumerate() {
            if let Some(&ahead) = self.touched.get(at + 16) {
                prefetch(self.users_of_column, ahead as usize);
                prefetch(&self.counts, ahead as usize);
            }
            let both = std::mem::take(&mut self.counts[column as usize]);
            let nb = self.users_of_column[column as usize];
            let indicator = self.contests.iter().filter(|contest| contest.end <= column).count();
            let contest = &mut self.contests[indicator];
            // For a fixed count, the LLR of an attracted pair falls as the target grows popular.
            let attracted = llr::attract(both, na, nb, n);
            let loses_from = contest.loses_from.get_mut(both as usize).filter(|_| attracted);
            if loses_from.as_ref().is_some_and(|from| nb >= **from) || !(attracted || self.keep_repelled) {
                continue;
            }
            let score = self.table.llr(both, na, nb);
            if score + SAFETY_MARGIN < contest.top.floor() {
                loses_from.into_iter().for_each(|from| *from = nb);
            } else if column != item {
                contest.top.offer(Correlator { column, cooccurrences: both, score });
            }
        }
        for contest in &mut self.contests {
            contest.top.drain_into(out);
            contest.loses_from = [u32::MAX; SMALL_COUNTS];
        }
    }
}

/// Adds the users' rows to `counts`, lists each column once in `touched`, and returns their number.
fn count(users: &[u32], b: &Rows, counts: &mut [u32], touched: &mut [u32]) -> usize {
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
