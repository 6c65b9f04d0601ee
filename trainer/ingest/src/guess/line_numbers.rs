//! Tells an order line's own number from the id of its product.

use crate::read::table::Table;
use itertools::Itertools;

/// Fewer values say nothing about how a column repeats.
const LEAST_VALUES: usize = 20;

/// Takes the columns that number an order's lines out of the item's candidates, if another one repeats as products do.
pub fn drop_line_numbers(table: &Table, groups: &mut Vec<Vec<usize>>) {
    let repeats = |&column: &usize| {
        let values = table.sampled(column);
        10 * values.iter().unique().count() <= 9 * values.len() && !counts_within_orders(values)
    };
    let numbers_lines = |&column: &usize| {
        let values = table.sampled(column);
        values.len() >= LEAST_VALUES && (values.iter().all_unique() || counts_within_orders(values))
    };
    if groups.iter().flatten().any(|column| repeats(column) && !table.sampled(*column).is_empty()) {
        groups.iter_mut().for_each(|group| group.retain(|column| !numbers_lines(column)));
        groups.retain(|group| !group.is_empty());
    }
}

/// Whether the values count up from 1 and start again.
fn counts_within_orders(values: &[String]) -> bool {
    let Ok(numbers) = values.iter().map(|value| value.parse()).collect::<Result<Vec<u32>, _>>() else { return false };
    let steps = || numbers.iter().tuple_windows();
    numbers.first() == Some(&1)
        && steps().all(|(&before, &number)| number == 1 || before.checked_add(1) == Some(number))
        && steps().filter(|(_, number)| **number == 1).count() >= 3
}
