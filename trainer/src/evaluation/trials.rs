//! Trains throw-away models, and finds what each one should predict.

use super::given_events::GivenAs;
use super::other_methods::{self, OtherMethod};
use super::scratch::ScratchTrainer;
use super::{EvalArgs, QueryKind, SplitKind, given_events, overlap};
use crate::pipeline::BuiltModel;
use crate::work::events::Strictness;
use crate::work::split::{HeldOut, Split};
use crate::work::training::ModelSpec;
use anyhow::{Context, Result};
use crossrec_base::json::Count;
use crossrec_base::time::Millis;
use crossrec_base::{bad_input, require};
use crossrec_dataflow::resources::ResourceArgs;
use crossrec_kernel::sampling::{hash_id, mix};
use crossrec_ranker::Request;
use crossrec_ranker::{Action, Ranker};
use crossrec_schemas::config::Config;
use crossrec_schemas::query::Query;
use crossrec_schemas::query::placements::Placement;
use crossrec_store::Store;
use crossrec_store::scratch::Workspace;
use foldhash::HashMap;
use itertools::Itertools;
use serde_json::Map;
use std::cmp::Reverse;

const DEFAULT_FOLDS: u64 = 5;
/// Events that all fall within this time got it from their import, and it says nothing about their order.
const LEAST_TIME_SPAN: Millis = 60_000;

/// What one model is trained without, and tested on.
#[derive(Debug, Clone, Default)]
pub struct TestSplit {
    /// These are applied in turn. The last one's events are the test, unless there is a folder.
    splits: Vec<Split>,
    folder: Option<String>,
}

impl TestSplit {
    pub fn describe(&self) -> String {
        let last = self.splits.last().map(Split::describe);
        self.folder.as_ref().map(|folder| format!("the events in {folder}")).or(last).unwrap_or_default()
    }
}

pub struct TrialModel {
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

impl TrialModel {
    /// The user's history, newest first. Events of one time come in a seeded order.
    pub fn history_of(&self, user: &str) -> Result<Vec<Action<'_>>> {
        let mut history = self.ranker.model.history_of(user)?;
        history.extend(self.later.get(user).into_iter().flatten().cloned());
        history.sort_by_cached_key(|action| (action.recency().0, mix(action.recency().1, hash_id(user.as_bytes(), 0))));
        Ok(history)
    }

    /// The first `k` items of the answer to a query.
    pub fn ask(&self, mut query: Query, history: Vec<Action>, k: usize) -> Result<Vec<String>> {
        query.num = Some(Count(k));
        let results = self.ranker.respond(&mut Request::new(&self.ranker.config, &query, history, self.now))?;
        Ok(results.items().into_iter().take(k).map(str::to_owned).collect())
    }
}

pub struct Trials<'a> {
    pub args: &'a EvalArgs,
    pub query: QueryKind,
    /// The stages that the latest model had to run.
    pub latest_stages: Vec<String>,
    pub(super) others: Vec<OtherMethod>,
    test: Option<Store>,
    later: Option<Store>,
    scratch: ScratchTrainer,
}

impl<'a> Trials<'a> {
    pub fn new(
        resources: &ResourceArgs,
        now: Option<Millis>,
        args: &'a EvalArgs,
        config: &Config,
        lists_only: bool,
    ) -> Result<Self> {
        let placement =
            args.placement.as_deref().map(|name| config.placements.get(name).context("--placement")).transpose()?;
        let is_about_item = |placement: &Placement| {
            placement.variant_names().any(|name| placement.query_for(name, Map::new()).get("relation").is_some())
        };
        let usual = if placement.is_some_and(is_about_item) { QueryKind::Item } else { QueryKind::User };
        let query = args.query.unwrap_or(if lists_only { QueryKind::List } else { usual });
        require!(!lists_only || query == QueryKind::List, "an item ranking algorithm answers only --query list");
        require!(
            placement.is_none() || query != QueryKind::List,
            "--placement measures a user's or an item's list, so it cannot go with --query list"
        );
        require!(args.test.is_some() || args.read.to_flags().is_empty(), "the flags for reading tables go with --test");
        require!(
            args.others.is_empty() || query == QueryKind::User,
            "--others holds users' lists, and this measures another kind"
        );
        require!(!args.read.properties, "--test takes events, so leave --properties out");
        let resolved = resources.resolve()?;
        let workspace = Workspace::create(&resources.resolve()?.temp_dir)?;
        let open = |purpose: GivenAs, folder: &str, given: &Option<String>| {
            let store = |given| given_events::open(purpose, given, args, config, &resolved, workspace.store(folder)?);
            given.as_deref().map(store).transpose()
        };
        let test = open(GivenAs::Test, "test", &args.test)?;
        let later = open(GivenAs::Later, "later", &args.later)?;
        let strictness = if args.force { Strictness::Forced } else { Strictness::Usual { current: None } };
        Ok(Self {
            args,
            query,
            latest_stages: Vec::new(),
            others: other_methods::read(&args.others, &resolved.temp_dir)?,
            test,
            later,
            scratch: ScratchTrainer::new(resources, now, config, workspace, strictness)?,
        })
    }

    pub fn test_holdouts(&mut self, config: &Config) -> Result<Vec<TestSplit>> {
        let args = self.args;
        if args.test.is_some() {
            return Ok(vec![TestSplit { splits: Vec::new(), folder: args.test.clone() }]);
        }
        let folds = args.folds.or(config.eval_k.map(|folds| folds as u64));
        let splits = match (args.split, args.split_time) {
            (None | Some(SplitKind::Time), Some(time)) => vec![Split::Time(time)],
            (Some(_), Some(_)) => return Err(bad_input!("--split-time goes with --split time")),
            (kind, None) => self.splits(config, kind.or(folds.map(|_| SplitKind::Folds)), folds, Millis::MAX)?,
        };
        Ok(splits.into_iter().map(|split| TestSplit { splits: vec![split], folder: None }).collect())
    }

    /// A second split, of what `test` leaves for training.
    pub fn validation_holdout(
        &mut self,
        config: &Config,
        test: &TestSplit,
        kind: Option<SplitKind>,
    ) -> Result<TestSplit> {
        let (like_test, folds, end) = match test.splits.last() {
            Some(Split::Time(time)) => (Some(SplitKind::Time), None, *time),
            Some(Split::Last) => (Some(SplitKind::Last), None, Millis::MAX),
            Some(Split::Fold { of, .. }) => (Some(SplitKind::Folds), Some(*of), Millis::MAX),
            _ => (None, None, Millis::MAX),
        };
        let split = self.splits(config, kind.or(like_test), folds, end)?.swap_remove(0);
        Ok(TestSplit { splits: [&test.splits[..], &[split]].concat(), folder: None })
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

    pub fn train(&mut self, config: &Config, holdout: &TestSplit) -> Result<TrialModel> {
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
        let reading = &config.params.reading;
        let merges = &built.changes.erasures;
        let mut later = HashMap::default();
        if let Some(store) = &self.later {
            later = given_events::actions(store, reading, merges)?;
        }
        let mut held_out = match &self.test {
            Some(store) if holdout.folder.is_some() => {
                let test = given_events::actions(store, reading, merges)?;
                if !self.args.force {
                    overlap::refuse_known_rows(&test, &ranker.model, &later)?;
                }
                given_events::held_out(test)
            }
            _ => HeldOut::read_all(&built.sampled.held_out_files)?,
        };
        // A fixed order also keeps the sums, and so the last digits, the same on every run.
        held_out.sort_by_cached_key(|case| hash_id(case.user.as_bytes(), 0));
        let mut cases = Vec::new();
        let mut new_users = 0;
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
        Ok(TrialModel {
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

fn present(built: &BuiltModel, ranker: &Ranker, items: impl Iterator<Item = u32>) -> Vec<String> {
    let is_present = |id: &&str| ranker.catalogue.number(id).is_some_and(|item| ranker.catalogue.is_present(item));
    items.map(|item| built.targets.dictionary.name(item)).filter(is_present).map(str::to_owned).collect()
}
