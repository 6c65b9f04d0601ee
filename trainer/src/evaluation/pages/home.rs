//! The home page's two lists: "new for you" and "buy it again".

use crate::evaluation::comparison::PageComparison;
use crate::evaluation::trials::TrialModel;
use crate::work::split::HeldOut;
use anyhow::Result;
use crossrec_base::json::Id;
use crossrec_kernel::ndcg::ndcg;
use crossrec_schemas::query::{Query, Repeats};
use foldhash::HashSet;
use itertools::Itertools;
use rayon::prelude::*;
use std::cmp::Reverse;

pub fn compare(trial: &TrialModel, k: usize) -> Result<Vec<PageComparison>> {
    let defaults = &trial.ranker.config.defaults;
    let pages = [
        (Repeats::Never, "New for you", ["recent bestsellers", "popular items"]),
        (Repeats::Only, "Buy it again", ["the user's most bought", "the user's latest"]),
    ];
    // Where repeats are hidden anyway, the main list is "new for you".
    let pages = pages.into_iter().filter(|page| page.0 == Repeats::Only || !defaults.hides(0, defaults.repeats));
    let compare = |(repeats, page, baselines): (Repeats, &'static str, [&str; 2])| {
        let cases: Vec<_> =
            trial.cases.par_iter().map(|case| of_user(trial, case, repeats, k)).collect::<Result<_>>()?;
        Ok(PageComparison::new(page, format!("NDCG@{k}"), "users", &baselines, cases.into_iter().flatten().collect()))
    };
    pages.map(compare).collect()
}

fn of_user(trial: &TrialModel, case: &HeldOut, repeats: Repeats, k: usize) -> Result<Option<Vec<f64>>> {
    let history = trial.history_of(&case.user)?;
    let hides = |kind: usize| trial.ranker.config.defaults.hides(kind, Some(repeats));
    let hidden: HashSet<&str> =
        history.iter().filter(|action| hides(action.kind)).map(|action| action.target.as_ref()).collect();
    let own = || history.iter().filter(|action| action.kind == 0).map(|action| action.target.as_ref());
    let times = own().counts();
    let may_show = |item: &&str| !hidden.contains(item) && (repeats == Repeats::Never || times.contains_key(item));
    let wanted: HashSet<&str> = case.items.iter().map(|(item, _)| item.as_str()).filter(may_show).collect();
    if wanted.is_empty() {
        return Ok(None);
    }
    let query = Query { user: Some(Id(case.user.clone())), repeats: Some(repeats), ..Query::default() };
    let score = |list: &mut dyn Iterator<Item = &str>| {
        f64::from(ndcg(list.filter(may_show).take(k).positions(|item| wanted.contains(item)), wanted.len(), k))
    };
    let baselines = match repeats {
        Repeats::Never => {
            [&trial.recent_bestsellers, &trial.popular].map(|list| score(&mut list.iter().map(String::as_str)))
        }
        _ => [score(&mut own().unique().sorted_by_key(|item| Reverse(times[item]))), score(&mut own().unique())],
    };
    Ok(Some(vec![
        score(&mut trial.ask(query, history.clone(), k)?.iter().map(String::as_str)),
        baselines[0],
        baselines[1],
    ]))
}
