//! What `serving` can be asked to do.

pub mod offline;
pub mod serve;
