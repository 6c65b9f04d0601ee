//! Elasticsearch or OpenSearch as the back end: it runs the search plan, and everything else stays in the ranker.

mod bulk;
mod client;
mod documents;
mod publish;
mod request;

pub use client::{Client, Unavailable, cause_of};

use crate::pace::Pace;
use anyhow::{Context, Result};
use client::{IndexInfo, Reply};
use crossrec_base::effort::{self, is_exhausted};
use crossrec_base::error::describe;
use crossrec_base::time;
use crossrec_ranker::live::{Live, State};
use crossrec_ranker::{Hit, Ranker, SearchPlan, Term};
use crossrec_schemas::answers::Answer;
use crossrec_schemas::models::blend::AGAIN;
use crossrec_schemas::queries::Query;
use crossrec_store::Store;
use elasticsearch::http::Method;
use parking_lot::Mutex;
use request::Style;
use std::borrow::Cow;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

/// A search can meet an index just as a swap removes it.
const SEARCH_ATTEMPTS: u32 = 4;
/// A query sends this many changed items itself. More are left to the background.
const CHANGES_PER_QUERY: u64 = 2000;

/// The index behind the alias, and the latest live change that it is known to have.
#[derive(Clone)]
struct Target {
    index: IndexInfo,
    changes: u64,
}

/// One model's view of the search server.
pub struct Index {
    client: Client,
    model: String,
    /// By kind and target: its greatest weight in any item.
    strongest: Vec<Vec<f32>>,
    target: Mutex<Option<Target>>,
    pushing: tokio::sync::Mutex<()>,
    /// While changes cannot be sent, queries leave the attempts to the background.
    refuses_changes: AtomicBool,
    /// Set once the server has refused a query for its number of clauses.
    limits_clauses: AtomicBool,
    problem: Mutex<Option<String>>,
}

impl Index {
    pub fn new(client: Client, ranker: &Ranker) -> Self {
        let mut strongest: Vec<Vec<f32>> = Vec::new();
        for (term, weight) in (0..ranker.catalog.len() as u32).flat_map(|item| ranker.weights(item)) {
            strongest.resize(strongest.len().max(term.kind + 1), Vec::new());
            let of_kind = &mut strongest[term.kind];
            of_kind.resize(of_kind.len().max(term.target as usize + 1), 0.0);
            let known = &mut of_kind[term.target as usize];
            *known = known.max(weight);
        }
        let model = ranker.model.stored.manifest.version.clone();
        Self {
            client,
            model,
            strongest,
            target: Mutex::default(),
            pushing: Default::default(),
            refuses_changes: false.into(),
            limits_clauses: false.into(),
            problem: Mutex::default(),
        }
    }

    /// Why the latest look at the server failed.
    pub fn problem(&self) -> Option<String> {
        self.problem.lock().clone()
    }

    /// Publishes the model whether or not it is there already. Returns the index's name.
    pub async fn publish(&self, live: &Live, models: &Store) -> Result<String> {
        let index = publish::publish(&self.client, live, &self.model, models).await?;
        tracing::info!(index = index.name, "published");
        self.aim_at(index.clone());
        self.push_changes(live).await.map(|()| index.name)
    }

    /// Publishes the model unless it is there or has been overtaken.
    pub async fn ensure_published(&self, live: &Live, models: &Store) -> Result<()> {
        let found = self.look().await;
        *self.problem.lock() = found.as_ref().err().map(describe);
        if found? || publish::is_outdated(models, &self.model).await? {
            return Ok(());
        }
        self.publish(live, models).await.map(drop)
    }

    /// Notes where the alias points. Returns whether that is this model.
    async fn look(&self) -> Result<bool> {
        let indexes = self.client.indexes().await?;
        indexes
            .iter()
            .filter(|index| index.has_alias && index.model.is_some())
            .take(1)
            .for_each(|index| self.aim_at(index.clone()));
        Ok(publish::serving(&indexes, &self.model).is_some())
    }

    fn aim_at(&self, index: IndexInfo) {
        let mut target = self.target.lock();
        // Whoever filled a new index may not have seen all of our changes.
        if target.as_ref().is_none_or(|known| known.index != index) {
            *target = Some(Target { index, changes: 0 });
        }
    }

    pub fn has_target(&self) -> bool {
        self.target.lock().is_some()
    }

    fn target(&self) -> Result<Target> {
        self.target.lock().clone().context("the model has not been published to the search server yet")
    }

    /// Sends the items that live events have changed, so that the next search sees them.
    pub async fn push_changes(&self, live: &Live) -> Result<()> {
        let pushed = self.try_to_push(live).await;
        self.refuses_changes.store(pushed.is_err(), Ordering::Relaxed);
        pushed
    }

    async fn try_to_push(&self, live: &Live) -> Result<()> {
        // Another model's index has other correlators, which our documents would overwrite.
        let is_behind =
            |target: &Target| target.changes < live.read().changes && target.index.model.as_ref() == Some(&self.model);
        if !is_behind(&self.target()?) {
            return Ok(());
        }
        let _alone = self.pushing.lock().await;
        let target = self.target()?;
        if !is_behind(&target) {
            return Ok(());
        }
        let (items, changes) = live.read_at_length(|state| (state.items_changed_after(target.changes), state.changes));
        let (name, timeout) = (&target.index.name, self.client.settings.timeout);
        bulk::write(&self.client, name, live, &items, bulk::Patience { attempts: 4, timeout }).await?;
        self.client.call("refresh an index", Method::Post, &format!("{name}/_refresh"), None, timeout).await?;
        self.target.lock().iter_mut().filter(|now| now.index == target.index).for_each(|now| now.changes = changes);
        Ok(())
    }

    pub async fn answer(&self, live: &Live, query: &Query, pace: Pace) -> Result<Answer> {
        let (mut pending, warnings) = pace.read(live, |state| {
            let mut request = state.request_for(query, time::now())?;
            Ok((state.ranker.begin(&mut request)?, request.warnings))
        })?;
        loop {
            let searches = pending.searches().map(|plan| self.search_despite_swaps(live, plan, pace));
            let hits = futures::future::try_join_all(searches).await?;
            if let Some(results) = pace.read(live, |state| state.ranker.finish(query, &mut pending, hits))? {
                return Ok(Answer::new(results, warnings));
            }
        }
    }

    async fn search_despite_swaps(&self, live: &Live, plan: &SearchPlan, pace: Pace) -> Result<Vec<Hit>> {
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

    async fn search(&self, live: &Live, plan: &SearchPlan, pace: Pace) -> Result<Vec<Hit>> {
        let mut plan = Cow::Borrowed(plan);
        for item in self.catch_up(live, &plan, pace).await? {
            plan.to_mut().excluded.push(item);
        }
        let plan = plan.as_ref();
        // Matches alone are far quicker to find, and usually enough.
        if plan.matches_only || !(plan.terms.is_empty() && plan.boosts.is_empty()) {
            let hits = self.run(live, plan, false, pace).await?;
            if plan.matches_only || hits.len() == plan.size {
                return Ok(hits);
            }
        }
        self.run(live, plan, true, pace).await
    }

    async fn run(&self, live: &Live, plan: &SearchPlan, fill: bool, pace: Pace) -> Result<Vec<Hit>> {
        let style = Style {
            features: self.target()?.index.features,
            limit_clauses: self.limits_clauses.load(Ordering::Relaxed),
            fill,
        };
        let body = pace.read(live, |State { ranker, .. }| {
            let trained = |term: Term| self.strongest.get(term.kind)?.get(term.target as usize).copied();
            // An item that came after training has one weight: that of `again`, to itself.
            let of_new_item =
                |term: Term| if ranker.names_of(term).0 == AGAIN { ranker.factor(term.target) } else { 0.0 };
            Ok(request::body(ranker, plan, &style, |term| trained(term).unwrap_or_else(|| of_new_item(term)))
                .to_string())
        })?;
        let path = format!("{}/_search?allow_partial_search_results=false", self.client.settings.alias);
        let reply = self.client.send(Method::Post, &path, Some(body.into()), self.client.settings.timeout).await?;
        if !reply.is_ok()
            && ["too_many_clauses", "too_many_nested_clauses", "maxClauseCount", "too many clauses"]
                .iter()
                .any(|sign| reply.body.to_string().contains(sign))
        {
            self.limits_clauses.store(true, Ordering::Relaxed);
        }
        hits_of(&reply).with_context(|| {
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
fn hits_of(reply: &Reply) -> Option<Vec<Hit>> {
    let shards = &reply.body["_shards"];
    let is_whole = reply.is_ok()
        && reply.body["timed_out"] == false
        && shards["failed"] == 0
        && shards["total"] != 0
        && shards["successful"] == shards["total"];
    let hits = reply.body["hits"]["hits"].as_array().filter(|_| is_whole)?.iter().map(|hit| {
        let sort = hit["sort"].as_array()?;
        Some(Hit { item: sort.last()?.as_str()?.to_owned(), score: sort.first()?.as_f64()? })
    });
    hits.collect()
}
