//! Keeps the search server's index up to date with one model and its live changes.

use super::client::IndexInfo;
use super::owner::IndexOwner;
use super::{Client, bulk, publish};
use anyhow::{Context, Result};
use crossrec_base::error::{describe, is_bad_input};
use crossrec_ranker::Ranker;
use crossrec_ranker::live::Live;
use crossrec_store::Store;
use elasticsearch::http::Method;
use parking_lot::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

/// The index behind the alias, and the latest live change that it is known to have.
#[derive(Clone)]
pub(super) struct Target {
    pub(super) index: IndexInfo,
    pub(super) changes: u64,
}

/// One model's view of the search server.
pub struct SearchIndex {
    pub(super) client: Client,
    model: String,
    owner: IndexOwner,
    /// The greatest weight that any item has for each term, looked up by its kind and target.
    pub(super) strongest: Vec<Vec<f32>>,
    target: Mutex<Option<Target>>,
    pushing: tokio::sync::Mutex<()>,
    /// While changes cannot be sent, queries leave the attempts to the background.
    pub(super) refuses_changes: AtomicBool,
    /// Set once the server has refused a query for its number of clauses.
    pub(super) limits_clauses: AtomicBool,
    problem: Mutex<Option<String>>,
}

impl SearchIndex {
    pub fn new(client: Client, ranker: &Ranker, models: Store) -> Self {
        let mut strongest: Vec<Vec<f32>> = Vec::new();
        for (term, weight) in (0..ranker.catalogue.len() as u32).flat_map(|item| ranker.weights().of_item(item)) {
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
            owner: IndexOwner::new(models, &ranker.model.stored.manifest),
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
    ///
    /// With `is_forced`, it takes the alias from another app.
    pub async fn publish(&self, live: &Live, is_forced: bool) -> Result<String> {
        let index = publish::publish(&self.client, live, &self.model, &self.owner, is_forced).await?;
        tracing::info!(index = index.name, "published");
        self.aim_at(index.clone());
        self.push_changes(live).await.map(|()| index.name)
    }

    /// Publishes the model unless it is there or has been overtaken.
    pub async fn ensure_published(&self, live: &Live) -> Result<()> {
        let found = self.look().await;
        *self.problem.lock() = found.as_ref().err().map(describe);
        if found? || publish::is_outdated(&self.owner.models, &self.model).await? {
            return Ok(());
        }
        self.publish(live, false).await.map(drop)
    }

    /// Notes where the alias points. Returns whether that is this model.
    pub(super) async fn look(&self) -> Result<bool> {
        let indexes = self.client.indexes().await?;
        let owned = self.owner.require_alias(&self.client.settings.alias, &indexes).await;
        // Another app's items must not reach our answers.
        if owned.as_ref().is_err_and(is_bad_input) {
            *self.target.lock() = None;
        }
        owned?;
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

    pub(super) fn target(&self) -> Result<Target> {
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
        let name = &target.index.name;
        let timeout = self.client.settings.timeout;
        bulk::write(
            &self.client,
            (name, target.index.is_readable),
            live,
            &items,
            bulk::RetryLimits { attempts: 4, timeout },
        )
        .await?;
        self.client.call("refresh an index", Method::Post, &format!("{name}/_refresh"), None, timeout).await?;
        self.target.lock().iter_mut().filter(|now| now.index == target.index).for_each(|now| now.changes = changes);
        Ok(())
    }
}
