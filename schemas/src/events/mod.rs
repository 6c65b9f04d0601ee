//! Events, and the store that holds them as Parquet.

mod convert;
mod erasures;
mod event;
mod layout;
mod ledger;
mod reader;
mod seen_ids;
mod staging;

pub use convert::{json_text, times_as_millis};
pub use erasures::Erasures;
pub use event::{DELETE, ERASE, Event, SET, Stamp, UNSET};
pub use layout::{Column, EventRows, EventWriter, FORMAT_VERSION, schema, to_batch};
pub use ledger::{Ledger, Listing, RunKind};
pub use reader::{EventFile, Wanted, find, scan};
pub use seen_ids::SeenIds;
pub use staging::Staging;

use crate::store::is_not_found;
use anyhow::Result;

/// Runs work that lists event files and then reads them, again if a compaction removed a file between the two.
pub fn despite_compaction<T>(mut work: impl FnMut() -> Result<T>) -> Result<T> {
    for _ in 0..4 {
        match work() {
            Err(error) if is_not_found(&error) => {}
            result => return result,
        }
    }
    work()
}
