//! Which import each stored row belongs to, so that an undo removes exactly its own.
//!
//! An import's files carry its name. A compaction that merges them lists the owners of the rows in the new footer.

use super::RunKind;
use super::ledger::file_name;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

pub(super) const OWNERS_KEY: &str = "crossrec.events.owners";

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Owner {
    /// The row came through the event server, or from another tool.
    Nobody,
    /// The name of the import's run, which starts the names of its files.
    Import(Arc<str>),
    /// An earlier release compacted the row, and noted no owners.
    Unknown,
}

/// Each entry is the row before which an owner's consecutive rows end, and that owner.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Owners(Vec<(u64, Owner)>);

impl Owners {
    /// `note` is the value of [`OWNERS_KEY`] in a file that Crossrec wrote.
    pub(super) fn of_our_file(path: &str, note: Option<&str>) -> Self {
        let of_all = |owner: Owner| Self(vec![(u64::MAX, owner)]);
        match RunKind::of(path) {
            Some(RunKind::Import) => {
                let name = file_name(path);
                of_all(Owner::Import(name.rsplit_once('-').map_or(name, |(run, _)| run).into()))
            }
            Some(RunKind::Compaction) => {
                note.and_then(|note| serde_json::from_str(note).ok()).unwrap_or_else(|| of_all(Owner::Unknown))
            }
            None => Self::default(),
        }
    }

    #[inline]
    pub fn of(&self, row: u64) -> &Owner {
        self.0.get(self.0.partition_point(|(end, _)| *end <= row)).map_or(&Owner::Nobody, |(_, owner)| owner)
    }

    /// An owner may come several times.
    pub fn all(&self) -> impl Iterator<Item = &Owner> {
        self.0.iter().map(|(_, owner)| owner)
    }

    /// Gives the next rows to an owner.
    pub(super) fn extend(&mut self, owner: &Owner, rows: u64) {
        match self.0.last_mut() {
            Some((end, last)) if last == owner => *end += rows,
            last => {
                let start = last.map_or(0, |(end, _)| *end);
                self.0.push((start + rows, owner.clone()));
            }
        }
    }
}
