//! The contracts between `trainer`, `serving` and the outside: config, events, queries and stored formats.

pub mod answer;
mod clock;
pub mod config;
pub mod content;
pub mod effort;
pub mod error;
pub mod events;
pub mod gauge;
pub mod impression_store;
pub mod json;
mod legacy;
pub mod limits;
pub mod model;
pub mod placements;
pub mod properties;
pub mod query;
pub mod scratch;
pub mod shaped_answer;
pub mod shaping;
pub mod shelf;
pub mod store;
pub mod terminal;
pub mod text;
pub mod time;

pub use anyhow;
#[allow(deprecated)]
pub use legacy::impressions;
