//! The weights from some users' targets to items, in every channel.

use super::item_facts::{ItemFacts, NONE};
use super::list_numbering::ListNumbering;
use crate::work::pack::{Unpack, arrays_of, bytes, pack};
use anyhow::Result;
use bytemuck::{Pod, Zeroable};
use bytes::Bytes;
use crossrec_kernel::blend::{self, ByBase, HistoryTarget};
use crossrec_kernel::sparse::{SparseRows, Transposer};

/// One item's weight in the list with this key.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct ListCell {
    pub key: u32,
    pub item: u32,
    pub weight: f32,
}

/// The lists with some keys.
pub struct HeldOutLists {
    keys: Vec<u32>,
    row_of_key: Vec<u32>,
    rows: SparseRows,
}

/// A list that one of a user's targets leads to, with the target's powers.
pub struct ReachedList<'a> {
    pub decay: usize,
    pub past: &'a HistoryTarget<u32>,
    pub powers: &'a ByBase,
    pub items: &'a [u32],
    pub weights: &'a [f32],
}

impl HeldOutLists {
    /// The keys must be sorted.
    pub fn new(keys: Vec<u32>, numbering: &ListNumbering) -> Self {
        let mut row_of_key = vec![NONE; numbering.len()];
        keys.iter().zip(0..).for_each(|(&key, row)| row_of_key[key as usize] = row);
        Self { keys, row_of_key, rows: SparseRows::default() }
    }

    /// The cells of one key keep their order.
    pub fn fill(&mut self, stretches: &[Bytes]) {
        let cells = |stretch| {
            <[u8]>::chunks_exact(stretch, size_of::<ListCell>()).map(bytemuck::pod_read_unaligned::<ListCell>)
        };
        let row_of = |cell: &ListCell| self.row_of_key[cell.key as usize];
        let mut lengths = vec![0; self.keys.len()];
        for stretch in stretches {
            cells(stretch).for_each(|cell| lengths[row_of(&cell) as usize] += 1);
        }
        let mut rows = Transposer::new(0, &lengths, true);
        for stretch in stretches {
            cells(stretch).for_each(|cell| rows.put(row_of(&cell), cell.item, cell.weight));
        }
        self.rows = rows.finish();
    }

    /// The last table arrives as each item's own correlators, and this turns it into the lists of `reverse`.
    pub fn reverse_own_correlators(&mut self, facts: &ItemFacts) {
        let first_key = facts.numbering.first_key(facts.numbering.reverse());
        let first_row = self.keys.partition_point(|&key| key < first_key);
        let mut reverse = SparseRows::default();
        for row in first_row..self.keys.len() {
            let target = self.keys[row] - first_key;
            let holders = self.rows.row(self.row_of_key[target as usize] as usize);
            let reversed = blend::reversed(target, self.rows.cells(row), holders, &facts.users);
            reversed.for_each(|(item, weight)| reverse.push(item, weight));
            reverse.end_row();
        }
        let kept = self.rows.starts[first_row] as usize;
        self.rows.starts.truncate(first_row + 1);
        self.rows.ids.truncate(kept);
        self.rows.values.truncate(kept);
        self.rows.append(&reverse);
    }

    pub fn pack(&self) -> Vec<u8> {
        pack(&[&[bytes(&self.keys)], &arrays_of(&self.rows)[..]].concat())
    }

    pub fn load(location: &str, numbering: &ListNumbering) -> Result<Self> {
        let mut file = Unpack::fetch(location)?;
        let lists = Self::new(file.next()?, numbering);
        Ok(Self { rows: file.next_rows()?, ..lists })
    }

    /// Finds the lists of a history, for each decay's indicator and table.
    pub fn reached<'a>(
        &'a self,
        history: &'a [HistoryTarget<u32>],
        decays: &[(usize, Option<usize>)],
        facts: &'a ItemFacts,
    ) -> Vec<ReachedList<'a>> {
        let mut reached = Vec::with_capacity(history.len() * facts.numbering.tables());
        for past in history {
            for (decay, &(_, table)) in decays.iter().enumerate().filter(|(_, decay)| decay.0 == past.kind) {
                let Some(table) = table else {
                    let items = std::slice::from_ref(&facts.item_of_column[past.target as usize]);
                    reached.push(ReachedList { decay, past, powers: &past.every, items, weights: &[1.0] });
                    continue;
                };
                let key = if past.newest != [0.0; 4] { facts.numbering.key(table, past.target) } else { None };
                if let Some(row) = key.map(|key| self.row_of_key[key as usize]).filter(|&row| row != NONE) {
                    let (items, weights) = self.rows.ids_and_values(row as usize);
                    reached.push(ReachedList { decay, past, powers: &past.newest, items, weights });
                }
            }
        }
        reached
    }
}
