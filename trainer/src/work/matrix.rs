//! A and every B, side by side, as one matrix of users by columns. It is stored in shards of users.

use super::dictionary::Dictionary;
use super::pack::{Unpack, bytes, pack};
use super::{add_into, share};
use anyhow::Result;
use crossrec_dataflow::job::save;
use crossrec_kernel::sampling::hash_id;
use crossrec_kernel::similarity::Moments;
use crossrec_kernel::sparse::{SparseRows, Transposer};
use crossrec_store::Store;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::ops::Range;

/// The sorted columns that are taken out of each row, by the hash of its user.
pub type HiddenCells = BTreeMap<u64, Vec<u32>>;

/// Some users' rows, each ascending.
#[derive(Default)]
pub struct Shard {
    pub user_hashes: Vec<u64>,
    pub rows: SparseRows,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ShardFile {
    pub location: String,
    pub users: u64,
    pub cells: u64,
}

impl Shard {
    pub fn save(&self, folder: &Store, number: usize) -> Result<ShardFile> {
        let content = pack(&[
            bytes(&self.user_hashes),
            bytes(&self.rows.starts),
            bytes(&self.rows.ids),
            bytes(&self.rows.values),
        ]);
        Ok(ShardFile {
            location: save(folder, &format!("shard-{number}"), content)?,
            users: self.rows.len() as u64,
            cells: self.rows.ids.len() as u64,
        })
    }
}

impl ShardFile {
    pub fn load(&self) -> Result<Shard> {
        let mut file = Unpack::fetch(&self.location)?;
        Ok(Shard { user_hashes: file.next()?, rows: file.next_rows()? })
    }
}

/// The seeded hash of each column's target, which every random choice about a cell starts from.
pub fn target_hashes(dictionary: &Dictionary, seed: u64) -> Vec<u64> {
    dictionary.names().map(|name| hash_id(name.as_bytes(), seed)).collect()
}

/// The margins of the matrix.
pub struct Margins {
    /// The number of each column's users.
    pub users: Vec<u32>,
    /// The cells in the rows of each item's users. That is the sum of its counts, and the work that it takes.
    pub pairs: Vec<u64>,
    /// Only item ranking keeps the moments of each column's ratings.
    pub moments: Vec<Moments>,
}

impl Margins {
    /// `starts` holds each kind's first column, and then the number of columns.
    pub fn new(starts: &[u32], rated: bool) -> Self {
        let columns = starts[starts.len() - 1] as usize;
        Self {
            users: vec![0; columns],
            pairs: vec![0; starts[1] as usize],
            moments: vec![Moments::default(); if rated { columns } else { 0 }],
        }
    }

    pub fn add_rows(&mut self, rows: &SparseRows) {
        for &column in &rows.ids {
            self.users[column as usize] += 1;
        }
        let items = self.pairs.len() as u32;
        for row in (0..rows.len()).map(|row| rows.row(row)) {
            row.iter()
                .take_while(|&&column| column < items)
                .for_each(|&item| self.pairs[item as usize] += row.len() as u64);
        }
        rows.ids.iter().zip(&rows.values).for_each(|(&column, &rating)| self.moments[column as usize].add(rating));
    }

    pub fn save(&self, folder: &Store, number: usize) -> Result<String> {
        save(
            folder,
            &format!("margins-{number}"),
            pack(&[bytes(&self.users), bytes(&self.pairs), bytes(&self.moments)]),
        )
    }

    pub fn load(location: &str) -> Result<Self> {
        let mut file = Unpack::fetch(location)?;
        Ok(Self { users: file.next()?, pairs: file.next()?, moments: file.next()? })
    }

    pub fn add(&mut self, other: &Self) {
        add_into(&mut self.users, &other.users);
        add_into(&mut self.pairs, &other.pairs);
        add_into(&mut self.moments, &other.moments);
    }
}

/// A matrix with its margins at hand.
pub struct Cells {
    pub matrix: Matrix,
    pub margins: Margins,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Matrix {
    pub shards: Vec<ShardFile>,
    pub margins_file: String,
    /// The first column of each indicator, and then the number of columns. The first indicator's columns are the items.
    pub starts: Vec<u32>,
    pub rated: bool,
}

impl Matrix {
    /// Joins the parts that tasks wrote, and sums their margins.
    pub fn assemble(parts: &[(Vec<ShardFile>, String)], starts: &[u32], rated: bool, folder: &Store) -> Result<Cells> {
        let mut margins = Margins::new(starts, rated);
        for (_, part) in parts {
            margins.add(&Margins::load(part)?);
        }
        let shards = parts.iter().flat_map(|(shards, _)| shards.iter().cloned()).collect();
        let matrix = Self { shards, margins_file: margins.save(folder, 0)?, starts: starts.to_vec(), rated };
        Ok(Cells { matrix, margins })
    }

    /// Writes one of `parts` of the shards again, for [`Matrix::assemble`]. Given a user's hash, `keeps` says which of
    /// their cells stay.
    pub fn filter<Keeps: Fn(u32) -> bool>(
        &self,
        (parts, part): (usize, usize),
        folder: &Store,
        keeps: impl Fn(u64) -> Keeps,
    ) -> Result<(Vec<ShardFile>, String)> {
        let mut margins = Margins::new(&self.starts, self.rated);
        let mut shards = Vec::new();
        for number in share(self.shards.len(), parts, part) {
            let mut shard = self.shards[number].load()?;
            let mut kept = SparseRows::default();
            for (row, &user) in shard.user_hashes.iter().enumerate() {
                let keeps = keeps(user);
                for (column, rating) in shard.rows.cells(row).filter(|&(column, _)| keeps(column)) {
                    kept.ids.push(column);
                    if self.rated {
                        kept.values.push(rating);
                    }
                }
                kept.end_row();
            }
            margins.add_rows(&kept);
            shard.rows = kept;
            shards.push(shard.save(folder, number)?);
        }
        Ok((shards, margins.save(folder, part)?))
    }

    /// The N of the LLR.
    pub fn users(&self) -> u64 {
        self.shards.iter().map(|shard| shard.users).sum()
    }

    pub fn cells(&self) -> u64 {
        self.shards.iter().map(|shard| shard.cells).sum()
    }

    pub fn indicators(&self) -> usize {
        self.starts.len() - 1
    }

    pub fn columns(&self) -> usize {
        self.starts[self.indicators()] as usize
    }

    pub fn bytes_per_cell(&self) -> u64 {
        if self.rated { 8 } else { 4 }
    }

    /// Loads, in one pass, the users of a range of items and every user's row within a range of columns.
    pub fn load(
        &self,
        items: &Range<u32>,
        columns: &Range<u32>,
        margins: &Margins,
    ) -> Result<(SparseRows, SparseRows)> {
        let users_of = |columns: &Range<u32>| &margins.users[columns.start as usize..columns.end as usize];
        let cells = users_of(columns).iter().map(|&users| users as usize).sum();
        let mut transposer = Transposer::new(items.start, users_of(items), self.rated);
        let mut rows = SparseRows::default();
        rows.starts.reserve_exact(self.users() as usize);
        rows.ids.reserve_exact(cells);
        rows.values.reserve_exact(if self.rated { cells } else { 0 });
        for some in self.shards.chunks(2 * rayon::current_num_threads()) {
            let shards: Vec<Shard> = some.par_iter().map(ShardFile::load).collect::<Result<_>>()?;
            rayon::join(
                || shards.iter().for_each(|shard| transposer.add(&shard.rows)),
                || shards.iter().for_each(|shard| rows.append_columns(&shard.rows, columns)),
            );
        }
        Ok((transposer.finish(), rows))
    }
}
