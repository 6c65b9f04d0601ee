//! The product page's related items and "bought together", and the cart, against the held-out orders.

use super::orders::TrainingOrders;
use crate::evaluation::comparison::Comparison;
use crate::evaluation::trials::Trial;
use crate::stages::fit::product_pages::{PAGES, PLACES_SEEN};
use anyhow::Result;
use crossrec_base::json::Id;
use crossrec_ranker::Term;
use crossrec_schemas::queries::{Query, Relation};
use foldhash::HashMap;
use itertools::Itertools;
use rayon::prelude::*;
use std::cmp::Reverse;

const BASELINES: [&str; 2] = ["LLR by order", "recent bestsellers"];
const CARTS: usize = 5000;
/// A cart is this many items of an order at most, and the rest of the order is what it lacks.
const CART_ITEMS: usize = 3;
/// The baseline for a cart adds up its items' lists of this length.
const BASELINE_LIST: usize = 50;

struct Shop<'a> {
    trial: &'a Trial,
    training: TrainingOrders,
    k: usize,
}

/// The items that a query names, and how often each other item was in a held-out order with them.
type Case = (Vec<u32>, HashMap<u32, f64>);

pub fn compare(trial: &Trial, k: usize) -> Result<Vec<Comparison>> {
    if trial.cases.iter().all(|case| case.orders.is_empty()) {
        return Ok(Vec::new());
    }
    let model = &trial.ranker.model;
    let shop = Shop { trial, training: TrainingOrders::read(&trial.ranker.model)?, k };
    let sold = |id: &str| Some(model.term(0, id)?.target).filter(|&item| shop.training.sales(item) > 0);
    let orders = trial.cases.iter().flat_map(|case| {
        case.orders.iter().map(|order| order.iter().filter_map(|&at| sold(&case.items[at as usize].0)).collect_vec())
    });
    let orders = orders.filter(|order| order.len() > 1).collect_vec();
    let best_sellers =
        (0..model.target_count(0) as u32).k_smallest_by_key(PAGES, |&item| (Reverse(shop.training.sales(item)), item));
    let mut wanted: HashMap<u32, HashMap<u32, f64>> = best_sellers.map(|page| (page, HashMap::default())).collect();
    for (page, other) in
        orders.iter().flat_map(|order| order.iter().cartesian_product(order)).filter(|(page, other)| page != other)
    {
        wanted.entry(*page).and_modify(|others| *others.entry(*other).or_default() += 1.0);
    }
    let pages = wanted.into_iter().filter(|(_, others)| !others.is_empty()).sorted_by_key(|(page, _)| *page);
    let pages = pages.map(|(page, others)| (vec![page], others)).collect_vec();
    let cart = |order: &Vec<u32>| {
        let (cart, rest) = order.split_at(CART_ITEMS.min(order.len() - 1));
        (cart.to_vec(), rest.iter().map(|&item| (item, 1.0)).collect())
    };
    let carts = orders.iter().filter(|order| order.len() > 2).take(CARTS).map(cart).collect_vec();
    Ok(vec![
        shop.compare("Related items", "product pages", &pages, None)?,
        shop.compare("Bought together", "product pages", &pages, Some(Relation::BoughtTogether))?,
        shop.compare("Cart", "orders", &carts, Some(Relation::BoughtTogether))?,
    ])
}

impl Shop<'_> {
    fn compare(
        &self,
        page: &'static str,
        unit: &'static str,
        cases: &[Case],
        relation: Option<Relation>,
    ) -> Result<Comparison> {
        let model = &self.trial.ranker.model;
        let k = self.k;
        let number = |id: &String| model.term(0, id).map(|term| term.target);
        let id = |&target: &u32| Id(model.target(Term { kind: 0, target }).to_owned());
        let measure = |counts: &mut Vec<u32>, (named, wanted): &Case| {
            let mut query = Query::default();
            query.relation = relation;
            match &named[..] {
                [item] => query.item = Some(id(item)),
                cart => query.item_set = Some(cart.iter().map(id).collect()),
            }
            let shown = self.trial.ask(query, Vec::new(), k)?;
            let ratios = named
                .iter()
                .flat_map(|&item| self.training.best_with(item, BASELINE_LIST.max(k), counts))
                .into_grouping_map()
                .sum();
            let by_ratio = ratios
                .into_iter()
                .sorted_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0)))
                .map(|(item, _)| Some(item));
            // Rare items count more, so that showing staples earns little.
            let worth =
                |item: u32| wanted.get(&item).map_or(0.0, |times| times / f64::from(self.training.sales(item)).sqrt());
            let total: f64 = wanted.keys().sorted().map(|&item| worth(item)).sum();
            let recall = |list: &mut dyn Iterator<Item = Option<u32>>| {
                list.filter(|item| item.is_none_or(|item| !named.contains(&item)))
                    .take(k)
                    .flatten()
                    .map(worth)
                    .sum::<f64>()
                    / total
            };
            let values = vec![
                recall(&mut shown.iter().map(number)),
                recall(&mut by_ratio.into_iter()),
                recall(&mut self.trial.recent_bestsellers.iter().map(number)),
            ];
            Ok((values, shown))
        };
        let (values, lists): (Vec<_>, Vec<_>) =
            cases.par_iter().map_init(Vec::new, measure).collect::<Result<Vec<_>>>()?.into_iter().unzip();
        let most_shown = lists
            .iter()
            .flat_map(|list| list.iter().take(PLACES_SEEN))
            .counts()
            .into_iter()
            .max_by_key(|&(item, pages)| (pages, Reverse(item)));
        let most_shown = most_shown.map(|(item, pages)| (item.clone(), pages as f64 / lists.len() as f64));
        Ok(Comparison { most_shown, ..Comparison::new(page, format!("weighted recall@{k}"), unit, &BASELINES, values) })
    }
}
