//! The `{"uid", "iids"}` query: orders a given list for one user.

mod live_similarity;

use crate::Request;
use crate::hidden::hidden_items;
use crate::history::Action;
use crate::query_terms::QueryTerms;
use crate::weighting::PropertyWeighting;
use crate::{Model, Ranker};
use anyhow::Result;
use arrow::datatypes::Float64Type;
use crossrec_base::json::{self, Scale};
use crossrec_base::time::{self, Millis};
use crossrec_kernel::sampling::{fraction, hash_id, mix};
use crossrec_schemas::answer::Results;
use crossrec_schemas::config::{AlgorithmName, Config, Conflict};
use crossrec_schemas::model::pages::Goal;
use crossrec_schemas::model::tables::{self, number_column, text_column};
use crossrec_schemas::model::{CORRELATORS, StoredModel};
use fixedbitset::FixedBitSet;
use foldhash::HashMap;
use itertools::Itertools;
use live_similarity::LiveSimilarity;
pub use live_similarity::formula_of;

/// What each algorithm holds beyond the model.
pub enum ListRanker {
    Correlators,
    /// Each target has a list of its most similar others, best first.
    Neighbours(Vec<Vec<(u32, f64)>>),
    LiveSimilarity(LiveSimilarity),
    Features,
    Random,
}

impl ListRanker {
    pub fn load(config: &Config, stored: &StoredModel, model: &Model) -> Result<Self> {
        Ok(match config.params.algorithm {
            AlgorithmName::Ur => Self::Correlators,
            AlgorithmName::MahoutItemBased => Self::Neighbours(load_neighbours(stored, model)?),
            AlgorithmName::NcMahoutItemBased => Self::LiveSimilarity(LiveSimilarity::load(&config.params, model)?),
            AlgorithmName::Featurebased => Self::Features,
            AlgorithmName::Rand => Self::Random,
        })
    }
}

fn load_neighbours(stored: &StoredModel, model: &Model) -> Result<Vec<Vec<(u32, f64)>>> {
    let mut neighbours = vec![Vec::new(); model.target_count(0)];
    stored.each_batch(CORRELATORS, |batch| {
        let items = text_column(batch, tables::ITEM)?;
        let others = text_column(batch, tables::CORRELATOR)?;
        let similarities = number_column::<Float64Type>(batch, tables::WEIGHT)?;
        for row in 0..batch.num_rows() {
            if let (Some(item), Some(other)) = (model.term(0, items.value(row)), model.term(0, others.value(row))) {
                neighbours[item.target as usize].push((other.target, similarities.value(row)));
            }
        }
        Ok(())
    })?;
    Ok(neighbours)
}

/// Returns one rating for each item, the newest item first.
fn ratings<'a>(history: &'a [Action], conflict: Conflict) -> Vec<(&'a str, f32)> {
    let mut actions: Vec<&Action> = history.iter().collect();
    actions.sort_by(|a, b| a.target.cmp(&b.target).then((b.time, b.arrival).cmp(&(a.time, a.arrival))));
    // The model and the live history may both hold an event.
    actions.dedup_by_key(|action| (&action.target, action.time, action.arrival));
    let mut items: Vec<&[&Action]> = actions.chunk_by(|a, b| a.target == b.target).collect();
    items.sort_by_cached_key(|item| item[0].recency());
    items
        .into_iter()
        .map(|item| (item[0].target.as_ref(), conflict.settle(item.iter().map(|action| action.rating))))
        .collect()
}

pub fn rank(ranker: &Ranker, request: &mut Request) -> Result<Results> {
    let ids: Vec<&str> = request.query.iids.iter().flatten().map(|id| id.as_str()).unique().collect();
    let weighting = PropertyWeighting::new(&ranker.catalogue, request)?;
    let scores = ids.iter().zip(scores(ranker, request, &ids)?).map(|(id, score)| {
        let state = ranker.catalogue.number(id).and_then(|item| ranker.catalogue.state(item));
        let start = state.and_then(|state| state.get(&ranker.config.params.item_ranking.start_property));
        let score = if state.is_some_and(|state| state.is_deleted()) { None } else { score };
        let weight = ranker.catalogue.number(id).map_or(1.0, |item| weighting.of(&ranker.catalogue, item));
        (
            *id,
            score.map(|score| weight * score * freshness(ranker, start, request.now)).filter(|score| score.is_finite()),
        )
    });
    // The sort is stable, so ties and items without a score keep their given order.
    let ranked = scores.sorted_by(|a, b| b.1.partial_cmp(&a.1).unwrap_or(std::cmp::Ordering::Equal)).collect_vec();
    Ok(Results::Ranked {
        is_original: ranked.iter().all(|(_, score)| score.is_none()),
        items: ranked.into_iter().map(|(id, score)| [(id.to_owned(), score.unwrap_or(0.0))].into()).collect(),
    })
}

fn freshness(ranker: &Ranker, start: Option<&serde_json::Value>, now: Millis) -> f64 {
    let settings = &ranker.config.params.item_ranking;
    if settings.freshness <= 0.0 {
        return 1.0;
    }
    let start = start.and_then(|start| match json::measure(start)? {
        (Scale::Date, millis) => Some(millis as Millis),
        (Scale::Number, epoch) => time::from_epoch(epoch),
    });
    start.map_or(1.0, |start| {
        let age = (now - start).max(0) as f64 / settings.freshness_unit as f64;
        (-age / (11.0 - settings.freshness)).exp()
    })
}

fn scores(ranker: &Ranker, request: &mut Request, ids: &[&str]) -> Result<Vec<Option<f64>>> {
    let params = &ranker.config.params;
    let model = &ranker.model;
    let target = |id: &str| model.term(0, id).map(|term| term.target);
    let known =
        |rated: &[(&str, f32)]| rated.iter().filter_map(|&(id, rating)| Some((target(id)?, rating))).collect_vec();
    let conflict = params.item_ranking.conflict;
    Ok(match &ranker.lists {
        ListRanker::Correlators => {
            let items = ids.iter().map(|id| ranker.catalogue.number(id)).collect_vec();
            let hidden = hidden_items(&ranker.catalogue, request, None);
            let (terms, reordered) = QueryTerms::new(ranker).of_history(request, Goal::Any, 1.0, &hidden);
            let rescored = |item: &Option<u32>| Some(reordered.as_ref()?.find((*item)?)?.score);
            ranker
                .weights()
                .scores_of(&items, &terms)
                .into_iter()
                .zip(&items)
                .map(|(score, item)| rescored(item).or(score))
                .collect()
        }
        ListRanker::Neighbours(neighbours) => {
            let mut rated = ratings(&request.history, conflict);
            rated.truncate(params.indicators[0].max_query_targets);
            let rated: HashMap<u32, f32> = known(&rated).into_iter().collect();
            let is_rated: FixedBitSet = rated.keys().map(|&item| item as usize).collect();
            let score = |item: u32| {
                let terms = neighbours[item as usize]
                    .iter()
                    .filter(|(other, _)| is_rated.contains(*other as usize))
                    .filter_map(|(other, similarity)| Some(similarity * f64::from(*rated.get(other)?)));
                terms.take(params.item_ranking.nearest_n).sum1()
            };
            ids.iter().map(|id| score(target(id)?)).collect()
        }
        ListRanker::LiveSimilarity(similarity) => {
            let items = ids.iter().map(|id| target(id)).collect_vec();
            similarity.scores(&items, &known(&ratings(&request.history, conflict)), &params.item_ranking)?
        }
        ListRanker::Features => {
            let mut taste: HashMap<String, f64> = HashMap::default();
            for (feature, share) in
                ratings(&request.history, conflict).into_iter().flat_map(|(id, _)| features(ranker, id))
            {
                *taste.entry(feature).or_default() += share;
            }
            ids.iter()
                .map(|id| features(ranker, id).filter_map(|(feature, share)| Some(taste.get(&feature)? * share)).sum1())
                .collect()
        }
        ListRanker::Random => {
            let hash = |id: &str| hash_id(id.as_bytes(), params.seed);
            let user = hash(request.query.user_id().unwrap_or_default());
            ids.iter().map(|id| Some(1.0 - fraction(mix(user, hash(id))))).collect()
        }
    })
}

/// An item's types, each with an equal share of 1.
fn features(ranker: &Ranker, id: &str) -> impl Iterator<Item = (String, f64)> + use<> {
    let state = ranker.catalogue.number(id).and_then(|item| ranker.catalogue.state(item));
    let types = state
        .and_then(|state| state.get(&ranker.config.params.item_ranking.types_property))
        .map_or(&[][..], json::as_list);
    let types = types.iter().filter_map(json::scalar_text).map(String::from).unique().collect_vec();
    let share = 1.0 / types.len() as f64;
    types.into_iter().map(move |name| (name, share))
}
