//! The unchanging part of a model: targets, each item's correlators, and the way to users' history.

use crate::filed_lists::FiledLists;
use crate::{Action, Catalogue, Term};
use anyhow::{Context, Result};
use arrow::datatypes::Float64Type;
use bytemuck::{Pod, Zeroable};
use crossrec_base::error::quoted;
use crossrec_base::require;
use crossrec_kernel::names::Names;
use crossrec_kernel::related;
use crossrec_schemas::config::Config;
use crossrec_schemas::config::Params;
use crossrec_schemas::model::history::{HistoryEntry, HistoryReader};
use crossrec_schemas::model::tables::{self, number_column, text_column};
use crossrec_schemas::model::{CORRELATORS, StoredModel, TARGETS};
use std::path::Path;

/// One of an item's correlators.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct StoredCorrelator {
    pub target: u32,
    pub weight: f32,
    kind: u16,
    /// Only a model with lists for pages has certainties.
    pub certainty: u8,
    padding: u8,
}

impl StoredCorrelator {
    pub fn term(&self) -> Term {
        Term { kind: self.kind.into(), target: self.target }
    }
}

pub struct Model {
    pub stored: StoredModel,
    pub history: HistoryReader,
    /// How the config has moved on since training.
    pub warnings: Vec<String>,
    /// When the last of the files that it was trained on was written, in nanoseconds.
    pub(crate) newest_event_file: i64,
    /// This has an entry for each of the config's kinds of event.
    targets: Vec<Names>,
    /// For each of those, whether its targets are items.
    are_items: Vec<bool>,
    /// The first history column of each trained kind, and the engine's kind of that name.
    column_starts: Vec<(u32, Option<usize>)>,
    pub(crate) lists: FiledLists<StoredCorrelator>,
}

impl Model {
    pub(crate) fn load(config: &Config, stored: &StoredModel, catalogue: &Catalogue, scratch: &Path) -> Result<Self> {
        let trained = &stored.manifest.parameters;
        let kinds = &config.params.reading.kinds;
        require!(
            trained.algorithm == config.params.algorithm,
            "the model was trained for the algorithm {}, and the config names {}; train again",
            serde_json::to_string(&trained.algorithm)?,
            serde_json::to_string(&config.params.algorithm)?
        );
        let untrained = kinds.iter().filter(|kind| !trained.reading.kinds.contains(kind));
        let are_items = |kind: &String| {
            let mut indicators = trained.reading.kinds.iter().zip(&trained.indicators);
            !indicators.any(|(name, indicator)| name == kind && indicator.targets_are_items == Some(false))
        };
        let mut targets = vec![Names::default(); kinds.len()];
        let column_starts = load_targets(stored, kinds, &mut targets)?;
        let lists = FiledLists::write(scratch, catalogue.len(), |add| {
            if config.params.ranks_given_lists_only() {
                Ok(())
            } else {
                load_lists(stored, &kinds[..config.params.indicators.len()], catalogue, &mut targets, add)
            }
        })?;
        Ok(Self {
            stored: stored.clone(),
            history: HistoryReader::copy(stored, scratch)?,
            // A bucket tells times in whole seconds.
            newest_event_file: stored
                .manifest
                .event_files
                .iter()
                .map(|file| file.modified + 1_000_000_000)
                .max()
                .unwrap_or(0),
            warnings: untrained
                .map(|kind| format!("the model was trained without {} events; train again", quoted(kind)))
                .collect(),
            targets,
            are_items: kinds.iter().map(are_items).collect(),
            column_starts,
            lists,
        })
    }

    /// The settings that the model was trained with. The config may have changed since.
    pub(crate) fn trained_with(&self) -> &Params {
        &self.stored.manifest.parameters
    }

    /// Whether the model has the lists and the fits for a shop's pages.
    pub(crate) fn has_pages(&self) -> bool {
        self.stored.manifest.pages.is_some()
    }

    pub fn term(&self, kind: usize, target: &str) -> Option<Term> {
        Some(Term { kind, target: self.targets[kind].number(target)? })
    }

    /// Speeds up a later [`Model::term`].
    pub(crate) fn prefetch(&self, kind: usize, target: &str) {
        self.targets[kind].prefetch(target);
    }

    /// A backfill model keeps lists whose events have aged out, so a list's target may be new.
    pub(crate) fn intern(&mut self, kind: usize, target: &str) -> Term {
        Term { kind, target: self.targets[kind].intern(target) }
    }

    /// Returns an empty text for a term that is no correlator.
    pub fn target(&self, term: Term) -> &str {
        self.targets.get(term.kind).map_or("", |targets| targets.name(term.target))
    }

    pub fn target_count(&self, kind: usize) -> usize {
        self.targets[kind].len()
    }

    /// Other targets, such as categories, have ids of their own, which may equal an item's by chance.
    #[inline]
    pub fn targets_are_items(&self, kind: usize) -> bool {
        self.are_items[kind]
    }

    /// The catalogue number of the item that a target of this kind stands for, if it stands for one.
    #[inline]
    pub(crate) fn item_of(&self, kind: usize, target: &str, catalogue: &Catalogue) -> Option<u32> {
        if self.are_items[kind] { catalogue.number(target) } else { None }
    }

    /// The kinds of indicator whose targets are items.
    pub(crate) fn kinds_about_items(&self, indicators: usize) -> impl Iterator<Item = usize> {
        (0..indicators).filter(|&kind| self.are_items[kind])
    }

    /// For each indicator, the catalogue number of each target that is an item.
    pub(crate) fn items_of_targets(&self, indicators: usize, catalogue: &Catalogue) -> Vec<Vec<Option<u32>>> {
        let of_kind =
            |kind: usize| self.targets[kind].iter().map(|target| self.item_of(kind, target, catalogue)).collect();
        (0..indicators).map(of_kind).collect()
    }

    /// The correlators of a catalogue item that have a weight above 0.
    pub fn correlators(&self, item: u32) -> impl Iterator<Item = (Term, f32)> + '_ {
        self.lists.of(item).iter().map(|correlator| (correlator.term(), correlator.weight))
    }

    /// The user's history as of training.
    pub fn history_of(&self, user: &str) -> Result<Vec<Action<'_>>> {
        let entries = self.history.entries(user).with_context(|| format!("model {}", self.stored.manifest.version))?;
        Ok(self.actions(&entries))
    }

    fn actions(&self, entries: &[HistoryEntry]) -> Vec<Action<'_>> {
        let action = |entry: &HistoryEntry| {
            let &(start, kind) = self.column_starts.iter().rfind(|(start, _)| *start <= entry.column)?;
            let target = self.target(Term { kind: kind?, target: entry.column - start }).into();
            Some(Action { kind: kind?, target, time: entry.time, rating: entry.rating, arrival: entry.arrival })
        };
        let mut actions = Vec::with_capacity(entries.len());
        actions.extend(entries.iter().filter_map(action));
        actions
    }
}

/// Fills in `targets`, and returns the first history column of each trained kind with the engine's kind of that name.
fn load_targets(stored: &StoredModel, kinds: &[String], targets: &mut [Names]) -> Result<Vec<(u32, Option<usize>)>> {
    let mut column_starts = Vec::new();
    let mut column = 0;
    let mut previous = String::new();
    let mut kind = None;
    stored.each_batch(TARGETS, |batch| {
        let indicators = text_column(batch, tables::INDICATOR)?;
        let ids = text_column(batch, tables::TARGET)?;
        for row in 0..batch.num_rows() {
            if indicators.value(row) != previous {
                previous = indicators.value(row).to_owned();
                kind = kinds.iter().position(|name| *name == previous);
                column_starts.push((column, kind));
            }
            if let Some(kind) = kind {
                targets[kind].intern(ids.value(row));
            }
            column += 1;
        }
        Ok(())
    })?;
    Ok(column_starts)
}

fn load_lists(
    stored: &StoredModel,
    indicators: &[String],
    catalogue: &Catalogue,
    targets: &mut [Names],
    add: &mut dyn FnMut(u32, StoredCorrelator) -> Result<()>,
) -> Result<()> {
    stored.each_batch(CORRELATORS, |batch| {
        let items = text_column(batch, tables::ITEM)?;
        let names = text_column(batch, tables::INDICATOR)?;
        let ids = text_column(batch, tables::CORRELATOR)?;
        let weights = number_column::<Float64Type>(batch, tables::WEIGHT)?;
        let ratios =
            stored.manifest.pages.as_ref().map(|_| number_column::<Float64Type>(batch, tables::LLR)).transpose()?;
        let mut previous = None;
        let mut open = None;
        for row in 0..batch.num_rows() {
            // Within a batch, equal views are equal texts.
            let key = Some((items.views()[row], names.views()[row]));
            if std::mem::replace(&mut previous, key) != key {
                open =
                    catalogue.number(items.value(row)).zip(indicators.iter().position(|name| name == names.value(row)));
            }
            let weight = weights.value(row) as f32;
            if let Some((item, kind)) = open
                && weight >= f32::MIN_POSITIVE
            {
                // A backfill model keeps correlators whose events have aged out, so the target may be new here.
                let target = targets[kind].intern(ids.value(row));
                let certainty = ratios.map_or(0, |ratios| related::certainty(ratios.value(row)));
                add(item, StoredCorrelator { target, weight, kind: kind as u16, certainty, padding: 0 })?;
            }
        }
        Ok(())
    })
}
