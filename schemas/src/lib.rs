//! The contracts between `trainer`, `serving` and the outside: config, events, queries and stored formats.

pub mod answer;
pub mod config;
pub mod content;
pub mod effort;
pub mod error;
pub mod events;
pub mod impressions;
pub mod json;
pub mod limits;
pub mod model;
pub mod placements;
pub mod properties;
pub mod query;
pub mod scratch;
pub mod shaped_answer;
pub mod shaping;
pub mod store;
pub mod terminal;
pub mod text;
pub mod time;

pub use anyhow;
