//! How likely a user is to want an item, on a scale that lets users be compared with each other.

use anyhow::Result;
use crossrec_base::json::Id;
use crossrec_base::time::{DAY, Millis};
use crossrec_ranker::Request;
use crossrec_ranker::{Action, Ranker};
use crossrec_schemas::answer::Results;
use crossrec_schemas::query::Query;
use std::collections::BTreeMap;

/// A primary event counts half as much towards a user's activity after this long.
const HALF_LIFE: Millis = 90 * DAY;
/// Among users whose history says nothing about an item, this lets the more active come first.
const LEAST_INTEREST: f64 = 0.01;
/// A visitor who has only looked counts as this share of a buyer.
const WEIGHT_OF_OTHER_EVENTS: f64 = 0.02;

pub struct Audience<'a> {
    ranker: &'a Ranker,
    query: Query,
    now: Millis,
}

impl<'a> Audience<'a> {
    pub fn new(ranker: &'a Ranker, items: &[&str], now: Millis) -> Self {
        let query = Query {
            iids: Some(items.iter().map(|&id| Id(id.to_owned())).collect()),
            // The second stage spreads every user's scores anew, so users could no longer be compared by them.
            rerank: Some(false),
            ..Query::default()
        };
        Self { ranker, query, now }
    }

    /// The user's score for each item: its score in their own list, times the root of their recent activity.
    pub fn scores(&self, history: Vec<Action>) -> Result<Vec<f64>> {
        let weight = |action: &Action| {
            let age = (self.now - action.time.max(0)).max(0) as f64 / HALF_LIFE as f64;
            0.5f64.powf(age) * if action.kind == 0 { 1.0 } else { WEIGHT_OF_OTHER_EVENTS }
        };
        let activity = history.iter().map(weight).sum::<f64>().sqrt();
        let interest: BTreeMap<String, f64> =
            match self.ranker.respond(&mut Request::new(&self.ranker.config, &self.query, history, self.now))? {
                Results::Ranked { items, .. } => items.into_iter().flatten().collect(),
                Results::Recommended { .. } => BTreeMap::new(),
            };
        let score =
            |id: &Id| (interest.get(id.as_str()).map_or(0.0, |score| score.max(0.0)) + LEAST_INTEREST) * activity;
        Ok(self.query.iids.iter().flatten().map(score).collect())
    }
}

pub fn has_bought(history: &[Action], item: &str) -> bool {
    history.iter().any(|action| action.kind == 0 && action.target == item)
}
