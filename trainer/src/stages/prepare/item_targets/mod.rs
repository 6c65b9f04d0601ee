//! Decides for each indicator whether its targets are items.
//!
//! Equal names, such as "Tamper" in both, are no accident. Equal numbers may well be, since every table of a shop counts
//! from 1. Those are taken for items only if the users of a target go on to buy the item with its id.

use super::downsample::Sampled;
use super::properties::Changes;
use super::targets::Targets;
use crate::work::add_into;
use crate::work::cache::Output;
use crate::work::dictionary::{Dictionary, SharedDictionary};
use crate::work::histories::Histories;
use crate::work::item_targets::ItemTargets;
use crate::work::pack::{Unpack, bytes, pack};
use crate::work::training::{ModelSpec, Training};
use anyhow::Result;
use crossrec_dataflow::functions::Task;
use crossrec_dataflow::job::{Job, save};
use itertools::Itertools;
use serde::{Deserialize, Serialize};

/// An indicator shares many ids with the items if at least one in this many of its targets has an item's id.
const TARGETS_PER_SHARED_ID: usize = 4;
/// Chance gives a log-likelihood ratio above this about once in a thousand times.
const LEAST_RATIO: f64 = 5.0;
/// Among very many targets, even a slight flaw in the reckoning of chance would be significant.
const LEAST_LIFT: f64 = 1.5;

pub fn run(
    training: &Training,
    changes: &Output<Changes>,
    targets: &Targets,
    sampled: &Output<Sampled>,
) -> Result<Output<ItemTargets>> {
    let dictionary = &targets.dictionary;
    let given = (0..training.spec.params.indicators.len()).map(|kind| as_given(training.spec, kind)).collect_vec();
    training.stage("item targets", (changes, sampled, &given), || {
        let mut decided = ItemTargets::default();
        let mut buyers = None;
        for (kind, given) in given.iter().enumerate() {
            if let Some(are_items) = *given {
                decided.are_items.push(are_items);
                continue;
            }
            let is_item = |id: &&str| dictionary.column(0, id).is_some() || changes.states.contains_key(*id);
            let shared = dictionary.range(kind).map(|column| dictionary.name(column)).filter(is_item);
            let is_number = shared.map(|id| id.bytes().all(|byte| byte.is_ascii_digit())).collect_vec();
            let names = is_number.iter().filter(|is_number| !**is_number).count();
            let are_many = |ids: usize| ids * TARGETS_PER_SHARED_ID >= dictionary.range(kind).len();
            let mut are_items = are_many(names);
            if !are_items && !is_number.is_empty() {
                if buyers.is_none() {
                    buyers = Some(count_buyers(training, targets, &sampled.histories)?);
                }
                are_items = buyers.as_ref().is_some_and(|buyers| favour_the_same_id(buyers, dictionary, kind));
            }
            decided.are_items.push(are_items);
            if !are_items && are_many(is_number.len()) {
                decided.in_doubt.push(kind);
            }
        }
        Ok(decided)
    })
}

/// What the config says or implies. A backfill keeps what its lists were counted with.
fn as_given(spec: &ModelSpec, kind: usize) -> Option<bool> {
    if let Some(kept) = spec.correlators_from {
        return Some(kept.manifest.parameters.indicators[kind].targets_are_items != Some(false));
    }
    let ranks_items = spec.params.rankings.iter().any(|ranking| ranking.kinds.contains(&kind));
    let hides_items = spec.defaults.blacklist_kinds.contains(&kind);
    let implied = (kind == 0 || ranks_items || hides_items).then_some(true);
    spec.params.indicators[kind].targets_are_items.or(implied)
}

/// For an item's column, the first number is its buyers. For another, it is the target's users who bought the item with
/// its id, and the second is the number of all items that its users bought.
type Buyers = Vec<[u64; 2]>;

fn count_buyers(training: &Training, targets: &Targets, histories: &Histories) -> Result<Buyers> {
    let parts = histories.parts(training.runner.resources.partitions);
    let mut all = vec![[0; 2]; histories.columns() as usize];
    let task = || CountBuyers { histories: histories.clone(), parts, dictionary: targets.for_tasks() };
    for file in training.runner.tasks(task, parts)? {
        add_into(all.as_flattened_mut(), &Unpack::fetch(&file)?.next::<u64>()?);
    }
    Ok(all)
}

/// Each target has one vote, so that a category which happens to hold the product with its number decides nothing.
fn favour_the_same_id(buyers: &Buyers, dictionary: &Dictionary, kind: usize) -> bool {
    let purchases: u64 = dictionary.range(0).map(|item| buyers[item as usize][0]).sum();
    let mut voters = 0.0;
    let mut votes = 0.0;
    let mut votes_by_chance = 0.0;
    for column in dictionary.range(kind) {
        let Some(item) = dictionary.column(0, dictionary.name(column)) else { continue };
        let [bought_it, bought_anything] = buyers[column as usize].map(|count| count as f64);
        let expected = bought_anything * buyers[item as usize][0] as f64 / purchases as f64;
        if expected > 0.0 {
            voters += 1.0;
            votes += f64::from(bought_it > expected);
            votes_by_chance += expected.min(0.5);
        }
    }
    let surprise = |found: f64, expected: f64| if found > 0.0 { found * (found / expected).ln() } else { 0.0 };
    let ratio = surprise(votes, votes_by_chance) + surprise(voters - votes, voters - votes_by_chance);
    ratio >= LEAST_RATIO && votes >= LEAST_LIFT * votes_by_chance
}

#[derive(Serialize, Deserialize)]
pub struct CountBuyers {
    histories: Histories,
    parts: usize,
    dictionary: SharedDictionary,
}

impl Task for CountBuyers {
    const NAME: &str = "count_buyers_of_targets";
    /// A file of [`Buyers`].
    type Receipt = String;

    fn run(job: &Job<Self>, part: usize) -> Result<String> {
        let Self { histories, parts, dictionary } = &job.spec;
        let dictionary = dictionary.get()?;
        let columns = 0..histories.columns();
        let same_id = columns.clone().map(|column| dictionary.column(0, dictionary.name(column))).collect_vec();
        let mut buyers: Buyers = vec![[0; 2]; columns.len()];
        let mut latest_user = vec![0u32; columns.len()];
        let mut user = 0;
        let mut own = Vec::new();
        histories.each_user(*parts, part, |_, entries| {
            user += 1;
            own.clear();
            for entry in entries.iter().filter(|entry| columns.contains(&entry.column)) {
                if std::mem::replace(&mut latest_user[entry.column as usize], user) != user {
                    own.push(entry.column);
                }
            }
            let bought = own.iter().filter(|&&column| column < histories.items()).count() as u64;
            for &column in &own {
                let has_bought_it = same_id[column as usize].is_some_and(|item| latest_user[item as usize] == user);
                add_into(&mut buyers[column as usize], &[has_bought_it.into(), bought]);
            }
        })?;
        save(&job.folder, &format!("buyers-{part}"), pack(&[bytes(&buyers)]))
    }
}
