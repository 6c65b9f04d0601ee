//! A user's orders, and how surprising it is that two items share some.

use foldhash::HashSet;

/// A longer pause between two primary events, in milliseconds, starts a new order.
pub const LONGEST_GAP: i64 = 30 * 60 * 1000;
/// A larger order counts as several of this size, since an order costs the square of its size.
pub const MOST_LINES: usize = 100;

/// Buffers that serve one user after another.
#[derive(Default)]
pub struct Orders {
    lines: Vec<u32>,
    seen: HashSet<u32>,
}

impl Orders {
    /// Calls `visit` with the distinct items of each order. The events are items and times, newest first.
    pub fn each(&mut self, events: impl Iterator<Item = (u32, i64)>, mut visit: impl FnMut(&[u32])) {
        let mut events = events.peekable();
        while let Some((item, time)) = events.next() {
            if self.seen.insert(item) {
                self.lines.push(item);
            }
            if events.peek().is_none_or(|&(_, earlier)| time - earlier > LONGEST_GAP) {
                self.lines.chunks(MOST_LINES).for_each(&mut visit);
                for item in self.lines.drain(..) {
                    self.seen.remove(&item);
                }
            }
        }
    }
}

/// What is known of one item, or of all items together.
#[derive(Clone, Copy)]
pub struct OrderCounts {
    pub orders: u64,
    /// The sizes of those orders, added up.
    pub lines: u64,
}

/// The log-likelihood ratio of `both` orders with the two items, if that is more than chance would give.
///
/// Chance is reckoned by lines and by orders, and the greater counts. The first allows for an item that comes in large
/// orders, and the second for one that is in nearly every order.
#[inline]
pub fn surprise(both: u64, first: OrderCounts, second_orders: u64, all: OrderCounts) -> Option<f64> {
    let by_lines = (first.lines - first.orders) as f64 * second_orders as f64 / all.lines as f64;
    let expected = by_lines.max(first.orders as f64 * second_orders as f64 / all.orders as f64);
    let count = both as f64;
    (both >= 2 && count > expected)
        .then(|| count * (count / expected).ln() - (count - expected))
        .filter(|&ratio| ratio >= 1e-9)
}

/// An item that shares fewer orders than this with the first has less [`surprise`] than `ratio`, however rare it is.
pub fn least_orders(ratio: f64, first: OrderCounts, all: OrderCounts) -> u64 {
    let most_for_each = (all.orders as f64 / first.orders as f64).ln();
    ((ratio / most_for_each * (1.0 - 1e-9)) as u64).max(2)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_of_over_half_an_hour_starts_an_order_and_a_giant_one_is_cut() {
        let giant = (10..260).map(|item| (item, 0));
        let events =
            [(1, 4 * LONGEST_GAP + 1), (2, 3 * LONGEST_GAP + 1), (1, 3 * LONGEST_GAP + 1), (1, 2 * LONGEST_GAP)];
        let mut sizes = Vec::new();
        Orders::default().each(events.into_iter().chain(giant), |order| sizes.push(order.len()));
        assert_eq!(sizes, [2, 1, 100, 100, 50]);
    }

    #[test]
    fn no_pair_is_passed_over_that_could_reach_a_ratio() {
        let first = OrderCounts { orders: 40, lines: 40 };
        let all = OrderCounts { orders: 1000, lines: 5000 };
        for both in 2..=40 {
            let least = least_orders(surprise(both, first, both, all).unwrap(), first, all);
            assert!((both / 2..=both).contains(&least), "{both} {least}");
        }
    }

    #[test]
    fn an_item_that_is_in_every_order_is_no_surprise() {
        let first = OrderCounts { orders: 10, lines: 20 };
        let all = OrderCounts { orders: 100, lines: 500 };
        assert_eq!(surprise(10, first, 100, all), None);
        assert!((surprise(10, first, 10, all).unwrap() - (10.0 * 10f64.ln() - 9.0)).abs() < 1e-12);
    }
}
