//! The contracts between `trainer`, `serving` and the outside: the config, queries, answers and stored formats.

pub mod answer;
pub mod config;
pub mod impressions;
mod known_keys;
pub mod model;
pub mod query;
pub mod signals;
