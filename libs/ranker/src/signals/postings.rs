//! The lists that lead from a target to items, and how they are built from a model's tables.

use crate::{Catalogue, Model, Term};
use anyhow::Result;
use arrow::datatypes::Float64Type;
use crossrec_kernel::blend;
use crossrec_kernel::sparse::{SparseRows, Transposer, prefetch};
use crossrec_schemas::model::StoredModel;
use crossrec_schemas::model::blend::{ListKeys, Signal};
use crossrec_schemas::model::tables::{self, number_column, text_column};
use itertools::Itertools;

/// Each target's items, ascending, with their weights.
#[derive(Default)]
pub struct Postings {
    /// Where each target's list starts, in pairs of words, and how long it is.
    spans: Vec<[u32; 2]>,
    /// A list's weights lie right behind its items, since a query mostly waits for memory.
    words: Vec<u32>,
}

impl Postings {
    #[inline]
    pub fn of(&self, target: u32) -> (&[u32], &[f32]) {
        let [start, length] = self.spans.get(target as usize).map_or([0; 2], |span| span.map(|number| number as usize));
        let (items, weights) = self.words[2 * start..][..2 * length].split_at(length);
        (items, bytemuck::cast_slice(weights))
    }

    /// Speeds up a later [`Postings::of`].
    pub fn prefetch(&self, target: u32) {
        prefetch(&self.spans, target as usize);
    }

    /// Gives a row of targets for each of so many items.
    pub fn by_item(&self, items: usize) -> SparseRows {
        let targets = 0..self.spans.len() as u32;
        let mut lengths = vec![0; items];
        targets.clone().flat_map(|target| self.of(target).0).for_each(|&item| lengths[item as usize] += 1);
        let mut rows = Transposer::new(0, &lengths, true);
        for target in targets {
            let (items, weights) = self.of(target);
            items.iter().zip(weights).for_each(|(&item, &weight)| rows.put(item, target, weight));
        }
        rows.finish()
    }
}

/// Takes one target's items after another's, both in any order.
#[derive(Default)]
struct Builder {
    done: Postings,
    target: u32,
    /// Each holds an item and the bits of its weight.
    cells: Vec<u64>,
}

impl Builder {
    fn add(&mut self, target: u32, item: u32, weight: f32) {
        if target != self.target {
            self.end_list();
            self.target = target;
        }
        self.cells.push(u64::from(item) << 32 | u64::from(weight.to_bits()));
    }

    fn end_list(&mut self) {
        let Postings { spans, words } = &mut self.done;
        spans.resize(spans.len().max(self.target as usize + 1), [0; 2]);
        spans[self.target as usize] = [(words.len() / 2) as u32, self.cells.len() as u32];
        self.cells.sort_unstable();
        words.extend(self.cells.iter().map(|cell| (cell >> 32) as u32));
        words.extend(self.cells.drain(..).map(|cell| cell as u32));
    }

    fn finish(mut self) -> Postings {
        self.end_list();
        self.done
    }
}

/// Gives a table for each of so many kinds of event.
pub fn of_correlators(model: &Model, kinds: usize) -> Vec<Postings> {
    let mut lengths = (0..kinds).map(|kind| vec![0; model.target_count(kind)]).collect_vec();
    model.lists.each(|_, list| list.iter().for_each(|own| lengths[own.term().kind][own.target as usize] += 1));
    let mut tables = lengths.iter().map(|lengths| Transposer::new(0, lengths, true)).collect_vec();
    model
        .lists
        .each(|item, list| list.iter().for_each(|own| tables[own.term().kind].put(own.target, item, own.weight)));
    let postings = |rows: SparseRows| {
        let mut lists = Builder::default();
        lists.done.words.reserve_exact(2 * rows.ids.len());
        (0..rows.len()).for_each(|row| rows.cells(row).for_each(|(item, weight)| lists.add(row as u32, item, weight)));
        lists.finish()
    };
    tables.into_iter().map(Transposer::finish).map(postings).collect()
}

/// Gives the primary correlators in the other direction, by catalogue number. `primary` holds their postings.
pub fn reversed(model: &Model, primary: &Postings, catalogue: &Catalogue, users: &[u32]) -> Postings {
    let item_of_target = model.items_of_targets(1, catalogue).remove(0);
    let mut lists = Builder::default();
    model.lists.each(|item, list| {
        let holders = model.term(0, catalogue.id(item)).map_or(&[][..], |own| primary.of(own.target).0);
        let own = list.iter().filter(|own| own.term().kind == 0);
        let own = own.filter_map(|own| Some((item_of_target[own.target as usize]?, own.weight)));
        blend::reversed(item, own, holders, users).for_each(|(other, weight)| lists.add(item, other, weight));
    });
    lists.finish()
}

/// Gives one table for each indicator, or just one if the signal's keys are items.
pub fn of_signal(
    stored: &StoredModel,
    signal: &Signal,
    kinds: &[String],
    model: &mut Model,
    catalogue: &Catalogue,
) -> Result<Vec<Postings>> {
    let tables = if signal.keys == ListKeys::Targets { kinds.len() } else { 1 };
    let mut lists = (0..tables).map(|_| Builder::default()).collect_vec();
    each_pair(stored, signal, kinds, model, catalogue, |term, item, weight| {
        lists[term.kind].add(term.target, item, weight);
        Ok(())
    })?;
    Ok(lists.into_iter().map(Builder::finish).collect())
}

/// Calls `visit` with the target, the item and the weight of each row of a signal's Parquet table.
pub fn each_pair(
    stored: &StoredModel,
    signal: &Signal,
    kinds: &[String],
    model: &mut Model,
    catalogue: &Catalogue,
    mut visit: impl FnMut(Term, u32, f32) -> Result<()>,
) -> Result<()> {
    let mut term = |indicator: &str, target: &str| {
        if signal.keys == ListKeys::Targets {
            kinds.iter().position(|name| name == indicator).map(|kind| model.intern(kind, target))
        } else {
            Some(Term { kind: 0, target: catalogue.number(target)? })
        }
    };
    stored.each_batch(&signal.folder(), |batch| {
        let targets = text_column(batch, tables::TARGET)?;
        let items = text_column(batch, tables::ITEM)?;
        let indicators = text_column(batch, tables::INDICATOR).unwrap_or(targets);
        let mut previous = None;
        let mut open = None;
        for (row, &weight) in number_column::<Float64Type>(batch, tables::WEIGHT)?.values().iter().enumerate() {
            // Within a batch, equal views are equal texts.
            let key = Some((targets.views()[row], indicators.views()[row]));
            if std::mem::replace(&mut previous, key) != key {
                open = term(indicators.value(row), targets.value(row));
            }
            if let Some((open, item)) = open.zip(catalogue.number(items.value(row))) {
                visit(open, item, weight as f32)?;
            }
        }
        Ok(())
    })
}
