//! Writes items to an index, and checks the outcome of every one.

use super::client::{Client, PATIENT, ServerReply, Unavailable, reason_of};
use super::documents;
use anyhow::{Result, bail, ensure};
use crossrec_base::error::quoted;
use crossrec_ranker::live::Live;
use elasticsearch::http::Method;
use futures::TryStreamExt;
use serde_json::Value;
use std::time::Duration;

const REQUEST_BYTES: usize = 4 << 20;
const REQUEST_ITEMS: usize = 2000;
const PARALLEL_REQUESTS: usize = 3;
const FIRST_WAIT: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub struct RetryLimits {
    pub attempts: u32,
    pub timeout: Duration,
}

/// Waits 50 seconds in all for a busy server.
pub const WHEN_PUBLISHING: RetryLimits = RetryLimits { attempts: 10, timeout: PATIENT };

/// An item's id, and its lines of a bulk request.
type BulkEntry = (String, Vec<u8>);

/// Each index has an alias of its own to write through. Writing to a removed index would create it anew, with guessed
/// mappings; writing to a missing alias fails.
pub fn write_alias(index: &str) -> String {
    format!("{index}-write")
}

/// The index comes with whether it is a readable one.
pub async fn write(
    client: &Client,
    (index, is_readable): (&str, bool),
    live: &Live,
    items: &[u32],
    patience: RetryLimits,
) -> Result<()> {
    let mut rest = items.iter().peekable();
    // Documents are made a request at a time, so that neither memory nor the lock is held for long.
    let requests = std::iter::from_fn(|| {
        rest.peek()?;
        Some(live.read_at_length(|state| {
            let mut actions = Vec::new();
            let mut bytes = 0;
            while let Some(&item) = rest.next_if(|_| bytes < REQUEST_BYTES && actions.len() < REQUEST_ITEMS) {
                let lines = documents::action(&state.ranker, item, is_readable)?;
                bytes += lines.len();
                actions.push((state.ranker.catalogue.id(item).to_owned(), lines));
            }
            Ok(actions)
        }))
    });
    futures::stream::iter(requests)
        .try_for_each_concurrent(PARALLEL_REQUESTS, |actions| send(client, index, actions, patience))
        .await
}

async fn send(client: &Client, index: &str, mut actions: Vec<BulkEntry>, patience: RetryLimits) -> Result<()> {
    let path = format!("{}/_bulk?require_alias=true", write_alias(index));
    for attempt in 0..patience.attempts {
        if attempt > 0 {
            tokio::time::sleep(FIRST_WAIT * (1 << (attempt - 1))).await;
        }
        let body: Vec<u8> = actions.iter().map(|(_, lines)| lines.as_slice()).collect::<Vec<_>>().concat();
        let reply = client.send(Method::Post, &path, Some(body.into()), patience.timeout).await?;
        match reply.status {
            429 | 502..=504 if !reply.reason().contains("cluster_block") => continue,
            200 => actions = to_retry(actions, &reply)?,
            _ => return Err(client.refusal("take a bulk request", &reply)),
        }
        if actions.is_empty() {
            return Ok(());
        }
    }
    bail!(Unavailable(format!(
        "the search server at {} stayed too busy (429) for {} attempts",
        client.settings.url, patience.attempts
    )))
}

/// A reply of 200 says nothing about its items.
fn to_retry(actions: Vec<BulkEntry>, reply: &ServerReply) -> Result<Vec<BulkEntry>> {
    let outcomes = reply.body["items"].as_array().map_or(&[][..], Vec::as_slice);
    ensure!(
        outcomes.len() == actions.len(),
        "the search server answered for {} of {} items",
        outcomes.len(),
        actions.len()
    );
    let mut busy = Vec::new();
    for (action, outcome) in actions.into_iter().zip(outcomes) {
        let outcome: &Value = outcome.get("index").unwrap_or(&outcome["delete"]);
        match outcome["status"].as_u64() {
            Some(200 | 201) => {}
            Some(404) if outcome["result"] == "not_found" => {}
            // A block, such as for a full disk, also comes as 429, and waiting a little does not lift it.
            Some(429 | 503) if outcome["error"]["type"] != "cluster_block_exception" => busy.push(action),
            status => bail!(
                "the search server refused the item {} ({}) {}",
                quoted(&action.0),
                status.unwrap_or(0),
                reason_of(&outcome["error"])
            ),
        }
    }
    Ok(busy)
}
