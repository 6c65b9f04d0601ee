//! Trains throw-away models, and finds what each one should predict.

use super::scratch::Scratch;
use super::{EvalArgs, QueryKind, SplitKind};
use crate::pipeline::Built;
use crate::work::split::{HeldOut, Split};
use crate::work::training::ModelSpec;
use anyhow::Result;
use crossrec_base::time::Millis;
use crossrec_base::{bad_input, require};
use crossrec_dataflow::job::fetch;
use crossrec_dataflow::resources::ResourceArgs;
use crossrec_events::{Column, EventRows, Listing, Wanted};
use crossrec_kernel::sampling::hash_id;
use crossrec_ranker::{Action, Ranker};
use crossrec_schemas::configuration::Config;
use crossrec_store::scratch::Workspace;
use crossrec_store::{Store, lies_within};
use foldhash::HashMap;
use itertools::Itertools;
use std::cmp::Reverse;
use std::collections::BTreeMap;

const DEFAULT_FOLDS: u64 = 5;
/// Events that all fall within this time got it from their import, and it says nothing about their order.
const LEAST_TIME_SPAN: Millis = 60_000;

/// What one model is trained without, and tested on.
#[derive(Debug, Clone, Default)]
pub struct Holdout {
    /// These are applied in turn. The last one's events are the test, unless there is a folder.
    splits: Vec<Split>,
    folder: Option<String>,
}

impl Holdout {
    pub fn describe(&self) -> String {
        let last = self.splits.last().map(Split::describe);
        self.folder.as_ref().map(|folder| format!("the events in {folder}")).or(last).unwrap_or_default()
    }
}

pub struct Trial {
    pub ranker: Ranker,
    pub now: Millis,
    pub cases: Vec<HeldOut>,
    /// The primary targets, with the most events first.
    pub popular: Vec<String>,
    pub recent_bestsellers: Vec<String>,
    /// Each user's history that came after training.
    pub later: HashMap<String, Vec<Action<'static>>>,
    pub new_users: u64,
    pub properties_held_out: u64,
}

pub struct Trials<'a> {
    pub args: &'a EvalArgs,
    pub query: QueryKind,
    /// The stages that the latest model had to run.
    pub latest_stages: Vec<String>,
    scratch: Scratch,
}

impl<'a> Trials<'a> {
    pub fn new(
        resources: &ResourceArgs,
        now: Option<Millis>,
        args: &'a EvalArgs,
        config: &Config,
        lists_only: bool,
    ) -> Result<Self> {
        let query = args.query.unwrap_or(if lists_only { QueryKind::List } else { QueryKind::User });
        require!(!lists_only || query == QueryKind::List, "an item ranking algorithm answers only --query list");
        if let Some(folder) = &args.test {
            let store = Store::open_argument(folder)?;
            let overlaps = lies_within(store.location(), &config.events_location)
                || lies_within(&config.events_location, store.location());
            require!(
                !overlaps,
                "--test {folder} overlaps the event store, so the model would train on it; keep them apart"
            );
            require!(!Listing::read(&store)?.files.is_empty(), "--test {folder} holds no Parquet files of events");
        }
        Ok(Self {
            args,
            query,
            latest_stages: Vec::new(),
            scratch: Scratch::new(resources, now, config, Workspace::create(&resources.resolve()?.temp_dir)?)?,
        })
    }

    pub fn test_holdouts(&mut self, config: &Config) -> Result<Vec<Holdout>> {
        let args = self.args;
        if args.test.is_some() {
            return Ok(vec![Holdout { splits: Vec::new(), folder: args.test.clone() }]);
        }
        let folds = args.folds.or(config.eval_k.map(|folds| folds as u64));
        let splits = match (args.split, args.split_time) {
            (None | Some(SplitKind::Time), Some(time)) => vec![Split::Time(time)],
            (Some(_), Some(_)) => return Err(bad_input!("--split-time goes with --split time")),
            (kind, None) => self.splits(config, kind.or(folds.map(|_| SplitKind::Folds)), folds, Millis::MAX)?,
        };
        Ok(splits.into_iter().map(|split| Holdout { splits: vec![split], folder: None }).collect())
    }

    /// A second split, of what `test` leaves for training.
    pub fn validation_holdout(&mut self, config: &Config, test: &Holdout, kind: Option<SplitKind>) -> Result<Holdout> {
        let (like_test, folds, end) = match test.splits.last() {
            Some(Split::Time(time)) => (Some(SplitKind::Time), None, *time),
            Some(Split::Last) => (Some(SplitKind::Last), None, Millis::MAX),
            Some(Split::Fold { of, .. }) => (Some(SplitKind::Folds), Some(*of), Millis::MAX),
            _ => (None, None, Millis::MAX),
        };
        let split = self.splits(config, kind.or(like_test), folds, end)?.swap_remove(0);
        Ok(Holdout { splits: [&test.splits[..], &[split]].concat(), folder: None })
    }

    fn splits(
        &mut self,
        config: &Config,
        kind: Option<SplitKind>,
        folds: Option<u64>,
        end: Millis,
    ) -> Result<Vec<Split>> {
        let of = folds.unwrap_or(DEFAULT_FOLDS);
        match kind {
            Some(SplitKind::Last) => return Ok(vec![Split::Last]),
            Some(SplitKind::Folds) => return Ok((0..of).map(|index| Split::Fold { index, of }).collect()),
            _ => {}
        }
        let mut times = self.scratch.primary_times(config)?;
        times.retain(|&time| time < end);
        let span = times.last().zip(times.first()).map_or(0, |(last, first)| last - first);
        if kind.is_none() && span < LEAST_TIME_SPAN {
            return Ok(vec![Split::Last]);
        }
        require!(
            span > 0,
            "there is nothing to test by time: the primary events have no times, or all the same one; try --split last"
        );
        let place = (times.len() as f64 * (1.0 - self.args.test_share)) as usize;
        let first_later = times.partition_point(|&time| time == times[0]);
        Ok(vec![Split::Time(times[place.clamp(first_later, times.len() - 1)])])
    }

    pub fn train(&mut self, config: &Config, holdout: &Holdout) -> Result<Trial> {
        let store = self.scratch.model_store()?;
        let spec = ModelSpec {
            splits: &holdout.splits,
            keep_properties: self.args.keep_properties,
            has_baselines: true,
            ..ModelSpec::new(config, "trial", &store)
        };
        let built = self.scratch.build(&spec)?;
        self.latest_stages = built.model.manifest.stages.iter().map(|stage| stage.name.clone()).collect();
        let ranker = Ranker::new(config, &built.model, &self.scratch.workspace.path(), true)?;
        let mut held_out = match &holdout.folder {
            Some(folder) => read_test_folder(folder, config, &built.changes.erasures)?,
            None => built
                .sampled
                .held_out_files
                .iter()
                .map(|file| Ok(serde_json::from_slice::<Vec<_>>(&fetch(file)?)?))
                .flatten_ok()
                .collect::<Result<_>>()?,
        };
        // A fixed order also keeps the sums, and so the last digits, the same on every run.
        held_out.sort_by_cached_key(|case| hash_id(case.user.as_bytes(), 0));
        let later = self
            .args
            .later
            .as_deref()
            .map(|folder| read_later(folder, config, &built.changes.erasures))
            .transpose()?
            .unwrap_or_default();
        let (mut cases, mut new_users) = (Vec::new(), 0);
        for case in held_out {
            if cases.len() == self.args.max_users as usize {
                break;
            }
            if !later.contains_key(&case.user) && ranker.model.history.entries(&case.user)?.is_empty() {
                new_users += 1
            } else {
                cases.push(case)
            }
        }
        let by_events = (0u32..).zip(&built.sampled.popularity.events).sorted_by_key(|(_, events)| Reverse(**events));
        Ok(Trial {
            popular: present(&built, &ranker, by_events.map(|(item, _)| item)),
            recent_bestsellers: present(
                &built,
                &ranker,
                built.trend.iter().flat_map(|trend| trend.recent_bestsellers()),
            ),
            ranker,
            now: built.now,
            cases,
            later,
            new_users,
            properties_held_out: built.changes.held_out,
        })
    }
}

fn present(built: &Built, ranker: &Ranker, items: impl Iterator<Item = u32>) -> Vec<String> {
    let is_present = |id: &&str| ranker.catalog.number(id).is_some_and(|item| ranker.catalog.is_present(item));
    items.map(|item| built.targets.dictionary.name(item)).filter(is_present).map(str::to_owned).collect()
}

fn read_later(
    folder: &str,
    config: &Config,
    merges: &crossrec_events::Erasures,
) -> Result<HashMap<String, Vec<Action<'static>>>> {
    let (store, reading, mut users) =
        (Store::open_argument(folder)?, &config.params.reading, HashMap::<_, Vec<_>>::default());
    let files = Listing::read(&store)?.files;
    require!(!files.is_empty(), "--later {folder} holds no Parquet files of events");
    crossrec_events::scan(
        &store,
        &files,
        Wanted::All,
        |_, _| true,
        |event| {
            let ((time, arrival), rating) =
                (event.stamp(), reading.rating(&event.event, |name| event.properties.get(name).cloned()));
            if let (Some(kind), Some(target), Some(rating)) = (reading.kind_of(&event.event), event.target_id, rating) {
                users.entry(merges.person(&event.entity_id).to_owned()).or_default().push(Action {
                    kind,
                    target: target.into(),
                    time,
                    rating,
                    arrival,
                });
            }
            Ok(())
        },
    )?;
    Ok(users)
}

fn read_test_folder(folder: &str, config: &Config, merges: &crossrec_events::Erasures) -> Result<Vec<HeldOut>> {
    let (store, reading) = (Store::open_argument(folder)?, &config.params.reading);
    let is_primary = |rows: &EventRows, row: usize| {
        reading.kind_of(rows.name(row)) == Some(0) && rows.text(Column::EntityId, row).is_some()
    };
    let mut users: BTreeMap<String, BTreeMap<String, f32>> = BTreeMap::new();
    crossrec_events::scan(&store, &Listing::read(&store)?.files, Wanted::All, is_primary, |event| {
        let rating = reading.rating(&event.event, |name| event.properties.get(name).cloned());
        users.entry(merges.person(&event.entity_id).to_owned()).or_default().extend(event.target_id.zip(rating));
        Ok(())
    })?;
    Ok(users.into_iter().map(|(user, items)| HeldOut { user, items: items.into_iter().collect() }).collect())
}
