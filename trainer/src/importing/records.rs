//! What each import was, for `--list` and `--undo`. The ledger says which of them stand.

use anyhow::Result;
use crossrec_schemas::events::Ledger;
use crossrec_schemas::store::{Store, if_found};
use crossrec_schemas::time::Millis;
use serde::{Deserialize, Serialize};
use std::fs::File;
use std::io::Seek;

const FOLDER: &str = "_imports";
/// This much of a fingerprint names an import, and starts the ids that it gives its events.
pub const ID_LENGTH: usize = 16;

#[derive(Default, Serialize, Deserialize)]
pub struct Record {
    /// One for each file.
    pub fingerprints: Vec<String>,
    pub files: Vec<String>,
    pub flags: String,
    /// The first release noted neither.
    pub time: Option<Millis>,
    pub events: Option<u64>,
}

impl Record {
    pub fn id(&self) -> &str {
        self.fingerprints.first().and_then(|first| first.get(..ID_LENGTH)).unwrap_or_default()
    }

    fn path(&self, extension: &str) -> String {
        format!("{FOLDER}/{}.{extension}", self.id())
    }

    /// `own_ids` holds a hash for each event that brought its own id.
    pub fn save(&self, store: &Store, mut own_ids: File) -> Result<()> {
        if own_ids.stream_position()? > 0 {
            own_ids.rewind()?;
            store.upload(&self.path("ids"), own_ids)?;
        }
        store.put(&self.path("json"), serde_json::to_vec(self)?)
    }

    /// Sorted.
    pub fn own_ids(&self, store: &Store) -> Result<Vec<u64>> {
        let content = if_found(store.get(&self.path("ids")))?.unwrap_or_default();
        let mut hashes: Vec<u64> = content.chunks_exact(8).map(bytemuck::pod_read_unaligned).collect();
        hashes.sort_unstable();
        Ok(hashes)
    }

    pub fn remove(&self, store: &Store) -> Result<()> {
        store.delete([self.path("json").as_str(), self.path("ids").as_str()])
    }

    /// The imports that stand, oldest first.
    pub fn all(store: &Store) -> Result<Vec<Self>> {
        let (mut unexplained, mut records) = (Ledger::read(store)?.imports, Vec::new());
        for file in store.list(FOLDER)?.iter().filter(|file| file.path.ends_with(".json")) {
            let record: Self = serde_json::from_slice(&store.get(&file.path)?).unwrap_or_default();
            if !record.id().is_empty()
                && record.fingerprints.iter().all(|fingerprint| unexplained.contains(fingerprint))
            {
                record.fingerprints.iter().for_each(|fingerprint| _ = unexplained.remove(fingerprint));
                records.push(record);
            }
        }
        let bare =
            unexplained.into_iter().map(|fingerprint| Self { fingerprints: vec![fingerprint], ..Self::default() });
        records.extend(bare.filter(|record| !record.id().is_empty()));
        records.sort_by_key(|record| record.time);
        Ok(records)
    }
}
