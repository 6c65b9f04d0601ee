//! Turns each user's events into their history, their row of the matrix, and counts for the rankings.

pub mod counts;
mod history;
mod rankings;
mod tally;
mod worker;

use crate::stages::prepare::encode::Encoded;
use crate::stages::prepare::targets::Targets;
use crate::work::cache::Output;
use crate::work::dictionary::SharedDictionary;
use crate::work::histories::Histories;
use crate::work::matrix::{Cells, Margins, Matrix, Shard, ShardFile, target_hashes};
use crate::work::run::Run;
use crate::work::share;
use crate::work::split::Split;
use crate::work::training::Training;
use crate::work::usage::UserBucket;
use anyhow::{Result, ensure};
use counts::{EventCounts, Popularity};
use crossrec_base::error::quoted;
use crossrec_base::require;
use crossrec_base::time::Millis;
use crossrec_dataflow::functions::Task;
use crossrec_dataflow::job::{Job, LoadedOnce, save};
use crossrec_kernel::repeats::COUNTED_REPEATS;
use crossrec_schemas::config::{Conflict, Params, RankingParams};
use crossrec_schemas::model::ModelFile;
use crossrec_schemas::model::history::{HistoryWriter, path_of};
use crossrec_store::Store;
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use worker::Worker;

const BLOCKS_PER_PARTITION: usize = 2;

#[derive(Clone)]
pub struct Sampled {
    pub cells: Arc<Cells>,
    pub popularity: Arc<Popularity>,
    pub event_counts: EventCounts,
    pub held_out_files: Vec<String>,
    pub histories: Histories,
}

pub fn run(training: &Training, targets: &Targets, encoded: &Output<Encoded>) -> Result<Output<Sampled>> {
    let spec = training.spec;
    let params = training.spec.params;
    let settings = Settings { keeps_steps: spec.keeps_steps(), ..Settings::new(params, training.now(), spec.splits) };
    let sampled = training.stage("downsample", (encoded, &settings, spec.store.location()), || {
        sample(training, targets, encoded, &settings)
    })?;
    require!(
        sampled.cells.matrix.users() > 0 || !spec.splits.is_empty() || spec.mahout_job.is_some(),
        "no user has {} {} events; lower minEventsPerUser",
        params.min_events_per_user,
        quoted(&params.reading.kinds[0])
    );
    Ok(sampled)
}

fn sample(training: &Training, targets: &Targets, encoded: &Encoded, settings: &Settings) -> Result<Sampled> {
    let runner = &training.runner;
    let dictionary = &targets.dictionary;
    let blocks = encoded.buckets.min(BLOCKS_PER_PARTITION * runner.resources.partitions);
    let spec = || Downsample {
        settings: settings.clone(),
        runs: encoded.runs.clone(),
        buckets: encoded.buckets,
        blocks,
        model_location: training.spec.store.location().to_owned(),
        dictionary: targets.for_tasks(),
        target_hashes: Default::default(),
    };
    let mut event_counts = EventCounts::default();
    let mut popularity = Popularity::new(dictionary, &settings.rankings);
    let mut parts = Vec::new();
    let mut history = Vec::new();
    let mut held_out_files = Vec::new();
    for receipt in runner.tasks(spec, blocks)? {
        event_counts.add(&receipt.event_counts);
        popularity.add_file(&receipt.popularity_file)?;
        parts.push((receipt.shards, receipt.margins_file));
        history.extend(receipt.history);
        held_out_files.push(receipt.held_out_file);
    }
    let reached = event_counts.events_in;
    let spilled = encoded.kept;
    ensure!(reached == spilled, "{reached} events reached their users, of {spilled} that were spilled");
    runner.progress.wrote(history.iter().map(|file| file.size).sum());
    let starts = &dictionary.starts()[..=settings.caps.len()];
    let histories = Histories::new(training.spec.store.location(), history, starts);
    let cells = Matrix::assemble(&parts, starts, settings.conflict.is_some(), &runner.folder("matrix")?)?;
    Ok(Sampled { cells: Arc::new(cells), popularity: Arc::new(popularity), event_counts, held_out_files, histories })
}

/// All that this stage's output depends on, beside the events.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    /// The most targets that a user keeps of each indicator.
    pub caps: Vec<usize>,
    min_events: usize,
    pub seed: u64,
    remove_duplicates: bool,
    keeps_steps: bool,
    /// Only item ranking settles conflicts between ratings.
    pub conflict: Option<Conflict>,
    rankings: Vec<RankingParams>,
    /// The rankings count this many of one user's events on a target.
    ranked_repeats: usize,
    now: Millis,
    /// Applied in turn; the last one's held-out events are returned.
    splits: Vec<Split>,
}

impl Settings {
    pub fn new(params: &Params, now: Millis, splits: &[Split]) -> Self {
        Self {
            caps: params.indicators.iter().map(|indicator| indicator.max_targets_per_user).collect(),
            min_events: params.min_events_per_user,
            seed: params.seed,
            keeps_steps: false,
            remove_duplicates: params.reading.remove_duplicates,
            conflict: params.reading.ratings.is_some().then_some(params.item_ranking.conflict),
            rankings: params.rankings.clone(),
            ranked_repeats: if params.limits_repeats_in_rankings() { COUNTED_REPEATS } else { usize::MAX },
            now,
            splits: splits.to_vec(),
        }
    }
}

/// For each user, this drops duplicates, counts for the rankings, and writes the history that serving reads. Users with
/// enough primary events become rows of A and B, with their newest distinct targets of each kind.
#[derive(Serialize, Deserialize)]
pub struct Downsample {
    pub settings: Settings,
    pub runs: Vec<Run>,
    pub buckets: usize,
    pub blocks: usize,
    /// Where the history files go. Their bytes do not depend on the attempt, so attempts may share the folder.
    pub model_location: String,
    pub dictionary: SharedDictionary,
    #[serde(skip)]
    pub target_hashes: LoadedOnce<Vec<u64>>,
}

#[derive(Serialize, Deserialize)]
pub struct DownsampleReceipt {
    pub shards: Vec<ShardFile>,
    pub margins_file: String,
    pub popularity_file: String,
    pub held_out_file: String,
    pub history: Vec<ModelFile>,
    pub event_counts: EventCounts,
}

impl Task for Downsample {
    const NAME: &str = "downsample";
    type Receipt = DownsampleReceipt;

    fn run(job: &Job<Self>, block: usize) -> Result<DownsampleReceipt> {
        let spec = &job.spec;
        let settings = &job.spec.settings;
        let dictionary = spec.dictionary.get()?;
        let target_hashes = spec.target_hashes.get(|| Ok(target_hashes(&dictionary, settings.seed)))?;
        let model = Store::open(&spec.model_location)?;
        let rated = settings.conflict.is_some();
        let mut worker = Worker::new(settings, &dictionary, &target_hashes);
        let mut margins = Margins::new(&dictionary.starts()[..=settings.caps.len()], rated);
        let mut bucket = UserBucket::default();
        let mut shards = Vec::new();
        let mut histories = Vec::new();
        for number in share(spec.buckets, spec.blocks, block) {
            bucket.load(&spec.runs, number)?;
            let mut history = HistoryWriter::new(bucket.users.len(), bucket.events.len(), rated);
            let mut shard = Shard::default();
            bucket.each_user(|user, events| worker.add_user(user, events, &mut history, &mut shard))?;
            margins.add_rows(&shard.rows);
            shards.push(shard.save(&job.folder, number)?);
            histories.push(ModelFile::write(&model, &path_of(number), history.finish())?);
        }
        let (event_counts, popularity) = worker.tally.finish();
        Ok(DownsampleReceipt {
            shards,
            margins_file: margins.save(&job.folder, block)?,
            popularity_file: save(&job.folder, &format!("popularity-{block}"), popularity.pack())?,
            held_out_file: save(&job.folder, &format!("held-out-{block}"), serde_json::to_vec(&worker.held_out)?)?,
            history: histories,
            event_counts,
        })
    }
}
