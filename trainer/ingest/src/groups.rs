//! Brings equal rows together by their hashes, within a fixed amount of memory.

use anyhow::{Context, Result};
use bytemuck::{Pod, Zeroable};
use rayon::slice::ParallelSliceMut;
use std::fs::File;
use std::io::{Read, Seek, Write};
use std::path::{Path, PathBuf};

/// Rows are dealt out by the first bits of their group, and only one bucket is sorted at a time.
const BUCKETS: usize = 128;
const ROW_BITS: u32 = 40;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
pub struct HashedRow {
    pub group: u64,
    /// See [`HashedRow::at`].
    pub place: u64,
    /// A hash of the event's name, user, item and time.
    pub likeness: u64,
    /// A hash of its properties, or 0 without any.
    pub details: u32,
    pub user: u16,
    /// A hash of its time, which with the user tells one order from another.
    pub moment: u8,
    pub kind: u8,
}

impl HashedRow {
    /// A part is one file, or one result of a query.
    pub fn at(self, part: usize, row: usize) -> Self {
        Self { place: (part as u64) << ROW_BITS | row as u64, ..self }
    }

    pub fn part(&self) -> usize {
        (self.place >> ROW_BITS) as usize
    }

    pub fn row(&self) -> usize {
        (self.place & ((1 << ROW_BITS) - 1)) as usize
    }
}

/// Of equal rows, those of the last part that has most of them. Exports that overlap so count once, and equal lines within
/// one export all count.
pub fn of_fullest_part(equal: &[HashedRow]) -> &[HashedRow] {
    equal.chunk_by(|a, b| a.part() == b.part()).max_by_key(|part| part.len()).unwrap_or_default()
}

pub struct Groups {
    /// Each bucket has the rows that are still in memory, and a file for the earlier ones.
    buckets: Vec<(Vec<HashedRow>, Option<File>)>,
    bucket_rows: usize,
    temp_dir: PathBuf,
}

impl Groups {
    pub fn new(bytes: u64, temp_dir: &Path) -> Self {
        // A list that grows takes twice its size for a moment.
        let bucket_rows = (bytes as usize / size_of::<HashedRow>() / 2 / BUCKETS).clamp(32, 8192);
        Self { buckets: (0..BUCKETS).map(|_| (Vec::new(), None)).collect(), bucket_rows, temp_dir: temp_dir.to_owned() }
    }

    #[inline]
    pub fn add(&mut self, entry: HashedRow) -> Result<()> {
        let (held, file) = &mut self.buckets[(entry.group >> (u64::BITS - BUCKETS.ilog2())) as usize];
        held.push(entry);
        if held.len() == self.bucket_rows {
            let no_room = || format!("cannot write a temporary file in {}", self.temp_dir.display());
            let own = file.take().map_or_else(|| tempfile::tempfile_in(&self.temp_dir), Ok).with_context(no_room)?;
            file.insert(own).write_all(bytemuck::cast_slice(held)).with_context(no_room)?;
            held.clear();
        }
        Ok(())
    }

    /// Visits the entries of each group, in the order of their parts and rows.
    pub fn each(self, mut visit: impl FnMut(&[HashedRow]) -> Result<()>) -> Result<()> {
        for (mut entries, file) in self.buckets {
            if let Some(mut file) = file {
                let held = entries.len();
                entries.resize(held + file.stream_position()? as usize / size_of::<HashedRow>(), HashedRow::default());
                file.rewind()?;
                file.read_exact(bytemuck::cast_slice_mut(&mut entries[held..]))?;
            }
            entries.par_sort_unstable_by_key(|entry| (entry.group, entry.place));
            entries.chunk_by(|a, b| a.group == b.group).try_for_each(&mut visit)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn groups_are_whole_and_in_order_after_a_spill() {
        let mut groups = Groups::new(0, &std::env::temp_dir());
        for row in (0..30_000).rev() {
            groups
                .add(
                    HashedRow {
                        group: (row as u64 % 1000).wrapping_mul(0x9e37_79b9_7f4a_7c15),
                        ..HashedRow::default()
                    }
                    .at(1, row),
                )
                .unwrap();
        }
        let mut found = Vec::new();
        let visit = |group: &[HashedRow]| {
            found.push(Vec::from_iter(group.iter().map(HashedRow::row)));
            Ok(())
        };
        groups.each(visit).unwrap();
        found.sort();
        assert_eq!(found, Vec::from_iter((0..1000).map(|first| Vec::from_iter((first..30_000).step_by(1000)))));
    }
}
