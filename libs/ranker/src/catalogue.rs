//! The items with their properties and ranks, indexed for filters and open to live changes.

use anyhow::Result;
use arrow::array::Array;
use arrow::datatypes::Float64Type;
use crossrec_base::json::{self, Scale};
use crossrec_events::Event;
use crossrec_events::properties::ItemState;
use crossrec_kernel::names::Names;
use crossrec_kernel::sampling::hash_id;
use crossrec_schemas::config::{RankingParams, RankingType};
use crossrec_schemas::model::blend::RECENT_RANK;
use crossrec_schemas::model::tables::{self, number_column, text_column};
use crossrec_schemas::model::{ITEMS, STATES, StoredModel};
use crossrec_schemas::query::Query;
use fixedbitset::FixedBitSet;
use foldhash::HashMap;
use itertools::Itertools;
use roaring::RoaringBitmap;
use std::borrow::Cow;
use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::num::NonZeroU64;
use std::sync::OnceLock;

/// In a plan, this name stands for the item's id, and no property is read under it.
pub const OWN_ID: &str = "\0id";

/// The property that a rule's name means. Harness indexes each item's id as the property `id`.
pub(crate) fn property_of<'a>(name: &'a str, query: &Query) -> &'a str {
    if query.is_from_harness && name == "id" { OWN_ID } else { name }
}

/// Every value that a rule can match, with its property's name.
pub fn tags(state: &ItemState) -> impl Iterator<Item = (&str, Cow<'_, str>)> {
    state.iter().flat_map(|(name, value)| {
        json::as_list(value).iter().filter_map(move |value| Some((name, json::scalar_text(value)?)))
    })
}

/// Every value that a range can match, with its property's name.
pub fn measures(state: &ItemState) -> impl Iterator<Item = (&str, (Scale, f64))> {
    state.iter().flat_map(|(name, value)| {
        json::as_list(value).iter().filter_map(move |value| Some((name, json::measure(value)?)))
    })
}

#[derive(Default)]
pub(crate) struct PropertyIndex {
    pub holders: RoaringBitmap,
    pub by_value: HashMap<Box<str>, RoaringBitmap>,
    pub measures: HashMap<u32, Vec<(Scale, f64)>>,
    /// It is built when first asked for.
    sole_values: OnceLock<Vec<Option<NonZeroU64>>>,
    /// This is worked out when first asked for, and again after a change.
    spread: OnceLock<Option<Spread>>,
}

/// How the numbers of a property are spread over the items.
#[derive(Clone, Copy)]
pub(crate) struct Spread {
    pub least: f64,
    /// If the median of all numbers is not above 0, this is the median of those that are.
    pub median: f64,
    pub most: f64,
}

/// A property that fewer than one in this many items have gets no table by item, which would be mostly empty.
const RAREST_WITH_TABLE: u64 = 8;

pub(crate) fn value_key(value: &str) -> NonZeroU64 {
    NonZeroU64::MIN | hash_id(value.as_bytes(), 0)
}

fn note_value(sole_values: &mut [Option<NonZeroU64>], item: u32, value: &str, is_first: bool) {
    if let Some(key) = sole_values.get_mut(item as usize) {
        *key = (is_first && !value.is_empty()).then(|| value_key(value));
    }
}

impl PropertyIndex {
    /// The item's first value that is a number.
    pub fn number(&self, item: u32) -> Option<f64> {
        self.measures.get(&item)?.iter().find(|(scale, _)| *scale == Scale::Number).map(|(_, number)| *number)
    }

    /// Returns `None` unless some item has a number above 0.
    pub fn spread(&self) -> Option<Spread> {
        *self.spread.get_or_init(|| {
            let numbers = self
                .measures
                .keys()
                .filter_map(|&item| self.number(item))
                .sorted_unstable_by(f64::total_cmp)
                .collect_vec();
            let median = |some: &[f64]| {
                Some(some.get(some.len() / 2)?.midpoint(some[(some.len() - 1) / 2])).filter(|&median| median > 0.0)
            };
            let median = median(&numbers).or(median(&numbers[numbers.partition_point(|&number| number <= 0.0)..]))?;
            Some(Spread { least: numbers[0], median, most: numbers[numbers.len() - 1] })
        })
    }

    /// Gives each item the [`value_key`] of its only value, which is far quicker than reading its state. Where this has
    /// none, the state must be asked. An empty text counts as no value.
    pub fn sole_values(&self) -> &[Option<NonZeroU64>] {
        self.sole_values.get_or_init(|| {
            let length = self.holders.max().map_or(0, |last| last as usize + 1);
            if self.holders.len() * RAREST_WITH_TABLE < length as u64 {
                return Vec::new();
            }
            let mut all = vec![None; length];
            let mut seen = FixedBitSet::with_capacity(length);
            for (value, items) in &self.by_value {
                for item in items {
                    note_value(&mut all, item, value, !seen.put(item as usize));
                }
            }
            all
        })
    }
}

struct CatalogueEntry {
    state: Option<Box<ItemState>>,
    /// A primary target is in the catalogue even without a `$set`.
    trained: bool,
}

/// Ranks as integers that sort the best first and a missing one last, then the id.
type OrderKey = (Vec<i64>, Box<str>);

/// Trained items are numbered in the order of their ranks and ids, so that most ties are settled by comparing numbers.
pub struct Catalogue {
    rankings: Vec<RankingParams>,
    seed: u64,
    ids: Names,
    items: Vec<CatalogueEntry>,
    /// These two lie apart from `items`, since a search asks them of many.
    is_present: FixedBitSet,
    /// Its number no longer tells its place in the order of ranks.
    has_moved: FixedBitSet,
    /// Each item has one rank for each ranking.
    ranks: Vec<Option<f64>>,
    moved: BTreeMap<OrderKey, u32>,
    properties: HashMap<Box<str>, PropertyIndex>,
}

fn rank_order(rank: Option<f64>) -> i64 {
    rank.map_or(i64::MAX, |rank| {
        let bits = (rank + 0.0).to_bits() as i64;
        !(bits ^ ((bits >> 63) & i64::MAX))
    })
}

impl Catalogue {
    pub(crate) fn load(stored: &StoredModel) -> Result<Self> {
        let mut rankings = stored.manifest.parameters.rankings.clone();
        if stored.manifest.fills_by_recent() {
            let recent = RankingParams {
                name: RECENT_RANK.into(),
                method: RankingType::Popular,
                kinds: vec![0],
                duration: 0,
                end: None,
            };
            rankings.insert(0, recent);
        }
        let mut rows: Vec<(Box<str>, Vec<Option<f64>>)> = Vec::new();
        stored.each_batch(ITEMS, |batch| {
            let ids = text_column(batch, tables::ITEM)?;
            let ranks: Vec<_> =
                rankings.iter().map(|ranking| number_column::<Float64Type>(batch, &ranking.name)).try_collect()?;
            rows.extend((0..batch.num_rows()).map(|row| {
                (
                    ids.value(row).into(),
                    ranks.iter().map(|ranks| ranks.is_valid(row).then(|| ranks.value(row))).collect(),
                )
            }));
            Ok(())
        })?;
        let mut catalogue = Self::of_trained_items(rankings, stored.manifest.parameters.seed, rows);
        stored.each_batch(STATES, |batch| {
            let ids = text_column(batch, tables::ITEM)?;
            let states = text_column(batch, tables::STATE)?;
            for row in 0..batch.num_rows() {
                catalogue.replace(ids.value(row), serde_json::from_str(states.value(row))?);
            }
            Ok(())
        })?;
        Ok(catalogue)
    }

    /// Each row holds an id and a rank for each ranking.
    pub(crate) fn of_trained_items(
        rankings: Vec<RankingParams>,
        seed: u64,
        mut rows: Vec<(Box<str>, Vec<Option<f64>>)>,
    ) -> Self {
        rows.sort_unstable_by(|a, b| compare((&a.1, &a.0), (&b.1, &b.0)));
        let mut catalogue = Self {
            rankings,
            seed,
            ids: Names::default(),
            items: Vec::with_capacity(rows.len()),
            is_present: (0..rows.len()).collect(),
            has_moved: FixedBitSet::new(),
            ranks: Vec::new(),
            moved: BTreeMap::new(),
            properties: HashMap::default(),
        };
        for (id, ranks) in rows {
            catalogue.ids.intern(&id);
            catalogue.items.push(CatalogueEntry { state: None, trained: true });
            catalogue.ranks.extend(ranks);
        }
        catalogue
    }

    /// The number of items ever known, deleted ones included.
    pub fn len(&self) -> usize {
        self.items.len()
    }

    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    pub fn number(&self, id: &str) -> Option<u32> {
        self.ids.number(id)
    }

    /// Speeds up a later [`Catalogue::number`].
    pub(crate) fn prefetch(&self, id: &str) {
        self.ids.prefetch(id);
    }

    pub fn id(&self, item: u32) -> &str {
        self.ids.name(item)
    }

    #[inline]
    pub fn is_present(&self, item: u32) -> bool {
        self.is_present.contains(item as usize)
    }

    pub fn present(&self) -> impl Iterator<Item = u32> + '_ {
        (0..self.len() as u32).filter(|&item| self.is_present(item))
    }

    pub fn state(&self, item: u32) -> Option<&ItemState> {
        self.items[item as usize].state.as_deref()
    }

    pub fn rankings(&self) -> &[RankingParams] {
        &self.rankings
    }

    pub fn ranks(&self, item: u32) -> &[Option<f64>] {
        &self.ranks[item as usize * self.rankings.len()..][..self.rankings.len()]
    }

    pub fn commonest_properties(&self, most: usize) -> Vec<&str> {
        commonest(self.properties.iter().map(|(name, property)| (name.as_ref(), property.holders.len())), most)
    }

    pub fn commonest_values(&self, name: &str, most: usize) -> Vec<&str> {
        let values = self.property(name).into_iter().flat_map(|property| &property.by_value);
        commonest(values.map(|(value, items)| (value.as_ref(), items.len())), most)
    }

    /// The values that the query's `item` and `itemSet` have in a property.
    pub(crate) fn values_of_items(&self, name: &str, query: &Query) -> impl Iterator<Item = String> {
        let values = query.items().filter_map(move |id| self.state(self.number(id)?)?.get(name));
        values.flat_map(json::as_list).filter_map(json::scalar_text).map(String::from)
    }

    /// Whether any item has this value in the property.
    pub fn has_value(&self, name: &str, value: &str) -> bool {
        self.tagged(name, value).is_some()
    }

    pub(crate) fn tagged(&self, name: &str, value: &str) -> Option<Cow<'_, RoaringBitmap>> {
        match name {
            OWN_ID => Some(Cow::Owned([self.number(value)?].into())),
            _ => self.property(name)?.by_value.get(value).map(Cow::Borrowed),
        }
    }

    pub(crate) fn property(&self, name: &str) -> Option<&PropertyIndex> {
        self.properties.get(name)
    }

    /// Applies a `$set`, `$unset` or `$delete` of an item, and returns the item's number.
    pub fn apply(&mut self, event: &Event) -> u32 {
        let mut state = self.number(&event.entity_id).and_then(|item| self.state(item)).cloned().unwrap_or_default();
        state.apply(event);
        self.replace(&event.entity_id, state)
    }

    /// Forgets an item's changes. A primary target that was deleted before training is back in the catalogue.
    pub(crate) fn reset(&mut self, item: u32, is_target: bool) {
        self.items[item as usize].trained = is_target;
        let id = self.id(item).to_owned();
        self.replace(&id, ItemState::default());
    }

    /// Sets an item's whole state, and returns its number.
    fn replace(&mut self, id: &str, state: ItemState) -> u32 {
        let item = self.ids.intern(id);
        let is_new = item as usize == self.items.len();
        if is_new {
            self.items.push(CatalogueEntry { state: None, trained: false });
            self.is_present.grow(self.items.len());
            self.ranks.extend(self.rankings.iter().map(|_| Some(0.0)));
        }
        if let Some(old) = self.items[item as usize].state.take() {
            self.unindex(item, &old);
        }
        if !state.is_deleted() {
            self.index(item, &state);
        }
        self.rerank(item, &state, is_new);
        let entry = &mut self.items[item as usize];
        self.is_present.set(item as usize, state.is_set() || (entry.trained && !state.is_deleted()));
        entry.state = Some(Box::new(state));
        item
    }

    fn index(&mut self, item: u32, state: &ItemState) {
        for (name, value) in tags(state) {
            let property = self.properties.entry(name.into()).or_default();
            let is_first = property.holders.insert(item);
            if let Some(all) = property.sole_values.get_mut() {
                note_value(all, item, &value, is_first);
            }
            property.by_value.entry(value.into()).or_default().insert(item);
        }
        for (name, measure) in measures(state) {
            let property = self.properties.entry(name.into()).or_default();
            property.measures.entry(item).or_default().push(measure);
            property.spread.take();
        }
    }

    fn unindex(&mut self, item: u32, state: &ItemState) {
        for (name, value) in tags(state) {
            let Some(property) = self.properties.get_mut(name) else { continue };
            property.holders.remove(item);
            property.measures.remove(&item);
            property.spread.take();
            if let Some(all) = property.sole_values.get_mut() {
                note_value(all, item, &value, false);
            }
            if property.by_value.get_mut(value.as_ref()).is_some_and(|items| items.remove(item) && items.is_empty()) {
                property.by_value.remove(value.as_ref());
            }
        }
    }

    fn rerank(&mut self, item: u32, state: &ItemState, is_new: bool) {
        let rank = |(ranking, &old): (&RankingParams, &Option<f64>)| {
            if ranking.counts_events() {
                old
            } else {
                ranking.rank_without_events(self.id(item), state.get(&ranking.name), self.seed)
            }
        };
        let ranks: Vec<_> = self.rankings.iter().zip(self.ranks(item)).map(rank).collect();
        if is_new || ranks != self.ranks(item) {
            self.moved.remove(&self.order_key(item));
            self.ranks[item as usize * ranks.len()..][..ranks.len()].copy_from_slice(&ranks);
            self.moved.insert(self.order_key(item), item);
            self.has_moved.grow_and_insert(item as usize);
        }
    }

    fn order_key(&self, item: u32) -> OrderKey {
        (self.ranks(item).iter().copied().map(rank_order).collect(), self.id(item).into())
    }

    /// Compares two items by each ranking, and then by id.
    #[inline]
    pub(crate) fn order(&self, a: u32, b: u32) -> Ordering {
        if self.has_moved.contains(a as usize) || self.has_moved.contains(b as usize) {
            compare((self.ranks(a), self.id(a)), (self.ranks(b), self.id(b)))
        } else {
            a.cmp(&b)
        }
    }

    /// Merges the ascending `numbers` with every item whose rank has changed, in the order of [`Catalogue::order`].
    pub(crate) fn in_order<'a>(&'a self, numbers: impl Iterator<Item = u32> + 'a) -> impl Iterator<Item = u32> + 'a {
        let in_place = numbers.filter(|&item| !self.has_moved.contains(item as usize));
        in_place.merge_by(self.moved.values().copied(), |&a, &b| self.order(a, b).is_le())
    }
}

fn commonest<'a>(counted: impl Iterator<Item = (&'a str, u64)>, most: usize) -> Vec<&'a str> {
    let held = counted.filter(|(_, items)| *items > 0);
    held.k_smallest_by_key(most, |&(text, items)| (std::cmp::Reverse(items), text)).map(|(text, _)| text).collect()
}

fn compare(a: (&[Option<f64>], &str), b: (&[Option<f64>], &str)) -> Ordering {
    a.0.iter().copied().map(rank_order).cmp(b.0.iter().copied().map(rank_order)).then_with(|| a.1.cmp(b.1))
}

#[cfg(test)]
mod tests {
    use super::rank_order;

    #[test]
    fn higher_ranks_come_first_and_a_missing_one_last() {
        let ranks = [Some(1e300), Some(2.0), Some(0.5), Some(0.0), Some(-0.5), Some(-3.0), None];
        assert!(ranks.map(rank_order).is_sorted_by(|a, b| a < b));
        assert_eq!(rank_order(Some(-0.0)), rank_order(Some(0.0)));
    }
}
