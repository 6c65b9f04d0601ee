//! The task that turns held-out users into the fit's cases.

use super::BlindModel;
use super::candidates::{Scorer, User};
use super::item_facts::ItemFacts;
use super::lists::ListFiles;
use super::setting::Setting;
use crate::stages::prepare::targets::Targets;
use crate::work::dictionary::{SharedDictionary, kind_of};
use crate::work::histories::Histories;
use crate::work::split::HeldOut;
use crate::work::training::Training;
use anyhow::Result;
use crossrec_dataflow::functions::Task;
use crossrec_dataflow::job::{Job, save};
use crossrec_kernel::blend;
use crossrec_kernel::sampling::hash_id;
use crossrec_schemas::models::pages::Goal;
use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

/// A goal, with the blend that has been found for it so far.
#[derive(Clone, Serialize, Deserialize)]
pub struct Aim {
    pub goal: Goal,
    /// A user is never shown the targets of their events of these kinds.
    pub hidden_kinds: Vec<usize>,
    pub setting: Setting,
}

/// This finds some held-out users' best candidates under the blend so far, with what each signal gives each candidate.
#[derive(Serialize, Deserialize)]
pub struct Gather {
    aims: Vec<Aim>,
    histories: Histories,
    parts: usize,
    held_out_files: Vec<String>,
    query_caps: Vec<usize>,
    lists: ListFiles,
    facts_file: String,
    dictionary: SharedDictionary,
}

impl Gather {
    pub fn new(
        training: &Training,
        targets: &Targets,
        model: &BlindModel,
        aims: &[Aim],
        facts_file: &str,
        parts: usize,
    ) -> Self {
        Self {
            aims: aims.to_vec(),
            histories: model.sampled.histories.clone(),
            parts,
            held_out_files: model.sampled.held_out_files.clone(),
            query_caps: training.spec.params.indicators.iter().map(|indicator| indicator.max_query_targets).collect(),
            lists: ListFiles::of(model),
            facts_file: facts_file.to_owned(),
            dictionary: targets.for_tasks(),
        }
    }

    /// The users of this part whom each aim can be judged by.
    fn users(&self, part: usize, facts: &ItemFacts) -> Result<Vec<Vec<User>>> {
        let dictionary = self.dictionary.get()?;
        let held_out: HashMap<_, _> =
            HeldOut::read_all(&self.held_out_files)?.into_iter().map(|case| (case.user, case.items)).collect();
        let mut users = Vec::from_iter(self.aims.iter().map(|_| Vec::new()));
        self.histories.each_user(self.parts, part, |user, entries| {
            let Some(items) = held_out.get(user) else { return };
            let items_of = |kinds: &[usize]| -> HashSet<u32> {
                let meant = entries.iter().filter(|entry| kinds.contains(&dictionary.kind(entry.column)));
                meant.map(|entry| facts.item_of_column[entry.column as usize]).collect()
            };
            for (aim, users) in self.aims.iter().zip(&mut users) {
                let only = (aim.goal == Goal::Repeated).then(|| items_of(&[0]));
                let mut user = User {
                    hash: hash_id(user.as_bytes(), 0),
                    hidden: items_of(&aim.hidden_kinds),
                    only,
                    ..User::default()
                };
                user.wanted = items
                    .iter()
                    .filter_map(|(id, _)| dictionary.column(0, id))
                    .filter(|&item| user.may_see(item))
                    .collect();
                if user.wanted.is_empty() {
                    continue;
                }
                let events = entries.iter().filter(|entry| entry.column < self.histories.columns());
                let events =
                    events.map(|entry| ((kind_of(&self.histories.starts, entry.column), entry.column), entry.time));
                let presences = if user.only.is_some() { blend::presences_of_own_items } else { blend::presences };
                user.history = presences(blend::number_steps(events, 0), &self.query_caps);
                users.push(user);
            }
        })?;
        Ok(users)
    }
}

impl Task for Gather {
    const NAME: &str = "gather_candidates";
    /// Each aim gets a file of cases.
    type Receipt = Vec<String>;

    fn run(job: &Job<Self>, part: usize) -> Result<Vec<String>> {
        let (spec, facts) = (&job.spec, &ItemFacts::load(&job.spec.facts_file)?);
        let (users, mut is_used) = (spec.users(part, facts)?, vec![false; spec.histories.columns() as usize]);
        let presences = users.iter().flatten().flat_map(|user| &user.history);
        presences
            .filter(|presence| presence.newest != [0.0; 4])
            .for_each(|presence| is_used[presence.target as usize] = true);
        let lists = spec.lists.load(&is_used, &spec.histories, &spec.aims[0].setting, facts)?;
        let gather = |(aim, users): (&Aim, Vec<User>)| {
            let (mut scorer, mut content) = (Scorer::new(&aim.setting, &lists, facts), Vec::new());
            users.iter().for_each(|user| scorer.case(user).pack_into(&mut content));
            save(&job.folder, &format!("cases-{part}-{:?}", aim.goal), content)
        };
        spec.aims.iter().zip(users).map(gather).collect()
    }
}
