//! The stages of training. Each module holds the functions that its file in `trainer/sql` calls.

pub mod changes;
pub mod correlate;
pub mod dictionary;
pub mod downsample;
pub mod encode;
pub mod join;
pub mod lists;
pub mod matrix;
pub mod pack;
pub mod pages;
pub mod rankings;
pub mod tally;
pub mod thin;
pub mod usage;
pub mod weigh;
pub mod write;

use std::ops::Range;

/// Part `index` of `0..length`, cut into `parts` nearly equal ranges.
pub fn share(length: usize, parts: usize, index: usize) -> Range<usize> {
    length * index / parts..length * (index + 1) / parts
}

/// Adds each element of `other` to its place in `sums`.
pub fn add_into<T: Copy + std::ops::AddAssign>(sums: &mut [T], other: &[T]) {
    sums.iter_mut().zip(other).for_each(|(sum, &value)| *sum += value);
}
