//! Events, and the store that holds them as Parquet.
//!
//! What an event means is decided here alone: `identity` says which rows are one event, [`stamp`] in what order they
//! count, and `erasures` which are deleted and who is one person. Training, serving, export and compaction all ask.

mod arrivals;
mod columns;
mod convert;
mod deletion;
mod erasures;
mod event;
mod identity;
mod layout;
mod ledger;
mod listing;
pub mod log;
mod markers;
pub mod news;
mod owners;
mod persons;
pub mod properties;
mod reader;
mod reading;
pub mod resent;
mod scan;
mod staging;
pub mod withdrawals;

pub use arrivals::ARRIVALS_KEY;
pub use columns::{EventCells, EventColumns, to_batch};
pub use convert::{Converted, ids_as_text, json_text, times};
pub use deletion::{Deletion, USER};
pub use erasures::{Consequences, Erasures};
pub use event::{DELETE, ERASE, Event, MERGE, SET, Stamp, UNSET, is_change, stamp};
pub use identity::{Copies, Identity, PossibleCopies, ShortIdentity};
pub use layout::{Column, EncodedGroup, EventRows, EventWriter, schema};
pub use ledger::{Ledger, RunKind, Superseded, has_our_name};
pub use listing::{ForeignTable, Listing};
pub use markers::{IMPORT_ID_LENGTH, Markers};
pub use owners::{Owner, Owners};
pub use reader::{EventFile, Wanted};
pub use reading::Reading;
pub use scan::{EventReader, Skipped, find, open_each, scan};
pub use staging::{StagedFiles, Staging};

use anyhow::Result;
use crossrec_store::is_not_found;

pub const FORMAT_VERSION: u32 = 1;

/// Runs work that lists event files and then reads them, again if a compaction removed a file between the two.
pub fn despite_compaction<T>(mut work: impl FnMut() -> Result<T>) -> Result<T> {
    for _ in 0..8 {
        match work() {
            Err(error) if is_not_found(&error) => {}
            result => return result,
        }
    }
    work()
}
