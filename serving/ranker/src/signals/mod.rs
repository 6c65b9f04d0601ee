//! What `blended` adds to a model: the lists of the further signals, the decays, and the items' factors.
//!
//! A [`Term`] of these lists has a `kind` past the engine's kinds: one for each indicator's `follows`, and then one
//! each for the reversed correlators, `alike` and `again`. The targets of the last three are catalogue numbers.

mod terms;

pub use terms::WeightedTerm;

use crate::{Catalog, Model, Term};
use anyhow::Result;
use arrow::datatypes::{Float64Type, Int64Type};
use crossrec_kernel::blend::{self, ByBase};
use crossrec_kernel::sparse::Rows;
use crossrec_schemas::config::Engine;
use crossrec_schemas::model::blend::{Blend, Channel};
use crossrec_schemas::model::tables::{self, number_column, text_column};
use crossrec_schemas::model::{ALIKE, FACTORS, FOLLOWS, ModelFolder};
use std::sync::OnceLock;

pub struct Signals {
    /// By indicator and [`Channel`].
    decays: Vec<[ByBase; 5]>,
    /// By item.
    factors: Vec<f32>,
    factor_without_events: f32,
    first_kind: usize,
    /// By kind from `first_kind` on, and by target: items in ascending order, with their weights.
    postings: Vec<Rows>,
    /// Their transposes, which only a search server's documents need.
    by_item: OnceLock<Vec<Rows>>,
    /// By item.
    pub users: Vec<u32>,
}

/// Lists whose targets come in any order.
#[derive(Default)]
struct Unsorted {
    targets: Vec<u32>,
    lists: Rows,
}

impl Unsorted {
    fn add(&mut self, target: u32, item: u32, weight: f32) {
        if self.targets.last() != Some(&target) {
            if !self.targets.is_empty() {
                self.lists.end_row();
            }
            self.targets.push(target);
        }
        self.lists.push(item, weight);
    }

    fn into_postings(mut self, targets: usize, items: usize) -> Rows {
        self.lists.end_row();
        let mut by_item = std::mem::take(&mut self.lists).transposed(items);
        by_item.ids.iter_mut().for_each(|list| *list = self.targets[*list as usize]);
        by_item.transposed(targets)
    }
}

impl Signals {
    pub fn load(
        engine: &Engine,
        folder: &ModelFolder,
        blend: &Blend,
        model: &mut Model,
        catalog: &Catalog,
    ) -> Result<Self> {
        let (kinds, items) = (&engine.params.reading.kinds, catalog.len());
        let indicators = &kinds[..engine.params.indicators.len()];
        let mut decays = vec![[[0.0; 4]; 5]; indicators.len()];
        for decay in &blend.decays {
            if let Some(kind) = indicators.iter().position(|name| *name == decay.indicator) {
                decays[kind][decay.channel as usize] = decay.mix;
            }
        }
        let (mut factors, mut users) = (vec![blend.factor_without_events; items], vec![0; items]);
        folder.each_batch(FACTORS, |batch| {
            let (ids, counts) = (text_column(batch, tables::ITEM)?, number_column::<Int64Type>(batch, tables::USERS)?);
            for (row, &factor) in number_column::<Float64Type>(batch, tables::FACTOR)?.values().iter().enumerate() {
                if let Some(item) = catalog.number(ids.value(row)) {
                    (factors[item as usize], users[item as usize]) = (factor as f32, counts.value(row) as u32);
                }
            }
            Ok(())
        })?;
        let follows = read_lists(folder, FOLLOWS, indicators.len(), catalog, |indicator, target| {
            indicators.iter().position(|name| name == indicator).map(|kind| model.intern(kind, target))
        })?;
        let alike =
            read_lists(folder, ALIKE, 1, catalog, |_, target| Some(Term { kind: 0, target: catalog.number(target)? }))?;
        let follows =
            follows.into_iter().enumerate().map(|(kind, lists)| lists.into_postings(model.target_count(kind), items));
        let mut postings: Vec<Rows> = follows.collect();
        postings.push(reversed(model, catalog, &users));
        postings.extend(alike.into_iter().map(|lists| lists.into_postings(items, items)));
        Ok(Self {
            decays,
            factors,
            factor_without_events: blend.factor_without_events,
            first_kind: kinds.len(),
            postings,
            by_item: OnceLock::new(),
            users,
        })
    }

    #[inline]
    pub fn factor(&self, item: u32) -> f32 {
        self.factors.get(item as usize).copied().unwrap_or(self.factor_without_events)
    }

    /// The `kind` of a channel's terms. Only `together` and `follows` have one for each indicator.
    pub fn kind_of(&self, channel: Channel, indicator: usize) -> usize {
        let after_follows = self.first_kind + self.decays.len();
        match channel {
            Channel::Together => indicator,
            Channel::Follows => self.first_kind + indicator,
            Channel::Reverse => after_follows,
            Channel::Alike => after_follows + 1,
            Channel::Again => after_follows + 2,
        }
    }

    /// The inverse of [`Signals::kind_of`].
    pub fn channel_of(&self, term: Term) -> (Channel, usize) {
        match term.kind.checked_sub(self.first_kind) {
            None => (Channel::Together, term.kind),
            Some(indicator) if indicator < self.decays.len() => (Channel::Follows, indicator),
            Some(past) => ([Channel::Reverse, Channel::Alike, Channel::Again][past - self.decays.len()], 0),
        }
    }

    pub fn holds(&self, term: Term) -> bool {
        term.kind >= self.first_kind
    }

    /// The items that a term of ours gives a weight, before their factors.
    pub fn postings<'a>(&'a self, term: &'a Term) -> (&'a [u32], &'a [f32]) {
        match self.postings.get(term.kind - self.first_kind) {
            Some(rows) if (term.target as usize) < rows.len() => rows.ids_and_values(term.target as usize),
            Some(_) => (&[], &[]),
            None => (std::slice::from_ref(&term.target), &[1.0]),
        }
    }

    /// One of [`Signals::postings`].
    pub fn weight(&self, term: Term, item: u32) -> Option<f32> {
        let Some(rows) = self.postings.get(term.kind - self.first_kind) else {
            return (item == term.target).then_some(1.0);
        };
        let span = ((term.target as usize) < rows.len()).then(|| rows.span(term.target as usize))?;
        Some(rows.values[span.start + rows.ids[span].binary_search(&item).ok()?])
    }

    /// Every term of ours that gives the item a weight.
    pub fn weights(&self, item: u32) -> impl Iterator<Item = (Term, f32)> + '_ {
        let by_item =
            self.by_item.get_or_init(|| self.postings.iter().map(|rows| rows.transposed(self.factors.len())).collect());
        let trained = by_item.iter().zip(self.first_kind..).filter(move |(rows, _)| (item as usize) < rows.len());
        let trained = trained.flat_map(move |(rows, kind)| {
            rows.cells(item as usize).map(move |(target, weight)| (Term { kind, target }, weight))
        });
        trained.chain([(Term { kind: self.kind_of(Channel::Again, 0), target: item }, 1.0)])
    }
}

/// Reads a table of neighbours. `term` is given each list's indicator, if the table has any, and its target.
fn read_lists(
    folder: &ModelFolder,
    table: &str,
    kinds: usize,
    catalog: &Catalog,
    mut term: impl FnMut(&str, &str) -> Option<Term>,
) -> Result<Vec<Unsorted>> {
    let mut lists: Vec<Unsorted> = (0..kinds).map(|_| Unsorted::default()).collect();
    folder.each_batch(table, |batch| {
        let (targets, items) = (text_column(batch, tables::TARGET)?, text_column(batch, tables::ITEM)?);
        let indicators = text_column(batch, tables::INDICATOR).unwrap_or(targets);
        let (mut previous, mut open) = (None, None);
        for (row, &weight) in number_column::<Float64Type>(batch, tables::WEIGHT)?.values().iter().enumerate() {
            // Within a batch, equal views are equal texts.
            let key = Some((targets.views()[row], indicators.views()[row]));
            if std::mem::replace(&mut previous, key) != key {
                open = term(indicators.value(row), targets.value(row));
            }
            if let Some((open, item)) = open.zip(catalog.number(items.value(row))) {
                lists[open.kind].add(open.target, item, weight as f32);
            }
        }
        Ok(())
    })?;
    Ok(lists)
}

/// The primary correlators in the other direction, by catalogue number.
fn reversed(model: &Model, catalog: &Catalog, users: &[u32]) -> Rows {
    let item_of_target = |target: usize| catalog.number(model.target(Term { kind: 0, target: target as u32 }));
    let (item_of_target, mut own): (Vec<_>, _) =
        ((0..model.target_count(0)).map(item_of_target).collect(), Rows::default());
    for item in 0..catalog.len() as u32 {
        for (term, weight) in model.correlators(item).take_while(|(term, _)| term.kind == 0) {
            item_of_target[term.target as usize].into_iter().for_each(|other| own.push(other, weight));
        }
        own.end_row();
    }
    let (holders, mut lists) = (own.transposed(catalog.len()), Unsorted::default());
    for (row, target) in (0..own.len()).zip(0..) {
        blend::reversed(target, own.cells(row), holders.row(row), users)
            .for_each(|(item, weight)| lists.add(target, item, weight));
    }
    lists.into_postings(catalog.len(), catalog.len())
}
