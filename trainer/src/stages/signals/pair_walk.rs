//! Counts the items that go with each target within single users' histories, a block of targets at a time.

use super::{Inputs, plain_sql};
use crate::work::add_into;
use crate::work::cache::Output;
use crate::work::dictionary::{SharedDictionary, kind_of};
use crate::work::histories::Histories;
use crate::work::neighbours::{self, Block, Neighbours};
use crate::work::pack::{Unpack, bytes, pack};
use crate::work::training::Training;
use anyhow::Result;
use crossrec_dataflow::functions::{Extensions, Task};
use crossrec_dataflow::job::{Job, Spec, save};
use crossrec_dataflow::runner::Statement;
use crossrec_kernel::follows::Successor;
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

/// A way to pair each of a user's events with some of their items.
pub trait Pairing: Spec + Default {
    const SIGNAL: (&str, Keys);
    /// The names of its two SQL functions, of which the first sizes the blocks of the second.
    const FUNCTIONS: [&str; 2];
    /// The same lists in plain SQL.
    const SQL: &str;
    type Buffers: Default;

    /// Calls `visit` with each event's column and its partners, each with its share. Returns the user's orders, if the
    /// weights need them.
    fn walk(
        buffers: &mut Self::Buffers,
        histories: &Histories,
        entries: &[Entry],
        visit: impl FnMut(u32, &[Successor]),
    ) -> u64;
    /// The weight of a pair with this sum of shares, or `None` if it is not to be listed.
    fn weight(counts: &Counts, target: u32, item: u32, shares: u64) -> Option<f64>;
}

pub fn register<P: Pairing>(extensions: &mut Extensions) {
    extensions.add_task::<CountPartners<P>>();
    extensions.add_task::<TopPartners<P>>();
}

/// `keep` gives the length of a list, for each indicator.
pub fn count<P: Pairing>(
    training: &Training,
    Inputs { targets, sampled, .. }: Inputs,
    keep: Vec<usize>,
) -> Result<Output<Neighbours>> {
    let (runner, spec, histories) = (&training.runner, training.spec, &sampled.histories);
    training.stage(P::SIGNAL.0, (sampled, &keep), || {
        let parts = histories.parts(runner.resources.partitions);
        let mut counts = Counts::new(histories);
        for file in
            runner.tasks(|| CountPartners { pairing: P::default(), histories: histories.clone(), parts }, parts)?
        {
            let part = Counts::load(&file)?;
            add_into(&mut counts.events, &part.events);
            add_into(&mut counts.partners, &part.partners);
            add_into(&mut counts.totals, &part.totals);
        }
        let cost = |(&partners, column): (&u64, u32)| {
            let kept = partners.min(keep[kind_of(&histories.starts, column)] as u64);
            BYTES_PER_TARGET + partners * size_of::<Successor>() as u64 + kept * BYTES_PER_KEPT
        };
        let costs = || counts.partners.iter().zip(0..).map(cost);
        // Each task walks all histories, so there are as few blocks as the threads and the memory allow.
        let even = costs().sum::<u64>() / runner.resources.partitions as u64 + costs().max().unwrap_or(0);
        let blocks = ranges_within(costs(), even.min(targets.budget.per_task));
        let counts_file = counts.save(&runner.folder("partners")?, 0)?;
        let task = || TopPartners {
            pairing: P::default(),
            histories: histories.clone(),
            keep: keep.clone(),
            blocks: blocks.clone(),
            blocks_per_task: runner.resources.threads,
            turn: Default::default(),
            counts_file: counts_file.clone(),
            indicator_names: (!training.is_for_fit).then(|| spec.params.reading.kinds[..keep.len()].to_vec()),
            dictionary: targets.for_tasks(),
        };
        let blocks = if training.uses_plain_sql() {
            let (job, (_held, history)) = (runner.job(P::SIGNAL.0, task())?, histories.table(training)?);
            let statement =
                || Statement { sql: P::SQL, tables: vec![("history", history.clone())], parameters: Vec::new() };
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

pub struct Counts {
    /// These two have an entry for each column.
    pub events: Vec<u64>,
    pub partners: Vec<u64>,
    /// All orders, and all events.
    pub totals: Vec<u64>,
}

impl Counts {
    fn new(histories: &Histories) -> Self {
        Self {
            events: vec![0; histories.columns() as usize],
            partners: vec![0; histories.columns() as usize],
            totals: vec![0; 2],
        }
    }

    fn save(&self, folder: &Store, part: usize) -> Result<String> {
        save(
            folder,
            &format!("counts-{part}"),
            pack(&[bytes(&self.events), bytes(&self.partners), bytes(&self.totals)]),
        )
    }

    fn load(location: &str) -> Result<Self> {
        let mut file = Unpack::fetch(location)?;
        Ok(Self { events: file.next()?, partners: file.next()?, totals: file.next()? })
    }
}

/// This counts each target's events and their partners, which sizes the blocks.
#[derive(Serialize, Deserialize)]
struct CountPartners<P> {
    pairing: P,
    histories: Histories,
    parts: usize,
}

impl<P: Pairing> Task for CountPartners<P> {
    const NAME: &str = P::FUNCTIONS[0];
    /// A file of [`Counts`].
    type Receipt = String;

    fn run(job: &Job<Self>, part: usize) -> Result<String> {
        let Self { histories, parts, .. } = &job.spec;
        let (mut counts, mut walker) = (Counts::new(histories), P::Buffers::default());
        histories.each_user(*parts, part, |_, entries| {
            counts.totals[0] += P::walk(&mut walker, histories, entries, |column, partners| {
                counts.events[column as usize] += 1;
                counts.partners[column as usize] += partners.len() as u64;
            });
        })?;
        counts.totals[1] = counts.events.iter().sum();
        counts.save(&job.folder, part)
    }
}

/// This does what the plain SQL states, for a few blocks of targets in one walk through the histories.
#[derive(Serialize, Deserialize)]
struct TopPartners<P> {
    pairing: P,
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
    dictionary: SharedDictionary,
}

/// The partners of a range of targets, each target's together. All threads fill it at once, in any order.
struct Gathered {
    first_column: u32,
    ends: Vec<AtomicUsize>,
    partners: Vec<[AtomicU32; 2]>,
}

impl Gathered {
    fn new(columns: Range<u32>, counts: &Counts) -> Self {
        let (first_column, mut total) = (columns.start, 0);
        let start_of = |column: u32| {
            total += counts.partners[column as usize] as usize;
            AtomicUsize::new(total - counts.partners[column as usize] as usize)
        };
        let ends = columns.map(start_of).collect_vec();
        Self { first_column, ends, partners: (0..total).into_par_iter().map(|_| Default::default()).collect() }
    }

    fn add(&self, column: u32, partners: &[Successor]) {
        let end = self.ends.get(column.wrapping_sub(self.first_column) as usize);
        if let Some(end) = end.filter(|_| !partners.is_empty()) {
            let places = &self.partners[end.fetch_add(partners.len(), Relaxed)..];
            let numbers = places.as_flattened().iter().zip(partners.as_flattened());
            numbers.for_each(|(place, &number)| place.store(number, Relaxed));
        }
    }

    fn of(&self, column: u32, counts: &Counts) -> impl Iterator<Item = Successor> + Clone {
        let end = self.ends[(column - self.first_column) as usize].load(Relaxed);
        let own = &self.partners[end - counts.partners[column as usize] as usize..end];
        own.iter().map(|[item, share]| [item.load(Relaxed), share.load(Relaxed)])
    }
}

impl<P: Pairing> TopPartners<P> {
    fn gather(&self, columns: Range<u32>, counts: &Counts) -> Result<Gathered> {
        let (gathered, histories) = (Gathered::new(columns, counts), &self.histories);
        if !gathered.partners.is_empty() {
            let parts = histories.files.len();
            (0..parts).into_par_iter().try_for_each_init(P::Buffers::default, |walker, part| {
                histories.each_user(parts, part, |_, entries| {
                    P::walk(walker, histories, entries, |column, partners| gathered.add(column, partners));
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
            let partners = gathered.of(target, counts);
            partners.clone().for_each(|[item, share]| sums[item as usize] += u64::from(share));
            let top = &mut tops[kind_of(&self.histories.starts, target)];
            for [item, _] in partners {
                if let shares @ 1.. = std::mem::take(&mut sums[item as usize])
                    && item != target
                    && let Some(score) = P::weight(counts, target, item, shares)
                {
                    top.offer(Correlator { column: item, cooccurrences: 0, score });
                }
            }
            top.drain_into(&mut best);
            best.drain(..).for_each(|kept| lists.push(kept.column, kept.score as f32));
            lists.end_row();
        }
        lists
    }
}

impl<P: Pairing> Task for TopPartners<P> {
    const NAME: &str = P::FUNCTIONS[1];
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

fn write<P: Pairing>(job: &Job<TopPartners<P>>, number: usize, lists: &Rows) -> Result<Block> {
    let (spec, mut block) = (&job.spec, Block::save(lists, &job.folder, number)?);
    if let Some(names) = spec.indicator_names.as_ref().filter(|_| number == 0 || !lists.ids.is_empty()) {
        let dictionary = spec.dictionary.get()?;
        let target = |row: usize| spec.blocks[number].start + row as u32;
        let named = |row: usize| (dictionary.name(target(row)), dictionary.kind(target(row)));
        let content =
            neighbours::table(lists, Some(&names[..]).filter(|_| P::SIGNAL.1 == Keys::Targets), named, |item| {
                dictionary.name(item)
            })?;
        let model = Store::open(&spec.histories.location)?;
        block.file = Some(ModelFile::write(&model, &format!("{}/{number:06}.parquet", P::SIGNAL.0), content)?);
    }
    Ok(block)
}
