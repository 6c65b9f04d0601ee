//! What a user's `$delete` removes.

use super::{Event, Stamp};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128_with_seed};

/// Every spelling of the type of users stands for this one, and only its ids can be merged.
pub const USER: &str = "user";

/// What the `$delete` events of one entity have removed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Deletion {
    /// Every event that counts before this.
    pub stamp: Stamp,
    /// After a `$delete` that was sent to the event server, also every event that arrived before it.
    pub arrived_before: Option<i64>,
}

impl Deletion {
    pub(super) fn by(delete: &Event) -> Self {
        Self { stamp: delete.stamp(), arrived_before: delete.was_sent().then_some(delete.arrival) }
    }

    pub fn removes(&self, stamp: Stamp) -> bool {
        stamp < self.stamp || Some(stamp.1) < self.arrived_before
    }

    /// The result removes what either does.
    pub(super) fn with(self, other: Option<Self>) -> Self {
        other.map_or(self, |other| Self {
            stamp: self.stamp.max(other.stamp),
            arrived_before: self.arrived_before.max(other.arrived_before),
        })
    }

    pub(super) fn latest_arrival(&self) -> i64 {
        self.stamp.1.max(self.arrived_before.unwrap_or(i64::MIN))
    }
}

/// A hash that stands for a name which must not be kept. It needs no allocation, since one is made for every row.
pub(super) struct HashedName([u8; 24]);

impl HashedName {
    pub fn new(hash: u128) -> Self {
        Self(std::array::from_fn(|place| b'a' + ((hash >> (4 * place)) as u8 & 15)))
    }

    pub fn of(entity_type: &str, id: &str) -> Self {
        Self::new(xxh3_128_with_seed(id.as_bytes(), xxh3_64(entity_type.as_bytes())))
    }

    pub fn text(&self) -> &str {
        std::str::from_utf8(&self.0).unwrap_or_default()
    }
}
