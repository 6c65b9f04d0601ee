//! Fits a second stage for each goal's blend, and keeps it only if it helps users that it was not fitted on.

mod examples;

pub use examples::GatherExamples;

use super::gather::{Queries, load_notes};
use super::{BlindModel, Fitted};
use crate::stages::signals::tags::Tagged;
use crate::work::dictionary::Dictionary;
use crate::work::pack::{arrays_of, bytes, pack};
use crate::work::training::Training;
use anyhow::{Result, anyhow};
use crossrec_dataflow::job::save;
use crossrec_kernel::second_stage::{CANDIDATES, Example, Examples, Features, Net};
use crossrec_kernel::sparse::SparseRows;
use crossrec_schemas::model::second_stage::{BeforeAndAfter, LEAST_USERS, SecondStage};
use crossrec_schemas::signals::ALIKE;
use itertools::Itertools;
use rayon::prelude::*;

/// Each trial net is fitted without one of this many folds of the users, and judged on that fold.
const FOLDS: usize = 4;
/// Further folds are judged until they hold this many users.
const USERS_TO_JUDGE_BY: usize = 3000;

/// `queries` holds the final blend of each goal that could be fitted.
pub fn run(
    training: &Training,
    dictionary: &Dictionary,
    model: &BlindModel,
    (queries, neighbour_files): (Queries, &[String]),
    fitted: &mut Fitted,
) -> Result<()> {
    let runner = &training.runner;
    let params = training.spec.params;
    let indicators = &params.reading.kinds[..params.indicators.len()];
    let columns = training.spec.statistics();
    let of_item = |item: usize| {
        columns.iter().zip(&model.trend.statistics).map(move |(column, values)| column.feature(values[item].into()))
    };
    let statistics = (0..model.trend.users.len()).flat_map(of_item).collect_vec();
    let tags =
        if params.blending.uses(ALIKE) { tags_by_item(&model.tags.tagged, dictionary) } else { SparseRows::default() };
    let items_file =
        save(&runner.folder("items")?, "items", pack(&[&[bytes(&statistics)], &arrays_of(&tags)[..]].concat()))?;
    drop((statistics, tags));
    let gather = || GatherExamples {
        queries: queries.clone(),
        blends: queries.fit_targets.iter().map(|fit_target| fitted.blends[&fit_target.goal].clone()).collect(),
        indicators: indicators.to_vec(),
        items_file: items_file.clone(),
        neighbour_files: neighbour_files.to_vec(),
        items: Default::default(),
    };
    let files = runner.tasks(gather, queries.parts.len())?;
    for (at, fit_target) in queries.fit_targets.iter().enumerate() {
        let Some(blend) = fitted.blends.get_mut(&fit_target.goal) else { continue };
        let (found, net) =
            fit(&examples::features_of(fit_target, blend, indicators), load_notes(&files, at, examples::read)?)?;
        blend.second_stage = Some(found);
        fitted.nets.extend(net.map(|net| (fit_target.goal, net)));
    }
    Ok(())
}

fn tags_by_item(tagged: &Tagged, dictionary: &Dictionary) -> SparseRows {
    let mut tags = SparseRows::default();
    if !tagged.ids.is_empty() {
        for item in dictionary.range(0) {
            let own = tagged
                .ids
                .number(dictionary.name(item))
                .into_iter()
                .flat_map(|place| tagged.index.vectors.cells(place as usize));
            own.for_each(|(tag, weight)| tags.push(tag, weight));
            tags.end_row();
        }
    }
    tags
}

/// Returns what was found, and the net if it is to be used.
fn fit(features: &Features, mut users: Vec<Example>) -> Result<(SecondStage, Option<Net>)> {
    let all = users.len();
    users.retain(|user| !user.hits.is_empty());
    if all < LEAST_USERS || users.len() < 10 * FOLDS {
        return Ok((SecondStage::default(), None));
    }
    let examples = Examples::new(features, users);
    let folds = (FOLDS * USERS_TO_JUDGE_BY).div_ceil(all).min(FOLDS);
    let judge = |fold: usize| {
        let net = examples.fit(|at| at % FOLDS != fold);
        [10, CANDIDATES].map(|k| examples.judge(&net, k, |at| at % FOLDS == fold))
    };
    let (net, judged) =
        rayon::join(|| examples.fit(|_| true), || (0..folds).into_par_iter().map(judge).collect::<Vec<_>>());
    let [first_ten, whole_list] = [0, 1].map(|which| {
        BeforeAndAfter::of(judged.iter().flat_map(|fold| fold[which].clone()).collect(), all * folds / FOLDS)
    });
    // People see the first ten, but the whole list tells more surely whether a gain is luck.
    let is_kept =
        first_ten.after > first_ten.before && whole_list.after - whole_list.before > whole_list.standard_error;
    let used = features.of_net(&net).map_err(|key| anyhow!("the second stage has no feature {key}"))?;
    let importance = if is_kept { examples.importance(&net, &used) } else { Vec::new() };
    Ok((SecondStage { is_kept, ndcg: Some(first_ten), importance }, is_kept.then_some(net)))
}
