//! The function of `downsample.sql`: from each user's events to their history, their row of the matrix, and ranks.

use super::dictionary::{Dictionary, kind_of};
use super::encode::Run;
use super::matrix::{Margins, Shard, ShardFile, target_hashes};
use super::tally::{KindTally, Popularity, Tally};
use super::usage::{Bucket, Usage};
use super::{rankings, share};
use crate::dataflow::functions::Task;
use crate::dataflow::job::{Job, Shared, save};
use crate::eval::split::{HeldOut, Split};
use anyhow::Result;
use crossrec_kernel::sampling::{hash_id, mix};
use crossrec_schemas::config::{Conflict, Params, Ranking};
use crossrec_schemas::events::ShortIdentity;
use crossrec_schemas::limits::HISTORY_EVENTS;
use crossrec_schemas::model::ModelFile;
use crossrec_schemas::model::history::{self, Entry, HistoryWriter};
use crossrec_schemas::store::Store;
use crossrec_schemas::time::{DAY, Millis, NO_TIME};
use serde::{Deserialize, Serialize};
use std::cmp::Reverse;

/// Days from 1970 that the report's chart can show.
const DAYS: usize = 1 << 15;

/// All that this stage's output depends on, beside the events.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    /// By indicator: the most targets that a user keeps.
    pub caps: Vec<usize>,
    min_events: usize,
    pub seed: u64,
    remove_duplicates: bool,
    /// For item ranking only.
    pub conflict: Option<Conflict>,
    rankings: Vec<Ranking>,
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
            remove_duplicates: params.reading.remove_duplicates,
            conflict: params.reading.ratings.is_some().then_some(params.item_ranking.conflict),
            rankings: params.rankings.clone(),
            now,
            splits: splits.to_vec(),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Downsample {
    pub settings: Settings,
    pub runs: Vec<Run>,
    pub buckets: usize,
    pub blocks: usize,
    pub dictionary_file: String,
    /// Where the history files go. Their bytes do not depend on the attempt, so attempts may share the folder.
    pub model_location: String,
    #[serde(skip)]
    pub dictionary: Shared<Dictionary>,
    #[serde(skip)]
    pub target_hashes: Shared<Vec<u64>>,
}

#[derive(Serialize, Deserialize)]
pub struct Receipt {
    pub shards: Vec<ShardFile>,
    pub margins_file: String,
    pub popularity_file: String,
    pub held_out_file: String,
    pub history: Vec<ModelFile>,
    pub tally: Tally,
}

struct Worker<'a> {
    settings: &'a Settings,
    dictionary: &'a Dictionary,
    target_hashes: &'a [u64],
    tally: Tally,
    days: Vec<Vec<u64>>,
    popularity: Popularity,
    held_out: Vec<HeldOut>,
    /// The newest event on each target, with the rating that stands.
    distinct: Vec<Usage>,
}

impl Task for Downsample {
    const NAME: &str = "downsample";
    const SQL: &str = include_str!("../../sql/downsample.sql");
    type Receipt = Receipt;

    fn run(job: &Job<Self>, block: usize) -> Result<Receipt> {
        let (spec, settings) = (&job.spec, &job.spec.settings);
        let dictionary = spec.dictionary.get(|| Dictionary::load(&spec.dictionary_file))?;
        let target_hashes = spec.target_hashes.get(|| Ok(target_hashes(&dictionary, settings.seed)))?;
        let (model, rated) = (Store::open(&spec.model_location)?, settings.conflict.is_some());
        let mut worker = Worker::new(settings, &dictionary, &target_hashes);
        let mut margins = Margins::new(&dictionary.starts()[..=settings.caps.len()], rated);
        let (mut bucket, mut shards, mut histories) = (Bucket::default(), Vec::new(), Vec::new());
        for number in share(spec.buckets, spec.blocks, block) {
            bucket.clear();
            for run in &spec.runs {
                bucket.add(&Store::open(&run.location)?.get_range("", run.stretch(number))?)?;
            }
            let (mut history, mut shard) =
                (HistoryWriter::new(bucket.users.len(), bucket.events.len(), rated), Shard::default());
            bucket.each_user(|user, events| worker.add_user(user, events, &mut history, &mut shard))?;
            margins.add_rows(&shard.rows);
            shards.push(shard.save(&job.folder, number)?);
            histories.push(ModelFile::write(&model, &history::path_of(number), history.finish())?);
        }
        for (kind, days) in worker.tally.kinds.iter_mut().zip(&worker.days) {
            kind.by_day = (0..).zip(days.iter().copied()).filter(|&(_, events)| events > 0).collect();
        }
        Ok(Receipt {
            shards,
            margins_file: margins.save(&job.folder, block)?,
            popularity_file: save(&job.folder, &format!("popularity-{block}"), worker.popularity.pack())?,
            held_out_file: save(&job.folder, &format!("held-out-{block}"), serde_json::to_vec(&worker.held_out)?)?,
            history: histories,
            tally: worker.tally,
        })
    }
}

impl<'a> Worker<'a> {
    fn new(settings: &'a Settings, dictionary: &'a Dictionary, target_hashes: &'a [u64]) -> Self {
        let kinds = dictionary.starts().len() - 1;
        Self {
            settings,
            dictionary,
            target_hashes,
            tally: Tally {
                kinds: vec![KindTally::default(); kinds],
                events_in_window: vec![0; settings.rankings.len()],
                ..Tally::default()
            },
            days: vec![vec![0; DAYS]; kinds],
            popularity: Popularity::new(dictionary, &settings.rankings),
            held_out: Vec::new(),
            distinct: Vec::new(),
        }
    }

    fn add_user(
        &mut self,
        user: &str,
        events: &mut Vec<Usage>,
        history: &mut HistoryWriter,
        shard: &mut Shard,
    ) -> Result<()> {
        let (settings, starts) = (self.settings, self.dictionary.starts());
        let user_hash = hash_id(user.as_bytes(), settings.seed);
        self.tally.events_in += events.len() as u64;
        self.drop_duplicates(events);
        self.hold_out(user, user_hash, events);
        if events.is_empty() {
            return Ok(());
        }
        self.tally.users += 1;
        let is_counted = events.partition_point(|event| event.column < starts[1]) >= settings.min_events;
        let mut rest = events.as_slice();
        while let Some(first) = rest.first() {
            let kind = kind_of(starts, first.column);
            let of_kind;
            (of_kind, rest) = rest.split_at(rest.partition_point(|event| event.column < starts[kind + 1]));
            self.count(kind, of_kind, is_counted);
            if is_counted && kind < settings.caps.len() {
                self.add_cells(kind, of_kind, user_hash, shard);
            }
        }
        if is_counted {
            shard.rows.end_row();
            shard.user_hashes.push(user_hash);
        }
        // Item ranking settles ratings at query time, together with newer events, so it needs them all.
        if settings.conflict.is_none() {
            events.dedup_by_key(|event| event.column);
            self.keep_newest(events);
        }
        history.add(
            user,
            events.iter().map(|&Usage { column, time, rating, arrival, .. }| Entry { column, time, rating, arrival }),
        )
    }

    /// Bounds what a query has to read for one user.
    fn keep_newest(&self, events: &mut Vec<Usage>) {
        if events.len() > HISTORY_EVENTS {
            let kind = |event: &Usage| self.dictionary.kind(event.column);
            events.sort_by_key(|event| (kind(event), Reverse(event.time), self.target_hashes[event.column as usize]));
            let newest =
                events.chunk_by(|a, b| kind(a) == kind(b)).flat_map(|of_kind| of_kind.iter().take(HISTORY_EVENTS));
            *events = newest.copied().collect();
            events.sort_unstable_by_key(Usage::order);
        }
    }

    fn drop_duplicates(&mut self, events: &mut Vec<Usage>) {
        let remove_repeats = self.settings.remove_duplicates;
        let may_repeat = |pair: &[Usage]| {
            pair[0].column == pair[1].column && (remove_repeats || (pair[0].identity.0 | pair[1].identity.0) != 0)
        };
        if !events.windows(2).any(may_repeat) {
            return;
        }
        let (mut kept, mut same) = (Vec::with_capacity(events.len()), Vec::new());
        for on_target in events.chunk_by(|a, b| a.column == b.column) {
            same.extend_from_slice(on_target);
            if same.len() > 1 {
                ShortIdentity::remove_copies(&mut same, |event| (event.identity, event.arrival));
                if remove_repeats {
                    same.sort_unstable_by_key(|event| (event.rating.to_bits(), event.order()));
                    same.dedup_by_key(|event| event.rating.to_bits());
                }
                same.sort_unstable_by_key(Usage::order);
                self.tally.kinds[self.dictionary.kind(same[0].column)].duplicates +=
                    (on_target.len() - same.len()) as u64;
            }
            kept.append(&mut same);
        }
        *events = kept;
    }

    fn hold_out(&mut self, user: &str, user_hash: u64, events: &mut Vec<Usage>) {
        let (items, mut taken) = (self.dictionary.starts()[1], Vec::new());
        for (split, turn) in self.settings.splits.iter().zip(1..) {
            taken = split.take(events, items, |column| mix(mix(user_hash, self.target_hashes[column as usize]), turn));
        }
        if !taken.is_empty() {
            let items = taken
                .chunk_by(|a, b| a.column == b.column)
                .map(|item| (self.dictionary.name(item[0].column).to_owned(), self.rating(item)));
            self.held_out.push(HeldOut { user: user.to_owned(), items: items.collect() });
        }
    }

    fn rating(&self, newest_first: &[Usage]) -> f32 {
        self.settings.conflict.map_or(1.0, |conflict| conflict.settle(newest_first.iter().map(|event| event.rating)))
    }

    fn count(&mut self, kind: usize, events: &[Usage], is_counted: bool) {
        let tally = &mut self.tally.kinds[kind];
        tally.events += events.len() as u64;
        tally.users += 1;
        tally.counted_users += u64::from(is_counted);
        tally.uncounted_events += if is_counted { 0 } else { events.len() as u64 };
        for event in events {
            match event.time {
                NO_TIME => tally.without_time += 1,
                time => self.days[kind][(time / DAY).clamp(0, DAYS as i64 - 1) as usize] += 1,
            }
        }
        if kind == 0 {
            events.iter().for_each(|event| self.popularity.events[event.column as usize] += 1);
        }
        for (at, ranking) in
            self.settings.rankings.iter().enumerate().filter(|(_, ranking)| ranking.kinds.contains(&kind))
        {
            for event in events {
                if let Some(amount) = rankings::contribution(ranking, self.settings.now, event.time) {
                    self.popularity.ranks[at][event.column as usize] += amount;
                    self.tally.events_in_window[at] += 1;
                }
            }
        }
    }

    fn add_cells(&mut self, kind: usize, events: &[Usage], user_hash: u64, shard: &mut Shard) {
        let mut distinct = std::mem::take(&mut self.distinct);
        distinct.extend(
            events.chunk_by(|a, b| a.column == b.column).map(|same| Usage { rating: self.rating(same), ..same[0] }),
        );
        let cap = self.settings.caps[kind];
        if distinct.len() > cap {
            self.tally.kinds[kind].sampled_away += (distinct.len() - cap) as u64;
            distinct.select_nth_unstable_by_key(cap, |cell| {
                (Reverse(cell.time), mix(user_hash, self.target_hashes[cell.column as usize]))
            });
            distinct.truncate(cap);
            distinct.sort_unstable_by_key(|cell| cell.column);
        }
        shard.rows.ids.extend(distinct.iter().map(|cell| cell.column));
        if self.settings.conflict.is_some() {
            shard.rows.values.extend(distinct.iter().map(|cell| cell.rating));
        }
        distinct.clear();
        self.distinct = distinct;
    }
}
