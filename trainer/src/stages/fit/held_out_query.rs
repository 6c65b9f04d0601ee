//! A held-out user as one goal sees them: the query that they would send, and the items that it should find.

use super::blend_weights::BlendWeights;
use super::holdout::HeldOutUser;
use super::item_facts::ItemFacts;
use crate::work::dictionary::kind_of;
use crossrec_kernel::blend::{self, HistoryTarget};
use crossrec_schemas::model::pages::Goal;
use itertools::Itertools;
use serde::{Deserialize, Serialize};

/// A goal, with the blend that has been found for it so far.
#[derive(Clone, Serialize, Deserialize)]
pub struct FitTarget {
    pub goal: Goal,
    /// A user is never shown the targets of their events of these kinds.
    pub hidden_kinds: Vec<usize>,
    pub blend_weights: BlendWeights,
}

pub struct HeldOutQuery {
    /// The targets are columns.
    pub history: Vec<HistoryTarget<u32>>,
    /// The sorted items that may not be shown, or with `wants_named` the only ones that may.
    pub named: Vec<u32>,
    pub wants_named: bool,
    pub wanted: Vec<u32>,
}

impl HeldOutQuery {
    /// Returns `None` if the user went on to nothing that the goal may show. `caps` is as for [`blend::history_targets`].
    pub fn new(user: &HeldOutUser, fit_target: &FitTarget, facts: &ItemFacts, caps: &[usize]) -> Option<Self> {
        let items_of = |kinds: &[usize]| {
            let meant = user.known.iter().filter(|event| kinds.contains(&kind_of(&facts.kind_starts, event[0])));
            meant.map(|event| facts.item_of_column[event[0] as usize]).sorted_unstable().dedup().collect_vec()
        };
        let mut named = items_of(&fit_target.hidden_kinds);
        let wants_named = fit_target.goal == Goal::Repeated;
        if wants_named {
            named = items_of(&[0]).into_iter().filter(|item| named.binary_search(item).is_err()).collect();
        }
        let mut trial = Self { history: Vec::new(), named, wants_named, wanted: Vec::new() };
        let taken = user.taken_items(facts.starts[1]).map(|(item, _)| item);
        trial.wanted = taken.filter(|&item| trial.may_see(item)).sorted_unstable().dedup().collect();
        if trial.wanted.is_empty() {
            return None;
        }
        let history_targets = if wants_named { blend::history_targets_of_own_items } else { blend::history_targets };
        Some(Self { history: history_targets(user.events(&facts.starts), caps), ..trial })
    }

    pub fn may_see(&self, item: u32) -> bool {
        self.named.binary_search(&item).is_ok() == self.wants_named
    }

    /// The places of the wanted items in a list.
    pub fn hits<'a>(&self, items: impl Iterator<Item = &'a u32>) -> Vec<u32> {
        items.positions(|item| self.wanted.binary_search(item).is_ok()).map(|place| place as u32).collect()
    }
}
