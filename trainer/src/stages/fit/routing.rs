//! Brings each part of the held-out users the lists that their events lead to. Every block of lists is read once,
//! and a part gets only its own share, so the fit's reading does not grow with the square of the model.

use super::BlindModel;
use super::holdout::HeldOutUser;
use super::item_facts::{ItemFacts, SharedFacts};
use super::list_numbering::ListNumbering;
use super::lists::{HeldOutLists, ListCell};
use crate::work::dictionary::kind_of;
use crate::work::lists::ListBlock;
use crate::work::neighbours::NeighbourBlock;
use crate::work::pack::{Unpack, bytes, pack};
use crate::work::run::Run;
use crate::work::share;
use anyhow::Result;
use bytemuck::Zeroable;
use crossrec_dataflow::functions::{Extensions, Task};
use crossrec_dataflow::job::{Job, LoadedOnce, save};
use crossrec_dataflow::runner::Runner;
use crossrec_kernel::blend;
use crossrec_kernel::second_stage::{StrongestCorrelators, strongest};
use crossrec_kernel::top::{BATCH, sift};
use crossrec_store::Store;
use foldhash::HashSet;
use itertools::Itertools;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

/// One bit for each part of the users.
type Parts = u64;
/// Smaller parts would still share the lists of the popular targets, and so would save little memory.
pub const MOST_PARTS: usize = Parts::BITS as usize;

pub fn register(extensions: &mut Extensions) {
    extensions.add_task::<Route>();
    extensions.add_task::<Assemble>();
}

/// The files of one part of the held-out users.
#[derive(Clone, Serialize, Deserialize)]
pub struct UserPartFiles {
    pub users: String,
    pub lists: String,
}

pub struct Routed {
    pub parts: Vec<UserPartFiles>,
    /// These files hold each item's strongest correlators, in the order of the items.
    pub neighbours: Vec<String>,
}

/// `caps` holds the most targets of each indicator that a query uses.
pub fn run(runner: &Runner, model: &BlindModel, facts: &SharedFacts, caps: &[usize], parts: usize) -> Result<Routed> {
    let known = facts.get()?;
    let folder = runner.folder("held-out")?;
    let users = &model.holdout.users;
    let prepare = |part: usize| {
        let users = &users[share(users.len(), parts, part)];
        let keys = keys_of(users, &known, caps);
        let users = save(&folder, &format!("users-{part}"), users.iter().flat_map(HeldOutUser::pack).collect())?;
        Ok(((users, save(&folder, &format!("keys-{part}"), pack(&[bytes(&keys)]))?), keys))
    };
    let (files, keys): (Vec<(String, String)>, Vec<Vec<u32>>) =
        (0..parts).into_par_iter().map(prepare).collect::<Result<_>>()?;
    let mut parts_of_key: Vec<Parts> = vec![0; known.numbering.len()];
    keys.iter().zip(0..).for_each(|(keys, part)| keys.iter().for_each(|&key| parts_of_key[key as usize] |= 1 << part));
    let parts_file = save(&folder, "parts", pack(&[bytes(&parts_of_key)]))?;
    let route = || Route {
        sources: sources(model, &known.numbering),
        keep: model.lists.method.keep.clone(),
        scale: model.weighed.totals.scale(),
        parts,
        parts_file: parts_file.clone(),
        lasting_folder: folder.location().to_owned(),
        parts_of_key: LoadedOnce::default(),
        facts: facts.clone(),
    };
    let dealt_from = runner.folders_made();
    let (runs, neighbours): (Vec<Run>, Vec<_>) =
        runner.tasks(route, sources(model, &known.numbering).len())?.into_iter().unzip();
    let dealt = dealt_from..runner.folders_made();
    let (users, key_files): (Vec<_>, Vec<_>) = files.into_iter().unzip();
    let lists =
        runner.tasks(|| Assemble { runs: runs.clone(), key_files: key_files.clone(), facts: facts.clone() }, parts)?;
    runner.remove_folders(dealt)?;
    let parts = users.into_iter().zip(lists).map(|(users, lists)| UserPartFiles { users, lists }).collect();
    Ok(Routed { parts, neighbours: neighbours.into_iter().flatten().collect() })
}

/// The sorted keys of all lists that these users' queries reach.
fn keys_of(users: &[HeldOutUser], facts: &ItemFacts, caps: &[usize]) -> Vec<u32> {
    let used = users.iter().flat_map(|user| blend::history_targets(user.events(&facts.starts), caps));
    let columns: HashSet<u32> = used.map(|past| past.target).collect();
    let tables =
        |column: u32| 0..if kind_of(&facts.starts, column) == 0 { usize::MAX } else { facts.numbering.reverse() };
    let keys = columns
        .into_iter()
        .flat_map(|column| tables(column).take(facts.numbering.tables()).map(move |table| (table, column)));
    keys.filter_map(|(table, column)| facts.numbering.key(table, column)).sorted_unstable().dedup().collect()
}

#[derive(Serialize, Deserialize)]
enum ListSource {
    /// A block of items' correlators, and the file of their weights.
    Correlators(ListBlock, String),
    /// A signal's number, the key of a block's first list, and that block.
    Signal(usize, u32, NeighbourBlock),
}

fn sources(model: &BlindModel, numbering: &ListNumbering) -> Vec<ListSource> {
    let weighed = model.lists.blocks.iter().zip(&model.weighed.files);
    let mut sources =
        weighed.map(|(block, weights)| ListSource::Correlators(block.clone(), weights.clone())).collect_vec();
    for (number, signal) in model.signals.iter().enumerate() {
        let mut first = numbering.first_key(1 + number);
        for block in &signal.lists.blocks {
            sources.push(ListSource::Signal(number, first, block.clone()));
            first += block.targets as u32;
        }
    }
    sources
}

/// This deals one block of lists out to the parts that need them.
#[derive(Serialize, Deserialize)]
struct Route {
    sources: Vec<ListSource>,
    keep: Vec<usize>,
    scale: f64,
    parts: usize,
    parts_file: String,
    /// The neighbours go here, since they outlive the cells. Their bytes do not depend on the attempt.
    lasting_folder: String,
    #[serde(skip)]
    parts_of_key: LoadedOnce<Vec<Parts>>,
    facts: SharedFacts,
}

impl Task for Route {
    const NAME: &str = "route_lists";
    /// The cells for each part. A block of correlators also gives a file of its items' neighbours.
    type Receipt = (Run, Option<String>);

    fn run(job: &Job<Self>, number: usize) -> Result<Self::Receipt> {
        let spec = &job.spec;
        let facts = job.spec.facts.get()?;
        let parts_of_key = spec.parts_of_key.get(|| Unpack::fetch(&spec.parts_file)?.next())?;
        let mut all = Vec::<ListCell>::new();
        let mut neighbours_file = None;
        match &spec.sources[number] {
            ListSource::Correlators(block, weights) => {
                let lists = block.load(&facts.starts, &spec.keep)?;
                let weights = Unpack::fetch(weights)?.next::<f32>()?;
                let mut neighbours = Vec::<StrongestCorrelators>::new();
                let mut others = Vec::new();
                let first_own = facts.numbering.first_key(facts.numbering.reverse());
                for (index, item) in block.items.clone().enumerate() {
                    for at in lists.span(index).filter(|&at| weights[at] > 0.0) {
                        let column = lists.correlators[at].column;
                        let weight = (f64::from(weights[at]) * spec.scale) as f32;
                        all.push(ListCell { key: column, item, weight });
                        if column < facts.starts[1] {
                            all.push(ListCell { key: first_own + item, item: column, weight });
                        }
                        let other = facts.item_of_column[column as usize];
                        if other != item && other < facts.starts[1] {
                            others.push((other, weight));
                        }
                    }
                    neighbours.push(strongest(&mut others));
                }
                neighbours_file = Some(save(
                    &Store::open(&spec.lasting_folder)?,
                    &format!("neighbours-{number}"),
                    pack(&[bytes(&neighbours)]),
                )?);
            }
            ListSource::Signal(signal, first, block) => {
                let lists = block.load()?;
                let own_items = &facts.items_of_signals[*signal];
                for (row, key) in (0..lists.len()).zip(*first..).filter(|(_, key)| parts_of_key[*key as usize] != 0) {
                    let item_of = |number: u32| own_items.get(number as usize).copied().unwrap_or(number);
                    all.extend(lists.cells(row).map(|(number, weight)| ListCell {
                        key,
                        item: item_of(number),
                        weight,
                    }));
                }
            }
        }
        let mut cells = vec![Vec::new(); spec.parts];
        let mut passed = [ListCell::zeroed(); BATCH];
        for batch in all.chunks(BATCH) {
            for (part, cells) in cells.iter_mut().enumerate() {
                let tested = batch.iter().map(|&cell| (cell, parts_of_key[cell.key as usize] >> part & 1 == 1));
                cells.extend_from_slice(sift(tested, &mut passed));
            }
        }
        Ok((Run::save(&job.folder, &format!("cells-{number}"), &mut cells)?, neighbours_file))
    }
}

/// This sorts one part's cells into lists.
#[derive(Serialize, Deserialize)]
struct Assemble {
    runs: Vec<Run>,
    key_files: Vec<String>,
    facts: SharedFacts,
}

impl Task for Assemble {
    const NAME: &str = "assemble_lists";
    /// A file of [`HeldOutLists`].
    type Receipt = String;

    fn run(job: &Job<Self>, part: usize) -> Result<String> {
        let spec = &job.spec;
        let facts = job.spec.facts.get()?;
        let mut lists = HeldOutLists::new(Unpack::fetch(&spec.key_files[part])?.next()?, &facts.numbering);
        let stretches: Vec<_> = spec.runs.iter().map(|run| run.read(part)).try_collect()?;
        lists.fill(&stretches);
        drop(stretches);
        lists.reverse_own_correlators(&facts);
        save(&job.folder, &format!("lists-{part}"), lists.pack())
    }
}
