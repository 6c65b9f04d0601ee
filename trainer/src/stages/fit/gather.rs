//! Runs each held-out user's query under each goal's blend, and notes what a fit needs of the answer.

use super::candidates::Scorer;
use super::held_out_query::{FitTarget, HeldOutQuery};
use super::holdout::HeldOutUser;
use super::item_facts::{ItemFacts, SharedFacts};
use super::lists::HeldOutLists;
use super::routing::UserPartFiles;
use crate::work::pack::Unpack;
use anyhow::Result;
use crossrec_dataflow::functions::Task;
use crossrec_dataflow::job::{Job, save};
use crossrec_schemas::model::pages::Goal;
use crossrec_store::Store;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

/// A part's notes are written in files of about this size, so that no task holds them all.
const FILE_BYTES: usize = 4 << 20;

/// The files of one part's notes, for each fit target.
pub type NoteFiles = Vec<Vec<String>>;

#[derive(Clone, Serialize, Deserialize)]
pub struct Queries {
    pub fit_targets: Vec<FitTarget>,
    pub parts: Vec<UserPartFiles>,
    /// The most targets of each indicator that a query uses.
    pub caps: Vec<usize>,
    pub facts: SharedFacts,
    /// The main goal asks for only one in this many users.
    pub thinning: u64,
}

impl Queries {
    /// Runs the queries of one part. For each fit target, `start` gives the function that turns a user into a note.
    pub fn run<'a, Note: FnMut(&HeldOutQuery) -> Vec<u8>>(
        &'a self,
        part: usize,
        folder: &Store,
        start: impl Fn(usize, &'a FitTarget) -> Note,
    ) -> Result<NoteFiles> {
        let users = HeldOutUser::load_all(&self.parts[part].users)?;
        let facts = self.facts.get()?;
        let of_target = |(number, fit_target): (usize, &'a FitTarget)| {
            let mut note = start(number, fit_target);
            let mut content = Vec::new();
            let mut files = Vec::new();
            let asked = users.iter().filter(|user| fit_target.goal != Goal::Any || user.hash % self.thinning == 0);
            let mut trials =
                asked.filter_map(|user| HeldOutQuery::new(user, fit_target, &facts, &self.caps)).peekable();
            while let Some(trial) = trials.next() {
                content.extend(note(&trial));
                if content.len() >= FILE_BYTES || trials.peek().is_none() {
                    files.push(save(
                        folder,
                        &format!("notes-{part}-{number}-{}", files.len()),
                        std::mem::take(&mut content),
                    )?);
                }
            }
            Ok(files)
        };
        self.fit_targets.iter().enumerate().map(of_target).collect()
    }

    pub fn lists(&self, part: usize, facts: &ItemFacts) -> Result<HeldOutLists> {
        HeldOutLists::load(&self.parts[part].lists, &facts.numbering)
    }
}

/// Reads one fit target's notes from all parts, in the order of the users.
pub fn load_notes<T: Send>(
    parts: &[NoteFiles],
    fit_target: usize,
    read: fn(&mut Unpack) -> Result<T>,
) -> Result<Vec<T>> {
    let files = Vec::from_iter(parts.iter().flat_map(|files| &files[fit_target]));
    let notes: Vec<Vec<T>> = files.par_iter().map(|file| Unpack::fetch(file)?.records(read)).collect::<Result<_>>()?;
    Ok(notes.into_iter().flatten().collect())
}

/// This finds some held-out users' best candidates under the blend so far, with what each signal gives each candidate.
#[derive(Serialize, Deserialize)]
pub struct GatherCases(pub Queries);

impl Task for GatherCases {
    const NAME: &str = "gather_candidates";
    type Receipt = NoteFiles;

    fn run(job: &Job<Self>, part: usize) -> Result<NoteFiles> {
        let Self(queries) = &job.spec;
        let facts = &*job.spec.0.facts.get()?;
        let lists = &queries.lists(part, facts)?;
        queries.run(part, &job.folder, |_, fit_target| {
            let mut scorer = Scorer::new(&fit_target.blend_weights, lists, facts);
            move |user: &HeldOutQuery| scorer.case(user).pack()
        })
    }
}
