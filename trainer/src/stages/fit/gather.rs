//! The task that turns held-out users into the fit's cases.

use super::BlindModel;
use super::candidates::{Scorer, User};
use super::item_facts::ItemFacts;
use super::lists::ListFiles;
use super::setting::Setting;
use crate::stages::prepare::targets::Targets;
use crate::work::dictionary::{Dictionary, kind_of};
use crate::work::histories::Histories;
use crate::work::split::HeldOut;
use crate::work::training::Training;
use anyhow::Result;
use crossrec_dataflow::functions::Task;
use crossrec_dataflow::job::{Job, Shared, fetch, save};
use crossrec_kernel::blend;
use crossrec_kernel::sampling::hash_id;
use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

/// This finds some held-out users' best candidates under the blend so far, with what each signal gives each candidate.
#[derive(Serialize, Deserialize)]
pub struct Gather {
    setting: Setting,
    histories: Histories,
    parts: usize,
    held_out_files: Vec<String>,
    query_caps: Vec<usize>,
    blacklist_kinds: Vec<usize>,
    lists: ListFiles,
    facts_file: String,
    dictionary_file: String,
    #[serde(skip)]
    dictionary: Shared<Dictionary>,
}

impl Gather {
    pub fn new(
        training: &Training,
        targets: &Targets,
        model: &BlindModel,
        setting: &Setting,
        facts_file: &str,
        parts: usize,
    ) -> Self {
        Self {
            setting: setting.clone(),
            histories: model.sampled.histories.clone(),
            parts,
            held_out_files: model.sampled.held_out_files.clone(),
            query_caps: training.spec.params.indicators.iter().map(|indicator| indicator.max_query_targets).collect(),
            blacklist_kinds: training.spec.blacklist_kinds.to_vec(),
            lists: ListFiles::of(model),
            facts_file: facts_file.to_owned(),
            dictionary_file: targets.file.clone(),
            dictionary: targets.dictionary.clone().into(),
        }
    }

    fn users(&self, part: usize, facts: &ItemFacts) -> Result<Vec<User>> {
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
            let hidden: HashSet<u32> = hides.map(|entry| facts.item_of_column[entry.column as usize]).collect();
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
}

impl Task for Gather {
    const NAME: &str = "gather_candidates";
    /// A file of cases.
    type Receipt = String;

    fn run(job: &Job<Self>, part: usize) -> Result<String> {
        let (spec, facts) = (&job.spec, &ItemFacts::load(&job.spec.facts_file)?);
        let (users, mut is_used) = (spec.users(part, facts)?, vec![false; spec.histories.columns() as usize]);
        users.iter().flat_map(|user| &user.history).for_each(|presence| is_used[presence.target as usize] = true);
        let lists = spec.lists.load(&is_used, &spec.histories, &spec.setting, facts)?;
        let mut scorer = Scorer::new(&spec.setting, lists, facts);
        let mut content = Vec::new();
        users.iter().for_each(|user| scorer.case(user).pack_into(&mut content));
        save(&job.folder, &format!("cases-{part}"), content)
    }
}
