//! Adds up a user's lists, chooses the candidates, and notes all that is known about them.

use super::{CANDIDATES, PerCandidate};
use crate::blend::{self, HistoryTarget};
use crate::marks::Marks;
use crate::sparse::prefetch;
use crate::top::{best_items, rank_key};
use bytemuck::{Pod, Zeroable};
use std::array::from_fn;

/// The second hop looks at this many of a candidate's own correlators.
/// It brings most of the second stage's gain on sparse data.
const NEIGHBOURS: usize = 16;
/// The user's taste in tags comes from this many of the newest targets.
const TASTE_TARGETS: usize = 30;
/// How many lists further on are fetched while one is added up.
const LISTS_AHEAD: usize = 4;

/// An item's tags and their weights.
type WeightedTags<'a> = (&'a [u32], &'a [f32]);

/// An item's strongest correlators. Unused places have the weight 0.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct StrongestCorrelators {
    items: [u32; NEIGHBOURS],
    weights: [f32; NEIGHBOURS],
}

/// Chooses the neighbours among an item's correlators. Those that stand for one item under several events add up.
pub fn strongest(correlators: &mut Vec<(u32, f32)>) -> StrongestCorrelators {
    correlators.sort_unstable_by_key(|&(item, weight)| u64::from(item) << 32 | u64::from(weight.to_bits()));
    correlators.dedup_by(|next, kept| {
        kept.1 += if next.0 == kept.0 { next.1 } else { 0.0 };
        next.0 == kept.0
    });
    if correlators.len() > NEIGHBOURS {
        correlators.select_nth_unstable_by_key(NEIGHBOURS, |&(item, weight)| rank_key(weight, item));
    }
    let mut neighbours = StrongestCorrelators::default();
    for (at, (item, weight)) in correlators.drain(..).take(NEIGHBOURS).enumerate() {
        neighbours.items[at] = item;
        neighbours.weights[at] = weight;
    }
    neighbours
}

/// The processor can add each half at once, which it may not do with a plain sum.
#[inline]
fn sum_by_halves(all: [f32; NEIGHBOURS]) -> f32 {
    let eight: [f32; 8] = from_fn(|at| all[at] + all[at + 8]);
    let four: [f32; 4] = from_fn(|at| eight[at] + eight[at + 4]);
    (four[0] + four[2]) + (four[1] + four[3])
}

/// What training has found out about each item.
#[derive(Default)]
pub struct ItemTable {
    /// Each item has a feature for each of [`super::statistics::columns`].
    pub statistics: Vec<f32>,
    /// These are the features of an item that the table lacks.
    pub without_events: Vec<f32>,
    pub neighbours: Vec<StrongestCorrelators>,
}

impl ItemTable {
    fn of(&self, item: u32) -> &[f32] {
        let start = self.start_of(item);
        self.statistics.get(start..start + self.without_events.len()).unwrap_or(&self.without_events)
    }

    fn start_of(&self, item: u32) -> usize {
        item as usize * self.without_events.len()
    }
}

/// The items, as the fit or a server holds them.
pub trait Items {
    fn count(&self) -> usize;
    fn table(&self) -> &ItemTable;
    fn factor(&self, item: u32) -> f32;
    /// Of two items with equal scores, the one with the lower number here comes first. `None` hides the item.
    fn place_among_equals(&self, item: u32) -> Option<u32>;
    /// The item's tags and their weights.
    fn tags(&self, item: u32) -> (&[u32], &[f32]);
}

/// One list that an event of the user leads to.
pub struct WeightedList<'a> {
    /// The number of the blend's decay that gave `strength`.
    pub decay: usize,
    pub strength: f32,
    /// The event belongs to the user's newest step.
    pub is_newest: bool,
    pub items: &'a [u32],
    pub weights: &'a [f32],
}

/// The user whom a list is for.
pub struct UserQuery<'a> {
    /// The targets are numbered as items. One that is no item has a number past them all.
    pub history: &'a [HistoryTarget<u32>],
    pub lists: &'a [WeightedList<'a>],
    /// The items that may not be shown, or with `wants_named` the only ones that may.
    pub named: &'a [u32],
    pub wants_named: bool,
}

/// All that the features are made from.
pub struct Evidence {
    /// The candidates, in the blend's order. A user with few matches has fewer than [`CANDIDATES`].
    pub items: Vec<u32>,
    pub blend: PerCandidate,
    /// The blend's score for every item that has one.
    pub scores: Vec<(u32, f32)>,
    pub(super) by_decay: Vec<PerCandidate>,
    pub(super) statistics: Vec<PerCandidate>,
    /// How many lists hold the candidate, and the shares of its score from the strongest and from the newest step's.
    pub(super) lists: PerCandidate,
    pub(super) strongest_share: PerCandidate,
    pub(super) newest_share: PerCandidate,
    /// The scores of the candidate's own correlators, as a weighted sum and as a weighted mean of their roots.
    pub(super) second_hop: PerCandidate,
    pub(super) mean_second_hop: PerCandidate,
    pub(super) tag_affinity: PerCandidate,
    /// This is 0.9 to the power of the steps since the user's last event on the candidate, or 0 without one.
    pub(super) recency: PerCandidate,
    pub(super) times_touched: PerCandidate,
    pub(super) history: Vec<HistoryTarget<u32>>,
    /// The mean popularity of the user's items.
    pub(super) taste: f32,
}

/// Buffers that serve one user after another.
#[derive(Default)]
pub struct EvidenceGatherer {
    sums: Vec<f32>,
    scored: Vec<u32>,
    marks: Marks,
    taste_in_tags: Vec<f32>,
}

impl EvidenceGatherer {
    /// `decays` is the number of the blend's decays.
    pub fn gather(&mut self, query: &UserQuery, items: &impl Items, decays: usize) -> Evidence {
        let length = items.count().max(self.sums.len());
        let none = [0.0; CANDIDATES];
        self.sums.resize(length, 0.0);
        self.scored.resize(length + 1, 0);
        self.marks.grow(length);
        for own in query.history {
            prefetch(&items.table().statistics, items.table().start_of(own.target));
        }
        let scores = self.add_up(query.lists, items);
        let table = items.table();
        let known = || query.history.iter().filter(|past| (past.target as usize) < items.count());
        let mut evidence = Evidence {
            items: Vec::with_capacity(CANDIDATES),
            blend: none,
            scores,
            by_decay: vec![none; decays],
            statistics: vec![none; table.without_events.len()],
            lists: none,
            strongest_share: none,
            newest_share: none,
            second_hop: none,
            mean_second_hop: none,
            tag_affinity: none,
            recency: none,
            times_touched: none,
            history: query.history.to_vec(),
            taste: known().map(|past| table.of(past.target)[0]).sum::<f32>() / known().count().max(1) as f32,
        };
        self.choose(query, items, &mut evidence);
        self.marks.set(&evidence.items);
        for &item in &evidence.items {
            prefetch(&table.statistics, table.start_of(item));
            prefetch(&table.statistics, table.start_of(item + 1) - 1);
            let neighbours: &[u32] = bytemuck::cast_slice(&table.neighbours);
            (0..3).for_each(|line| prefetch(neighbours, 2 * NEIGHBOURS * item as usize + (16 * line).min(31)));
        }
        let newest = &query.history[..query.history.len().min(TASTE_TARGETS)];
        let tagged = newest.iter().map(|past| past.target).chain(evidence.items.iter().copied());
        let tags: Vec<WeightedTags> = tagged.map(|item| items.tags(item)).collect();
        for (tags, weights) in &tags {
            prefetch(tags, 0);
            prefetch(weights, 0);
        }
        self.note_sources(query, &mut evidence);
        self.note_items(table, &mut evidence);
        self.note_tags(newest, &tags, &mut evidence);
        self.marks.clear(&evidence.items);
        for &(item, _) in &evidence.scores {
            self.sums[item as usize] = 0.0;
        }
        evidence
    }

    fn add_up(&mut self, lists: &[WeightedList], items: &impl Items) -> Vec<(u32, f32)> {
        // The processor finds the lists' pages sooner if it is asked for them all at once.
        for list in lists {
            prefetch(list.items, 0);
        }
        let mut count = 0;
        for (at, list) in lists.iter().enumerate() {
            if let Some(ahead) = lists.get(at + LISTS_AHEAD) {
                let lines = (0..ahead.items.len().min(64)).step_by(16);
                for at in lines {
                    prefetch(ahead.items, at);
                    prefetch(ahead.weights, at);
                }
            }
            count = blend::add_list(&mut self.sums, &mut self.scored, count, list.strength, list.items, list.weights);
        }
        let score = |&item: &u32| (item, (self.sums[item as usize] * items.factor(item)).max(f32::MIN_POSITIVE));
        self.scored[..count].iter().map(score).collect()
    }

    fn choose(&mut self, query: &UserQuery, items: &impl Items, evidence: &mut Evidence) {
        self.marks.set(query.named);
        let is_allowed = |item: u32| self.marks.place_of(item).is_some() == query.wants_named;
        let best = best_items(&evidence.scores, CANDIDATES, |item| {
            let place = items.place_among_equals(item)?;
            is_allowed(item).then_some(place)
        });
        self.marks.clear(query.named);
        evidence.items.extend(best.iter().map(|candidate| candidate.cooccurrences));
        evidence.blend.iter_mut().zip(&best).for_each(|(score, candidate)| *score = candidate.score as f32);
    }

    /// Notes where each candidate's score comes from.
    fn note_sources(&self, query: &UserQuery, evidence: &mut Evidence) {
        for list in query.lists {
            let of_decay = &mut evidence.by_decay[list.decay];
            self.marks.each_in(list.items, list.weights, |place, weight| {
                let part = list.strength * weight;
                of_decay[place] += part;
                evidence.lists[place] += 1.0;
                evidence.strongest_share[place] = evidence.strongest_share[place].max(part);
                evidence.newest_share[place] += if list.is_newest { part } else { 0.0 };
            });
        }
        for (place, &item) in evidence.items.iter().enumerate() {
            evidence.strongest_share[place] /= self.sums[item as usize];
            evidence.newest_share[place] /= self.sums[item as usize];
        }
        for past in query.history {
            let Some(place) = self.marks.place_of(past.target) else { continue };
            // A user's oldest own items have only their sums over all steps.
            let recency = if past.newest[3] > 0.0 { past.newest[2] } else { past.every[2].min(1.0) };
            evidence.recency[place] = evidence.recency[place].max(recency);
            evidence.times_touched[place] += past.every[3];
        }
    }

    fn note_items(&self, table: &ItemTable, evidence: &mut Evidence) {
        let sum_of = |item: u32| self.sums.get(item as usize).copied().unwrap_or(0.0);
        let best = evidence.items.iter().map(|&item| sum_of(item)).fold(1e-20, f32::max);
        for (place, &item) in evidence.items.iter().enumerate() {
            evidence.statistics.iter_mut().zip(table.of(item)).for_each(|(row, &value)| row[place] = value);
            let Some(StrongestCorrelators { items, weights }) = table.neighbours.get(item as usize) else { continue };
            let near = items.map(sum_of).map(|sum| sum / best);
            evidence.second_hop[place] = sum_by_halves(from_fn(|at| near[at] * weights[at]));
            evidence.mean_second_hop[place] =
                sum_by_halves(from_fn(|at| near[at].sqrt() * weights[at])) / (sum_by_halves(*weights) + 1e-9);
        }
    }

    /// `tags` holds those of the `newest` targets, and then those of the candidates.
    fn note_tags(&mut self, newest: &[HistoryTarget<u32>], tags: &[WeightedTags], evidence: &mut Evidence) {
        let (of_newest, of_candidates) = tags.split_at(newest.len());
        let taste = &mut self.taste_in_tags;
        let recency = |past: &HistoryTarget<u32>| past.newest[1] + past.newest[2];
        for (past, &(tags, weights)) in newest.iter().zip(of_newest) {
            taste.resize(taste.len().max(tags.last().map_or(0, |&last| last as usize + 1)), 0.0);
            tags.iter().zip(weights).for_each(|(&tag, weight)| taste[tag as usize] += recency(past) * weight);
        }
        if taste.is_empty() {
            return;
        }
        let total = newest.iter().map(recency).sum::<f32>() + 1e-9;
        for (affinity, &(tags, weights)) in evidence.tag_affinity.iter_mut().zip(of_candidates) {
            let shared = tags.iter().zip(weights).filter_map(|(&tag, weight)| Some(taste.get(tag as usize)? * weight));
            *affinity = shared.sum::<f32>() / total;
        }
        of_newest.iter().flat_map(|(tags, _)| *tags).for_each(|&tag| taste[tag as usize] = 0.0);
    }
}
