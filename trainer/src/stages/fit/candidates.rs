//! Finds a held-out user's best candidates, and what each decay gives each of them.

use super::case::{CANDIDATES, Case};
use super::item_facts::{ItemFacts, NONE};
use super::lists::Lists;
use super::setting::Setting;
use crossrec_kernel::blend::{self, Presence};
use crossrec_kernel::ndcg::ndcg;
use crossrec_kernel::top::{Correlator, Top};
use foldhash::HashSet;
use itertools::Itertools;

#[derive(Default)]
pub struct User {
    pub hash: u64,
    pub history: Vec<Presence<u32>>,
    pub hidden: HashSet<u32>,
    /// If this is present, no other item may be shown.
    pub only: Option<HashSet<u32>>,
    pub wanted: HashSet<u32>,
}

impl User {
    pub fn may_see(&self, item: u32) -> bool {
        !self.hidden.contains(&item) && self.only.as_ref().is_none_or(|only| only.contains(&item))
    }
}

/// Finds one user's candidates after another.
pub struct Scorer<'a> {
    setting: &'a Setting,
    lists: &'a Lists<'a>,
    facts: &'a ItemFacts,
    /// These have an entry for each item: its place among the bestsellers or [`NONE`], its factor, and three buffers.
    fill_places: Vec<u32>,
    factors: Vec<f32>,
    sums: Vec<f32>,
    scored: Vec<u32>,
    candidate_places: Vec<u8>,
}

const NO_CANDIDATE: u8 = u8::MAX;

impl<'a> Scorer<'a> {
    pub fn new(setting: &'a Setting, lists: &'a Lists<'a>, facts: &'a ItemFacts) -> Self {
        let (items, mut fill_places) = (facts.users.len(), vec![NONE; facts.users.len()]);
        facts.bestsellers.iter().zip(0..).for_each(|(&item, place)| fill_places[item as usize] = place);
        Self {
            setting,
            lists,
            facts,
            fill_places,
            factors: facts.logs.iter().map(|&logs| setting.factor(logs)).collect(),
            sums: vec![0.0; items],
            scored: vec![0; items + 1],
            candidate_places: vec![NO_CANDIDATE; items],
        }
    }

    fn candidates(&mut self, user: &User) -> Vec<u32> {
        let (setting, sums, scored, mut count) = (self.setting, &mut self.sums[..], &mut self.scored[..], 0);
        self.lists.each(&user.history, setting, |decay, powers, items, weights| {
            let strength: f32 = powers.iter().zip(&setting.weights[setting.span(decay)]).map(|(a, b)| a * b).sum();
            if strength > 0.0 {
                count = blend::add_list(sums, scored, count, strength, items, weights);
            }
        });
        let place = |item: u32| self.fill_places[item as usize];
        let (mut top, mut best) = (Top::new(CANDIDATES, 0.0), Vec::new());
        for &item in &scored[..count] {
            let score = f64::from(std::mem::take(&mut sums[item as usize]) * self.factors[item as usize]);
            if score >= top.floor() && place(item) != NONE && user.may_see(item) {
                top.offer(Correlator { column: place(item), cooccurrences: 0, score });
            }
        }
        top.drain_into(&mut best);
        let bestsellers = &self.facts.bestsellers;
        let all = best.iter().map(|best| bestsellers[best.column as usize]).chain(bestsellers.iter().copied());
        all.filter(|&item| user.may_see(item))
            .unique()
            .take(user.only.as_ref().map_or(CANDIDATES, |only| only.len().min(CANDIDATES)))
            .sorted_by_key(|&item| place(item))
            .collect()
    }

    pub fn case(&mut self, user: &User) -> Case {
        let (items, is_wanted) = (self.candidates(user), |item: &u32| user.wanted.contains(item));
        let bestsellers = self
            .facts
            .bestsellers
            .iter()
            .filter(|&&item| user.may_see(item))
            .take(user.only.as_ref().map_or(10, |only| only.len().min(10)));
        let mut case = Case {
            user: user.hash,
            wanted: user.wanted.len() as u32,
            baseline: ndcg(bestsellers.positions(is_wanted), user.wanted.len(), 10),
            hits: items.iter().positions(is_wanted).map(|place| place as u32).collect(),
            items: Vec::new(),
            features: Vec::new(),
        };
        if !case.hits.is_empty() {
            case.features = vec![[0.0; CANDIDATES]; self.setting.weights.len()];
            items.iter().zip(0..).for_each(|(&item, place)| self.candidate_places[item as usize] = place);
            self.lists.each(&user.history, self.setting, |decay, powers, items, weights| {
                let features = &mut case.features[self.setting.span(decay)];
                for (&item, weight) in items.iter().zip(weights) {
                    if let Some(&place) =
                        self.candidate_places.get(item as usize).filter(|&&place| place != NO_CANDIDATE)
                    {
                        features
                            .iter_mut()
                            .zip(powers)
                            .for_each(|(feature, power)| feature[usize::from(place)] += power * weight);
                    }
                }
            });
            items.iter().for_each(|&item| self.candidate_places[item as usize] = NO_CANDIDATE);
            case.items = items;
        }
        case
    }
}
