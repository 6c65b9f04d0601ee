//! How a row is known again: by hashes of its content or its key, and by the id that a sync gives it.

use crate::groups::HashedRow;
use crossrec_base::time;
use crossrec_events::{Column, Deletion, Erasures, EventRows, IMPORT_ID_LENGTH, Reading};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// So much of the hash of a source's name starts the ids of its rows.
pub const TAG_LENGTH: usize = 10;

/// What an entry of a comparison stands for.
pub(super) mod kind {
    /// A row that was read, and counts.
    pub const SOLD: u8 = 0;
    /// A row that was read, and is marked as returned or cancelled.
    pub const UNDONE: u8 = 1;
    /// A row that a file holds, whether or not the query's conditions let it count.
    pub const MENTIONED: u8 = 2;
    /// A stored row of the source that goes unless it was read again.
    pub const COVERED: u8 = 3;
    /// A stored row of the source that need not have been read again.
    pub const UNCOVERED: u8 = 4;
    /// A stored row of an import, or of a source that the config no longer has.
    pub const IMPORTED: u8 = 5;
    /// A stored row of a client, of another tool or of another source.
    pub const FOREIGN: u8 = 6;
    /// A stored row of the source that a newer file leaves out, or whose key has other rows now.
    pub const OVERRULED: u8 = 7;
    /// A row that was read, and is unpaid or fails a condition of `--where`.
    pub const LEFT_OUT: u8 = 8;
}

/// A hash of all that makes a row's event, apart from its properties.
#[inline]
fn likeness(rows: &EventRows, row: usize) -> u64 {
    let texts =
        [Column::Event, Column::EntityId, Column::TargetId].map(|column| rows.text(column, row).unwrap_or_default());
    texts
        .into_iter()
        .fold(rows.time(row).unwrap_or(time::NO_TIME) as u64, |seed, text| xxh3_64_with_seed(text.as_bytes(), seed))
}

#[inline]
fn with_properties(likeness: u64, rows: &EventRows, row: usize) -> Option<u64> {
    let properties = rows.text(Column::Properties, row).filter(|text| !["", "{}"].contains(text))?;
    Some(xxh3_64_with_seed(properties.as_bytes(), likeness))
}

pub(super) fn key_hash(key: &str) -> u64 {
    xxh3_64(key.as_bytes())
}

/// The row is grouped by its key if it has one, and otherwise by its likeness.
#[inline]
pub(super) fn entry(rows: &EventRows, row: usize, key: Option<u64>, kind: u8) -> HashedRow {
    let likeness = likeness(rows, row);
    HashedRow {
        group: key.unwrap_or(likeness),
        place: 0,
        likeness,
        details: with_properties(likeness, rows, row).map_or(0, |hash| hash as u32),
        user: xxh3_64(rows.text(Column::EntityId, row).unwrap_or_default().as_bytes()) as u16,
        moment: ((rows.time(row).unwrap_or(0) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8,
        kind,
    }
}

/// The hashes by which an erased row is barred. Two sources may have the same keys, so a key counts with its user.
pub(super) fn bars(entry: &HashedRow) -> [u64; 2] {
    let by_key = if entry.group == entry.likeness { entry.group } else { entry.group ^ u64::from(entry.user) };
    [entry.likeness, by_key]
}

/// Whether the stored row was erased, and needs a bar because nothing else would keep a sync from bringing it again.
pub fn must_stay_out(rows: &EventRows, row: usize, erasures: &Erasures, reading: &Reading) -> bool {
    let id = SyncedId::of(rows.text(Column::Id, row));
    if rows.name(row).starts_with('$') || erasures.row_is_withdrawn(rows, row) {
        false
    } else if erasures.row_is_deleted(rows, row) {
        // In the older form of ids, the marker says which row it was, and whether a sync has only withdrawn it.
        id.is_none_or(|id| id.file_tag.is_some())
    } else {
        let user = rows.text(Column::EntityId, row).unwrap_or_default();
        let deletion = erasures.deletion_for(rows.name(row), rows.entity_type(row), user, reading);
        let may_seem_later = |deletion: Deletion| {
            rows.time(row) > Some(deletion.stamp.0) || id.is_some_and(|id| id.key(rows, row).is_some())
        };
        deletion.filter(|deletion| deletion.removes(rows.stamp(row))).is_some_and(may_seem_later)
    }
}

/// The hashes that bar a stored row.
pub fn bars_of_stored(rows: &EventRows, row: usize) -> [u64; 2] {
    let key = SyncedId::of(rows.text(Column::Id, row)).and_then(|id| id.key(rows, row));
    bars(&entry(rows, row, key, kind::FOREIGN))
}

/// The id of a synced row: `<sync>-f<file's tag>-<number>`, and `-<hash of its key>` if it has one.
///
/// Release 0.3 wrote `<sync>-<number>-<hash>`, with a hash of the content for a row without a key.
pub struct SyncedId<'a> {
    pub source_tag: &'a str,
    /// `None` in the older form.
    pub file_tag: Option<u32>,
    pub hash: Option<u64>,
}

impl<'a> SyncedId<'a> {
    pub(super) fn prefix(sync: &str, file_tag: u32) -> String {
        format!("{sync}-f{file_tag:x}")
    }

    #[inline]
    pub fn of(id: Option<&'a str>) -> Option<Self> {
        let (sync, rest) = id?.split_at_checked(IMPORT_ID_LENGTH)?;
        let (first, rest) = rest.strip_prefix('-')?.split_once('-')?;
        let (file_tag, number, hash) = match first.strip_prefix('f') {
            Some(tag) => {
                let (number, hash) = rest.split_once('-').map_or((rest, None), |(number, hash)| (number, Some(hash)));
                (Some(u32::from_str_radix(tag, 16).ok()?), number, hash)
            }
            None => (None, first, Some(rest)),
        };
        let is_ours =
            sync.bytes().all(|byte| byte.is_ascii_hexdigit()) && number.bytes().all(|byte| byte.is_ascii_digit());
        let hash = hash.map(|hash| u64::from_str_radix(hash, 16)).transpose().ok()?;
        is_ours.then(|| Self { source_tag: &sync[..TAG_LENGTH], file_tag, hash })
    }

    /// The hash of the key of the row that has this id.
    pub fn key(&self, rows: &EventRows, row: usize) -> Option<u64> {
        let is_of_content = |hash: &u64| {
            let likeness = likeness(rows, row);
            *hash == with_properties(likeness, rows, row).unwrap_or(likeness)
        };
        self.hash.filter(|hash| self.file_tag.is_some() || !is_of_content(hash))
    }
}
