//! The signal `follows`: the items that came soon after each target.

use super::{Definition, Inputs, plain_sql};
use crate::work::add_into;
use crate::work::cache::Output;
use crate::work::dictionary::{Dictionary, kind_of};
use crate::work::histories::Histories;
use crate::work::neighbours::{self, Block, Neighbours};
use crate::work::pack::{Unpack, bytes, pack};
use crate::work::training::Training;
use anyhow::Result;
use crossrec_base::time::NO_TIME;
use crossrec_dataflow::functions::Task;
use crossrec_dataflow::job::{Job, Shared, save};
use crossrec_dataflow::runner::Statement;
use crossrec_kernel::follows::{self, Successor, Walker};
use crossrec_kernel::sparse::{Rows, ranges_within};
use crossrec_kernel::top::{Correlator, Top};
use crossrec_schemas::models::ModelFile;
use crossrec_schemas::models::blend::Keys;
use crossrec_schemas::models::history::Entry;
use crossrec_store::Store;
use itertools::Itertools;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};

/// A kept pair in its list, in a work file and in its Parquet row.
const BYTES_PER_KEPT: u64 = 48;
const BYTES_PER_TARGET: u64 = 32;

pub const SIGNAL: Definition = Definition {
    name: "follows",
    keys: Keys::Targets,
    usual_mix: [0.1, 0.15, 0.05, 0.0],
    reads_usage_events: true,
    register: |extensions| {
        extensions.add_task::<CountSuccessors>();
        extensions.add_task::<TopSuccessors>();
    },
    count,
};

fn count(training: &Training, Inputs { targets, sampled, .. }: Inputs) -> Result<Output<Neighbours>> {
    let (runner, spec, histories) = (&training.runner, training.spec, &sampled.histories);
    let keep = spec.params.indicators.iter().map(|indicator| indicator.max_correlators).collect_vec();
    training.stage(SIGNAL.name, (sampled, &keep), || {
        let parts = histories.parts(runner.resources.partitions);
        let mut counts = Counts::new(histories);
        for file in runner.tasks(|| CountSuccessors { histories: histories.clone(), parts }, parts)? {
            let part = Counts::load(&file)?;
            add_into(&mut counts.events, &part.events);
            add_into(&mut counts.successors, &part.successors);
        }
        let cost = |(&successors, column): (&u64, u32)| {
            let kept = successors.min(keep[kind_of(&histories.starts, column)] as u64);
            BYTES_PER_TARGET + successors * size_of::<Successor>() as u64 + kept * BYTES_PER_KEPT
        };
        let costs = || counts.successors.iter().zip(0..).map(cost);
        // Each task walks all histories, so there are as few blocks as the threads and the memory allow.
        let even = costs().sum::<u64>() / runner.resources.partitions as u64 + costs().max().unwrap_or(0);
        let blocks = ranges_within(costs(), even.min(targets.budget.per_task));
        let counts_file = counts.save(&runner.folder("successors")?, 0)?;
        let task = || TopSuccessors {
            histories: histories.clone(),
            keep: keep.clone(),
            blocks: blocks.clone(),
            blocks_per_task: runner.resources.threads,
            turn: Default::default(),
            counts_file: counts_file.clone(),
            indicator_names: (!training.is_for_fit).then(|| spec.params.reading.kinds[..keep.len()].to_vec()),
            dictionary_file: targets.file.clone(),
            dictionary: targets.dictionary.clone().into(),
        };
        let blocks = if training.uses_plain_sql() {
            let (job, (_held, history)) = (runner.job(SIGNAL.name, task())?, histories.table(training)?);
            let statement = || Statement {
                sql: include_str!("follows.sql"),
                tables: vec![("history", history.clone())],
                parameters: Vec::new(),
            };
            let block = |(number, block): (usize, &Range<u32>)| {
                write(&job, number, &plain_sql::lists(runner, block.clone(), statement)?)
            };
            blocks.iter().enumerate().map(block).try_collect()?
        } else {
            runner.tasks(task, blocks.len().div_ceil(runner.resources.threads))?.concat()
        };
        Ok(Neighbours { blocks, own_numbers: None })
    })
}

/// Both lists have an entry for each column.
struct Counts {
    events: Vec<u64>,
    successors: Vec<u64>,
}

impl Counts {
    fn new(histories: &Histories) -> Self {
        Self { events: vec![0; histories.columns() as usize], successors: vec![0; histories.columns() as usize] }
    }

    fn save(&self, folder: &Store, part: usize) -> Result<String> {
        save(folder, &format!("counts-{part}"), pack(&[bytes(&self.events), bytes(&self.successors)]))
    }

    fn load(location: &str) -> Result<Self> {
        let mut file = Unpack::fetch(location)?;
        Ok(Self { events: file.next()?, successors: file.next()? })
    }
}

/// Calls `visit` with each of a user's events and its successors.
fn walk(walker: &mut Walker, histories: &Histories, entries: &[Entry], visit: impl FnMut(u32, &[Successor])) {
    let timed = entries.iter().filter(|entry| entry.column < histories.columns() && entry.time != NO_TIME);
    walker.walk(timed.map(|entry| (entry.column, entry.time)), histories.items(), visit);
}

/// This counts each target's events and the items that came after them, which sizes the blocks.
#[derive(Serialize, Deserialize)]
struct CountSuccessors {
    histories: Histories,
    parts: usize,
}

impl Task for CountSuccessors {
    const NAME: &str = "count_successors";
    /// A file of [`Counts`].
    type Receipt = String;

    fn run(job: &Job<Self>, part: usize) -> Result<String> {
        let Self { histories, parts } = &job.spec;
        let (mut counts, mut walker) = (Counts::new(histories), Walker::default());
        histories.each_user(*parts, part, |_, entries| {
            walk(&mut walker, histories, entries, |column, successors| {
                counts.events[column as usize] += 1;
                counts.successors[column as usize] += successors.len() as u64;
            });
        })?;
        counts.save(&job.folder, part)
    }
}

/// This does what `follows.sql` states, for a few blocks of targets in one walk through the histories.
#[derive(Serialize, Deserialize)]
struct TopSuccessors {
    histories: Histories,
    /// The length of a list, for each indicator.
    keep: Vec<usize>,
    blocks: Vec<Range<u32>>,
    /// A task has a block for each thread of its process, so that they share one walk through the histories.
    blocks_per_task: usize,
    #[serde(skip)]
    turn: parking_lot::Mutex<()>,
    counts_file: String,
    /// This is absent if no table is to be written. The table goes beside the histories.
    indicator_names: Option<Vec<String>>,
    dictionary_file: String,
    #[serde(skip)]
    dictionary: Shared<Dictionary>,
}

/// The successors of a range of targets, each target's together. All threads fill it at once, in any order.
struct Gathered {
    first_column: u32,
    ends: Vec<AtomicUsize>,
    successors: Vec<[AtomicU32; 2]>,
}

impl Gathered {
    fn new(columns: Range<u32>, counts: &Counts) -> Self {
        let (first_column, mut total) = (columns.start, 0);
        let start_of = |column: u32| {
            total += counts.successors[column as usize] as usize;
            AtomicUsize::new(total - counts.successors[column as usize] as usize)
        };
        let ends = columns.map(start_of).collect_vec();
        Self { first_column, ends, successors: (0..total).into_par_iter().map(|_| Default::default()).collect() }
    }

    fn add(&self, column: u32, successors: &[Successor]) {
        let end = self.ends.get(column.wrapping_sub(self.first_column) as usize);
        if let Some(end) = end.filter(|_| !successors.is_empty()) {
            let places = &self.successors[end.fetch_add(successors.len(), Relaxed)..];
            let numbers = places.as_flattened().iter().zip(successors.as_flattened());
            numbers.for_each(|(place, &number)| place.store(number, Relaxed));
        }
    }

    fn of(&self, column: u32, counts: &Counts) -> impl Iterator<Item = Successor> + Clone {
        let end = self.ends[(column - self.first_column) as usize].load(Relaxed);
        let own = &self.successors[end - counts.successors[column as usize] as usize..end];
        own.iter().map(|[item, share]| [item.load(Relaxed), share.load(Relaxed)])
    }
}

impl TopSuccessors {
    fn gather(&self, columns: Range<u32>, counts: &Counts) -> Result<Gathered> {
        let (gathered, histories) = (Gathered::new(columns, counts), &self.histories);
        if !gathered.successors.is_empty() {
            let parts = histories.files.len();
            (0..parts).into_par_iter().try_for_each_init(Walker::default, |walker, part| {
                histories.each_user(parts, part, |_, entries| {
                    walk(walker, histories, entries, |column, successors| gathered.add(column, successors));
                })
            })?;
        }
        Ok(gathered)
    }

    fn lists(&self, columns: Range<u32>, gathered: &Gathered, counts: &Counts) -> Rows {
        let (mut lists, mut sums, mut best) =
            (Rows::default(), vec![0u64; self.histories.items() as usize], Vec::new());
        let mut tops = self.keep.iter().map(|&keep| Top::new(keep, 0.0)).collect_vec();
        for target in columns {
            let successors = gathered.of(target, counts);
            successors.clone().for_each(|[item, share]| sums[item as usize] += u64::from(share));
            let top = &mut tops[kind_of(&self.histories.starts, target)];
            for [item, _] in successors {
                // From an item to itself is the signal `again`.
                if let shares @ 1.. = std::mem::take(&mut sums[item as usize])
                    && item != target
                {
                    top.offer(Correlator {
                        column: item,
                        cooccurrences: 0,
                        score: follows::weight(shares, counts.events[target as usize]),
                    });
                }
            }
            top.drain_into(&mut best);
            best.drain(..).for_each(|kept| lists.push(kept.column, kept.score as f32));
            lists.end_row();
        }
        lists
    }
}

impl Task for TopSuccessors {
    const NAME: &str = "top_successors";
    type Receipt = Vec<Block>;

    fn run(job: &Job<Self>, task: usize) -> Result<Vec<Block>> {
        let (spec, _alone) = (&job.spec, job.spec.turn.lock());
        let (counts, first) = (Counts::load(&spec.counts_file)?, task * spec.blocks_per_task);
        let blocks = &spec.blocks[first..spec.blocks.len().min(first + spec.blocks_per_task)];
        let gathered = spec.gather(blocks[0].start..blocks[blocks.len() - 1].end, &counts)?;
        let lists: Vec<Rows> = blocks.par_iter().map(|block| spec.lists(block.clone(), &gathered, &counts)).collect();
        drop(gathered);
        lists.par_iter().enumerate().map(|(at, lists)| write(job, first + at, lists)).collect()
    }
}

fn write(job: &Job<TopSuccessors>, number: usize, lists: &Rows) -> Result<Block> {
    let (spec, mut block) = (&job.spec, Block::save(lists, &job.folder, number)?);
    if let Some(names) = spec.indicator_names.as_ref().filter(|_| number == 0 || !lists.ids.is_empty()) {
        let dictionary = spec.dictionary.get(|| Dictionary::load(&spec.dictionary_file))?;
        let target = |row: usize| spec.blocks[number].start + row as u32;
        let named = |row: usize| (dictionary.name(target(row)), dictionary.kind(target(row)));
        let content = neighbours::table(lists, Some(names), named, |item| dictionary.name(item))?;
        let model = Store::open(&spec.histories.location)?;
        block.file = Some(ModelFile::write(&model, &format!("{}/{number:06}.parquet", SIGNAL.name), content)?);
    }
    Ok(block)
}
