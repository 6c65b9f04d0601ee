//! The table `bought_together`: the items that share more orders with each item than chance would give.

use super::pair_walk::{self, Pairing, PartnerCounts};
use super::{Definition, SignalRole};
use crate::work::histories::Histories;
use crossrec_base::time::NO_TIME;
use crossrec_kernel::follows::Successor;
use crossrec_kernel::orders::{OrderCounts, Orders, least_orders, surprise};
use crossrec_kernel::repeats::RepeatLimit;
use crossrec_schemas::model::blend::ListKeys;
use crossrec_schemas::model::history::HistoryEntry;
use crossrec_schemas::model::pages::BOUGHT_TOGETHER;
use serde::{Deserialize, Serialize};

const LIST_LENGTH: usize = 50;

pub const SIGNAL: Definition = Definition {
    name: BOUGHT_TOGETHER,
    keys: ListKeys::Items,
    role: SignalRole::Page,
    register: pair_walk::register::<SameOrder>,
    count: |training, inputs| {
        pair_walk::count::<SameOrder>(training, inputs, vec![LIST_LENGTH; training.spec.params.indicators.len()])
    },
};

#[derive(Default, Serialize, Deserialize)]
struct SameOrder;

impl Pairing for SameOrder {
    const SIGNAL: (&str, ListKeys) = (BOUGHT_TOGETHER, ListKeys::Items);
    const FUNCTIONS: [&str; 3] = ["count_order_lines", "deal_order_lines", "top_bought_together"];
    const SQL: &str = include_str!("bought_together.sql");
    type Buffers = (Orders, RepeatLimit, Vec<Successor>);

    fn walk(
        (orders, repeats, lines): &mut Self::Buffers,
        histories: &Histories,
        entries: &[HistoryEntry],
        mut visit: impl FnMut(&[u32], &[Successor]),
    ) {
        let timed = entries.iter().filter(|entry| entry.column < histories.items() && entry.time != NO_TIME);
        repeats.start_user();
        let counted = timed.filter(|entry| repeats.admits(entry.column));
        orders.each(counted.map(|entry| (entry.column, entry.time)), |order| {
            lines.clear();
            lines.extend(order.iter().map(|&item| [item, 1]));
            visit(order, lines);
        });
    }

    fn weight(counts: &PartnerCounts, target: u32, item: u32, both: u64) -> Option<f64> {
        let second_orders = counts.of_columns[item as usize][0];
        surprise(both, sales(counts.of_columns[target as usize]), second_orders, sales(counts.totals))
    }

    fn least_shares(counts: &PartnerCounts, target: u32, weight: f64) -> u64 {
        least_orders(weight, sales(counts.of_columns[target as usize]), sales(counts.totals))
    }
}

fn sales([orders, lines]: [u64; 2]) -> OrderCounts {
    OrderCounts { orders, lines }
}
