//! What the stages start from, and what they hand each other.

pub mod cache;
pub mod dictionary;
pub mod erasures;
pub mod events;
pub mod events_table;
pub mod histories;
pub mod impressions_table;
pub mod item_targets;
pub mod lists;
pub mod matrix;
pub mod method;
pub mod neighbours;
pub mod pack;
pub mod row_tables;
pub mod run;
pub mod split;
pub mod sql_functions;
pub mod tables;
pub mod training;
pub mod usage;

use std::ops::Range;

/// Part `index` of `0..length`, cut into `parts` nearly equal ranges.
pub fn share(length: usize, parts: usize, index: usize) -> Range<usize> {
    length * index / parts..length * (index + 1) / parts
}

/// Adds each element of `other` to its place in `sums`.
pub fn add_into<T: Copy + std::ops::AddAssign>(sums: &mut [T], other: &[T]) {
    sums.iter_mut().zip(other).for_each(|(sum, &value)| *sum += value);
}
