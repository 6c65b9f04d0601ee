//! Items' correlators between stages, in blocks of items.

use super::cache::Output;
use super::dictionary::kind_of;
use super::matrix::Cells;
use super::method::Method;
use super::pack::{Unpack, bytes, pack};
use anyhow::Result;
use crossrec_kernel::top::{Correlator, best_first};
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// The lists of all items, with what they were counted from.
pub struct Correlated {
    pub blocks: Vec<ListBlock>,
    pub method: Method,
    pub cells: Output<Cells>,
}

/// Each item's correlators, by indicator and then best first.
pub struct CorrelatorLists {
    pub starts: Vec<u32>,
    pub correlators: Vec<Correlator>,
}

impl Default for CorrelatorLists {
    fn default() -> Self {
        Self { starts: vec![0], correlators: Vec::new() }
    }
}

impl CorrelatorLists {
    pub fn end_item(&mut self) {
        self.starts.push(self.correlators.len() as u32);
    }

    pub fn span(&self, index: usize) -> Range<usize> {
        self.starts[index] as usize..self.starts[index + 1] as usize
    }

    pub fn of(&self, index: usize) -> &[Correlator] {
        &self.correlators[self.span(index)]
    }

    /// The indicators in an item's list, each with its stretch of `correlators`.
    pub fn by_indicator<'a>(
        &'a self,
        index: usize,
        starts: &'a [u32],
    ) -> impl Iterator<Item = (usize, Range<usize>)> + 'a {
        let mut rest = self.span(index);
        std::iter::from_fn(move || {
            let list = &self.correlators[rest.clone()];
            let start = rest.start;
            let kind = kind_of(starts, list.first()?.column);
            rest.start += list.partition_point(|correlator| correlator.column < starts[kind + 1]);
            Some((kind, start..rest.start))
        })
    }

    pub fn pack(&self) -> Vec<u8> {
        pack(&[bytes(&self.starts), bytes(&self.correlators)])
    }

    fn load(location: &str) -> Result<Self> {
        let mut file = Unpack::fetch(location)?;
        Ok(Self { starts: file.next()?, correlators: file.next()? })
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ListBlock {
    pub items: Range<u32>,
    /// One file for each block of B's columns, each with the best of its own columns.
    pub parts: Vec<String>,
}

impl ListBlock {
    /// Merges the parts. `starts` and `keep` give each indicator's first column and the length of its lists.
    pub fn load(&self, starts: &[u32], keep: &[usize]) -> Result<CorrelatorLists> {
        let Some((first, rest)) = self.parts.split_first() else {
            return Ok(CorrelatorLists { starts: vec![0; self.items.len() + 1], correlators: Vec::new() });
        };
        let mut best = CorrelatorLists::load(first)?;
        for part in rest {
            let part = CorrelatorLists::load(part)?;
            let mut merged = CorrelatorLists::default();
            for index in 0..self.items.len() {
                let kind = |correlator: &Correlator| kind_of(starts, correlator.column);
                let mut both = [best.of(index), part.of(index)].concat();
                both.sort_by(|a, b| kind(a).cmp(&kind(b)).then(best_first(a, b)));
                for list in both.chunk_by(|a, b| kind(a) == kind(b)) {
                    merged.correlators.extend(list.iter().take(keep[kind(&list[0])]));
                }
                merged.end_item();
            }
            best = merged;
        }
        Ok(best)
    }
}
