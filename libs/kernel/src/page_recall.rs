//! Measures product pages against later orders, for training's report and for evaluation alike.

use std::cmp::Reverse;
use std::collections::BTreeMap;

/// The pages of this many best sellers are measured.
pub const PAGES: usize = 2000;

/// A page, and what it should have shown.
pub struct PageCase {
    /// The page's item, or the items of a cart.
    pub named: Vec<u32>,
    /// Each item that was in a later order with them, and how often.
    pub wanted: BTreeMap<u32, u32>,
}

/// Keeps the items that had been sold before the orders, since no model knows the others. `sales` is by item.
pub fn of_known_items(orders: impl Iterator<Item = Vec<u32>>, sales: &[u64]) -> Vec<Vec<u32>> {
    let known = |mut order: Vec<u32>| {
        order.retain(|&item| sales[item as usize] > 0);
        order
    };
    orders.map(known).filter(|order| order.len() > 1).collect()
}

/// Gives a case for each best seller that shares one of the orders with another item.
pub fn page_cases(orders: &[Vec<u32>], sales: &[u64]) -> Vec<PageCase> {
    let mut best_sellers = Vec::from_iter(0..sales.len() as u32);
    best_sellers.sort_unstable_by_key(|&item| (Reverse(sales[item as usize]), item));
    best_sellers.truncate(PAGES);
    let mut wanted: BTreeMap<u32, BTreeMap<u32, u32>> =
        best_sellers.into_iter().map(|page| (page, BTreeMap::new())).collect();
    for order in orders {
        for page in order {
            let Some(others) = wanted.get_mut(page) else { continue };
            for other in order.iter().filter(|other| *other != page) {
                *others.entry(*other).or_default() += 1;
            }
        }
    }
    let cases = wanted.into_iter().map(|(page, wanted)| PageCase { named: vec![page], wanted });
    cases.filter(|case| !case.wanted.is_empty()).collect()
}

impl PageCase {
    /// The share of the wanted items that are among the first `k` shown. `None` stands for an item that was never sold.
    ///
    /// An item counts by the inverse root of its sales, so that showing staples earns little.
    pub fn recall(&self, shown: impl Iterator<Item = Option<u32>>, k: usize, sales: &[u64]) -> f64 {
        let worth = |item: u32| match self.wanted.get(&item) {
            Some(&times) => f64::from(times) / (sales[item as usize] as f64).sqrt(),
            None => 0.0,
        };
        let others = shown.filter(|item| item.is_none_or(|item| !self.named.contains(&item)));
        let found: f64 = others.take(k).flatten().map(worth).sum();
        found / self.wanted.keys().copied().map(worth).sum::<f64>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rare_item_counts_more_than_a_staple_and_an_unsold_one_not_at_all() {
        let sales = [9, 100, 4, 0];
        let orders = of_known_items([vec![0, 1, 2, 3], vec![0, 1], vec![0, 3]].into_iter(), &sales);
        let case = &page_cases(&orders, &sales)[0];
        // The staple is worth 2/10, and the rare item 1/2.
        assert!((case.recall([Some(0), None, Some(1)].into_iter(), 2, &sales) - 0.2 / 0.7).abs() < 1e-12);
        assert!((case.recall([Some(2), Some(1)].into_iter(), 1, &sales) - 0.5 / 0.7).abs() < 1e-12);
    }
}
