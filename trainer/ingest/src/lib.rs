//! The one way by which files, databases and Delta tables become stored events. It knows nothing of training.
//!
//! `read` and `sql` give a table of Arrow columns, `guess` finds out which column holds what, `convert` makes events or
//! items of the rows, and `store` compares those with what is stored.

pub mod bad_rows;
pub mod cells;
pub mod convert;
mod groups;
mod guess;
pub mod options;
mod parallel;
pub mod read;
pub mod report;
pub mod sql;
pub mod store;
