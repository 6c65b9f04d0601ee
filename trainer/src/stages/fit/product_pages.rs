//! Looks at the product pages that a model will give, so that a bad night is noticed before it is published.

use super::holdout::HeldOutUser;
use crate::stages::prepare::properties::Changes;
use crate::stages::signals::CountedSignal;
use crate::stages::signals::together::weigh::Weighed;
use crate::stages::signals::trend::Trend;
use crate::work::dictionary::Dictionary;
use crate::work::item_targets::ItemTargets;
use crate::work::lists::{Correlated, ListBlock};
use crate::work::pack::Unpack;

use anyhow::Result;
use crossrec_kernel::page_recall::{self, PAGES, PageCase};
use crossrec_kernel::related;
use crossrec_kernel::related::{PageKind, ProductPage, Relations};
use crossrec_schemas::config::Params;
use crossrec_schemas::model::mean::Mean;
use crossrec_schemas::model::pages::BOUGHT_TOGETHER;
use crossrec_schemas::model::pages::MeasureKey;
use crossrec_schemas::model::pages::MostShown;
use crossrec_schemas::model::pages::Pages;
use crossrec_schemas::model::pages::SUBSTITUTES;
use crossrec_schemas::signals::ALIKE;
use crossrec_schemas::signals::TOGETHER;
use foldhash::{HashMap, HashSet};
use itertools::Itertools;
use rayon::prelude::*;
use std::cmp::Reverse;

/// A page shows about this many items without scrolling.
pub const PLACES_SEEN: usize = 4;
const PLACES_MEASURED: usize = 10;

/// The lists that product pages are made from.
pub struct ProductLists<'a> {
    pub params: &'a Params,
    pub changes: &'a Changes,
    pub dictionary: &'a Dictionary,
    pub item_targets: &'a ItemTargets,
    pub lists: &'a Correlated,
    pub weighed: &'a Weighed,
    pub counted: &'a [CountedSignal],
    pub trend: &'a Trend,
    /// The items that are set or deleted, each with whether it is set. This is far quicker to ask than `changes`.
    pub is_set: &'a HashMap<&'a str, bool>,
}

/// The first places of one item's page.
type FirstPlaces<'a> = Vec<&'a str>;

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
        if !self.params.blending.uses(TOGETHER) {
            return Ok(ByItem::default());
        }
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
        let blocks = self.lists.blocks.par_iter().zip(&self.weighed.files);
        Ok(blocks.map(of_block).collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
    }

    /// Gives each of the items its page of each kind, as a query without a user would get it.
    fn pages<const KINDS: usize>(
        &self,
        items: &HashSet<u32>,
        kinds: [PageKind; KINDS],
    ) -> Result<HashMap<u32, [FirstPlaces<'a>; KINDS]>> {
        let orders = self.table(BOUGHT_TOGETHER, items)?;
        let customers = self.customers(items)?;
        let alike = self.table(ALIKE, items)?;
        let dictionary = self.dictionary;
        let column = |id: &str| dictionary.column(0, id).map(|item| item as usize);
        let trend = |id: &str| column(id).map_or(1.0, |item| self.trend.of(item) as f32);
        let rank = |id: &str| column(id).map_or(0.0, |item| self.trend.recent_rank(item));
        let order = |a: &(&str, f64), b: &(&str, f64)| {
            b.1.total_cmp(&a.1).then_with(|| rank(b.0).total_cmp(&rank(a.0)).then(a.0.cmp(b.0)))
        };
        let bestsellers = self.trend.recent_bestsellers().into_iter().map(|item| dictionary.name(item));
        let bestsellers = bestsellers.filter(|id| self.is_shown(id)).take(PLACES_MEASURED + 1).collect_vec();
        let first_places = |item: u32, kind: PageKind| {
            let own = dictionary.name(item);
            let relations = Relations {
                orders: orders.get(&item).cloned().unwrap_or_default(),
                customers: customers.get(&item).cloned().unwrap_or_default(),
                alike: alike.get(&item).cloned().unwrap_or_default(),
                substitutes: Vec::new(),
            };
            let mut page = ProductPage::new(kind);
            page.add(own, relations, trend);
            let scores = related::scores(&page.finish()).into_iter().filter(|(id, _)| self.is_shown(id));
            let best = scores.k_smallest_by(PLACES_MEASURED, order).map(|(id, _)| id);
            let fill = bestsellers.iter().copied().filter(|id| *id != own);
            best.chain(fill).unique().take(PLACES_MEASURED).collect()
        };
        Ok(items.par_iter().map(|&item| (item, kinds.map(|kind| first_places(item, kind)))).collect())
    }

    /// Finds the item that is on most pages, and how many pages have substitutes.
    pub fn survey(&self, found: &mut Pages) -> Result<()> {
        let sold =
            self.trend.recent_bestsellers().into_iter().filter(|&item| self.is_shown(self.dictionary.name(item)));
        let items: HashSet<u32> =
            sold.sorted_by_key(|&item| Reverse(self.trend.events[item as usize])).take(PAGES).collect();
        let pages = self.pages(&items, [PageKind::Related])?;
        let substitutes = self.table(SUBSTITUTES, &items)?;
        let share = |count: usize| Mean::of((0..items.len()).map(|page| f64::from(page < count)));
        let shown = pages.values().flat_map(|[related]| related.iter().take(PLACES_SEEN)).counts();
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

    /// Measures how much of the held-out orders the pages of their items show.
    pub fn measure_recall(&self, held_out: &[HeldOutUser], found: &mut Pages) -> Result<()> {
        let sales = &self.trend.events;
        let orders = held_out.iter().map(|user| user.taken_order(sales.len() as u32));
        let cases = page_recall::page_cases(&page_recall::of_known_items(orders, sales), sales);
        if cases.is_empty() {
            return Ok(());
        }
        let items = cases.iter().map(|case| case.named[0]).collect();
        let pages = self.pages(&items, [PageKind::Related, PageKind::BoughtTogether])?;
        for (kind, key) in [MeasureKey::RelatedPageRecall, MeasureKey::BoughtTogetherPageRecall].into_iter().enumerate()
        {
            let recall = |case: &PageCase| {
                let shown = pages[&case.named[0]][kind].iter().map(|id| self.dictionary.column(0, id));
                case.recall(shown, PLACES_MEASURED, sales)
            };
            found.measures.insert(key, Mean::of(cases.iter().map(recall)));
        }
        Ok(())
    }
}
