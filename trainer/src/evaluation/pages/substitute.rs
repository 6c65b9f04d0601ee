//! Substitutes: when a user turns to a new item, was it on the page of the last one of its category that they had?

use crate::evaluation::comparison::PageComparison;
use crate::evaluation::trials::TrialModel;
use crate::work::split::HeldOut;
use anyhow::Result;
use crossrec_base::error::quoted;
use crossrec_base::json::{self, Id};
use crossrec_base::require;
use crossrec_ranker::Catalogue;
use crossrec_schemas::query::{Query, Relation};
use foldhash::{HashMap, HashSet};
use itertools::Itertools;
use rayon::prelude::*;

const EXPLANATION: &str =
    "This is how often a user who turned to a new item found it on the page of their last one of that kind.";
const CASES: usize = 5000;
const CATEGORY_WORDS: [&str; 4] = ["categor", "type", "genre", "class"];

/// Of the properties that are named like a category, this takes the finest whose values still have several items.
fn likely_category(catalogue: &Catalogue) -> Option<&str> {
    let is_named_so = |name: &&str| CATEGORY_WORDS.iter().any(|word| name.to_lowercase().contains(word));
    let sized = catalogue
        .commonest_properties(100)
        .into_iter()
        .filter(is_named_so)
        .map(|name| (catalogue.commonest_values(name, catalogue.len()).len(), name));
    sized.filter(|(values, _)| 2 * values <= catalogue.len()).max().map(|(_, name)| name)
}

pub fn compare(trial: &TrialModel, k: usize, given: Option<&str>) -> Result<Option<PageComparison>> {
    let catalogue = &trial.ranker.catalogue;
    let Some(name) = given.or_else(|| likely_category(catalogue)) else { return Ok(None) };
    require!(
        !catalogue.commonest_values(name, 1).is_empty(),
        "--category {} is no property of any item in the training data; see --keep-properties",
        quoted(name)
    );
    let category = |id: &str| {
        Some(json::scalar_text(json::as_list(catalogue.state(catalogue.number(id)?)?.get(name)?).last()?)?.into_owned())
    };
    let by_category =
        |list: &[String]| list.iter().filter_map(|item| Some((category(item)?, item.clone()))).into_group_map();
    let baselines = [by_category(&trial.popular), by_category(&trial.recent_bestsellers)];
    let switches = |case: &HeldOut| {
        let history = trial.history_of(&case.user)?;
        let had = history
            .iter()
            .filter(|action| action.kind == 0)
            .map(|action| action.target.as_ref())
            .unique()
            .collect_vec();
        let latest: HashMap<String, &str> =
            had.iter().rev().filter_map(|&item| Some((category(item)?, item))).collect();
        let had: HashSet<&str> = had.into_iter().collect();
        let new = case.items.iter().map(|(item, _)| item).filter(|item| !had.contains(item.as_str()));
        let new = new.filter_map(|item| Some((category(item)?, item))).unique_by(|(category, _)| category.clone());
        anyhow::Ok(
            new.filter_map(|(category, item)| Some(((*latest.get(&category)?).to_owned(), item.clone(), category)))
                .collect_vec(),
        )
    };
    let cases: Vec<(String, String, String)> =
        trial.cases.iter().map(switches).flatten_ok().take(CASES).try_collect()?;
    let measure = |(before, after, category): &(String, String, String)| {
        let query = Query { item: Some(Id(before.clone())), relation: Some(Relation::Substitute), ..Query::default() };
        let hits = |list: &[String]| f64::from(list.iter().filter(|item| *item != before).take(k).contains(after));
        let [popular, recent] = baselines.each_ref().map(|lists| lists.get(category).map_or(0.0, |list| hits(list)));
        Ok(vec![hits(&trial.ask(query, Vec::new(), k)?), popular, recent])
    };
    let names = ["bestsellers", "recent bestsellers"].map(|kind| format!("the {kind} of the same {}", quoted(name)));
    let cases = cases.par_iter().map(measure).collect::<Result<_>>()?;
    let comparison =
        PageComparison::new("Substitutes", format!("hit rate@{k}"), "switches", &[&names[0], &names[1]], cases);
    Ok(Some(PageComparison { explanation: EXPLANATION, ..comparison }))
}
