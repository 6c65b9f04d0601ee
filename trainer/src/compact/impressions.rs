//! Merges the small files of impressions, and removes those that have aged out or whose user was deleted.

use super::{Compaction, CompactionOutcome};
use anyhow::Result;
use crossrec_events::{Erasures, Skipped};
use crossrec_schemas::impressions::{self, Impression};
use crossrec_store::{FileInfo, Store, is_denied};

/// A larger file is rewritten only if it loses rows.
const SMALL_FILE_BYTES: u64 = 1 << 20;
/// What is gathered in memory for one new file.
const GATHERED_BYTES: u64 = 64 << 20;

impl Compaction<'_> {
    pub(super) fn compact_impressions(
        &self,
        erasures: &Erasures,
        writes: bool,
        outcome: &mut CompactionOutcome,
    ) -> Result<()> {
        let store = Store::open(&self.config.impressions_location)?;
        let reading = &self.config.params.reading;
        // Keys that were cut for the folders in the config may not open one that it has no use for.
        let is_unused = self.config.placements.0.is_empty()
            && self.config.document.get("storage").is_none_or(|storage| storage["impressions"].is_null());
        let files = match impressions::list(&store) {
            Err(error) if is_unused && is_denied(&error) => return Ok(()),
            files => files?,
        };
        let mut skipped = Skipped::default();
        let merges = files.iter().filter(|file| file.size < SMALL_FILE_BYTES).count() > 1;
        let mut old = Vec::<&FileInfo>::new();
        let mut kept = Vec::<Impression>::new();
        let mut bytes = 0;
        // The old files go only after the new one is there. Readers count each request once.
        let replace = |old: &mut Vec<&FileInfo>, kept: &mut Vec<Impression>| {
            kept.sort_by(|a, b| a.request_id.cmp(&b.request_id));
            kept.dedup_by(|a, b| a.request_id == b.request_id);
            if writes && !kept.is_empty() {
                impressions::write(&store, kept)?;
            }
            kept.clear();
            let old = std::mem::take(old);
            if writes { store.delete(old.iter().map(|file| file.path.as_str())) } else { Ok(()) }
        };
        for file in &files {
            let is_merged = merges && file.size < SMALL_FILE_BYTES;
            if !is_merged && erasures.is_empty() && reading.window.is_none() {
                continue;
            }
            let read = impressions::read(&store, file).and_then(|parts| parts.collect::<Result<Vec<_>>>());
            let Some(mut shown) = skipped.pass_over(read)?.map(|parts| parts.concat()) else { continue };
            let removed = shown.extract_if(.., |shown| !shown.stands(erasures, reading, self.now)).count() as u64;
            if is_merged || removed > 0 {
                outcome.impression_files_rewritten += 1;
                outcome.impressions_removed += removed;
                bytes += shown.iter().map(Impression::bytes).sum::<usize>() as u64;
                kept.extend(shown);
                old.push(file);
            }
            if bytes >= GATHERED_BYTES.min(self.resources.memory / 6) {
                replace(&mut old, &mut kept)?;
                bytes = 0;
            }
        }
        outcome.warnings.extend(skipped.files.into_values());
        replace(&mut old, &mut kept)
    }
}
