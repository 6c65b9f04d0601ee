//! Which files a compaction rewrites, and with which others.

use super::rules::{KeepRules, Removal};
use anyhow::Result;
use crossrec_base::error::describe;
use crossrec_base::time::{DAY, Millis};
use crossrec_events::{EventFile, Listing, Skipped, open_each};
use crossrec_schemas::config::Config;
use crossrec_schemas::model::{Manifest, StoredModel, pointer};
use crossrec_store::{FileInfo, Store, if_found};
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use xxhash_rust::xxh3::xxh3_64;

const SMALL_FILE_BYTES: u64 = 16 << 20;
/// Above this size, a file is merged only with others that are together at least half as large.
const TINY_FILE_BYTES: u64 = 256 << 10;
/// An open file holds its footer, and up to this much of its end.
const OPEN_FILE_BYTES: u64 = 16 << 10;
const NOTES: &str = "_compacted.json";
const OLD_LAYOUT: &str = "in a layout that Spark cannot read";

/// Files that become one, or a few.
pub struct Rewrite {
    pub files: Vec<FileInfo>,
    /// It is one file of another tool, which keeps its name and its columns.
    pub in_place: bool,
    /// The oldest model that has read them all.
    pub read_by: Option<String>,
    pub reasons: Vec<String>,
}

/// The files in which an earlier run found nothing to remove, so that the next need not read them. It may be lost.
#[derive(Default, Serialize, Deserialize)]
pub struct Notes {
    settings: u64,
    erasures: u64,
    /// Each file comes with the time of its oldest usage event.
    files: Vec<(FileInfo, Option<Millis>)>,
    #[serde(skip)]
    is_saved: bool,
}

impl Notes {
    /// The notes only save work, so a failure is returned as a warning.
    pub fn save(&self, store: &Store) -> Option<String> {
        let saved = (!self.is_saved).then(|| store.put(NOTES, serde_json::to_vec(self)?))?;
        saved.err().map(|error| format!("the next compaction will read every file again: {}", describe(&error)))
    }
}

pub struct CompactionPlan {
    pub rewrites: Vec<Rewrite>,
    pub notes: Notes,
    /// The readable files that we wrote, with their rows. Only those may age out.
    pub our_files: Vec<(FileInfo, u64)>,
    pub warnings: Vec<String>,
}

struct PlannedFile {
    info: FileInfo,
    memory: u64,
    /// A file without reasons would only be merged.
    reasons: Vec<String>,
}

/// The kept models, oldest first. They only spare servers some reading, so a damaged one is no reason to stop.
pub fn models(config: &Config) -> Vec<Manifest> {
    let Ok(store) = Store::open(&config.model_location) else { return Vec::new() };
    let versions = pointer::versions(&store).unwrap_or_default();
    versions.iter().filter_map(|version| Some(StoredModel::open(&store, version).ok()?.manifest)).collect()
}

impl CompactionPlan {
    pub fn new(config: &Config, store: &Store, listing: &Listing, rules: &KeepRules) -> Result<Self> {
        let earlier: Notes =
            if_found(store.get(NOTES))?.and_then(|notes| serde_json::from_slice(&notes).ok()).unwrap_or_default();
        let settings = xxh3_64(&serde_json::to_vec(rules.reading)?);
        let mut notes = Notes { settings, erasures: rules.erasures.digest(), ..Notes::default() };
        let noted: BTreeMap<_, _> =
            if earlier.settings == settings { earlier.files.iter().cloned().collect() } else { BTreeMap::new() };
        let models = models(config);
        let mut skipped = Skipped::default();
        let mut rewrites = Vec::new();
        let mut our_files = Vec::new();
        // What each model has read stays apart from the rest, so that no server has to read it again, even after a rollback.
        let mut mergeable: BTreeMap<Option<String>, Vec<PlannedFile>> = BTreeMap::new();
        for (info, file) in open_each(store, &listing.files) {
            let Some(file) = skipped.pass_over(file)?.map(EventFile::lenient) else { continue };
            let known = noted.get(info).copied();
            let Some((reasons, oldest)) =
                skipped.pass_over(inspect(&file, info, rules, known, earlier.erasures == notes.erasures))?
            else {
                continue;
            };
            if reasons.is_empty() && (info.size > TINY_FILE_BYTES || !file.is_ours()) {
                notes.files.push((info.clone(), oldest));
            }
            let has_read = |model: &&Manifest| model.covers(info, listing) || model.covers_content(&file);
            let read_by = models.iter().find(has_read).map(|model| model.version.clone());
            let candidate = PlannedFile {
                info: info.clone(),
                memory: rules.bytes_for(&file) + info.size.min(128 << 10) + OPEN_FILE_BYTES,
                reasons,
            };
            let must_change = !candidate.reasons.is_empty();
            if file.is_ours() {
                our_files.push((info.clone(), file.rows()));
                if must_change || info.size < SMALL_FILE_BYTES {
                    mergeable.entry(read_by).or_default().push(candidate);
                }
            } else if must_change {
                rewrites.push(rewrite_of(&[candidate], true, &read_by));
            }
        }
        for (read_by, candidates) in mergeable {
            rewrites.extend(groups(candidates, rules.memory).iter().map(|group| rewrite_of(group, false, &read_by)));
        }
        notes.is_saved = notes.files == earlier.files
            && (notes.files.is_empty() || (earlier.settings, earlier.erasures) == (settings, notes.erasures));
        let unreadable = skipped
            .files
            .values()
            .map(|cause| format!("a file is left as it is, and nothing in it is erased: {cause}"));
        Ok(Self { rewrites, notes, our_files, warnings: unreadable.chain(listing.warnings(store)).collect() })
    }
}

/// Why the file must be rewritten, and the time of its oldest usage event. `known` is that time from an earlier run.
fn inspect(
    file: &EventFile,
    info: &FileInfo,
    rules: &KeepRules,
    known: Option<Option<Millis>>,
    has_same_erasures: bool,
) -> Result<(Vec<String>, Option<Millis>)> {
    // Readers pass over what has aged out, so a file is rewritten for that alone at most once a day.
    let can_wait = known.is_some_and(|oldest| oldest.is_none_or(|oldest| Some(oldest + DAY) >= rules.window_start));
    let compare = known.is_none()
        && (info.size < SMALL_FILE_BYTES || rules.reading.remove_duplicates || rules.reading.compress_properties);
    let may_lose_more = file.is_ours() && (compare || rules.window_start.is_some());
    let has_nothing_to_find = rules.erasures.is_empty() && !may_lose_more;
    let (mut reasons, oldest) = if has_nothing_to_find || (can_wait && has_same_erasures) {
        (Vec::new(), known.flatten())
    } else {
        let selection = rules.select(std::slice::from_ref(file), compare)?;
        let reasons = selection.removed.0.into_keys().collect_vec();
        if can_wait && reasons == [Removal::TooOld] {
            (Vec::new(), known.flatten())
        } else {
            (reasons.iter().map(Removal::to_string).collect(), selection.oldest)
        }
    };
    if file.has_old_layout() {
        reasons.push(OLD_LAYOUT.to_owned());
    }
    Ok((reasons, oldest))
}

/// Groups that fit in memory, of files that are worth merging.
fn groups(mut candidates: Vec<PlannedFile>, memory: u64) -> Vec<Vec<PlannedFile>> {
    // Otherwise every hourly run would rewrite the sum of all the earlier ones.
    candidates.sort_by_key(|candidate| std::cmp::Reverse(candidate.info.size));
    let mut rest: u64 = candidates.iter().map(|candidate| candidate.info.size).sum();
    let mut merging = false;
    candidates.retain(|PlannedFile { info, reasons, .. }| {
        rest -= info.size;
        merging |= info.size <= TINY_FILE_BYTES.max(2 * rest) && info.size < SMALL_FILE_BYTES;
        merging || !reasons.is_empty()
    });
    candidates.sort_by(|a, b| (a.info.modified, &a.info.path).cmp(&(b.info.modified, &b.info.path)));
    let mut groups = Vec::<Vec<PlannedFile>>::new();
    let mut used = 0;
    for candidate in candidates {
        used += candidate.memory;
        match groups.last_mut() {
            Some(group) if used <= memory => group.push(candidate),
            _ => {
                used = candidate.memory;
                groups.push(vec![candidate]);
            }
        }
    }
    groups.retain(|group| group.len() > 1 || !group[0].reasons.is_empty());
    groups
}

fn rewrite_of(group: &[PlannedFile], in_place: bool, read_by: &Option<String>) -> Rewrite {
    let reason = |candidate: &PlannedFile| match candidate.reasons[..] {
        [] => "it is small".to_owned(),
        ref reasons => format!("it has events: {}", reasons.join(", ")),
    };
    Rewrite {
        files: group.iter().map(|candidate| candidate.info.clone()).collect(),
        in_place,
        read_by: read_by.clone(),
        reasons: group.iter().map(reason).collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MEGABYTE: u64 = 1 << 20;

    fn file(name: &str, size: u64, reasons: &[&str]) -> PlannedFile {
        let info = FileInfo { path: name.into(), size, modified: 0 };
        PlannedFile { info, memory: size, reasons: reasons.iter().map(ToString::to_string).collect() }
    }

    fn grouped(files: Vec<PlannedFile>, memory: u64) -> Vec<String> {
        let names = |group: Vec<PlannedFile>| group.into_iter().map(|file| file.info.path).join(" ");
        groups(files, memory).into_iter().map(names).collect()
    }

    #[test]
    fn a_large_file_is_not_rewritten_to_take_in_a_few_tiny_ones() {
        let files = vec![file("large", 8 * MEGABYTE, &[]), file("a", 900, &[]), file("b", 900, &[])];
        assert_eq!(grouped(files, u64::MAX), ["a b"]);
    }

    #[test]
    fn files_of_like_size_are_merged_as_far_as_memory_allows() {
        let files = || ["a", "b", "c", "d", "e"].map(|name| file(name, MEGABYTE, &[])).into();
        assert_eq!(grouped(files(), u64::MAX), ["a b c d e"]);
        assert_eq!(grouped(files(), 2 * MEGABYTE), ["a b", "c d"]);
    }

    #[test]
    fn a_lone_file_is_rewritten_only_if_it_has_rows_to_lose() {
        assert!(grouped(vec![file("a", 900, &[])], u64::MAX).is_empty());
        assert_eq!(grouped(vec![file("a", 99 * MEGABYTE, &["deleted"])], 1), ["a"]);
    }
}
