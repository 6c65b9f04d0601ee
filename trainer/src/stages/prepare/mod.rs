//! These stages turn the events into numbered targets, users' histories and a matrix of users by targets.

pub mod downsample;
pub mod encode;
pub mod item_targets;
pub mod properties;
pub mod targets;
