//! The second stage gives the blend's best items for a user new scores, before any rule is applied. So a filter still
//! only removes items, a boost still adds its weight, and both back ends get the same scores.

mod model;

pub use model::SecondStages;

use crate::Catalogue;
use crate::Model;
use crate::Ranker;
use crate::Request;
use crate::content_indexes::ContentIndexes;
use crate::rescored::{Reordered, Rescored};
use crate::signals::Signals;
use crate::signals::{Mix, WeightedTerm};
use crossrec_kernel::blend::HistoryTarget;
use crossrec_kernel::second_stage::{
    Evidence, EvidenceGatherer, ItemTable, Items, PerCandidate, UserQuery, WeightedList, exp,
};
use crossrec_kernel::top::{rank_key, score_and_tie};
use crossrec_schemas::answer::Factor;
use crossrec_schemas::model::pages::Goal;
use itertools::Itertools;
use model::Stage;
use std::cell::Cell;

/// The new scores end this far above the blend's next item. That is more than a search server's rounding.
const MARGIN: f32 = 1.02;
const FACTORS_SHOWN: usize = 5;
/// A feature that moves a result's chance by less than about this share is not named.
const LEAST_MOVE: f32 = 0.02;

thread_local!(static WORKSPACE: Cell<Option<EvidenceGatherer>> = const { Cell::new(None) });

/// A user's history and its terms.
pub(crate) struct UserPart<'a> {
    pub goal: Goal,
    pub bias: f64,
    pub history: &'a [HistoryTarget<&'a str>],
    pub terms: &'a [WeightedTerm<'a>],
}

struct LiveItems<'a> {
    parts: Reorderer<'a>,
    mix: &'a Mix,
}

impl Items for LiveItems<'_> {
    fn count(&self) -> usize {
        self.parts.catalogue.len()
    }

    fn table(&self) -> &ItemTable {
        &self.parts.stages.table
    }

    #[inline]
    fn factor(&self, item: u32) -> f32 {
        self.mix.factor(item)
    }

    #[inline]
    fn place_among_equals(&self, item: u32) -> Option<u32> {
        self.parts.catalogue.is_present(item).then_some(item)
    }

    fn tags(&self, item: u32) -> (&[u32], &[f32]) {
        self.parts.content.built().map_or((&[], &[]), |content| content.known_tags(item))
    }
}

/// Runs the second stage for a query.
#[derive(Clone, Copy)]
pub struct Reorderer<'a> {
    stages: &'a SecondStages,
    model: &'a Model,
    signals: &'a Signals,
    catalogue: &'a Catalogue,
    content: &'a ContentIndexes,
}

impl<'a> Reorderer<'a> {
    pub fn new(ranker: &'a Ranker) -> Self {
        Self {
            stages: &ranker.second_stages,
            model: &ranker.model,
            signals: &ranker.signals,
            catalogue: &ranker.catalogue,
            content: &ranker.content,
        }
    }

    /// The second stage that a query gets. A list about an item or a text has none, since the user only tilts it.
    fn second_stage(&self, request: &Request, goal: Goal) -> Option<&Stage> {
        let query = request.query;
        let is_about_user = query.items().next().is_none() && request.text().is_none();
        let goal = if self.signals.own_mix(goal).is_some() { goal } else { Goal::Any };
        let is_wanted = query.rerank.unwrap_or(!request.defaults.skips_second_stage);
        if is_about_user && is_wanted { self.stages.by_goal.get(&goal) } else { None }
    }

    /// `hidden` holds the items that the user has had and is not to be shown.
    pub fn reorder(&self, request: &Request, user: &UserPart, hidden: &[u32]) -> Option<Reordered> {
        if user.bias <= 0.0 {
            return None;
        }
        let stage = self.second_stage(request, user.goal)?;
        let mix = self.signals.mix(user.goal)?;
        let as_item = |past: &HistoryTarget<&str>| HistoryTarget {
            kind: past.kind,
            target: self.model.item_of(past.kind, past.target, self.catalogue).unwrap_or(u32::MAX),
            newest: past.newest,
            every: past.every,
        };
        let lists = user.terms.iter().map(|term| {
            let (items, weights) = self.signals.postings(&term.term);
            let decay = stage.decay_of[term.channel][term.kind];
            WeightedList { decay, strength: term.weight as f32, is_newest: term.is_newest, items, weights }
        });
        let own = (user.goal == Goal::Repeated).then(|| {
            let hidden: foldhash::HashSet<u32> = hidden.iter().copied().collect();
            let had = request.own_items().filter_map(|id| self.catalogue.number(id));
            had.filter(|item| !hidden.contains(item)).collect_vec()
        });
        let query = UserQuery {
            history: &user.history.iter().map(as_item).collect_vec(),
            lists: &lists.collect_vec(),
            named: own.as_deref().unwrap_or(hidden),
            wants_named: own.is_some(),
        };
        // The buffers are taken out meanwhile, so that a failure cannot leave scores behind for the next query.
        let mut workspace = WORKSPACE.take().unwrap_or_default();
        let evidence = workspace.gather(&query, &LiveItems { parts: *self, mix }, stage.decays);
        WORKSPACE.set(Some(workspace));
        let best = rescore(stage, &evidence, user.bias, request.explains());
        Some(Reordered { best, blend_scores: evidence.scores, bias: user.bias })
    }
}

fn rescore(stage: &Stage, evidence: &Evidence, bias: f64, explains: bool) -> Vec<Rescored> {
    let count = evidence.items.len();
    let mut features = stage.features.values(evidence);
    if count < 2 {
        return Vec::new();
    }
    let scores = in_range_of_blend(&stage.net.scores(&mut features), &evidence.blend[..count]);
    let factors = |place: usize| {
        let parts = stage.net.parts_of_lead(&features, count, place);
        let largest = stage.features.by_name(&parts).into_iter().take(FACTORS_SHOWN);
        let moving = largest.filter(|(_, part)| part.abs() >= LEAST_MOVE);
        moving.map(|(name, part)| Factor { name: name.to_owned(), multiplier: exp(part).into() }).collect()
    };
    let rescored = |place: usize| Rescored {
        item: evidence.items[place],
        // Both back ends keep a score in 32 bits.
        score: f64::from((bias * f64::from(scores[place])) as f32),
        blend_score: bias * f64::from(evidence.blend[place]),
        factors: if explains { factors(place) } else { Vec::new() },
    };
    let keys = (0..count).map(|place| rank_key(scores[place], place as u32));
    keys.sorted_unstable().map(|key| rescored(score_and_tie(key).1 as usize)).collect()
}

/// Spreads the candidates over the range that the blend gave them, in proportion to their chances. Biases and boosts
/// then weigh as they do without the second stage.
fn in_range_of_blend(log_chances: &PerCandidate, blend: &[f32]) -> PerCandidate {
    let greatest = log_chances[..blend.len()].iter().copied().fold(f32::MIN, f32::max);
    let lowest = MARGIN * blend[blend.len() - 1];
    let range = (blend[0] - lowest).max(lowest / 2.0);
    log_chances.map(|log_chance| lowest + range * exp(log_chance - greatest))
}
