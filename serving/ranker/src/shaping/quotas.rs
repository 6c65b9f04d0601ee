//! How many results each value of a property has had.

use crate::{Catalog, Ranker};
use crossrec_schemas::json;
use crossrec_schemas::query::Query;
use foldhash::{HashMap, HashSet};
use itertools::Itertools;
use std::borrow::Cow;

pub struct Quotas<'a> {
    catalog: &'a Catalog,
    /// Properties, each with the most results for one of its values. A product's variants have 1.
    rules: Vec<(&'a str, usize)>,
    /// By rule and value.
    counts: HashMap<(usize, Cow<'a, str>), usize>,
    taken: HashSet<u32>,
    wanted: Vec<(usize, Cow<'a, str>)>,
}

impl<'a> Quotas<'a> {
    pub fn new(ranker: &'a Ranker, query: &'a Query) -> Self {
        let variants = ranker.engine.defaults.variant_name.iter().map(|name| (name.as_str(), 1));
        let rules =
            variants.chain(query.diversity.iter().flatten().map(|rule| (rule.name.as_str(), *rule.max))).collect();
        Self {
            catalog: &ranker.catalog,
            rules,
            counts: HashMap::default(),
            taken: HashSet::default(),
            wanted: Vec::new(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    /// Counts the item, unless it has a place already or one of its values has none left.
    pub fn take(&mut self, id: &str) -> bool {
        // A search server may hold an item of a model that this process has yet to load.
        let Some(item) = self.catalog.number(id) else { return true };
        self.wanted.clear();
        for (rule, (name, _)) in self.rules.iter().enumerate() {
            match self.catalog.state(item).and_then(|state| state.get(name)).map_or(&[][..], json::as_list) {
                [one] => self.wanted.extend(json::scalar_text(one).map(|value| (rule, value))),
                values => {
                    self.wanted.extend(values.iter().filter_map(json::scalar_text).unique().map(|value| (rule, value)))
                }
            }
        }
        self.wanted.retain(|(_, value)| !value.is_empty());
        let is_full =
            |key: &(usize, Cow<'a, str>)| self.counts.get(key).is_some_and(|&count| count >= self.rules[key.0].1);
        if self.wanted.iter().any(is_full) || !self.taken.insert(item) {
            return false;
        }
        self.wanted.drain(..).for_each(|key| *self.counts.entry(key).or_default() += 1);
        true
    }
}
