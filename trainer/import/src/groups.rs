//! Brings equal rows together by their hashes, within a fixed amount of memory.

use anyhow::{Context, Result};
use bytemuck::{Pod, Zeroable};
use rayon::slice::ParallelSliceMut;
use std::fs::File;
use std::io::{Read, Seek, Write};
use std::path::{Path, PathBuf};

/// What does not fit goes to this many files, by the first bits of its group.
const FILES: usize = 128;
const ROW_BITS: u32 = 40;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
pub struct HashedRow {
    pub group: u64,
    place: u64,
    pub content: u64,
}

impl HashedRow {
    /// A part is one file, or one result of a query.
    pub fn new(group: u64, part: usize, row: usize, content: u64) -> Self {
        Self { group, place: (part as u64) << ROW_BITS | row as u64, content }
    }

    pub fn part(&self) -> usize {
        (self.place >> ROW_BITS) as usize
    }

    pub fn row(&self) -> usize {
        (self.place & ((1 << ROW_BITS) - 1)) as usize
    }
}

/// Of equal rows, those of the part that has most of them. Exports that overlap so count once, and equal lines within
/// one export all count.
pub fn of_fullest_part(equal: &[HashedRow]) -> &[HashedRow] {
    equal.chunk_by(|a, b| a.part() == b.part()).rev().max_by_key(|part| part.len()).unwrap_or_default()
}

pub struct Groups {
    held: Vec<HashedRow>,
    most_held: usize,
    files: Vec<File>,
    temp_dir: PathBuf,
}

impl Groups {
    pub fn new(bytes: u64, temp_dir: &Path) -> Self {
        // A list that grows takes twice its size for a moment.
        let most_held = (bytes as usize / size_of::<HashedRow>() / 2).clamp(1 << 12, 1 << 20);
        Self { held: Vec::new(), most_held, files: Vec::new(), temp_dir: temp_dir.to_owned() }
    }

    #[inline]
    pub fn add(&mut self, entry: HashedRow) -> Result<()> {
        self.held.push(entry);
        if self.held.len() < self.most_held {
            return Ok(());
        }
        self.spill().with_context(|| format!("cannot write a temporary file in {}", self.temp_dir.display()))
    }

    fn spill(&mut self) -> std::io::Result<()> {
        while self.files.len() < FILES {
            self.files.push(tempfile::tempfile_in(&self.temp_dir)?);
        }
        let file_of = |entry: &HashedRow| (entry.group >> (u64::BITS - FILES.ilog2())) as usize;
        self.held.sort_unstable_by_key(file_of);
        for run in self.held.chunk_by(|a, b| file_of(a) == file_of(b)) {
            self.files[file_of(&run[0])].write_all(bytemuck::cast_slice(run))?;
        }
        self.held.clear();
        Ok(())
    }

    /// Visits the entries of each group, in the order of their parts and rows.
    pub fn each(mut self, mut visit: impl FnMut(&[HashedRow]) -> Result<()>) -> Result<()> {
        let mut visit_all = |entries: &mut [HashedRow]| {
            entries.par_sort_unstable();
            entries.chunk_by(|a, b| a.group == b.group).try_for_each(&mut visit)
        };
        if self.files.is_empty() {
            return visit_all(&mut self.held);
        }
        self.spill()?;
        for mut file in self.files {
            self.held.resize(file.stream_position()? as usize / size_of::<HashedRow>(), HashedRow::zeroed());
            file.rewind().and_then(|()| file.read_exact(bytemuck::cast_slice_mut(&mut self.held)))?;
            visit_all(&mut self.held)?;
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
            groups.add(HashedRow::new((row as u64 % 1000).wrapping_mul(0x9e37_79b9_7f4a_7c15), 1, row, 0)).unwrap();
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
