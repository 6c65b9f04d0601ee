//! What every other crate needs: errors, limits, time, and careful reading of users' JSON and text.

pub mod clock;
pub mod effort;
pub mod error;
pub mod gauge;
pub mod json;
pub mod limits;
mod messages;
pub mod repeated_keys;
pub mod terminal;
pub mod text;
pub mod time;

pub use anyhow;
