//! The second stage reorders the blend's best items for a user with a very small net.
//!
//! The fit and the queries take the same three steps: gather the [`Evidence`] about the candidates, turn it into
//! [`Features`], and let the [`Net`] score those.

mod evidence;
mod features;
mod fitting;
mod net;
mod numbers;
pub mod statistics;

pub use evidence::{
    Evidence, EvidenceGatherer, ItemTable, Items, StrongestCorrelators, UserQuery, WeightedList, strongest,
};
pub use features::{DecayName, Features};
pub use fitting::{Example, Examples};
pub use net::Net;
pub use numbers::exp;

/// The second stage reorders this many of the blend's best items.
pub const CANDIDATES: usize = 64;

/// One number for each candidate, in the blend's order.
pub type PerCandidate = [f32; CANDIDATES];
