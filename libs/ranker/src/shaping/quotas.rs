//! How many results each value of a property has had.

use crate::Catalogue;
use crate::catalogue::{PropertyIndex, value_key};
use crossrec_base::json;
use crossrec_kernel::sparse::prefetch;
use foldhash::{HashMap, HashSet};
use itertools::Itertools;
use std::num::NonZeroU64;

/// A rule's number, and a value of its property.
type QuotaKey = (usize, NonZeroU64);

/// Room for a usual page, so that the tables need not grow.
const USUAL_RESULTS: usize = 24;

pub struct Quotas<'a> {
    catalogue: &'a Catalogue,
    /// Properties, each with the most results for one of its values. A product's variants have 1.
    rules: Vec<(&'a str, Option<&'a PropertyIndex>, usize)>,
    counts: HashMap<QuotaKey, usize>,
    taken: HashSet<u32>,
    wanted: Vec<QuotaKey>,
}

impl<'a> Quotas<'a> {
    pub fn new(catalogue: &'a Catalogue, rules: &'a [(String, usize)]) -> Self {
        let rules = rules.iter().map(|(name, most)| (name.as_str(), catalogue.property(name), *most)).collect_vec();
        let room = USUAL_RESULTS * rules.len();
        Self {
            catalogue,
            rules,
            counts: HashMap::with_capacity_and_hasher(room, Default::default()),
            taken: HashSet::with_capacity_and_hasher(room, Default::default()),
            wanted: Vec::new(),
        }
    }

    /// Speeds up a later [`Quotas::take`].
    pub fn prefetch(&self, item: u32) {
        let properties = self.rules.iter().filter_map(|(_, property, _)| *property);
        properties.for_each(|property| prefetch(property.sole_values(), item as usize));
    }

    /// Counts the item, unless it has a place already or one of its values has none left.
    pub fn take(&mut self, item: u32) -> bool {
        self.wanted.clear();
        for (rule, (name, property, _)) in self.rules.iter().enumerate() {
            match property.and_then(|property| *property.sole_values().get(item as usize)?) {
                Some(only) => self.wanted.push((rule, only)),
                None => {
                    let values =
                        self.catalogue.state(item).and_then(|state| state.get(name)).map_or(&[][..], json::as_list);
                    let texts = values.iter().filter_map(json::scalar_text).filter(|value| !value.is_empty());
                    self.wanted.extend(texts.map(|value| (rule, value_key(&value))).unique());
                }
            }
        }
        let is_full = |key: &QuotaKey| self.counts.get(key).is_some_and(|&count| count >= self.rules[key.0].2);
        if self.wanted.iter().any(is_full) || !self.taken.insert(item) {
            return false;
        }
        self.wanted.drain(..).for_each(|key| *self.counts.entry(key).or_default() += 1);
        true
    }
}
