//! Finds out for `trainer init` what some files hold, and which imports, sources and config fit them.

mod census;
pub mod database;
mod joins;
mod primary;
mod proposal;
mod ratings;
pub mod sources;
mod sql;
mod table;

pub use census::EventCensus;
pub use primary::EventChoice;
pub use proposal::Proposal;
pub use table::TableSurvey;

/// Rows with a low rating become events of this name.
const DISLIKE: &str = "dislike";
const DEFAULT_EVENT: &str = "purchase";
