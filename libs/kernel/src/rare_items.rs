//! A cheaper regression for items that few users have.
//!
//! [`crate::ridge`] needs the count of every two of an item's correlators, which costs as much for an item that sold
//! once as for a bestseller. Here two correlators are known to overlap only among the item's own users, and each
//! one's other users count against it alone. The work then grows with the list, and not with its square.

use crate::gram::UserRows;
use crate::ridge::{MAX_SWEEPS, TOLERANCE};
use crate::sparse::SparseRows;

/// One bit for each of an item's users.
type Holders = u8;
pub const MOST_USERS: u32 = Holders::BITS;
const BYTES_PER_CORRELATOR: usize = size_of::<u32>() + size_of::<Holders>();
/// Weights and errors are integers, so that the order in which the users came cannot change a sum.
const ONE: i64 = 1 << 30;

#[derive(Default)]
pub struct RareItems {
    /// Each item's column, and how many of its users have come so far.
    items: Vec<(u32, u32)>,
    correlators: SparseRows,
    /// Which of the item's users have each correlator.
    holders: Vec<Holders>,
}

impl RareItems {
    /// Returns the item's number here. It must have at most [`MOST_USERS`].
    pub fn push(&mut self, column: u32, correlators: impl Iterator<Item = u32>) -> usize {
        self.items.push((column, 0));
        self.correlators.ids.extend(correlators);
        self.correlators.end_row();
        self.holders.resize(self.correlators.ids.len(), 0);
        self.items.len() - 1
    }

    pub fn bytes(&self) -> u64 {
        (BYTES_PER_CORRELATOR * self.holders.len()) as u64
    }

    /// The users may come in several groups.
    pub fn add_users(&mut self, users: &UserRows) {
        let mut by_column: Vec<Holders> = vec![0; if self.items.is_empty() { 0 } else { users.columns.len() }];
        for (index, (item, seen)) in self.items.iter_mut().enumerate() {
            let own = users.columns.row(*item as usize);
            let span = self.correlators.span(index);
            users.rows.visit(own, |row| {
                for &column in row {
                    by_column[column as usize] |= 1 << *seen;
                }
                *seen += 1;
            });
            for (holders, &column) in self.holders[span].iter_mut().zip(self.correlators.row(index)) {
                *holders |= by_column[column as usize];
            }
            users.rows.visit(own, |row| row.iter().for_each(|&column| by_column[column as usize] = 0));
        }
    }

    /// A weight for each correlator of the item with this number.
    pub fn solve(&self, index: usize, users_of_column: &[u32], lambda: f32) -> Vec<f32> {
        let holders = &self.holders[self.correlators.span(index)];
        let step_size = |&column: &u32| 1.0 / (users_of_column[column as usize] as f32 + lambda);
        let step_sizes: Vec<f32> = self.correlators.row(index).iter().map(step_size).collect();
        let mut weights = vec![0; holders.len()];
        let mut errors = [ONE; MOST_USERS as usize];
        for _ in 0..MAX_SWEEPS {
            let mut largest_move = 0;
            let mut largest = 0;
            for ((weight, &holders), step_size) in weights.iter_mut().zip(holders).zip(&step_sizes) {
                let unexplained: i64 = users_in(holders).map(|user| errors[user] + *weight).sum();
                let change = (unexplained.max(0) as f32 * step_size) as i64 - *weight;
                users_in(holders).for_each(|user| errors[user] -= change);
                *weight += change;
                largest_move = change.abs().max(largest_move);
                largest = largest.max(*weight);
            }
            if largest_move as f32 <= TOLERANCE * largest as f32 {
                break;
            }
        }
        weights.into_iter().map(|weight| weight as f32 / ONE as f32).collect()
    }
}

#[inline]
fn users_in(mut holders: Holders) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let user = (holders != 0).then(|| holders.trailing_zeros() as usize);
        holders &= holders.wrapping_sub(1);
        user
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn solve(groups: &[&[Vec<u32>]]) -> Vec<f32> {
        let mut rare = RareItems::default();
        rare.push(1, [0, 2].into_iter());
        for group in groups {
            let rows = SparseRows::from_lists(group);
            rare.add_users(&UserRows { columns: rows.transposed(3), rows });
        }
        rare.solve(0, &[2, 3, 3], 1.0)
    }

    #[test]
    fn is_exact_if_correlators_meet_only_in_the_items_users_however_those_come() {
        // (2 + 1) x + y = 2 and x + (3 + 1) y = 2 give x = 6/11 and y = 4/11.
        let users = [vec![0, 1, 2], vec![0, 1], vec![1, 2], vec![2]];
        let weights = solve(&[&users]);
        assert!((weights[0] - 6.0 / 11.0).abs() < 1e-4 && (weights[1] - 4.0 / 11.0).abs() < 1e-4, "{weights:?}");
        assert_eq!(solve(&[&users[2..], &users[..2]]), weights);
    }
}
