//! Finds a held-out user's best candidates, and what each decay gives each of them.

use super::blend_weights::BlendWeights;
use super::case::{CANDIDATES, FitCase};
use super::held_out_query::HeldOutQuery;
use super::item_facts::{ItemFacts, NONE};
use super::lists::{HeldOutLists, ReachedList};
use crossrec_kernel::blend;
use crossrec_kernel::marks::Marks;
use crossrec_kernel::ndcg::ndcg;
use crossrec_kernel::top::best_items;
use itertools::Itertools;

/// Finds one user's candidates after another.
pub struct Scorer<'a> {
    blend_weights: &'a BlendWeights,
    lists: &'a HeldOutLists,
    facts: &'a ItemFacts,
    tables: Vec<(usize, Option<usize>)>,
    /// These have an entry for each item: its factor, and two buffers.
    factors: Vec<f32>,
    sums: Vec<f32>,
    scored: Vec<u32>,
    marks: Marks,
}

impl<'a> Scorer<'a> {
    pub fn new(blend_weights: &'a BlendWeights, lists: &'a HeldOutLists, facts: &'a ItemFacts) -> Self {
        let items = facts.users.len();
        let mut marks = Marks::default();
        marks.grow(items);
        Self {
            blend_weights,
            lists,
            facts,
            tables: blend_weights.tables(&facts.numbering),
            factors: facts.logs.iter().map(|&logs| blend_weights.factor(logs)).collect(),
            sums: vec![0.0; items],
            scored: vec![0; items + 1],
            marks,
        }
    }

    /// The bestsellers that the user may be shown, in order.
    fn fill(&self, user: &HeldOutQuery, most: usize) -> Vec<u32> {
        let places = &self.facts.fill_places;
        if user.wants_named {
            let shown = user.named.iter().copied().filter(|&item| places[item as usize] != NONE);
            shown.k_smallest_by_key(most, |&item| places[item as usize]).collect()
        } else {
            self.facts.bestsellers.iter().copied().filter(|&item| user.may_see(item)).take(most).collect()
        }
    }

    /// The ten items that the user has had events on most often, filled up with the bestsellers.
    fn own_items(&self, user: &HeldOutQuery, bestsellers: &[u32]) -> Vec<u32> {
        let own =
            user.history.iter().map(|target| (target.every[3], self.facts.item_of_column[target.target as usize]));
        let own = own.filter(|&(_, item)| item != NONE && user.may_see(item)).sorted_by(|a, b| b.0.total_cmp(&a.0));
        own.map(|(_, item)| item).chain(bestsellers.iter().copied()).unique().take(10).collect()
    }

    fn candidates(&mut self, user: &HeldOutQuery, reached: &[ReachedList]) -> Vec<u32> {
        let mut count = 0;
        for list in reached {
            let strength = self.blend_weights.strength(list.decay, list.powers);
            if strength > 0.0 {
                count = blend::add_list(&mut self.sums, &mut self.scored, count, strength, list.items, list.weights);
            }
        }
        let place = |item: u32| self.facts.fill_places[item as usize];
        let score = |&item: &u32| (item, std::mem::take(&mut self.sums[item as usize]) * self.factors[item as usize]);
        let scores = self.scored[..count].iter().map(score).collect_vec();
        let best =
            best_items(&scores, CANDIDATES, |item| Some(place(item)).filter(|&at| at != NONE && user.may_see(item)));
        let mut items = best.iter().map(|best| best.cooccurrences).collect_vec();
        if items.len() < CANDIDATES {
            items = items.into_iter().chain(self.fill(user, CANDIDATES)).unique().take(CANDIDATES).collect();
        }
        items.sort_unstable_by_key(|&item| place(item));
        items
    }

    pub fn case(&mut self, user: &HeldOutQuery) -> FitCase {
        let reached = self.lists.reached(&user.history, &self.tables, self.facts);
        let items = self.candidates(user, &reached);
        let bestsellers = self.fill(user, 10);
        let score =
            |list: &[u32]| ndcg(user.hits(list.iter()).into_iter().map(|place| place as usize), user.wanted.len(), 10);
        let mut case = FitCase {
            wanted: user.wanted.len() as u32,
            baselines: [score(&bestsellers), score(&self.own_items(user, &bestsellers))],
            hits: user.hits(items.iter()),
            items: Vec::new(),
            features: Vec::new(),
        };
        if !case.hits.is_empty() {
            case.features = vec![[0.0; CANDIDATES]; self.blend_weights.weights.len()];
            self.marks.set(&items);
            for list in &reached {
                let features = &mut case.features[self.blend_weights.span(list.decay)];
                let powers = self.blend_weights.used(list.powers);
                self.marks.each_in(list.items, list.weights, |place, weight| {
                    features.iter_mut().zip(powers).for_each(|(feature, power)| feature[place] += power * weight);
                });
            }
            self.marks.clear(&items);
            case.items = items;
        }
        case
    }
}
