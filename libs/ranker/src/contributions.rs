//! Adds up the scores that a query's items and text give, and chooses the items that the plan lists.

use crate::embedded::ItemFilter;
use crate::plan::{ScoreOrigin, ScoreTarget};
use crate::signals::Signals;
use crate::{Catalogue, SearchPlan};
use anyhow::Result;
use crossrec_base::{effort, limits};
use crossrec_schemas::signals::TEXT;
use foldhash::HashMap;
use itertools::Itertools;

/// A user's tilt is measured against this many of the best items.
const TYPICAL_PLACES: usize = 10;

/// One reason to show an item.
#[derive(Clone, Copy)]
pub struct Contribution<'a> {
    pub item: u32,
    pub weight: f64,
    /// The id of the query's item that leads to it, or the start of the query's text.
    pub from: &'a str,
    pub signal: &'static str,
}

#[derive(Default)]
pub struct Contributions<'a> {
    contributions: Vec<Contribution<'a>>,
    greatest_bias: f64,
}

pub struct ListedItems {
    /// The items ascend.
    pub scores: Vec<(u32, f64)>,
    pub sources: Vec<ScoreOrigin>,
    /// The mean score of the first few, before any bias.
    pub typical_score: f64,
}

impl<'a> Contributions<'a> {
    pub fn add(&mut self, contributions: Vec<Contribution<'a>>, bias: f64) {
        self.greatest_bias = self.greatest_bias.max(bias);
        if bias > 0.0 {
            self.contributions.extend(
                contributions
                    .into_iter()
                    .map(|contribution| Contribution { weight: bias * contribution.weight, ..contribution }),
            );
        }
    }

    /// Chooses among the items that pass the plan's filters. Returns `None` if there is none.
    pub fn best(
        self,
        signals: &Signals,
        catalogue: &Catalogue,
        plan: &SearchPlan,
        explains: bool,
    ) -> Result<Option<ListedItems>> {
        if self.contributions.is_empty() {
            return Ok(None);
        }
        let filter = ItemFilter::new(signals.holds_postings().then_some(signals), plan, catalogue);
        let mut sums = HashMap::<u32, f64>::default();
        for (step, contribution) in self.contributions.iter().enumerate() {
            effort::check_step(step)?;
            if filter.passes(contribution.item) {
                *sums.entry(contribution.item).or_default() += contribution.weight;
            }
        }
        let order = |a: &(u32, f64), b: &(u32, f64)| b.1.total_cmp(&a.1).then_with(|| catalogue.order(a.0, b.0));
        let mut scores = sums.into_iter().k_smallest_by(limits::LISTED_ITEMS, order).collect_vec();
        let first = &scores[..scores.len().min(TYPICAL_PLACES)];
        let typical_score = first.iter().map(|(_, score)| score).sum::<f64>() / first.len() as f64 / self.greatest_bias;
        scores.sort_unstable_by_key(|(item, _)| *item);
        let is_listed = |contribution: &&Contribution| {
            explains && scores.binary_search_by_key(&contribution.item, |(item, _)| *item).is_ok()
        };
        let source = |contribution: &Contribution| ScoreOrigin {
            reach: ScoreTarget::Listed(contribution.item),
            weight: contribution.weight,
            kind: (contribution.signal != TEXT).then_some(0),
            target: contribution.from.to_owned(),
            signal: contribution.signal.to_owned(),
        };
        let sources = self.contributions.iter().filter(is_listed).map(source).collect();
        Ok((!scores.is_empty()).then_some(ListedItems { scores, sources, typical_score }))
    }
}
