//! The event files that a training reads.

use super::events_table::Inventory;
use anyhow::Result;
use crossrec_base::require;
use crossrec_events::{Listing, Skipped};
use crossrec_schemas::configuration::Config;
use crossrec_store::{FileInfo, Store};

/// The event files at one moment.
pub struct Events {
    pub listing: Listing,
    pub inventory: Inventory,
    /// These say what lies in the store and is not read.
    pub warnings: Vec<String>,
    pub location: String,
}

impl Events {
    /// `skipped` holds the files that have proved unreadable. With `strict`, any such file is refused.
    pub fn list(config: &Config, mut skipped: Skipped, strict: bool) -> Result<Self> {
        let store = Store::open(&config.events_location)?;
        let mut listing = Listing::read(&store)?;
        listing.require_plain_store(&store)?;
        let unread = listing.warnings(&store);
        let is_readable = |skipped: &Skipped, file: &FileInfo| !skipped.files.contains_key(&store.describe(&file.path));
        let bytes = |files: &[FileInfo]| files.iter().map(|file| file.size).sum::<u64>();
        let all_bytes = bytes(&listing.files);
        listing.files.retain(|file| is_readable(&skipped, file));
        let mut inventory = Inventory::read(&store, &listing.files, &mut skipped)?;
        inventory.strict = strict;
        listing.files.retain(|file| is_readable(&skipped, file));
        if let Some(first) = skipped.files.values().next() {
            require!(!strict, "{first}");
            // A model of what is left would be worse than the one that serves.
            require!(bytes(&listing.files) >= all_bytes / 2, "most of the event store is unreadable: {first}");
        }
        let warnings = [unread, skipped.warnings()].concat();
        let hints: String = warnings.iter().map(|warning| format!(" ({warning})")).collect();
        require!(
            inventory.rows() > 0,
            "there are no events in {}{hints}; add some with `trainer import FILE`, or set storage.events",
            store.location()
        );
        Ok(Self { listing, inventory, warnings, location: store.location().to_owned() })
    }
}
