//! The contracts between `trainer`, `serving` and the outside: the config, queries, answers and stored formats.

pub mod answers;
pub mod configuration;
pub mod impression_store;
mod known_keys;
pub mod models;
pub mod queries;
pub mod signals;
