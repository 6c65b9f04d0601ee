//! The model's lists of weighted items in one numbered collection, with the decays and the items' factors.
//!
//! A [`Term`]'s `kind` is the number of a table here. The correlators come first, with a table for each of the config's
//! kinds. A `blended` model adds the tables of its other channels.

mod mix;
mod postings;
mod terms;

pub use mix::Mix;
pub use terms::WeightedTerm;

use crate::filed_lists::FiledLists;
use crate::{Catalogue, Model, Term};
use anyhow::Result;
use arrow::datatypes::{Float64Type, Int64Type};
use crossrec_kernel::sparse::SparseRows;
use crossrec_schemas::config::Config;
use crossrec_schemas::model::blend::Blend;
use crossrec_schemas::model::blend::ListKeys;
use crossrec_schemas::model::blend::REVERSE;
use crossrec_schemas::model::blend::Signal;
use crossrec_schemas::model::blend::channels;
use crossrec_schemas::model::pages::{self, Goal};
use crossrec_schemas::model::tables::{self, number_column, text_column};
use crossrec_schemas::model::{FACTORS, StoredModel};
use crossrec_schemas::signals::AGAIN;
use crossrec_schemas::signals::TOGETHER;
use postings::Postings;
use std::ops::Range;
use std::path::Path;
use std::sync::OnceLock;

/// One way in which an event leads to items.
pub struct Channel {
    pub name: String,
    pub keys: ListKeys,
    /// The numbers of its tables. It has one for each indicator if its keys are targets, and otherwise one.
    tables: Range<usize>,
}

impl Channel {
    pub fn term(&self, indicator: usize, target: u32) -> Term {
        Term { kind: self.tables.start + if self.keys == ListKeys::Targets { indicator } else { 0 }, target }
    }
}

#[derive(Default)]
pub struct Signals {
    pub channels: Vec<Channel>,
    postings: Vec<Postings>,
    /// The transposes of the tables past the correlators. Only a search server's documents need them.
    by_item: OnceLock<Vec<SparseRows>>,
    holds_postings: bool,
    /// The main mix, and those of the goals that have a fit of their own.
    mixes: [Option<Mix>; 3],
    /// These three have an entry for each trained item.
    pub users: Vec<u32>,
    trends: Vec<f32>,
    repeat_rates: Vec<f32>,
    /// The tables for pages, by their names. A cell holds an item and the bits of its weight.
    page_lists: Vec<(&'static str, FiledLists<[u32; 2]>)>,
}

impl Signals {
    /// A search server holds the correlators' postings itself. Beside one, only a `blended` model needs them here.
    pub fn load(
        config: &Config,
        model: &mut Model,
        catalogue: &Catalogue,
        scratch: &Path,
        is_embedded: bool,
    ) -> Result<Self> {
        let stored = model.stored.clone();
        let kinds = &config.params.reading.kinds;
        let blend = stored.manifest.blend.as_ref();
        let indicators = &kinds[..config.params.indicators.len()];
        let pages = stored.manifest.pages.as_ref();
        let mut signals = Self::default();
        let factors = blend.map(|blend| signals.read_factors(&stored, blend, catalogue)).transpose()?;
        signals.holds_postings = is_embedded || blend.is_some();
        for (name, keys) in channels(&stored.manifest.signals).filter(|(name, _)| blend.is_some() || *name == TOGETHER)
        {
            let tables = match name {
                TOGETHER if signals.holds_postings => postings::of_correlators(model, kinds.len()),
                TOGETHER => kinds.iter().map(|_| Postings::default()).collect(),
                REVERSE => vec![postings::reversed(model, &signals.postings[0], catalogue, &signals.users)],
                // An item leads to itself even if it came after training, so no table could hold this channel.
                AGAIN => Vec::new(),
                _ => {
                    postings::of_signal(&stored, &Signal { name: name.to_owned(), keys }, indicators, model, catalogue)?
                }
            };
            let first = signals.postings.len();
            signals.channels.push(Channel { name: name.to_owned(), keys, tables: first..first + tables.len().max(1) });
            signals.postings.extend(tables);
        }
        let mix = |blend, factors| {
            Mix::new(blend, signals.channels.iter().map(|channel| channel.name.as_str()), indicators, factors)
        };
        signals.mixes[0] = blend.zip(factors).map(|(blend, factors)| mix(blend, factors));
        for (&goal, blend) in pages.iter().flat_map(|pages| &pages.blends) {
            signals.mixes[goal as usize] =
                Some(mix(blend, mix::factors(blend, &signals.users, &signals.trends, &signals.repeat_rates)));
        }
        for name in pages.iter().flat_map(|_| pages::TABLES) {
            let table = Signal { name: name.to_owned(), keys: ListKeys::Items };
            let lists = FiledLists::write(scratch, catalogue.len(), |add| {
                let add = |own: Term, other, weight: f32| add(own.target, [other, weight.to_bits()]);
                postings::each_pair(&stored, &table, indicators, model, catalogue, add)
            });
            signals.page_lists.push((name, lists?));
        }
        Ok(signals)
    }

    /// Takes note of the items' users, trends and repeat rates, and returns their factors.
    fn read_factors(&mut self, stored: &StoredModel, blend: &Blend, catalogue: &Catalogue) -> Result<Vec<f32>> {
        let mut factors = vec![blend.factor_without_events; catalogue.len()];
        self.users = vec![0; catalogue.len()];
        self.trends = vec![1.0; catalogue.len()];
        self.repeat_rates = self.trends.clone();
        stored.each_batch(FACTORS, |batch| {
            // An older model has no such column.
            let repeat_rates = number_column::<Float64Type>(batch, tables::REPEAT_RATE).ok();
            let ids = text_column(batch, tables::ITEM)?;
            let users = number_column::<Int64Type>(batch, tables::USERS)?;
            let trends = number_column::<Float64Type>(batch, tables::TREND)?;
            for (row, &factor) in number_column::<Float64Type>(batch, tables::FACTOR)?.values().iter().enumerate() {
                if let Some(item) = catalogue.number(ids.value(row)).map(|item| item as usize) {
                    factors[item] = factor as f32;
                    self.users[item] = users.value(row) as u32;
                    self.trends[item] = trends.value(row) as f32;
                    self.repeat_rates[item] = repeat_rates.as_ref().map_or(1.0, |rates| rates.value(row) as f32);
                }
            }
            Ok(())
        })?;
        Ok(factors)
    }

    #[inline]
    pub fn are_blended(&self) -> bool {
        self.mixes[0].is_some()
    }

    /// Whether the correlators' postings are in memory too.
    pub fn holds_postings(&self) -> bool {
        self.holds_postings
    }

    /// The mix that was fitted for this goal alone, if there is one.
    pub fn own_mix(&self, goal: Goal) -> Option<&Mix> {
        self.mixes[goal as usize].as_ref()
    }

    /// Only a `blended` model has a mix.
    pub fn mix(&self, goal: Goal) -> Option<&Mix> {
        self.own_mix(goal).or(self.own_mix(Goal::Any))
    }

    pub fn factor(&self, goal: Goal, item: u32) -> f32 {
        self.mix(goal).map_or(1.0, |mix| mix.factor(item))
    }

    pub fn trend(&self, item: u32) -> f32 {
        self.trends.get(item as usize).copied().unwrap_or(1.0)
    }

    pub fn has_no_page_list(&self, table: &str) -> bool {
        self.page_lists.iter().all(|(name, rows)| *name != table || rows.is_empty())
    }

    /// An item's list in one of the tables for pages.
    pub fn page_list(&self, table: &str, item: u32) -> impl Iterator<Item = (u32, f32)> {
        let found = self.page_lists.iter().find(|(name, _)| *name == table);
        found
            .map_or(&[][..], |(_, lists)| lists.of(item))
            .iter()
            .map(|&[other, weight]| (other, f32::from_bits(weight)))
    }

    /// The term that gives this one item the weight 1. Only a `blended` model has such terms.
    pub fn term_of_item(&self, item: u32) -> Term {
        Term { kind: self.postings.len(), target: item }
    }

    /// The channel that a term belongs to, and the number of its indicator there.
    pub fn channel_of(&self, term: Term) -> (&Channel, usize) {
        let channel = &self.channels[self.channels.partition_point(|channel| channel.tables.start <= term.kind) - 1];
        (channel, term.kind - channel.tables.start)
    }

    pub fn is_correlator(&self, term: Term) -> bool {
        term.kind < self.channels[0].tables.end
    }

    /// The items that a term gives a weight, before their factors.
    #[inline]
    pub fn postings<'a>(&'a self, term: &'a Term) -> (&'a [u32], &'a [f32]) {
        match self.postings.get(term.kind) {
            Some(table) => table.of(term.target),
            None => (std::slice::from_ref(&term.target), &[1.0]),
        }
    }

    /// Speeds up a later [`Signals::postings`].
    fn prefetch(&self, term: Term) {
        if let Some(table) = self.postings.get(term.kind) {
            table.prefetch(term.target);
        }
    }

    /// The item's weight for a term whose postings are in memory.
    pub fn weight(&self, term: Term, item: u32) -> Option<f32> {
        let (items, weights) = self.postings(&term);
        Some(weights[items.binary_search(&item).ok()?])
    }

    /// Every term that gives the item a weight, other than its correlators.
    pub fn weights(&self, item: u32) -> impl Iterator<Item = (Term, f32)> + '_ {
        let first = self.channels[0].tables.end;
        let transposed = |table: &Postings| table.by_item(self.users.len());
        let by_item = self.by_item.get_or_init(|| self.postings[first..].iter().map(transposed).collect());
        let trained = by_item.iter().zip(first..).filter(move |(rows, _)| (item as usize) < rows.len());
        let trained = trained.flat_map(move |(rows, kind)| {
            rows.cells(item as usize).map(move |(target, weight)| (Term { kind, target }, weight))
        });
        trained.chain(self.are_blended().then(|| (self.term_of_item(item), 1.0)))
    }
}
