//! What a product page shows. Queries and training's own check of the pages both score with these.
//!
//! Nothing here grows with an item's popularity alone, so a staple needs a real link to the page's item.

/// The best related item scores about this much, so that a rule's bias of 1 is a clear but gentle push.
pub const SCALE: f32 = 4.0;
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
pub fn timeliness(trend: f32) -> f32 {
    trend.clamp(0.25, 4.0).sqrt()
}

fn relative_to_best<T>(mut list: Vec<(T, f32)>, prior: f32, scale: f32) -> Vec<(T, f32)> {
    let best = list.iter().map(|(_, score)| *score).fold(0.0, f32::max);
    list.iter_mut().for_each(|(_, score)| *score *= scale / (best + prior));
    list
}

/// The scores of "bought together", from an item's list of ratios. `timely` gives an item's [`timeliness`].
/// The root lets an item that suits several things in a cart beat one that suits only one.
pub fn bought_together<T>(list: impl Iterator<Item = (T, f32)>, timely: impl Fn(&T) -> f32) -> Vec<(T, f32)> {
    let mut list: Vec<_> = list.collect();
    // A staple is above chance on half of all pages, by luck. Such a pair counts only where no far better one is known.
    let least = (list.iter().map(|(_, ratio)| *ratio).fold(0.0, f32::max) / 10.0).min(LEAST_LLR / 2.0);
    list.retain(|(_, ratio)| *ratio >= least);
    let relative = relative_to_best(list, LLR_PRIOR / 2.0, 1.0).into_iter();
    relative
        .map(|(item, ratio)| (SCALE * (ratio * timely(&item)).sqrt(), item))
        .map(|(score, item)| (item, score))
        .collect()
}

/// The scores of substitutes, from an item's list of their weights.
pub fn substitutes<T>(list: impl Iterator<Item = (T, f32)>) -> Vec<(T, f32)> {
    relative_to_best(list.collect(), 0.0, SCALE)
}

/// The three parts of the related items' scores: from shared orders, shared customers and likeness.
/// `customers` are the page's item's own correlators, each with its weight and its [`certainty`].
pub fn parts<T>(
    orders: impl Iterator<Item = (T, f32)>,
    customers: impl Iterator<Item = (T, f32, u8)>,
    alike: impl Iterator<Item = (T, f32)>,
    timely: impl Fn(&T) -> f32,
) -> [Vec<(T, f32)>; 3] {
    let orders = orders.filter(|(_, ratio)| *ratio >= LEAST_LLR / 2.0).collect();
    let customers =
        customers.filter(|one| one.2 > 0).map(|(item, weight, sure)| (item, weight * f32::from(sure) / 255.0));
    let mut parts = [
        relative_to_best(orders, LLR_PRIOR / 2.0, SCALE),
        relative_to_best(customers.collect(), WEIGHT_PRIOR, SCALE * SHARE_OF_CUSTOMERS),
        alike.map(|(item, likeness)| (item, SCALE * SHARE_OF_LIKENESS * likeness)).collect(),
    ];
    parts.iter_mut().flatten().for_each(|(item, score)| *score *= timely(item));
    parts
}
