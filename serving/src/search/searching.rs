//! Runs a query's searches, also while the index is being swapped or lacks the latest changes.

use super::client::ServerReply;
use super::request::{self, Style};
use super::{SearchIndex, Unavailable};
use crate::pace::Pace;
use anyhow::{Context, Result};
use crossrec_base::effort::{self, is_exhausted};
use crossrec_base::error::describe;
use crossrec_base::time;
use crossrec_ranker::live::{Live, State};
use crossrec_ranker::{Hit, SearchPlan, Term};
use crossrec_schemas::answer::Answer;
use crossrec_schemas::query::Query;
use crossrec_schemas::signals::AGAIN;
use elasticsearch::http::Method;
use std::borrow::Cow;
use std::sync::atomic::Ordering;
use std::time::Duration;

/// A search can meet an index just as a swap removes it.
const SEARCH_ATTEMPTS: u32 = 4;
/// A query sends this many changed items itself. More are left to the background.
const CHANGES_PER_QUERY: u64 = 2000;

/// The hits of a search, and the number of terms that it had to leave out.
type SearchReply = (Vec<Hit>, usize);

impl SearchIndex {
    pub async fn answer(&self, live: &Live, query: &Query, pace: Pace) -> Result<Answer> {
        let (mut pending, mut warnings) = pace.read(live, |state| {
            let mut request = state.request_for(query, time::now())?;
            Ok((state.ranker.begin(&mut request)?, request.warnings))
        })?;
        loop {
            let searches = pending.searches().map(|plan| self.search_despite_swaps(live, plan, pace));
            let (hits, left_out): (_, Vec<usize>) = futures::future::try_join_all(searches).await?.into_iter().unzip();
            if let Some(results) = pace.read(live, |state| state.ranker.finish(query, &mut pending, hits))? {
                warnings.extend(left_out.into_iter().max().filter(|&terms| terms > 0).map(|terms| format!(
                    "the search server limits a query's clauses, so the {terms} weakest parts of the history were left out; raise its indices.query.bool.max_clause_count, or lower maxQueryEvents"
                )));
                return Ok(Answer::new(results, warnings));
            }
        }
    }

    async fn search_despite_swaps(&self, live: &Live, plan: &SearchPlan, pace: Pace) -> Result<SearchReply> {
        let mut attempt = 1;
        loop {
            match self.search(live, plan, pace).await {
                Err(error) if attempt < SEARCH_ATTEMPTS && !error.is::<Unavailable>() && !is_exhausted(&error) => {
                    tokio::time::sleep(Duration::from_millis(20) * attempt).await;
                    // The query is not to blame for a clash of names.
                    self.look().await.map_err(|error| anyhow::anyhow!(describe(&error)))?;
                    attempt += 1;
                }
                hits => return hits,
            }
        }
    }

    /// Sends the latest changes if that is quick. Returns the changed items that the index would wrongly let through.
    async fn catch_up(&self, live: &Live, plan: &SearchPlan, pace: Pace) -> Result<Vec<u32>> {
        let behind = live.read().changes.saturating_sub(self.target()?.changes);
        if (1..=CHANGES_PER_QUERY).contains(&behind) && !self.refuses_changes.load(Ordering::Relaxed) {
            // The background says why, and tries again.
            let _ = self.push_changes(live).await;
        }
        let sent = self.target()?.changes;
        pace.read(live, |state| {
            let unsent = if sent < state.changes { state.items_changed_after(sent) } else { Vec::new() };
            let ruled_out = if unsent.is_empty() { unsent } else { state.ranker.kept_out(plan, &unsent) };
            effort::check().map(|()| ruled_out)
        })
    }

    async fn search(&self, live: &Live, plan: &SearchPlan, pace: Pace) -> Result<SearchReply> {
        let mut plan = Cow::Borrowed(plan);
        for item in self.catch_up(live, &plan, pace).await? {
            plan.to_mut().excluded.push(item);
        }
        let plan = plan.as_ref();
        // Matches alone are far quicker to find, and usually enough.
        if plan.matches_only || !(plan.terms.is_empty() && plan.listed.is_empty() && plan.boosts.is_empty()) {
            let found = self.run(live, plan, false, pace).await?;
            if plan.matches_only || found.0.len() == plan.size {
                return Ok(found);
            }
        }
        self.run(live, plan, true, pace).await
    }

    async fn run(&self, live: &Live, plan: &SearchPlan, fill: bool, pace: Pace) -> Result<SearchReply> {
        let style = Style {
            features: self.target()?.index.features,
            limit_clauses: self.limits_clauses.load(Ordering::Relaxed),
            fill,
        };
        let (body, left_out) = pace.read(live, |State { ranker, .. }| {
            let trained = |term: Term| self.strongest.get(term.kind)?.get(term.target as usize).copied();
            // An item that came after training has one weight: that of `again`, to itself.
            let of_new_item = |term: Term| {
                if ranker.weights().names_of(term).0 == AGAIN { ranker.weights().factor(term.target) } else { 0.0 }
            };
            let (body, left_out) =
                request::body(ranker, plan, &style, |term| trained(term).unwrap_or_else(|| of_new_item(term)));
            Ok((body.to_string(), left_out))
        })?;
        // Wherever the embedded index is in memory, it answers what the server cannot: it has no limit on clauses, and
        // the documents then lack the field for required terms.
        if (left_out > 0 || !plan.required_terms.is_empty())
            && let Some(hits) = pace.read(live, |state| state.ranker.search_in_memory(plan))?
        {
            return Ok((hits, 0));
        }
        let path = format!("{}/_search?allow_partial_search_results=false", self.client.settings.alias);
        let reply = self.client.send(Method::Post, &path, Some(body.into()), self.client.settings.timeout).await?;
        if !reply.is_ok()
            && ["too_many_clauses", "too_many_nested_clauses", "maxClauseCount", "too many clauses"]
                .iter()
                .any(|sign| reply.body.to_string().contains(sign))
        {
            self.limits_clauses.store(true, Ordering::Relaxed);
        }
        hits_of(&reply).map(|hits| (hits, left_out)).with_context(|| {
            format!(
                "the search server at {} failed the search ({}) {}",
                self.client.settings.url,
                reply.status,
                reply.reason()
            )
        })
    }
}

/// `None` unless every shard answered.
fn hits_of(reply: &ServerReply) -> Option<Vec<Hit>> {
    let shards = &reply.body["_shards"];
    let is_whole = reply.is_ok()
        && reply.body["timed_out"] == false
        && shards["failed"] == 0
        && shards["total"] != 0
        && shards["successful"] == shards["total"];
    if !is_whole {
        return None;
    }
    let hits = reply.body["hits"]["hits"].as_array()?.iter().map(|hit| {
        let sort = hit["sort"].as_array()?;
        Some(Hit { item: sort.last()?.as_str()?.to_owned(), score: sort.first()?.as_f64()? })
    });
    hits.collect()
}
