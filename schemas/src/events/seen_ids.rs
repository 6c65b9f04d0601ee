//! Tells the first use of an id from later ones. To tell events apart, use [`Copies`](super::Copies): they may share one.

use xxhash_rust::xxh3::xxh3_128;

/// Holds 16 bytes per id, whatever its length.
#[derive(Default)]
pub struct SeenIds(foldhash::HashSet<u128>);

impl SeenIds {
    /// An event without an id is always a first.
    pub fn is_first(&mut self, id: Option<&str>) -> bool {
        id.filter(|id| !id.is_empty()).is_none_or(|id| self.0.insert(xxh3_128(id.as_bytes())))
    }
}
