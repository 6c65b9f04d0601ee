//! The plain baseline for product pages: the log-likelihood ratio of sharing an order in the training data.

use anyhow::Result;
use crossrec_base::time::NO_TIME;
use crossrec_kernel::llr::llr;
use crossrec_kernel::orders::Orders;
use crossrec_kernel::sparse::SparseRows;
use crossrec_ranker::Model;
use itertools::Itertools;

/// With more order lines than this, a sample of the users stands for all.
const MOST_LINES: usize = 20_000_000;

/// Items are numbered as the model's primary targets.
pub struct TrainingOrders {
    orders: SparseRows,
    orders_of_item: SparseRows,
}

impl TrainingOrders {
    pub fn read(model: &Model) -> Result<Self> {
        let items = model.target_count(0);
        let mut orders = SparseRows::default();
        let mut splitter = Orders::default();
        for bucket in 0..model.history.buckets() {
            for user in model.history.users_in(bucket)? {
                let timed =
                    user?.1.into_iter().filter(|entry| (entry.column as usize) < items && entry.time != NO_TIME);
                splitter.each(timed.map(|entry| (entry.column, entry.time)), |order| {
                    orders.ids.extend(order);
                    orders.end_row();
                });
            }
            if orders.ids.len() > MOST_LINES {
                break;
            }
        }
        Ok(Self { orders_of_item: orders.transposed(items), orders })
    }

    pub fn sales(&self, item: u32) -> u32 {
        self.orders_of_item.row(item as usize).len() as u32
    }

    /// The `most` items with the highest ratios. `counts` is a buffer, which is all 0 between calls.
    pub fn best_with(&self, item: u32, most: usize, counts: &mut Vec<u32>) -> Vec<(u32, f64)> {
        counts.resize(self.orders_of_item.len(), 0);
        let own = self.sales(item);
        let all = self.orders.len() as u32;
        let mut met = Vec::new();
        for &other in self.orders_of_item.row(item as usize).iter().flat_map(|&order| self.orders.row(order as usize)) {
            if counts[other as usize] == 0 {
                met.push(other);
            }
            counts[other as usize] += 1;
        }
        let ratio = |other: u32| {
            let both = std::mem::take(&mut counts[other as usize]);
            let theirs = self.sales(other);
            let attracts = u64::from(both) * u64::from(all) > u64::from(own) * u64::from(theirs);
            (attracts && other != item).then(|| (other, llr(both, own, theirs, all)))
        };
        met.into_iter().filter_map(ratio).k_smallest_by(most, |a, b| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0))).collect()
    }
}
