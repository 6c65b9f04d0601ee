//! Asks the ranker and the baselines for each test user's list, and scores the lists.

use super::comparison::PageComparison;
use super::metrics::{self, Estimate, Metric, MetricMeans};
use super::other_methods::OtherMethod;
use super::trials::TrialModel;
use super::{EvalArgs, QueryKind};
use crate::audience::has_bought;
use crate::work::split::HeldOut;
use anyhow::Result;
use crossrec_base::json::Id;
use crossrec_base::limits;
use crossrec_base::terminal::count;
use crossrec_kernel::sampling::{hash_id, mix};
use crossrec_ranker::Action;
use crossrec_schemas::query::{Query, Repeats};
use foldhash::{HashMap, HashSet};
use itertools::Itertools;
use rayon::prelude::*;
use serde::Serialize;
use serde_json::json;

/// Lists are held for this many users at a time.
const USERS_PER_ROUND: usize = 2048;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    ModelOnly,
    /// This also measures the baselines, and where the model's hits come from.
    Full,
}

/// A line of the results, in their order.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Line {
    Model,
    Other(usize, String),
    Popular,
    RecentBestsellers,
    SameRules,
    OwnFrequent,
    OwnSecondary,
    New,
    Repeated,
    Seen,
    Unseen,
    Only(usize, String),
    Without(usize, String),
}

/// What a line of the results is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum LineKind {
    Model,
    /// A method of `--others`.
    Other,
    Baseline,
    /// A view of the model's own lists.
    Part,
}

impl Line {
    fn kind(&self) -> LineKind {
        match self {
            Self::Model => LineKind::Model,
            Self::Other(..) => LineKind::Other,
            Self::Popular | Self::RecentBestsellers | Self::SameRules | Self::OwnFrequent | Self::OwnSecondary => {
                LineKind::Baseline
            }
            Self::New | Self::Repeated | Self::Seen | Self::Unseen | Self::Only(..) | Self::Without(..) => {
                LineKind::Part
            }
        }
    }

    fn label(&self) -> String {
        match self {
            Self::Model => "model".into(),
            Self::Other(_, name) => name.clone(),
            Self::Popular => "popular".into(),
            Self::OwnSecondary => "own secondary targets".into(),
            Self::RecentBestsellers => "recent bestsellers".into(),
            Self::OwnFrequent => "own most frequent".into(),
            Self::SameRules => "bestsellers by the same rules".into(),
            Self::New => "new items".into(),
            Self::Repeated => "repeated items".into(),
            Self::Seen => "seen items".into(),
            Self::Unseen => "unseen items".into(),
            Self::Only(_, event) => format!("only {event}"),
            Self::Without(_, event) => format!("without {event}"),
        }
    }

    /// The label as a table shows it.
    fn name(&self) -> String {
        if self.kind() == LineKind::Baseline { format!("baseline: {}", self.label()) } else { self.label() }
    }
}

#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ScoredLine {
    pub name: String,
    #[serde(skip)]
    pub label: String,
    pub kind: LineKind,
    pub users: u64,
    pub map: Estimate,
    pub ndcg: Estimate,
    pub recall: Estimate,
    pub precision: Estimate,
    pub hit_rate: Estimate,
    /// The share of the catalogue that is in some user's list. It is a count, not a mean, so it has no interval.
    pub coverage: Option<f64>,
}

impl ScoredLine {
    pub fn get(&self, metric: Metric) -> Estimate {
        [self.map, self.ndcg, self.recall, self.precision, self.hit_rate][metric as usize]
    }
}

#[derive(Default)]
pub struct LineScores {
    lines: std::collections::BTreeMap<Line, (MetricMeans, HashSet<String>)>,
    catalogue: usize,
    /// Each user's NDCG for the model, and then for each other method and each baseline.
    paired: Vec<Vec<f64>>,
    /// The number of users for whom another method has no list.
    without_list: std::collections::BTreeMap<String, u64>,
}

impl LineScores {
    pub fn add(
        &mut self,
        trial: &TrialModel,
        args: &EvalArgs,
        query: QueryKind,
        others: &[OtherMethod],
        depth: Depth,
    ) -> Result<()> {
        let places =
            [&trial.popular, &trial.recent_bestsellers].map(|list| list.iter().map(String::as_str).zip(0..).collect());
        let judge =
            Judge { trial, args, query, others, depth, places, catalogue: trial.ranker.catalogue.present().collect() };
        self.catalogue = self.catalogue.max(judge.catalogue.len());
        for cases in trial.cases.chunks(USERS_PER_ROUND) {
            let lists: Vec<_> = cases.par_iter().map(|case| judge.user(case)).collect::<Result<_>>()?;
            let ndcg = |of_user: &Vec<ScoredList>| {
                let compared = of_user
                    .iter()
                    .filter(|scored| scored.line.kind() != LineKind::Part)
                    .sorted_by_key(|scored| &scored.line);
                compared.map(|scored| scored.metrics[Metric::Ndcg as usize]).collect_vec()
            };
            self.paired.extend(lists.iter().map(ndcg).filter(|values| values.len() > 1));
            for ScoredList { line, metrics, items: list } in lists.into_iter().flatten() {
                if line.kind() == LineKind::Other && list.is_empty() {
                    *self.without_list.entry(line.name()).or_default() += 1;
                }
                let (mean, shown) = self.lines.entry(line).or_default();
                mean.add(metrics);
                shown.extend(list);
            }
        }
        Ok(())
    }

    pub fn outcomes(&self) -> Vec<ScoredLine> {
        let outcome = |(line, (mean, shown)): (&Line, &(MetricMeans, HashSet<String>))| {
            let [map, ndcg, recall, precision, hit_rate] = Metric::ALL.map(|metric| mean.estimate(metric));
            let coverage = (![Line::New, Line::Repeated, Line::Seen, Line::Unseen].contains(line))
                .then(|| (shown.len() as f64 / self.catalogue.max(1) as f64).min(1.0));
            ScoredLine {
                name: line.name(),
                label: line.label(),
                kind: line.kind(),
                users: mean.users(),
                map,
                ndcg,
                recall,
                precision,
                hit_rate,
                coverage,
            }
        };
        let figures = |mean: &MetricMeans| (mean.users(), Metric::ALL.map(|metric| mean.estimate(metric).value));
        // Without secondary events, the items that a user has seen are just those that they have had.
        let repeats_another = |line: &Line, mean: &MetricMeans| {
            [Line::Seen, Line::Unseen].contains(line)
                && [Line::Model, Line::New, Line::Repeated]
                    .iter()
                    .filter_map(|other| self.lines.get(other))
                    .any(|(other, _)| figures(other) == figures(mean))
        };
        self.lines.iter().filter(|(line, (mean, _))| !repeats_another(line, mean)).map(outcome).collect()
    }

    /// The main list beside those lines for which `name_of` gives a name.
    fn beside(&self, page: &'static str, k: u16, name_of: impl Fn(&Line) -> Option<String>) -> PageComparison {
        let (places, baselines): (Vec<usize>, _) =
            self.lines.keys().enumerate().filter_map(|(at, line)| Some((at, name_of(line)?))).unzip();
        let cases = self.paired.iter().map(|all| [0].iter().chain(&places).map(|&at| all[at]).collect()).collect();
        PageComparison { baselines, ..PageComparison::new(page, format!("NDCG@{k}"), "users", &[], cases) }
    }

    /// The main list beside its baselines.
    pub fn comparison(&self, page: &'static str, k: u16) -> PageComparison {
        let name = |line: &Line| format!("the baseline \"{}\"", line.label());
        self.beside(page, k, |line| (line.kind() == LineKind::Baseline).then(|| name(line)))
    }

    pub fn beside_others(&self, page: &'static str, k: u16) -> Vec<PageComparison> {
        let others = self.lines.keys().filter(|line| line.kind() == LineKind::Other);
        others.map(|other| self.beside(page, k, |line| (line == other).then(|| format!("{:?}", line.name())))).collect()
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.without_list.iter().map(|(name, &users)| {
            format!("{name:?} has no list for {} of the tested users, who count as misses. Check that its ids are the events' own", count(users))
        })
    }
}

struct Judge<'a> {
    trial: &'a TrialModel,
    args: &'a EvalArgs,
    query: QueryKind,
    others: &'a [OtherMethod],
    depth: Depth,
    /// Each item's place among the popular ones, and among the recent bestsellers.
    places: [HashMap<&'a str, usize>; 2],
    catalogue: Vec<u32>,
}

/// One line's list for one user.
struct ScoredList {
    line: Line,
    metrics: [f64; 5],
    items: Vec<String>,
}

impl Judge<'_> {
    fn user(&self, case: &HeldOut) -> Result<Vec<ScoredList>> {
        let ranker = &self.trial.ranker;
        let k = usize::from(self.args.k);
        let params = &ranker.config.params;
        let defaults = &ranker.config.defaults;
        let history = self.trial.history_of(&case.user)?;
        let mut query = match &self.args.placement {
            Some(name) => {
                ranker.config.placements.resolve(json!({"placement": name, "user": case.user}), str::to_owned)?.query
            }
            None => Query::default(),
        };
        let repeats = query.repeats.or(defaults.repeats);
        // An item that the user is never shown cannot be asked of any method.
        let hidden = history.iter().filter(|action| defaults.hides(action.kind, repeats));
        let hidden: HashSet<&str> = hidden.map(|action| action.target.as_ref()).collect();
        let is_allowed =
            |item: &&str| !hidden.contains(item) && (repeats != Some(Repeats::Only) || has_bought(&history, item));
        let wanted =
            case.items.iter().filter(|(_, rating)| !params.ranks_given_lists_only() || *rating >= self.args.min_rating);
        let relevant: HashSet<&str> = wanted.map(|(item, _)| item.as_str()).filter(is_allowed).collect();
        if self.complete(&mut query, case, &history, &hidden, &relevant).is_none() {
            return Ok(Vec::new());
        }

        let ask = |query: &Query| self.trial.ask(query.clone(), history.clone(), k);
        let score = |list: &[String], relevant: &HashSet<&str>| {
            metrics::of_user(list.iter().map(|item| relevant.contains(item.as_str())), relevant.len(), k)
        };
        let scored = |line: Line, items: Vec<String>| ScoredList { line, metrics: score(&items, &relevant), items };
        let mut lists = vec![scored(Line::Model, ask(&query)?)];
        if self.depth == Depth::ModelOnly {
            return Ok(lists);
        }
        let of_other =
            |(at, other): (usize, &OtherMethod)| scored(Line::Other(at, other.name.clone()), other.list(&case.user, k));
        lists.extend(self.others.iter().enumerate().map(of_other));
        let offered = query.iids.as_ref().map(|ids| ids.iter().map(|id| id.0.clone()).collect_vec());
        let in_order = |list: &[String], places: &HashMap<&str, usize>| match &offered {
            Some(ids) => {
                ids.iter().sorted_by_key(|id| places.get(id.as_str()).unwrap_or(&usize::MAX)).take(k).cloned().collect()
            }
            None => list.iter().filter(|item| !hidden.contains(item.as_str())).take(k).cloned().collect_vec(),
        };
        let bestsellers = in_order(&self.trial.recent_bestsellers, &self.places[1]);
        lists.push(scored(Line::Popular, in_order(&self.trial.popular, &self.places[0])));
        lists.push(scored(Line::RecentBestsellers, bestsellers.clone()));
        if self.args.placement.is_some() {
            let mut plain = query.clone();
            plain.user_bias = Some(0.0);
            plain.item_bias = Some(0.0);
            lists.push(scored(Line::SameRules, ask(&plain)?));
        }
        let indicators = &params.reading.kinds[..params.indicators.len()];
        let on_items = || history.iter().filter(|action| ranker.model.targets_are_items(action.kind));
        let secondary = on_items()
            .filter(|action| (1..indicators.len()).contains(&action.kind))
            .map(|action| action.target.as_ref())
            .unique()
            .collect_vec();
        let may_show = |item: &&&str| {
            !hidden.contains(**item)
                && offered
                    .as_ref()
                    .map_or_else(|| ranker.catalogue.number(item).is_some(), |ids| ids.iter().any(|id| id == **item))
        };
        if indicators.len() > 1 {
            lists.push(scored(
                Line::OwnSecondary,
                secondary.iter().filter(may_show).take(k).map(ToString::to_string).collect(),
            ));
        }
        let is_seen = |item: &&str| on_items().any(|action| action.target == *item);
        let (seen, unseen): (HashSet<&str>, HashSet<&str>) = relevant.iter().copied().partition(is_seen);
        let mut parts = vec![(Line::Seen, seen), (Line::Unseen, unseen)];
        if !defaults.hides(0, repeats) {
            let own = || history.iter().filter(|action| action.kind == 0).map(|action| action.target.as_ref());
            let steps = own().counts();
            let frequent = own().unique().sorted_by_key(|item| std::cmp::Reverse(steps[item])).collect_vec();
            let list = frequent.iter().filter(may_show).map(ToString::to_string).chain(bestsellers);
            lists.push(scored(Line::OwnFrequent, list.unique().take(k).collect()));
            let (repeated, new) = relevant.iter().copied().partition(|item| steps.contains_key(item));
            parts.extend([(Line::New, new), (Line::Repeated, repeated)]);
        }
        for (line, part) in parts.into_iter().filter(|(_, part)| !part.is_empty()) {
            lists.push(ScoredList { line, metrics: score(&lists[0].items, &part), items: Vec::new() });
        }
        if indicators.len() > 1 && self.query != QueryKind::Item {
            for (kind, name) in indicators.iter().enumerate() {
                query.event_names = Some(vec![name.clone()]);
                lists.push(scored(Line::Only(kind, name.clone()), ask(&query)?));
                query.event_names = Some(indicators.iter().filter(|other| *other != name).cloned().collect());
                lists.push(scored(Line::Without(kind, name.clone()), ask(&query)?));
            }
        }
        Ok(lists)
    }

    /// Adds the user, the item or the list to the query. Returns `None` if the user cannot be tested.
    fn complete(
        &self,
        query: &mut Query,
        case: &HeldOut,
        newest_first: &[Action],
        hidden: &HashSet<&str>,
        relevant: &HashSet<&str>,
    ) -> Option<()> {
        let id = |text: &str| Id(text.to_owned());
        match self.query {
            _ if relevant.is_empty() => return None,
            QueryKind::User => query.user = Some(id(&case.user)),
            QueryKind::Item => {
                query.item = Some(id(&newest_first.iter().find(|action| action.kind == 0)?.target));
                query.blacklist_items.get_or_insert_default().extend(hidden.iter().copied().map(id));
            }
            QueryKind::List => {
                let user = hash_id(case.user.as_bytes(), 0);
                let negatives = usize::from(self.args.negatives);
                let draws = (0..20 * negatives as u64).filter_map(|draw| {
                    self.catalogue.get((mix(user, draw) % self.catalogue.len().max(1) as u64) as usize)
                });
                let is_other = |item: &&str| !hidden.contains(item) && case.items.iter().all(|(held, _)| held != item);
                let others =
                    draws.unique().map(|&item| self.trial.ranker.catalogue.id(item)).filter(is_other).take(negatives);
                // Unscored items keep their given order, so that must not betray the answer.
                let shuffled =
                    relevant.iter().copied().chain(others).sorted_by_cached_key(|item| hash_id(item.as_bytes(), !user));
                query.uid = Some(id(&case.user));
                query.iids = Some(shuffled.take(limits::LIST_LENGTH).map(id).collect());
            }
        }
        Some(())
    }
}
