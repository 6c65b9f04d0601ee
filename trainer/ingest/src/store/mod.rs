//! Compares what was read with the event store, and stores the difference: all of it or nothing.

mod admission;
mod catalogues;
mod change;
mod comparison;
mod differences;
mod guards;
mod import;
mod night;
pub mod records;
pub mod row_hashes;
mod snapshot;
mod source;
mod source_events;
pub mod spans;
mod stager;
mod stored_items;

pub use change::{BAD_ROWS_FOLDER, Change};
pub use import::{Import, ImportFlags};
pub use night::sync;
pub use source::{SourceSettings, SyncFlags};
