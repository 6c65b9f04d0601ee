//! The product page's related items and "bought together", and the cart, against the held-out orders.

use super::orders::TrainingOrders;
use crate::evaluation::comparison::PageComparison;
use crate::evaluation::trials::TrialModel;
use crate::stages::fit::product_pages::PLACES_SEEN;
use anyhow::Result;
use crossrec_base::json::Id;
use crossrec_kernel::page_recall::{self, PageCase};
use crossrec_ranker::Term;
use crossrec_schemas::query::{Query, Relation};
use itertools::Itertools;
use rayon::prelude::*;
use std::cmp::Reverse;

const BASELINES: [&str; 2] = ["LLR by order", "recent bestsellers"];
const EXPLANATION: &str = "This is the share of the other items in later orders that the page showed, where rare items count \
    more. The LLR, or log-likelihood ratio, picks the items that share more orders than chance would give.";
const CARTS: usize = 5000;
/// A cart is this many items of an order at most, and the rest of the order is what it lacks.
const CART_ITEMS: usize = 3;
/// The baseline for a cart adds up its items' lists of this length.
const BASELINE_LIST: usize = 50;

struct Shop<'a> {
    trial: &'a TrialModel,
    training: TrainingOrders,
    /// The number of orders that each item had in training.
    sales: Vec<u64>,
    k: usize,
}

pub fn compare(trial: &TrialModel, k: usize) -> Result<Vec<PageComparison>> {
    if trial.cases.iter().all(|case| case.orders.is_empty()) {
        return Ok(Vec::new());
    }
    let model = &trial.ranker.model;
    let training = TrainingOrders::read(model)?;
    let sales = (0..model.target_count(0) as u32).map(|item| training.sales(item).into()).collect_vec();
    let orders = trial.cases.iter().flat_map(|case| {
        let number = |&at: &u32| Some(model.term(0, &case.items[at as usize].0)?.target);
        case.orders.iter().map(move |order| order.iter().filter_map(number).collect())
    });
    let orders = page_recall::of_known_items(orders, &sales);
    let pages = page_recall::page_cases(&orders, &sales);
    let cart = |order: &Vec<u32>| {
        let (cart, rest) = order.split_at(CART_ITEMS.min(order.len() - 1));
        PageCase { named: cart.to_vec(), wanted: rest.iter().map(|&item| (item, 1)).collect() }
    };
    let carts = orders.iter().filter(|order| order.len() > 2).take(CARTS).map(cart).collect_vec();
    let shop = Shop { trial, training, sales, k };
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
        cases: &[PageCase],
        relation: Option<Relation>,
    ) -> Result<PageComparison> {
        let model = &self.trial.ranker.model;
        let k = self.k;
        let number = |id: &String| model.term(0, id).map(|term| term.target);
        let id = |&target: &u32| Id(model.target(Term { kind: 0, target }).to_owned());
        let measure = |counts: &mut Vec<u32>, case: &PageCase| {
            let named = &case.named;
            let mut query = Query { relation, ..Query::default() };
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
            let values = vec![
                case.recall(shown.iter().map(number), k, &self.sales),
                case.recall(by_ratio, k, &self.sales),
                case.recall(self.trial.recent_bestsellers.iter().map(number), k, &self.sales),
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
        Ok(PageComparison {
            most_shown,
            explanation: EXPLANATION,
            ..PageComparison::new(page, format!("weighted recall@{k}"), unit, &BASELINES, values)
        })
    }
}
