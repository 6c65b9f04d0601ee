//! `trainer audience`: how many of an item's likeliest users went on to buy it.

use crate::audience::Audience;
use crate::evaluation::comparison::PageComparison;
use crate::evaluation::trials::TrialModel;
use anyhow::Result;
use crossrec_kernel::page_recall::PAGES;
use crossrec_kernel::sampling::hash_id;
use foldhash::{HashMap, HashSet};
use itertools::Itertools;
use rayon::prelude::*;

/// So many items are measured, spread evenly over the best sellers.
const ITEMS: usize = 100;
const AUDIENCE: usize = 200;

/// A user's score, their hash, and whether they went on to buy the item.
type Member = (f64, u64, bool);

pub fn compare(trial: &TrialModel, max_users: usize) -> Result<PageComparison> {
    let ranker = &trial.ranker;
    let best_sellers = &trial.popular[..trial.popular.len().min(PAGES)];
    let items =
        best_sellers.iter().step_by(best_sellers.len().div_ceil(ITEMS).max(1)).map(String::as_str).collect_vec();
    let audience = Audience::new(ranker, &items, trial.now);
    let hash = |user: &str| hash_id(user.as_bytes(), 0);
    let bought: HashMap<&str, _> = trial.cases.iter().map(|case| (case.user.as_str(), &case.items)).collect();
    // The cases are the first users by their hash, so a sample of the users ends where they do.
    let last = match trial.cases.last() {
        Some(case) if trial.cases.len() == max_users => hash(&case.user),
        _ => u64::MAX,
    };
    let hides_repeats = ranker.config.defaults.hides(0, ranker.config.defaults.repeats);
    let mut users = 0;
    let mut best: Vec<[Vec<Member>; 2]> = vec![Default::default(); items.len()];
    for bucket in 0..ranker.model.history.buckets() {
        let ids: Vec<String> = ranker
            .model
            .history
            .users_in(bucket)?
            .map_ok(|(user, _)| user)
            .filter_ok(|user| hash(user) <= last)
            .try_collect()?;
        let members = |user: &String| {
            let history = trial.history_of(user)?;
            let own =
                history.iter().filter(|action| action.kind == 0).map(|action| action.target.to_string()).collect_vec();
            let activity: f64 = own.len() as f64;
            let had: HashSet<String> = if hides_repeats { own.into_iter().collect() } else { HashSet::default() };
            let buys =
                |item: &str| bought.get(user.as_str()).is_some_and(|items| items.iter().any(|(own, _)| own == item));
            let member = |(item, score): (&&str, f64)| {
                (!had.contains(*item)).then(|| [score, activity].map(|score| (score, hash(user), buys(item))))
            };
            Ok(items.iter().zip(audience.scores(history)?).map(member).collect_vec())
        };
        for ids in ids.chunks(5000) {
            for of_user in ids.par_iter().map(members).collect::<Result<Vec<_>>>()? {
                for (lists, members) in best.iter_mut().zip(of_user) {
                    lists.iter_mut().zip(members.into_iter().flatten()).for_each(|(list, member)| list.push(member));
                }
            }
            for list in best.iter_mut().flatten() {
                *list =
                    list.drain(..).k_smallest_by(AUDIENCE, |a, b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1))).collect();
            }
        }
        users += ids.len();
    }
    let size = AUDIENCE.min(users / 10).max(1);
    let share = |list: &Vec<Member>| list.iter().take(size).filter(|member| member.2).count() as f64 / size as f64;
    let cases = best.iter().map(|lists| lists.iter().map(share).collect()).collect();
    Ok(PageComparison::new(
        "Audience",
        format!("the share of buyers among {size} users"),
        "items",
        &["the most active customers"],
        cases,
    ))
}
