//! Numbers every target, by kind and then in byte order. That number is the target's column.

use super::pack::{Unpack, bytes, pack};
use anyhow::{Context, Result};
use crossrec_dataflow::job::{LoadedOnce, save};
use crossrec_kernel::names::Names;
use std::ops::Range;

/// Counters and statistics that are held per column: once, and by each thread.
const BYTES_PER_COLUMN: usize = 64;
const BYTES_PER_COLUMN_AND_THREAD: usize = 40;

/// What a table of names takes for one, besides its text.
const BYTES_PER_NAME: usize = 80;

pub struct Dictionary {
    kinds: Vec<Names>,
    /// Each kind's first column, and then the number of columns.
    starts: Vec<u32>,
}

impl Dictionary {
    /// Each kind's names must be in byte order.
    pub fn new(kinds: Vec<Names>) -> Result<Self> {
        let mut starts = vec![0u32];
        for names in &kinds {
            let end = u32::try_from(starts[starts.len() - 1] as usize + names.len());
            starts.push(end.context("there are more than 4 billion targets")?);
        }
        Ok(Self { kinds, starts })
    }

    /// The memory that the dictionary and the arrays over its columns take.
    pub fn footprint(&self, threads: usize) -> u64 {
        footprint(&self.kinds, threads)
    }

    pub fn columns(&self) -> usize {
        self.starts[self.kinds.len()] as usize
    }

    pub fn starts(&self) -> &[u32] {
        &self.starts
    }

    pub fn range(&self, kind: usize) -> Range<u32> {
        self.starts[kind]..self.starts[kind + 1]
    }

    #[inline]
    pub fn column(&self, kind: usize, target: &str) -> Option<u32> {
        Some(self.starts[kind] + self.kinds.get(kind)?.number(target)?)
    }

    /// Speeds up a later [`Dictionary::column`].
    #[inline]
    pub fn prefetch(&self, kind: usize, target: &str) {
        if let Some(names) = self.kinds.get(kind) {
            names.prefetch(target);
        }
    }

    #[inline]
    pub fn kind(&self, column: u32) -> usize {
        kind_of(&self.starts, column)
    }

    #[inline]
    pub fn name(&self, column: u32) -> &str {
        let kind = self.kind(column);
        self.kinds[kind].name(column - self.starts[kind])
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.kinds.iter().flat_map(Names::iter)
    }

    pub fn save(&self, folder: &crossrec_store::Store) -> Result<String> {
        let lengths: Vec<u32> = self.names().map(|name| name.len() as u32).collect();
        save(
            folder,
            "dictionary",
            pack(&[bytes(&self.starts), bytes(&lengths), self.names().collect::<String>().as_bytes()]),
        )
    }

    pub fn load(location: &str) -> Result<Self> {
        let mut file = Unpack::fetch(location)?;
        let starts = file.next::<u32>()?;
        let lengths = file.next::<u32>()?;
        let text = file.next_bytes()?;
        let mut rest = std::str::from_utf8(&text)?;
        let mut names = lengths.into_iter().map_while(|length| {
            let name;
            (name, rest) = rest.split_at_checked(length as usize)?;
            Some(name)
        });
        Self::new(starts.windows(2).map(|kind| names.by_ref().take((kind[1] - kind[0]) as usize).collect()).collect())
    }
}

pub fn footprint(kinds: &[Names], threads: usize) -> u64 {
    let per_column = BYTES_PER_COLUMN + BYTES_PER_COLUMN_AND_THREAD * threads;
    kinds.iter().map(|names| (names.bytes() + names.len() * per_column) as u64).sum()
}

/// The most that one target adds to the [`footprint`], when the tables have just doubled.
pub fn most_bytes_of(target: &str, threads: usize) -> u64 {
    (2 * target.len() + BYTES_PER_NAME + BYTES_PER_COLUMN + BYTES_PER_COLUMN_AND_THREAD * threads) as u64
}

/// The kind of a column, given each kind's first column.
#[inline]
pub fn kind_of(starts: &[u32], column: u32) -> usize {
    starts[1..].iter().filter(|&&start| start <= column).count()
}

/// The dictionary as a task finds it: in this process already, or in a file that an executor loads once.
#[derive(serde::Serialize, serde::Deserialize)]
pub struct SharedDictionary(pub String, #[serde(skip)] pub LoadedOnce<Dictionary>);

impl SharedDictionary {
    pub fn get(&self) -> Result<std::sync::Arc<Dictionary>> {
        self.1.get(|| Dictionary::load(&self.0))
    }
}
