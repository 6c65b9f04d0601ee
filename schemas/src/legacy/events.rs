//! The released names of the event store, which is now the crate `crossrec-events`.

use anyhow::Result;
use crossrec_events as successor;
use crossrec_store::{FileInfo, Store};
use xxhash_rust::xxh3::xxh3_128;

pub use successor::Superseded as Ousted;
pub use successor::{
    ARRIVALS_KEY, Column, Copies, DELETE, Deletion, ERASE, EncodedGroup, Erasures, Event, EventFile, EventRows,
    EventWriter, FORMAT_VERSION, ForeignTable, Identity, Ledger, MERGE, Reader, Reading, RunKind, SET, ShortIdentity,
    Skipped, Staging, Stamp, UNSET, Wanted, despite_compaction, find, is_change, json_text, open_each, scan, schema,
    stamp, times_as_millis, to_batch,
};

pub mod log {
    pub use crossrec_events::log::{LIVE_FOLDER, Segment, read_all, record};
}

pub mod news {
    pub use crossrec_events::news::{announce, latest};
}

#[deprecated(note = "use `crossrec_events::Listing`")]
pub struct Listing {
    pub files: Vec<FileInfo>,
    pub strays: Vec<String>,
    pub ledger: Ledger,
}

#[deprecated(note = "use `crossrec_events::Listing`")]
#[non_exhaustive]
pub struct Contents {
    pub listing: Listing,
    pub tables: Vec<ForeignTable>,
    pub entries: usize,
}

impl From<&Listing> for successor::Listing {
    fn from(old: &Listing) -> Self {
        let mut new = Self::default();
        (new.files, new.strays, new.ledger) = (old.files.clone(), old.strays.clone(), old.ledger.clone());
        new
    }
}

impl std::ops::Deref for Contents {
    type Target = Listing;

    fn deref(&self) -> &Listing {
        &self.listing
    }
}

impl Listing {
    pub fn read(store: &Store) -> Result<Self> {
        Contents::read(store).map(|contents| contents.listing)
    }
}

impl Contents {
    pub fn read(store: &Store) -> Result<Self> {
        let successor::Listing { files, strays, ledger, tables, entries, .. } = successor::Listing::read(store)?;
        Ok(Self { listing: Listing { files, strays, ledger }, tables, entries })
    }

    fn to_successor(&self) -> successor::Listing {
        let mut new = successor::Listing::from(&self.listing);
        new.tables = self.tables.clone();
        new
    }

    pub fn require_plain_store(&self, store: &Store) -> Result<()> {
        self.to_successor().require_plain_store(store)
    }

    pub fn warnings(&self, store: &Store) -> Vec<String> {
        self.to_successor().warnings(store)
    }
}

#[deprecated(note = "use `crossrec_events::Copies`, since two events may share an id")]
#[derive(Default)]
pub struct SeenIds(foldhash::HashSet<u128>);

impl SeenIds {
    /// An event without an id is always a first.
    pub fn is_first(&mut self, id: Option<&str>) -> bool {
        id.filter(|id| !id.is_empty()).is_none_or(|id| self.0.insert(xxh3_128(id.as_bytes())))
    }
}
