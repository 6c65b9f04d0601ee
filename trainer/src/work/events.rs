//! The event files that a training reads.

use super::events_table::Inventory;
use anyhow::Result;
use crossrec_base::{refuse, require};
use crossrec_events::{Listing, Skipped, has_our_name};
use crossrec_schemas::config::Config;
use crossrec_schemas::model::Manifest;
use crossrec_store::{FileInfo, Store};

/// The event files at one moment.
pub struct EventFiles {
    pub listing: Listing,
    pub inventory: Inventory,
    /// These say what lies in the store and is not read.
    pub warnings: Vec<String>,
    pub location: String,
}

/// What a training does about an event file that it cannot read.
#[derive(Clone, Copy)]
pub enum Strictness<'a> {
    /// It stops, also for a single row.
    Strict,
    /// It stops if events are known to be missing: we wrote the file, or the current model was trained on it.
    Usual { current: Option<&'a Manifest> },
    /// It goes on with the rest.
    Forced,
}

/// Refuses a damaged file that is known to have held events.
pub fn refuse_damage(store: &Store, listing: &Listing, skipped: &Skipped, current: Option<&Manifest>) -> Result<()> {
    let had_events = |path: &str| has_our_name(path) || current.is_some_and(|model| model.event_file(path).is_some());
    let remedy = "Its events would be missing; restore it from a backup, or pass --force to go on without them";
    for file in listing.files.iter().filter(|file| had_events(&file.path)) {
        if let Some(cause) = skipped.files.get(&store.describe(&file.path)) {
            refuse!("{cause}. {remedy}");
        }
    }
    if let Some(path) = listing.empty.iter().find(|path| had_events(path)) {
        refuse!("{} has become empty. {remedy}", store.describe(path));
    }
    Ok(())
}

impl EventFiles {
    /// `skipped` holds the files that have proved unreadable.
    pub fn list(config: &Config, mut skipped: Skipped, strictness: Strictness) -> Result<Self> {
        let store = Store::open(&config.events_location)?;
        let mut listing = Listing::read(&store)?;
        listing.require_plain_store(&store)?;
        let unread = listing.warnings(&store);
        let is_readable = |skipped: &Skipped, file: &FileInfo| !skipped.files.contains_key(&store.describe(&file.path));
        let bytes = |files: &[FileInfo]| files.iter().map(|file| file.size).sum::<u64>();
        let readable =
            |skipped: &Skipped| Vec::from_iter(listing.files.iter().filter(|file| is_readable(skipped, file)).cloned());
        let mut inventory = Inventory::read(&store, &readable(&skipped), &mut skipped)?;
        inventory.strict = matches!(strictness, Strictness::Strict);
        let readable = readable(&skipped);
        let first_damage = skipped.files.values().next().map_or("", String::as_str);
        match strictness {
            Strictness::Strict => {
                require!(skipped.files.is_empty(), "{first_damage}");
            }
            Strictness::Usual { current } => {
                refuse_damage(&store, &listing, &skipped, current)?;
                require!(
                    bytes(&readable) >= bytes(&listing.files) / 2,
                    "most of the event store is unreadable: {first_damage}. Pass --force to go on with the rest"
                );
            }
            Strictness::Forced => {}
        }
        listing.files = readable;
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
