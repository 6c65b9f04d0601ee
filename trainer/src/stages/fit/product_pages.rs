//! Looks at the product pages that a model will give, so that a bad night is noticed before it is published.

use super::holdout::HeldOutUser;
use crate::stages::prepare::properties::Changes;
use crate::stages::signals::Counted;
use crate::stages::signals::together::weigh::Weighed;
use crate::stages::signals::trend::Trend;
use crate::work::dictionary::Dictionary;
use crate::work::item_targets::ItemTargets;
use crate::work::lists::{Correlated, ListBlock};
use crate::work::pack::Unpack;
use crate::work::split::orders_among;
use anyhow::Result;
use crossrec_kernel::related;
use crossrec_schemas::configuration::Params;
use crossrec_schemas::models::blend::{ALIKE, TOGETHER};
use crossrec_schemas::models::pages::{BOUGHT_TOGETHER, Measure, MeasureKey, MostShown, Pages, SUBSTITUTES};
use foldhash::{HashMap, HashSet};
use itertools::Itertools;
use rayon::prelude::*;
use std::cmp::Reverse;

/// The pages of this many best sellers are looked at.
pub const PAGES: usize = 2000;
/// A page shows about this many items without scrolling.
pub const PLACES_SEEN: usize = 4;
const PLACES_MEASURED: usize = 10;
/// This many items of each held-out order have their pages measured.
const PAGES_PER_ORDER: usize = 3;

/// The lists that product pages are made from.
pub struct ProductLists<'a> {
    pub params: &'a Params,
    pub changes: &'a Changes,
    pub dictionary: &'a Dictionary,
    pub item_targets: &'a ItemTargets,
    pub lists: &'a Correlated,
    pub weighed: &'a Weighed,
    pub counted: &'a [Counted],
    pub trend: &'a Trend,
    /// The items that are set or deleted, each with whether it is set. This is far quicker to ask than `changes`.
    pub is_set: &'a HashMap<&'a str, bool>,
}

/// The first places of one item's page.
struct Page<'a> {
    related: Vec<&'a str>,
    bought_together: Vec<&'a str>,
}

/// The items of a held-out order, and those whose pages should show them.
struct Trial {
    pages: Vec<u32>,
    order: Vec<u32>,
}

type ByItem<T> = HashMap<u32, Vec<T>>;

impl<'a> ProductLists<'a> {
    fn is_shown(&self, id: &str) -> bool {
        let has_events = || self.dictionary.column(0, id).is_some_and(|item| self.trend.events[item as usize] > 0);
        self.is_set.get(id).copied().unwrap_or_else(has_events)
    }

    fn table(&self, name: &str, items: &HashSet<u32>) -> Result<ByItem<(&'a str, f32)>> {
        let Some(table) = self.counted.iter().find(|one| one.signal.name == name) else { return Ok(ByItem::default()) };
        let own = table.lists.own_numbers.as_deref();
        let dictionary = self.dictionary;
        let row = |&item: &u32| Some((own.map_or(Some(item), |ids| ids.number(dictionary.name(item)))? as usize, item));
        let wanted: HashMap<usize, u32> = items.iter().filter_map(row).collect();
        let rows = table.lists.load(|row| wanted.contains_key(&row))?;
        let named = |(number, weight): (u32, f32)| {
            (own.map_or_else(|| dictionary.name(number), |ids| ids.name(number)), weight)
        };
        Ok(wanted
            .iter()
            .filter(|(row, _)| **row < rows.len())
            .map(|(&row, &item)| (item, rows.cells(row).map(named).collect()))
            .collect())
    }

    /// The items' own correlators, with their weights and certainties.
    fn customers(&self, items: &HashSet<u32>) -> Result<ByItem<(&'a str, f32, u8)>> {
        let starts = &self.lists.cells.matrix.starts;
        let scale = self.weighed.totals.scale();
        let of_block = |(block, weights): (&ListBlock, &String)| {
            let lists = block.load(starts, &self.lists.method.keep)?;
            let weights = Unpack::fetch(weights)?.next::<f32>()?;
            let of_item = |(index, item): (usize, u32)| {
                let own = lists.span(index).filter(|&at| weights[at] > 0.0).filter_map(|at| {
                    let correlator = lists.correlators[at];
                    Some((
                        self.item_targets.id(self.dictionary, correlator.column)?,
                        (f64::from(weights[at]) * scale) as f32,
                        related::certainty(correlator.score),
                    ))
                });
                (item, own.filter(|one| one.0 != self.dictionary.name(item) && self.is_shown(one.0)).collect())
            };
            Ok(block.items.clone().enumerate().filter(|(_, item)| items.contains(item)).map(of_item).collect_vec())
        };
        let blocks =
            self.lists.blocks.par_iter().zip(&self.weighed.files).filter(|_| self.params.blending.uses(TOGETHER));
        Ok(blocks.map(of_block).collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
    }

    fn pages(&self, items: &HashSet<u32>) -> Result<HashMap<u32, Page<'a>>> {
        let orders = self.table(BOUGHT_TOGETHER, items)?;
        let customers = self.customers(items)?;
        let alike = self.table(ALIKE, items)?;
        let dictionary = self.dictionary;
        let trend = self.trend;
        let column = |id: &str| dictionary.column(0, id).map(|item| item as usize);
        let timely = |id: &&str| column(id).map_or(1.0, |item| related::timeliness(trend.of(item) as f32));
        let best = |scores: Vec<(&'a str, f32)>| {
            let sums = scores.into_iter().filter(|(id, _)| self.is_shown(id)).into_grouping_map().sum().into_iter();
            let rank = |id: &str| column(id).map_or(0.0, |item| trend.recent_rank(item));
            let order = |a: &(&str, f32), b: &(&str, f32)| {
                b.1.total_cmp(&a.1).then_with(|| rank(b.0).total_cmp(&rank(a.0)).then(a.0.cmp(b.0)))
            };
            sums.k_smallest_by(PLACES_MEASURED, order).map(|(id, _)| id)
        };
        let bestsellers = trend.recent_bestsellers().into_iter().map(|item| dictionary.name(item));
        let bestsellers = bestsellers.filter(|id| self.is_shown(id)).take(PLACES_MEASURED + 1).collect_vec();
        let page = |&item: &u32| {
            let of = |table: &ByItem<(&'a str, f32)>| table.get(&item).cloned().unwrap_or_default().into_iter();
            let parts =
                related::parts(of(&orders), customers.get(&item).into_iter().flatten().copied(), of(&alike), timely);
            let fill = bestsellers.iter().copied().filter(|id| *id != dictionary.name(item));
            let related = best(parts.concat()).chain(fill).unique().take(PLACES_MEASURED).collect_vec();
            let first = best(related::bought_together(of(&orders), timely));
            (
                item,
                Page {
                    bought_together: first.chain(related.iter().copied()).unique().take(PLACES_MEASURED).collect(),
                    related,
                },
            )
        };
        Ok(items.par_iter().map(page).collect())
    }

    /// Finds the item that is on most pages, and how many pages have substitutes.
    pub fn survey(&self, found: &mut Pages) -> Result<()> {
        let sold =
            self.trend.recent_bestsellers().into_iter().filter(|&item| self.is_shown(self.dictionary.name(item)));
        let items: HashSet<u32> =
            sold.sorted_by_key(|&item| Reverse(self.trend.events[item as usize])).take(PAGES).collect();
        let pages = self.pages(&items)?;
        let substitutes = self.table(SUBSTITUTES, &items)?;
        let share = |count: usize| Measure::of(&Vec::from_iter((0..items.len()).map(|page| f64::from(page < count))));
        let shown = pages.values().flat_map(|page| page.related.iter().take(PLACES_SEEN)).counts();
        if let Some((id, shown_on)) = shown.into_iter().max_by_key(|&(id, shown_on)| (shown_on, Reverse(id))) {
            let title = self.changes.states.get(*id).and_then(|state| state.title()).map(str::to_owned);
            found.most_shown =
                Some(MostShown { item: (*id).to_owned(), title, shown_on: shown_on as u64, pages: items.len() as u64 });
            found.measures.insert(MeasureKey::PagesWithoutMostShown, share(items.len() - shown_on));
        }
        let with_substitutes = substitutes.values().filter(|list| !list.is_empty()).count();
        found.measures.insert(MeasureKey::PagesWithSubstitutes, share(with_substitutes));
        Ok(())
    }

    fn trials(&self, user: &HeldOutUser) -> Vec<Trial> {
        let taken = user.taken_items(self.dictionary.range(0).end).collect_vec();
        let of_order = |order: Vec<u32>| Trial { pages: order.iter().copied().take(PAGES_PER_ORDER).collect(), order };
        let of_cut_order = |page: u32| {
            let order = taken.iter().map(|event| event.0).filter(|&item| item != page).unique().collect();
            Trial { pages: vec![page], order }
        };
        let cut = user.earlier_in_order.map(of_cut_order);
        orders_among(taken).into_iter().map(of_order).chain(cut).filter(|trial| !trial.order.is_empty()).collect()
    }

    /// Measures how much of the rest of a held-out order is on the page of one of its items. Rare items count more.
    pub fn measure_recall(&self, held_out: &[HeldOutUser], found: &mut Pages) -> Result<()> {
        let trials = held_out.iter().flat_map(|case| self.trials(case)).collect_vec();
        if trials.is_empty() {
            return Ok(());
        }
        let pages = self.pages(&trials.iter().flat_map(|trial| &trial.pages).copied().collect())?;
        let worth = |item: &u32| (self.trend.events[*item as usize] as f64 + 1.0).sqrt().recip();
        for key in [MeasureKey::RelatedRecall, MeasureKey::BoughtTogetherRecall] {
            let recall = |Trial { pages: asked, order }: &Trial| {
                let of_page = |item: &u32| {
                    let page = &pages[item];
                    let others = order.iter().filter(|other| *other != item);
                    let shown = if key == MeasureKey::RelatedRecall { &page.related } else { &page.bought_together };
                    let hits = others.clone().filter(|&&other| shown.contains(&self.dictionary.name(other)));
                    hits.map(worth).sum::<f64>() / others.map(worth).sum::<f64>()
                };
                asked.iter().map(of_page).sum::<f64>() / asked.len() as f64
            };
            found.measures.insert(key, Measure::of(&trials.iter().map(recall).collect_vec()));
        }
        Ok(())
    }
}
