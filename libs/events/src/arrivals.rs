//! When the rows of a file arrived, if they do not say so themselves: with the file, and in its order.
//!
//! A compaction that takes rows out of such a file notes in the new footer when the others had arrived. Otherwise the
//! file would become the newest, and its old properties would outrank later ones.

use std::fmt::Write;

/// Its value is a list of numbers in pairs: a row, and the nanoseconds by which its arrival is later than that of
/// the row before it. Rows that are not listed follow by one nanosecond. Each row counts from the one listed before.
pub const ARRIVALS_KEY: &str = "crossrec.events.arrivals";

/// Rows from which on arrivals are consecutive, each with its own arrival.
pub struct Arrivals(Vec<(u64, i64)>);

impl Arrivals {
    pub fn new(note: Option<&str>, modified: i64) -> Self {
        let numbers: Vec<i64> = note.unwrap_or_default().split(',').map_while(|number| number.parse().ok()).collect();
        let mut starts: Vec<(u64, i64)> = Vec::new();
        for pair in numbers.chunks_exact(2) {
            let (row, arrival) = starts.last().copied().unwrap_or_default();
            let before = arrival.wrapping_add(pair[0]).wrapping_sub(1);
            starts.push((row.saturating_add(pair[0] as u64), before.wrapping_add(pair[1])));
        }
        Self(if starts.first().is_some_and(|first| first.0 == 0) { starts } else { vec![(0, modified)] })
    }

    pub fn of(&self, row: u64) -> i64 {
        let (start, arrival) = self.0[self.0.partition_point(|start| start.0 <= row) - 1];
        arrival.wrapping_add((row - start) as i64)
    }

    /// The note for a file that holds only these rows, which ascend.
    pub fn note_for(&self, kept: impl Iterator<Item = u64>) -> String {
        let mut note = String::new();
        let mut listed = 0;
        let mut before = -1;
        for (row, arrival) in kept.map(|row| self.of(row)).enumerate() {
            if row == 0 || arrival != before + 1 {
                // Writing to a string cannot fail.
                let _ = write!(note, "{},{},", row - listed, arrival - before);
                listed = row;
            }
            before = arrival;
        }
        note
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_keep_their_arrival_through_two_rewrites() {
        let first = Arrivals::new(Some(&Arrivals::new(None, 100).note_for([1, 2, 5, 6, 7, 9].into_iter())), 999);
        assert_eq!([0, 1, 2, 3, 4, 5].map(|row| first.of(row)), [101, 102, 105, 106, 107, 109]);
        let second = Arrivals::new(Some(&first.note_for([0, 3, 4].into_iter())), 999);
        assert_eq!([0, 1, 2].map(|row| second.of(row)), [101, 106, 107]);
    }
}
