//! What a product page shows. Queries and training's own check of the pages both assemble it here.
//!
//! Nothing here grows with an item's popularity alone, so a staple needs a real link to the page's item.

use foldhash::{HashMap, HashSet};
use std::hash::Hash;

/// The best related item scores about this much, so that a rule's bias of 1 is a clear but gentle push.
pub const SCALE: f32 = 4.0;
/// Shared customers and like words count for these shares of what shared orders do.
const SHARE_OF_CUSTOMERS: f32 = 0.4;
const SHARE_OF_LIKENESS: f32 = 0.3;
/// Chance gives a pair a higher ratio than this about one time in twenty. Orders' ratios are on half this scale.
const LEAST_LLR: f32 = 2.7;
/// These keep a list that rests on little evidence from counting in full.
const LLR_PRIOR: f32 = 10.0;
const WEIGHT_PRIOR: f32 = 1.0;

/// How sure it is that a correlator is more than chance, from 0 to 255.
pub fn certainty(llr: f64) -> u8 {
    if llr < LEAST_LLR.into() { 0 } else { (255.0 * llr / (llr + f64::from(LLR_PRIOR))) as u8 }
}

/// An item that sells faster than usual moves up a little.
fn timeliness(trend: f32) -> f32 {
    trend.clamp(0.25, 4.0).sqrt()
}

fn relative_to_best<T>(mut list: Vec<(T, f32)>, prior: f32, scale: f32) -> Vec<(T, f32)> {
    let best = list.iter().map(|(_, score)| *score).fold(0.0, f32::max);
    for (_, score) in &mut list {
        *score *= scale / (best + prior);
    }
    list
}

/// What a page is to show first. Other related items follow.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PageKind {
    Related,
    BoughtTogether,
    Substitutes,
}

/// What ties two items together.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Link {
    Orders,
    Customers,
    Likeness,
    Substitution,
}

/// What a model knows about one item's relations. `T` identifies an item.
pub struct Relations<T> {
    /// The items that share its orders, with their log-likelihood ratios.
    pub orders: Vec<(T, f32)>,
    /// Its own correlators, each with its weight and its [`certainty`].
    pub customers: Vec<(T, f32, u8)>,
    pub alike: Vec<(T, f32)>,
    pub substitutes: Vec<(T, f32)>,
}

/// A part of an item's score on a page. The score is the sum of its parts.
#[derive(Debug, Clone, Copy)]
pub struct ScorePart<T> {
    pub item: T,
    pub weight: f64,
    /// The item of the page, or of the cart, that this part comes from.
    pub from: T,
    pub link: Link,
}

/// The page of one item, or of all the items in a cart.
pub struct ProductPage<T> {
    kind: PageKind,
    /// The items that the page's kind asks for.
    first: Vec<ScorePart<T>>,
    rest: Vec<ScorePart<T>>,
}

impl<T: Copy + Eq + Hash> ProductPage<T> {
    pub fn new(kind: PageKind) -> Self {
        Self { kind, first: Vec::new(), rest: Vec::new() }
    }

    /// Adds an item that the page is about. `trend` says how many times as fast as usual another item sells.
    pub fn add(&mut self, from: T, relations: Relations<T>, trend: impl Fn(T) -> f32) {
        let Relations { mut orders, customers, alike, substitutes } = relations;
        let part = |item: T, weight: f32, link: Link| ScorePart { item, weight: weight.into(), from, link };
        let mut customers = by_customers(customers);
        if self.kind == PageKind::BoughtTogether {
            for (item, ratio) in bought_together(orders.clone()) {
                // The root lets an item that suits several things in a cart beat one that suits only one.
                let weight = SCALE * (ratio * timeliness(trend(item))).sqrt();
                self.first.push(part(item, weight, Link::Orders));
            }
        }
        orders = by_orders(orders);
        if self.kind == PageKind::Substitutes {
            // What is bought with an item seldom replaces it. Shared customers count only if nothing else is known.
            let complements: HashSet<T> = orders.drain(..).map(|(item, _)| item).collect();
            customers.retain(|(item, _)| substitutes.is_empty() && alike.is_empty() && !complements.contains(item));
            for (item, weight) in relative_to_best(substitutes, 0.0, SCALE) {
                self.first.push(part(item, weight, Link::Substitution));
            }
        }
        let alike = alike.into_iter().map(|(item, likeness)| (item, SCALE * SHARE_OF_LIKENESS * likeness)).collect();
        for (list, link) in [(orders, Link::Orders), (customers, Link::Customers), (alike, Link::Likeness)] {
            for (item, weight) in list.into_iter().filter(|(item, _)| *item != from) {
                self.rest.push(part(item, weight * timeliness(trend(item)), link));
            }
        }
    }

    /// Returns the parts of all scores. The other related items are scaled to stay below those that were asked for.
    pub fn finish(self) -> Vec<ScorePart<T>> {
        let Self { mut first, mut rest, .. } = self;
        let scores_of_first = scores(&first);
        rest.retain(|part| !scores_of_first.contains_key(&part.item));
        if let Some(last) = scores_of_first.into_values().reduce(f64::min)
            && let Some(best) = scores(&rest).into_values().reduce(f64::max)
        {
            let scale = (0.9 * last / best).min(1.0);
            for part in &mut rest {
                part.weight *= scale;
            }
        }
        first.append(&mut rest);
        first
    }
}

/// Adds up each item's parts.
pub fn scores<T: Copy + Eq + Hash>(parts: &[ScorePart<T>]) -> HashMap<T, f64> {
    let mut sums = HashMap::default();
    for part in parts {
        *sums.entry(part.item).or_default() += part.weight;
    }
    sums
}

/// The items that are bought together with one, with their ratios as a share of the best.
fn bought_together<T>(mut orders: Vec<(T, f32)>) -> Vec<(T, f32)> {
    // A staple is above chance on half of all pages, by luck. Such a pair counts only where no far better one is known.
    let best = orders.iter().map(|(_, ratio)| *ratio).fold(0.0, f32::max);
    let least = (best / 10.0).min(LEAST_LLR / 2.0);
    orders.retain(|(_, ratio)| *ratio >= least);
    relative_to_best(orders, LLR_PRIOR / 2.0, 1.0)
}

fn by_orders<T>(mut orders: Vec<(T, f32)>) -> Vec<(T, f32)> {
    orders.retain(|(_, ratio)| *ratio >= LEAST_LLR / 2.0);
    relative_to_best(orders, LLR_PRIOR / 2.0, SCALE)
}

fn by_customers<T>(customers: Vec<(T, f32, u8)>) -> Vec<(T, f32)> {
    let above_chance = customers.into_iter().filter(|(_, _, certainty)| *certainty > 0);
    let weighted = above_chance.map(|(item, weight, certainty)| (item, weight * f32::from(certainty) / 255.0));
    relative_to_best(weighted.collect(), WEIGHT_PRIOR, SCALE * SHARE_OF_CUSTOMERS)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn best_first(kind: PageKind) -> Vec<&'static str> {
        let relations = Relations {
            orders: vec![("filters", 40.0), ("by chance", 0.1)],
            customers: vec![("grinder", 9.0, 255), ("unsure", 9.0, 0)],
            alike: vec![("other maker", 0.9), ("coffee maker", 1.0)],
            substitutes: vec![("french press", 0.2)],
        };
        let mut page = ProductPage::new(kind);
        page.add("coffee maker", relations, |_| 1.0);
        let mut scores = Vec::from_iter(scores(&page.finish()));
        scores.sort_by(|a, b| b.1.total_cmp(&a.1));
        scores.into_iter().map(|(item, _)| item).collect()
    }

    #[test]
    fn a_page_leaves_out_its_own_item_and_what_could_be_chance() {
        assert_eq!(best_first(PageKind::Related), ["filters", "grinder", "other maker"]);
        assert_eq!(best_first(PageKind::BoughtTogether), ["filters", "grinder", "other maker"]);
    }

    #[test]
    fn a_page_of_substitutes_leaves_out_what_is_bought_with_the_item() {
        assert_eq!(best_first(PageKind::Substitutes), ["french press", "other maker"]);
    }
}
