//! Adds up the scores that a query's items and text give, and chooses the items that the plan lists.

use crate::embedded::Filter;
use crate::plan::{Reach, Source};
use crate::signals::Signals;
use crate::{Catalog, SearchPlan};
use anyhow::Result;
use crossrec_base::{effort, limits};
use crossrec_schemas::signals::TEXT;
use foldhash::HashMap;
use itertools::Itertools;

/// A user's tilt is measured against this many of the best items.
const TYPICAL_PLACES: usize = 10;

/// One reason to show an item.
#[derive(Clone, Copy)]
pub struct Lead<'a> {
    pub item: u32,
    pub weight: f64,
    /// The id of the query's item that leads to it, or the start of the query's text.
    pub from: &'a str,
    pub signal: &'static str,
}

#[derive(Default)]
pub struct Listed<'a> {
    leads: Vec<Lead<'a>>,
    greatest_bias: f64,
}

pub struct Best {
    /// The items ascend.
    pub scores: Vec<(u32, f64)>,
    pub sources: Vec<Source>,
    /// The mean score of the first few, before any bias.
    pub typical_score: f64,
}

impl<'a> Listed<'a> {
    pub fn add(&mut self, leads: Vec<Lead<'a>>, bias: f64) {
        self.greatest_bias = self.greatest_bias.max(bias);
        if bias > 0.0 {
            self.leads.extend(leads.into_iter().map(|lead| Lead { weight: bias * lead.weight, ..lead }));
        }
    }

    /// Chooses among the items that pass the plan's filters. Returns `None` if there is none.
    pub fn best(self, signals: &Signals, catalog: &Catalog, plan: &SearchPlan, explains: bool) -> Result<Option<Best>> {
        if self.leads.is_empty() {
            return Ok(None);
        }
        let filter = Filter::new(signals.holds_postings().then_some(signals), plan, catalog);
        let mut sums = HashMap::<u32, f64>::default();
        for (step, lead) in self.leads.iter().enumerate() {
            effort::check_step(step)?;
            if filter.passes(lead.item) {
                *sums.entry(lead.item).or_default() += lead.weight;
            }
        }
        let order = |a: &(u32, f64), b: &(u32, f64)| b.1.total_cmp(&a.1).then_with(|| catalog.order(a.0, b.0));
        let mut scores = sums.into_iter().k_smallest_by(limits::LISTED_ITEMS, order).collect_vec();
        let first = &scores[..scores.len().min(TYPICAL_PLACES)];
        let typical_score = first.iter().map(|(_, score)| score).sum::<f64>() / first.len() as f64 / self.greatest_bias;
        scores.sort_unstable_by_key(|(item, _)| *item);
        let is_listed = |lead: &&Lead| explains && scores.binary_search_by_key(&lead.item, |(item, _)| *item).is_ok();
        let source = |lead: &Lead| Source {
            reach: Reach::Listed(lead.item),
            weight: lead.weight,
            kind: (lead.signal != TEXT).then_some(0),
            target: lead.from.to_owned(),
            signal: lead.signal.to_owned(),
        };
        let sources = self.leads.iter().filter(is_listed).map(source).collect();
        Ok((!scores.is_empty()).then_some(Best { scores, sources, typical_score }))
    }
}
