//! Users' histories as of training, in files that are read one user at a time.
//!
//! Users are spread over files by [`bucket_of`]. All numbers are little-endian. A file holds
//! - a header: `CRH1`, the bytes per entry (u32), the number of slots (u32, a power of two), 4 spare bytes;
//! - the slots of a hash table with linear probing: the user's hash (u64), the record's offset and length (u32 each);
//! - the records: the id's length (u16), the id, and the entries.
//!
//! An entry is a column (u32) and a time (i64); for item ranking, also a rating (f32) and an arrival (i64).

use super::{HISTORY, StoredModel};
use anyhow::{Context, Result, ensure};
use bytes::{Buf, BufMut};
use crossrec_base::time::Millis;
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;

const MAGIC: &[u8; 4] = b"CRH1";
const HEADER_BYTES: usize = 16;
const SLOT_BYTES: usize = 16;
const SLOTS_PER_READ: usize = 8;
const PLAIN_ENTRY_BYTES: usize = 12;
const RATED_ENTRY_BYTES: usize = 24;

/// A user's newest event on a target, by column. Item ranking keeps each event, and `blended` each step, newest first.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct HistoryEntry {
    pub column: u32,
    pub time: Millis,
    pub rating: f32,
    pub arrival: i64,
}

#[inline]
pub fn user_hash(user: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64(user)
}

/// Uses the high bits, and leaves the low ones to pick a slot.
#[inline]
pub fn bucket_of(user_hash: u64, buckets: usize) -> usize {
    (((user_hash >> 32) * buckets as u64) >> 32) as usize
}

pub fn path_of(bucket: usize) -> String {
    format!("{HISTORY}{bucket:06}.bin")
}

pub struct HistoryWriter {
    content: Vec<u8>,
    slots: usize,
    rated: bool,
}

impl HistoryWriter {
    /// Makes room for at most this many users, and about this many entries.
    pub fn new(users: usize, entries: usize, rated: bool) -> Self {
        let slots = (users + users / 4 + 1).next_power_of_two();
        let entry_bytes = if rated { RATED_ENTRY_BYTES } else { PLAIN_ENTRY_BYTES };
        let mut content = Vec::with_capacity(HEADER_BYTES + slots * SLOT_BYTES + entries * entry_bytes + users * 16);
        content.put_slice(MAGIC);
        content.put_u32_le(entry_bytes as u32);
        content.put_u32_le(slots as u32);
        content.resize(HEADER_BYTES + slots * SLOT_BYTES, 0);
        Self { content, slots, rated }
    }

    pub fn add(&mut self, user: &str, entries: impl Iterator<Item = HistoryEntry>) -> Result<()> {
        let start = self.content.len();
        self.content.put_u16_le(user.len().try_into()?);
        self.content.put_slice(user.as_bytes());
        for entry in entries {
            self.content.extend_from_slice(&entry.column.to_le_bytes());
            self.content.extend_from_slice(&entry.time.to_le_bytes());
            if self.rated {
                self.content.extend_from_slice(&entry.rating.to_le_bytes());
                self.content.extend_from_slice(&entry.arrival.to_le_bytes());
            }
        }
        let end = u32::try_from(self.content.len()).context("one bucket of users has over 4 GB of history")?;
        let hash = user_hash(user.as_bytes());
        let places =
            (0..self.slots).map(|step| HEADER_BYTES + (hash as usize).wrapping_add(step) % self.slots * SLOT_BYTES);
        let free =
            places.into_iter().find(|&at| Slot::read(&self.content[at..]).length == 0).context("too many users")?;
        let mut slot = &mut self.content[free..];
        slot.put_u64_le(hash);
        slot.put_u32_le(start as u32);
        slot.put_u32_le(end - start as u32);
        Ok(())
    }

    pub fn finish(self) -> Vec<u8> {
        self.content
    }
}

struct Slot {
    hash: u64,
    offset: u32,
    /// An empty slot has the length 0.
    length: u32,
}

impl Slot {
    fn read(mut bytes: &[u8]) -> Self {
        Self { hash: bytes.get_u64_le(), offset: bytes.get_u32_le(), length: bytes.get_u32_le() }
    }
}

/// Gives the used slots of a table, so that their records can be read from front to back.
fn in_order_of_records(table: &[u8]) -> Vec<Slot> {
    let mut slots: Vec<Slot> = table.chunks(SLOT_BYTES).map(Slot::read).filter(|slot| slot.length > 0).collect();
    slots.sort_unstable_by_key(|slot| slot.offset);
    slots
}

/// The bytes per entry, and the number of slots.
fn parse_header(content: &[u8]) -> Result<(usize, usize)> {
    ensure!(content.starts_with(MAGIC) && content.len() >= HEADER_BYTES, "this is not a history file");
    let mut header = &content[MAGIC.len()..];
    let entry_bytes = header.get_u32_le() as usize;
    let slots = header.get_u32_le() as usize;
    let is_whole = slots > 0 && HEADER_BYTES + slots * SLOT_BYTES <= content.len();
    ensure!([PLAIN_ENTRY_BYTES, RATED_ENTRY_BYTES].contains(&entry_bytes) && is_whole, "the file is damaged");
    Ok((entry_bytes, slots))
}

/// Returns the record's user, and puts their entries in `entries`.
fn parse_record<'a>(mut record: &'a [u8], entry_bytes: usize, entries: &mut Vec<HistoryEntry>) -> Result<&'a str> {
    /// With a fixed size, the loop needs no checks of bounds.
    fn parse<const BYTES: usize>(stored: &[u8], entries: &mut Vec<HistoryEntry>) {
        entries.extend(stored.as_chunks::<BYTES>().0.iter().map(|bytes| {
            let mut bytes = &bytes[..];
            let column = bytes.get_u32_le();
            let time = bytes.get_i64_le();
            let (rating, arrival) =
                if bytes.is_empty() { (1.0, i64::MIN) } else { (bytes.get_f32_le(), bytes.get_i64_le()) };
            HistoryEntry { column, time, rating, arrival }
        }));
    }
    let length = record.try_get_u16_le()?;
    let (user, stored) = record.split_at_checked(length.into()).context("a history record is damaged")?;
    entries.clear();
    match entry_bytes {
        PLAIN_ENTRY_BYTES => parse::<PLAIN_ENTRY_BYTES>(stored, entries),
        _ => parse::<RATED_ENTRY_BYTES>(stored, entries),
    }
    Ok(std::str::from_utf8(user)?)
}

/// Calls `visit` with every user of one file, and their entries.
pub fn each_user(content: &[u8], mut visit: impl FnMut(&str, &[HistoryEntry])) -> Result<()> {
    let (entry_bytes, slots) = parse_header(content)?;
    let mut own = Vec::new();
    for slot in in_order_of_records(&content[HEADER_BYTES..][..slots * SLOT_BYTES]) {
        let record = content.get(slot.offset as usize..slot.offset as usize + slot.length as usize);
        let user = parse_record(record.context("a history file is cut short")?, entry_bytes, &mut own)?;
        visit(user, &own);
    }
    Ok(())
}

/// Whether a model has a history for the user. This reads only the file that it would lie in.
pub fn has_user(model: &StoredModel, user: &str) -> Result<bool> {
    let bucket = bucket_of(user_hash(user.as_bytes()), model.files(HISTORY).count());
    let Some(file) = model.files(HISTORY).nth(bucket) else { return Ok(false) };
    let mut is_found = false;
    each_user(&file.fetch(&model.store)?, |other, _| is_found |= other == user)?;
    Ok(is_found)
}

struct HistoryFile {
    start: u64,
    slots: usize,
    entry_bytes: usize,
}

/// A model's history files, copied into one nameless local file: it needs no memory, outlives the pruning of its
/// model, and vanishes with the process.
pub struct HistoryReader {
    file: File,
    buckets: Vec<HistoryFile>,
}

impl HistoryReader {
    /// Copies the history files of a model to the folder `scratch`.
    pub fn copy(model: &StoredModel, scratch: &Path) -> Result<Self> {
        let no_room = || format!("cannot keep a copy of the users' history in {}", scratch.display());
        let mut file = tempfile::tempfile_in(scratch).with_context(no_room)?;
        let mut buckets = Vec::new();
        let mut start = 0;
        for part in model.files(HISTORY) {
            let content = part.fetch(&model.store)?;
            let (entry_bytes, slots) = parse_header(&content).with_context(|| part.path.clone())?;
            file.write_all(&content).with_context(no_room)?;
            buckets.push(HistoryFile { start, slots, entry_bytes });
            start += part.size;
        }
        Ok(Self { file, buckets })
    }

    fn read(&self, bucket: &HistoryFile, offset: usize, length: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        self.file.read_exact_at(&mut bytes, bucket.start + offset as u64).context("cannot read the users' history")?;
        Ok(bytes)
    }

    fn record(&self, bucket: &HistoryFile, slot: &Slot) -> Result<(String, Vec<HistoryEntry>)> {
        crossrec_base::effort::check()?;
        let record = self.read(bucket, slot.offset as usize, slot.length as usize)?;
        let mut entries = Vec::new();
        Ok((parse_record(&record, bucket.entry_bytes, &mut entries)?.to_owned(), entries))
    }

    /// The user's entries; none for an unknown user.
    pub fn entries(&self, user: &str) -> Result<Vec<HistoryEntry>> {
        let hash = user_hash(user.as_bytes());
        let Some(bucket) = self.buckets.get(bucket_of(hash, self.buckets.len())) else { return Ok(Vec::new()) };
        let mut probed = 0;
        while probed < bucket.slots {
            let first = (hash as usize).wrapping_add(probed) % bucket.slots;
            let count = SLOTS_PER_READ.min(bucket.slots - first);
            for slot in self
                .read(bucket, HEADER_BYTES + first * SLOT_BYTES, count * SLOT_BYTES)?
                .chunks(SLOT_BYTES)
                .map(Slot::read)
            {
                if slot.length == 0 {
                    return Ok(Vec::new());
                }
                if slot.hash == hash
                    && let (found, entries) = self.record(bucket, &slot)?
                    && found == user
                {
                    return Ok(entries);
                }
            }
            probed += count;
        }
        Ok(Vec::new())
    }

    pub fn buckets(&self) -> usize {
        self.buckets.len()
    }

    /// Every user of one bucket, with their entries.
    pub fn users_in(&self, bucket: usize) -> Result<impl Iterator<Item = Result<(String, Vec<HistoryEntry>)>>> {
        let bucket = &self.buckets[bucket];
        let table = self.read(bucket, HEADER_BYTES, bucket.slots * SLOT_BYTES)?;
        Ok(in_order_of_records(&table).into_iter().map(move |slot| self.record(bucket, &slot)))
    }
}
