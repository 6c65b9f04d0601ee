//! The contracts between `trainer`, `serving` and the outside: the config, queries, answers and stored formats.
//!
//! The modules that are marked as internal may change. The others keep the names that a release has made public.

pub mod answers;
pub mod configuration;
pub mod impression_store;
mod legacy;
pub mod models;
pub mod queries;

pub use crossrec_base::{anyhow, bad_input, refuse, require};
#[allow(deprecated)]
pub use legacy::impressions;
pub use legacy::moved::{content, effort, error, limits, properties, scratch, store, terminal, text, time};
pub use legacy::{answer, config, events, json, model, placements, query, shaped_answer, shaping};
