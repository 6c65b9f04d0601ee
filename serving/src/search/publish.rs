//! Puts a model in a fresh index, and moves the alias to it in one step.

use super::bulk::{self, WHEN_PUBLISHING};
use super::client::{Client, IndexInfo, PATIENT};
use super::documents::{self, WeightField};
use super::owner::IndexOwner;
use anyhow::{Result, ensure};
use crossrec_ranker::live::Live;
use crossrec_schemas::model::pointer;
use crossrec_store::Store;
use elasticsearch::http::Method;
use serde_json::json;

const SWAP_ATTEMPTS: usize = 5;

/// The index that the alias names, if it holds this model.
pub fn serving<'a>(indexes: &'a [IndexInfo], model: &str) -> Option<&'a IndexInfo> {
    let mut aliased = indexes.iter().filter(|index| index.has_alias);
    aliased.next().filter(|index| {
        index.model.as_deref() == Some(model) && !index.lacks_readable_fields && aliased.next().is_none()
    })
}

/// Whether another model has become current, so that this one must not take the alias.
pub async fn is_outdated(models: &Store, model: &str) -> Result<bool> {
    let models = models.clone();
    let current = tokio::task::spawn_blocking(move || crossrec_schemas::model::StoredModel::current(&models)).await?;
    // A current model that cannot be read will not be published either.
    Ok(current.ok().flatten().is_some_and(|current| current.manifest.version != model))
}

/// Returns the index that serves the model: ours, or that of a publisher who finished first.
pub async fn publish(
    client: &Client,
    live: &Live,
    model: &str,
    owner: &IndexOwner,
    is_forced: bool,
) -> Result<IndexInfo> {
    let indexes = client.indexes().await?;
    if !is_forced {
        owner.require_alias(&client.settings.alias, &indexes).await?;
    }
    remove_leftover(client, &indexes).await?;
    let before = serving(&indexes, model).cloned();
    let version = if pointer::is_version(model) { model } else { "model" };
    let name = format!("{}{version}-{}", client.index_prefix(), &uuid::Uuid::new_v4().simple().to_string()[..8]);
    let ours = async {
        create(client, &name, model, live).await?;
        fill(client, &name, live).await?;
        swap(client, &name, model, before.as_ref(), owner, is_forced).await
    };
    let outcome = ours.await;
    *client.leftover.lock() = Some(name.clone());
    // The state decides, not the replies: a swap whose answer was lost has still happened.
    let after = match client.indexes().await {
        Ok(after) => after,
        Err(error) => return Err(outcome.err().unwrap_or(error)),
    };
    // If this fails, the next attempt says why.
    let _ = remove_leftover(client, &after).await;
    match serving(&after, model).filter(|&now| Some(now) != before.as_ref()) {
        Some(index) => Ok(index.clone()),
        None => Err(outcome.err().unwrap_or_else(|| anyhow::anyhow!("the alias was moved to another model meanwhile"))),
    }
}

/// No new index is made until the last one is gone, so that failed attempts cannot fill the server's disk.
async fn remove_leftover(client: &Client, indexes: &[IndexInfo]) -> Result<()> {
    let leftover = client.leftover.lock().clone();
    if let Some(index) = indexes.iter().find(|index| Some(&index.name) == leftover.as_ref() && !index.has_alias) {
        let reply = client.send(Method::Delete, &index.name, None, PATIENT).await?;
        if !reply.is_ok() && reply.status != 404 {
            return Err(client.refusal("remove an index", &reply));
        }
    }
    *client.leftover.lock() = None;
    Ok(())
}

/// Servers differ in the mappings that they take, and asking for their version takes a right that we may lack.
async fn create(client: &Client, name: &str, model: &str, live: &Live) -> Result<()> {
    let settings = &client.settings;
    let mut index = json!({"refresh_interval": "60s"});
    for (name, count) in [("number_of_shards", settings.shards), ("number_of_replicas", settings.replicas)] {
        if let Some(count) = count {
            index[name] = count.into();
        }
    }
    let mut features = WeightField::SparseVector;
    let mut trims_source = true;
    loop {
        let mark = json!({"alias": settings.alias, "model": model, "readable": settings.is_readable});
        let mappings = documents::mappings(&live.read().ranker, features, trims_source, mark);
        let body =
            json!({"settings": {"index": index}, "mappings": mappings, "aliases": {bulk::write_alias(name): {}}});
        let reply = client.send(Method::Put, name, Some(body.to_string().into()), PATIENT).await?;
        let refuses_mappings = reply.status == 400 && reply.body["error"]["type"] == "mapper_parsing_exception";
        match features {
            _ if reply.is_ok() => return Ok(()),
            // Elastic Serverless lets nobody choose what the source keeps.
            _ if refuses_mappings && trims_source && reply.reason().contains("source") => trims_source = false,
            WeightField::SparseVector if refuses_mappings => features = WeightField::RankFeatures,
            _ => return Err(client.refusal("create an index", &reply)),
        }
    }
}

async fn fill(client: &Client, name: &str, live: &Live) -> Result<()> {
    let (items, changes): (Vec<u32>, _) = {
        let state = live.read();
        (state.ranker.catalogue.present().collect(), state.changes)
    };
    bulk::write(client, (name, client.settings.is_readable), live, &items, WHEN_PUBLISHING).await?;
    client.call("refresh an index", Method::Post, &format!("{name}/_refresh"), None, PATIENT).await?;
    let counted = client.call("count an index", Method::Get, &format!("{name}/_count"), None, PATIENT).await?["count"]
        .as_u64()
        .unwrap_or(0) as usize;
    // An item that changed meanwhile may have been deleted before its turn came.
    let changed = live.read().items_changed_after(changes).len();
    ensure!(
        (items.len().saturating_sub(changed)..=items.len()).contains(&counted),
        "the new index has a count of {counted}, and {} items were sent",
        items.len()
    );
    Ok(())
}

/// The request fails as a whole if an index that it removes is gone, or if it would leave two write indexes. So of
/// several publishers exactly one wins, and removes the others' indexes as it does.
async fn swap(
    client: &Client,
    name: &str,
    model: &str,
    before: Option<&IndexInfo>,
    owner: &IndexOwner,
    is_forced: bool,
) -> Result<()> {
    let alias = &client.settings.alias;
    let mut attempts = 0;
    loop {
        let indexes = client.indexes().await?;
        if serving(&indexes, model).is_some_and(|now| Some(now) != before) {
            return Ok(());
        }
        if !is_forced {
            owner.require_alias(alias, &indexes).await?;
        }
        ensure!(
            !is_outdated(&owner.models, model).await?,
            "another model became current while {model} was being published"
        );
        let retire = indexes.iter().filter(|index| index.name != name).map(|index| match index.model {
            Some(_) => json!({"remove_index": {"index": index.name}}),
            None => json!({"remove": {"index": index.name, "alias": alias}}),
        });
        let actions: Vec<_> =
            retire.chain([json!({"add": {"index": name, "alias": alias, "is_write_index": true}})]).collect();
        let moved =
            client.call("move the alias", Method::Post, "_aliases", Some(&json!({"actions": actions})), PATIENT).await;
        attempts += 1;
        if moved.is_ok() || attempts == SWAP_ATTEMPTS {
            return moved.map(drop);
        }
    }
}
