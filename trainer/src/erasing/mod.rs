//! The steps by which `trainer erase` takes users out of all that is stored, apart from the compaction and the training.

pub mod bad_rows;
pub mod deletions;
pub mod models;
