//! The function of `fit.sql`.

use super::Judged;
use super::case::{CANDIDATES, Case, Setting, ndcg};
use super::links::{Links, NONE};
use crate::stages::targets::Targets;
use crate::work::dictionary::{Dictionary, kind_of};
use crate::work::histories::Histories;
use crate::work::lists::ListBlock;
use crate::work::neighbours::Neighbours;
use crate::work::pack::Unpack;
use crate::work::split::HeldOut;
use crate::work::training::Training;
use anyhow::Result;
use crossrec_dataflow::functions::Task;
use crossrec_dataflow::job::{Job, Shared, fetch, save};
use crossrec_kernel::blend::{self, Presence};
use crossrec_kernel::sampling::hash_id;
use crossrec_kernel::sparse::Rows;
use crossrec_kernel::top::{Correlator, Top};
use crossrec_schemas::model::blend::Channel;
use foldhash::{HashMap, HashSet};
use itertools::Itertools;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub struct Gather {
    setting: Setting,
    histories: Histories,
    parts: usize,
    held_out_files: Vec<String>,
    query_caps: Vec<usize>,
    blacklist_kinds: Vec<usize>,
    correlators: Vec<(ListBlock, String)>,
    keep: Vec<usize>,
    scale: f64,
    follows: Neighbours,
    alike: Neighbours,
    links_file: String,
    dictionary_file: String,
    #[serde(skip)]
    dictionary: Shared<Dictionary>,
}

struct User {
    hash: u64,
    history: Vec<Presence<u32>>,
    hidden: HashSet<u32>,
    wanted: HashSet<u32>,
}

/// The weights from the users' targets to items.
struct Lists {
    together: Rows,
    reverse: Rows,
    follows: Rows,
    alike: Rows,
}

impl Gather {
    pub fn new(
        training: &Training,
        targets: &Targets,
        judged: &Judged,
        setting: &Setting,
        links_file: &str,
        parts: usize,
    ) -> Self {
        Self {
            setting: setting.clone(),
            histories: judged.sampled.histories.clone(),
            parts,
            held_out_files: judged.sampled.held_out_files.clone(),
            query_caps: training.spec.params.indicators.iter().map(|indicator| indicator.max_query_targets).collect(),
            blacklist_kinds: training.spec.blacklist_kinds.to_vec(),
            correlators: judged.lists.blocks.iter().cloned().zip(judged.weighed.files.clone()).collect(),
            keep: judged.lists.method.keep.clone(),
            scale: judged.weighed.totals.scale(),
            follows: Neighbours::clone(&judged.follows),
            alike: judged.alike.lists.clone(),
            links_file: links_file.to_owned(),
            dictionary_file: targets.file.clone(),
            dictionary: targets.dictionary.clone().into(),
        }
    }

    fn users(&self, part: usize, links: &Links) -> Result<Vec<User>> {
        let (dictionary, mut held_out) =
            (self.dictionary.get(|| Dictionary::load(&self.dictionary_file))?, HashMap::default());
        for file in &self.held_out_files {
            held_out.extend(
                serde_json::from_slice::<Vec<HeldOut>>(&fetch(file)?)?.into_iter().map(|case| (case.user, case.items)),
            );
        }
        let mut users = Vec::new();
        self.histories.each_user(self.parts, part, |user, entries| {
            let Some(items) = held_out.get(user) else { return };
            let hides = entries.iter().filter(|entry| self.blacklist_kinds.contains(&dictionary.kind(entry.column)));
            let hidden: HashSet<u32> = hides.map(|entry| links.item_of_column[entry.column as usize]).collect();
            let wanted: HashSet<u32> = items
                .iter()
                .filter_map(|(id, _)| dictionary.column(0, id))
                .filter(|item| !hidden.contains(item))
                .collect();
            let events = entries.iter().filter(|entry| entry.column < self.histories.columns());
            let events =
                events.map(|entry| ((kind_of(&self.histories.starts, entry.column), entry.column), entry.time));
            let history = blend::presences(blend::number_steps(events, 0), &self.query_caps);
            users.extend((!wanted.is_empty()).then(|| User {
                hash: hash_id(user.as_bytes(), 0),
                history,
                hidden,
                wanted,
            }));
        })?;
        Ok(users)
    }

    fn lists(&self, users: &[User], links: &Links) -> Result<Lists> {
        let (mut is_used, mut is_used_place) =
            (vec![false; self.histories.columns() as usize], vec![false; links.item_of_place.len()]);
        for column in users.iter().flat_map(|user| &user.history).map(|presence| presence.target as usize) {
            is_used[column] = true;
            is_used_place
                .get_mut(links.place_of_column[column] as usize)
                .into_iter()
                .for_each(|is_used| *is_used = true);
        }
        let (mut by_item, mut own) = (Rows::default(), Rows::default());
        for (block, weights) in &self.correlators {
            let (lists, weights) =
                (block.load(&self.histories.starts, &self.keep)?, Unpack::fetch(weights)?.next::<f32>()?);
            for (index, item) in block.items.clone().enumerate() {
                for at in lists.span(index).filter(|&at| weights[at] > 0.0) {
                    let (column, weight) = (lists.correlators[at].column, (f64::from(weights[at]) * self.scale) as f32);
                    if is_used[column as usize] {
                        by_item.push(column, weight);
                    }
                    if is_used[item as usize] && column < self.histories.items() {
                        own.push(column, weight);
                    }
                }
                by_item.end_row();
                own.end_row();
            }
        }
        let (together, mut reverse) = (std::mem::take(&mut by_item).transposed(is_used.len()), Rows::default());
        for target in 0..own.len() {
            blend::reversed(target as u32, own.cells(target), together.row(target), &links.users)
                .for_each(|(item, weight)| reverse.push(item, weight));
            reverse.end_row();
        }
        let mut alike = self.alike.load(|place| is_used_place[place])?;
        alike.ids.iter_mut().for_each(|place| *place = links.item_of_place[*place as usize]);
        Ok(Lists { together, reverse, follows: self.follows.load(|column| is_used[column])?, alike })
    }
}

/// Finds one user's candidates after another.
struct Scorer<'a> {
    setting: &'a Setting,
    lists: Lists,
    links: &'a Links,
    /// By item: its place in the fill or [`NONE`], its factor, and three kinds of scratch.
    fill_places: Vec<u32>,
    factors: Vec<f32>,
    sums: Vec<f32>,
    scored: Vec<u32>,
    candidate_places: Vec<u8>,
}

const NO_CANDIDATE: u8 = u8::MAX;

impl Lists {
    /// Calls `visit` with each decay that applies to a target of the history, the target's powers, and its list.
    fn each(
        &self,
        user: &User,
        setting: &Setting,
        links: &Links,
        mut visit: impl FnMut(usize, &[f32], &[u32], &[f32]),
    ) {
        for presence in &user.history {
            let column = presence.target as usize;
            for (decay, (_, channel)) in setting.decays.iter().enumerate().filter(|(_, decay)| decay.0 == presence.kind)
            {
                let (rows, row) = match channel {
                    Channel::Together => (&self.together, column),
                    Channel::Reverse => (&self.reverse, column),
                    Channel::Follows => (&self.follows, column),
                    Channel::Alike => (&self.alike, links.place_of_column[column] as usize),
                    Channel::Again => {
                        visit(decay, setting.used(&presence.every), &[links.item_of_column[column]], &[1.0]);
                        continue;
                    }
                };
                if row < rows.len() {
                    visit(decay, setting.used(&presence.newest), rows.row(row), &rows.values[rows.span(row)]);
                }
            }
        }
    }
}

impl Scorer<'_> {
    fn candidates(&mut self, user: &User) -> Vec<u32> {
        let (setting, sums, scored, mut count) = (self.setting, &mut self.sums[..], &mut self.scored[..], 0);
        self.lists.each(user, setting, self.links, |decay, powers, items, weights| {
            let strength: f32 = powers.iter().zip(&setting.weights[setting.span(decay)]).map(|(a, b)| a * b).sum();
            if strength > 0.0 {
                count = blend::add_list(sums, scored, count, strength, items, weights);
            }
        });
        let place = |item: u32| self.fill_places[item as usize];
        let (mut top, mut best) = (Top::new(CANDIDATES + user.hidden.len(), 0.0), Vec::new());
        for &item in &scored[..count] {
            let score = f64::from(std::mem::take(&mut sums[item as usize]) * self.factors[item as usize]);
            if score >= top.floor() && place(item) != NONE {
                top.offer(Correlator { column: place(item), cooccurrences: 0, score });
            }
        }
        top.drain_into(&mut best);
        let bestsellers = &self.links.bestsellers;
        let all = best.iter().map(|best| bestsellers[best.column as usize]).chain(bestsellers.iter().copied());
        all.filter(|item| !user.hidden.contains(item))
            .unique()
            .take(CANDIDATES)
            .sorted_by_key(|&item| place(item))
            .collect()
    }

    fn case(&mut self, user: &User) -> Case {
        let (items, is_wanted) = (self.candidates(user), |item: &u32| user.wanted.contains(item));
        let bestsellers = self.links.bestsellers.iter().filter(|item| !user.hidden.contains(item)).take(10);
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
            self.lists.each(user, self.setting, self.links, |decay, powers, items, weights| {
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

impl Task for Gather {
    const NAME: &str = "gather_candidates";
    const SQL: &str = include_str!("fit.sql");
    /// A file of cases.
    type Receipt = String;

    fn run(job: &Job<Self>, part: usize) -> Result<String> {
        let (spec, links) = (&job.spec, &Links::load(&job.spec.links_file)?);
        let (users, items) = (spec.users(part, links)?, links.users.len());
        let mut scorer = Scorer {
            setting: &spec.setting,
            lists: spec.lists(&users, links)?,
            links,
            fill_places: vec![NONE; items],
            factors: links.logs.iter().map(|&logs| spec.setting.factor(logs)).collect(),
            sums: vec![0.0; items],
            scored: vec![0; items + 1],
            candidate_places: vec![NO_CANDIDATE; items],
        };
        links.bestsellers.iter().zip(0..).for_each(|(&item, place)| scorer.fill_places[item as usize] = place);
        let mut content = Vec::new();
        users.iter().for_each(|user| scorer.case(user).pack_into(&mut content));
        save(&job.folder, &format!("cases-{part}"), content)
    }
}
