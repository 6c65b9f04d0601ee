//! The write-ahead log: a folder of segments, each locked by the process that owns it.
//!
//! A segment is `CRW` and a digit for its format version, then records: the payload's length and CRC-32 (u32 each,
//! little-endian), and a JSON array of events.

use super::{
    Column, Event, EventReader, EventRows, EventWriter, Listing, RunKind, Wanted, despite_compaction, news, to_batch,
};
use anyhow::{Context, Result};
use bytes::{Buf, BufMut};
use crossrec_base::refuse;
use crossrec_store::parquet::BATCH_ROWS;
use crossrec_store::{FileInfo, Store, if_found};
use foldhash::HashSet;
use std::fs::{File, Permissions};
use std::io::Read;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};

const MAGIC: &[u8; 4] = b"CRW1";
const EXTENSION: &str = "wal";
const DAMAGED_EXTENSION: &str = "damaged";
/// Where the log lies in a store on disk, unless a server is given another folder.
pub const FOLDER_IN_STORE: &str = "_wal";
/// The trainer reads the log too, and may run under another account of the same group.
const OWNER_AND_GROUP: u32 = 0o660;
const RECORD_HEADER_BYTES: usize = 8;
pub use super::ledger::LIVE_FOLDER;

pub struct Segment {
    /// Unique, and also the name of the Parquet file that the segment becomes.
    pub name: String,
    path: PathBuf,
    file: File,
    length: u64,
}

pub fn record(events: &[Event]) -> Result<Vec<u8>> {
    let mut record = vec![0; RECORD_HEADER_BYTES];
    serde_json::to_writer(&mut record, events)?;
    let (mut header, payload) = record.split_at_mut(RECORD_HEADER_BYTES);
    header.put_u32_le(payload.len().try_into()?);
    header.put_u32_le(crc32fast::hash(payload));
    Ok(record)
}

/// The events of the record that starts here, and its length.
fn read_record(mut bytes: &[u8]) -> Option<(Vec<Event>, usize)> {
    let length = bytes.try_get_u32_le().ok()? as usize;
    let checksum = bytes.try_get_u32_le().ok()?;
    let payload =
        bytes.get(..length).filter(|payload| payload.starts_with(b"[") && crc32fast::hash(payload) == checksum)?;
    Some((serde_json::from_slice(payload).ok()?, RECORD_HEADER_BYTES + length))
}

#[derive(Default)]
struct SegmentContent {
    events: Vec<Event>,
    /// Bytes that were unreadable before the last good record, and after it.
    damaged: usize,
    torn: usize,
}

/// Reads on past damage, since the records after it were acknowledged too.
fn parse(bytes: &[u8], path: &Path) -> Result<SegmentContent> {
    if let [b'C', b'R', b'W', version @ b'2'..=b'9', ..] = bytes {
        refuse!(
            "{} has log format version {}, and this program knows up to 1; upgrade Crossrec",
            path.display(),
            char::from(*version)
        );
    }
    let mut content = SegmentContent::default();
    let mut rest = bytes.get(MAGIC.len()..).unwrap_or_default();
    while !rest.is_empty() {
        let (events, length) = read_record(rest).unwrap_or((Vec::new(), 1));
        if length == 1 {
            content.torn += 1
        } else {
            content.damaged += std::mem::take(&mut content.torn)
        }
        content.events.extend(events);
        rest = &rest[length..];
    }
    Ok(content)
}

fn files_in(folder: &Path, extension: &str) -> Result<Vec<PathBuf>> {
    if !folder.is_dir() {
        return Ok(Vec::new());
    }
    let entries = std::fs::read_dir(folder).with_context(|| format!("cannot read {}", folder.display()))?;
    let mut paths: Vec<_> = entries
        .flatten()
        .map(|entry| entry.path())
        .filter(|path| path.extension().is_some_and(|end| end == extension))
        .collect();
    paths.sort();
    Ok(paths)
}

/// Every logged event, whoever owns its segment. Changes nothing.
pub fn read_folders(folders: &[PathBuf]) -> Result<Vec<Event>> {
    Ok(folders.iter().map(|folder| read_all(folder)).collect::<Result<Vec<_>>>()?.concat())
}

/// The same for one folder.
pub fn read_all(folder: &Path) -> Result<Vec<Event>> {
    let mut events = Vec::new();
    for path in files_in(folder, EXTENSION)? {
        match std::fs::read(&path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {}
            bytes => {
                events.extend(parse(&bytes.with_context(|| format!("cannot read {}", path.display()))?, &path)?.events)
            }
        }
    }
    Ok(events)
}

/// Takes all that names one of the users out of the copies of damaged segments. Returns the number of copies that changed.
pub fn erase_from_damaged_copies(folder: &Path, users: &[String]) -> Result<usize> {
    let names: Vec<String> = users.iter().map(serde_json::to_string).collect::<Result<_, _>>()?;
    let names_user = |piece: &[u8]| {
        let text = String::from_utf8_lossy(piece);
        names.iter().any(|name| text.contains(name))
    };
    let mut changed = 0;
    for path in files_in(folder, DAMAGED_EXTENSION)? {
        let bytes = std::fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        let kept = pieces(&bytes).into_iter().filter(|piece| !names_user(piece)).collect::<Vec<_>>().concat();
        if kept.len() < bytes.len() {
            std::fs::write(&path, kept).with_context(|| format!("cannot write {}", path.display()))?;
            changed += 1;
        }
    }
    Ok(changed)
}

/// Cuts a segment into its whole records and the stretches between them.
fn pieces(bytes: &[u8]) -> Vec<&[u8]> {
    let mut pieces = Vec::new();
    let mut stretch_start = 0;
    let mut at = 0;
    while at < bytes.len() {
        let Some((_, length)) = read_record(&bytes[at..]) else {
            at += 1;
            continue;
        };
        pieces.push(&bytes[stretch_start..at]);
        pieces.push(&bytes[at..at + length]);
        at += length;
        stretch_start = at;
    }
    pieces.push(&bytes[stretch_start..]);
    pieces
}

impl Segment {
    pub fn create(folder: &Path) -> Result<Self> {
        crossrec_store::create_private_folder(folder)?;
        // Locked before it has its name, so that nobody takes it for an orphan.
        let draft =
            tempfile::Builder::new().permissions(Permissions::from_mode(OWNER_AND_GROUP)).tempfile_in(folder)?;
        draft.as_file().lock()?;
        draft.as_file().write_all_at(MAGIC, 0)?;
        let name = uuid::Uuid::now_v7().simple().to_string();
        let path = folder.join(&name).with_extension(EXTENSION);
        let file = draft.persist(&path)?;
        folder
            .ancestors()
            .take(2)
            .filter(|folder| folder.is_dir())
            .try_for_each(|folder| File::open(folder)?.sync_all())?;
        Ok(Self { name, path, file, length: MAGIC.len() as u64 })
    }

    /// Takes over the segments of processes that have died, with their events.
    pub fn adopt_orphans(folder: &Path) -> Result<Vec<(Self, Vec<Event>)>> {
        let mut adopted = Vec::new();
        for path in files_in(folder, EXTENSION)? {
            // Its owner removes a segment before it lets go of the lock.
            let Some(mut file) = File::open(&path).ok().filter(|file| file.try_lock().is_ok() && path.exists()) else {
                continue;
            };
            let mut bytes = Vec::new();
            file.read_to_end(&mut bytes).with_context(|| format!("cannot read {}", path.display()))?;
            let content = parse(&bytes, &path)?;
            if content.damaged > 0 {
                let copy = path.with_extension(DAMAGED_EXTENSION);
                std::fs::write(&copy, &bytes).with_context(|| format!("cannot write {}", copy.display()))?;
                tracing::error!(
                    bytes = content.damaged,
                    "part of the log is damaged; the rest is replayed, and {} is a copy",
                    copy.display()
                );
            } else if content.torn > 0 {
                tracing::warn!(bytes = content.torn, "dropped the torn last record of {}", path.display());
            }
            tracing::info!(events = content.events.len(), "replaying {}", path.display());
            let name = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
            adopted.push((Self { name, path, file, length: bytes.len() as u64 }, content.events));
        }
        Ok(adopted)
    }

    fn path_in_store(&self) -> String {
        format!("{LIVE_FOLDER}{}.parquet", self.name)
    }

    /// Stores the segment's events durably. Returns their file, unless a compaction has taken it already.
    pub fn write_out(&self, store: &Store, events: &[&Event]) -> Result<Option<FileInfo>> {
        if events.is_empty() {
            return Ok(None);
        }
        let path = self.path_in_store();
        let mut writer = EventWriter::new(Vec::new())?;
        events.chunks(BATCH_ROWS).try_for_each(|events| writer.write(&to_batch(events)?))?;
        store.put(&path, writer.finish()?)?;
        news::announce(store)?;
        match store.sync(&path).and_then(|()| store.head(&path)) {
            Err(_) if if_found(store.head(&path))?.is_none() => Ok(None),
            written => written.map(Some),
        }
    }

    /// Repeats a [`Segment::write_out`] that may have got anywhere, and whose file may have been compacted since.
    pub fn write_out_again(&self, store: &Store, events: &[&Event]) -> Result<()> {
        let path = self.path_in_store();
        store.remove_drafts(LIVE_FOLDER, |draft| draft.path.starts_with(&path))?;
        let keys: HashSet<(&str, i64)> =
            events.iter().filter_map(|event| Some((event.id.as_deref()?, event.arrival))).collect();
        let (Some((low, _)), Some((high, _))) = (keys.iter().min(), keys.iter().max()) else {
            return self.write_out(store, events).map(drop);
        };
        let is_ours = |rows: &EventRows, row: usize| {
            rows.text(Column::Id, row).is_some_and(|id| keys.contains(&(id, rows.stamp(row).1)))
        };
        // A file is whole or absent, so one of its events stands for all.
        let is_stored = despite_compaction(|| {
            let mut files = Listing::read(store)?.files;
            if files.iter().any(|file| file.path == path) {
                return store.sync(&path).and(news::announce(store)).map(|()| true);
            }
            files.retain(|file| RunKind::of(&file.path) == Some(RunKind::Compaction));
            Ok(!EventReader::new(store, &files).find(Wanted::Between(Column::Id, low, high), is_ours)?.is_empty())
        })?;
        if is_stored { Ok(()) } else { self.write_out(store, events).map(drop) }
    }

    pub fn bytes(&self) -> usize {
        self.length as usize
    }

    /// Appends records and waits for the disk, once for all of them. After a failure none of them counts.
    pub fn append(&mut self, records: &[&[u8]]) -> std::io::Result<()> {
        let all = records.concat();
        let written = self.file.write_all_at(&all, self.length).and_then(|()| self.file.sync_data());
        match written {
            Ok(()) => self.length += all.len() as u64,
            // Should this fail too, a crash may replay events that were refused, which loses nothing.
            Err(_) => drop(self.file.set_len(self.length)),
        }
        written
    }

    pub fn remove(&self) -> Result<()> {
        match std::fs::remove_file(&self.path) {
            Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
                Err(error).with_context(|| format!("cannot remove {}", self.path.display()))
            }
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn log_of(users: &[&str]) -> Vec<u8> {
        let record = |user: &&str| record(&[Event { entity_id: user.to_string(), ..Event::default() }]).unwrap();
        MAGIC.iter().copied().chain(users.iter().flat_map(record)).collect()
    }

    fn users(bytes: &[u8]) -> Vec<String> {
        parse(bytes, Path::new("log")).unwrap().events.into_iter().map(|event| event.entity_id).collect()
    }

    #[test]
    fn a_cut_at_any_byte_keeps_the_whole_records_before_it() {
        let log = log_of(&["a", "b"]);
        let first = log_of(&["a"]).len();
        for cut in 0..log.len() {
            assert_eq!(users(&log[..cut]).len(), usize::from(cut >= first), "{cut}");
        }
    }

    #[test]
    fn a_changed_byte_costs_only_its_own_record() {
        for at in log_of(&["a"]).len()..log_of(&["a", "b"]).len() {
            let mut log = log_of(&["a", "b", "c"]);
            log[at] ^= 0x21;
            assert_eq!(users(&log), ["a", "c"], "{at}");
        }
    }
}
