//! Watches a database's query while it runs: its warnings and its deadline.

use super::address::Address;
use crate::read::input::Input;
use anyhow::{Result, anyhow};
use crossrec_base::terminal;
use std::collections::BTreeSet;
use std::time::Duration;

/// A query may cause another warning for each row.
const MOST_WARNINGS: usize = 10;

/// Passes a database's warnings on, each once.
pub struct Warnings {
    database: String,
    shown: BTreeSet<String>,
}

impl Warnings {
    pub fn new(address: &Address) -> Self {
        Self { database: address.describe(), shown: BTreeSet::new() }
    }

    pub fn pass_on(&mut self, warning: &str) {
        if self.shown.len() < MOST_WARNINGS && self.shown.insert(warning.to_owned()) {
            terminal::warn([format!("the database {} says: {warning}", self.database)]);
        }
    }
}

/// Gives up on `reading` after `timeout`. A server does not notice that its client has gone, so `cancel` then tells it.
pub async fn read_in_time(
    timeout: Duration,
    reading: impl Future<Output = Result<Input>>,
    cancel: impl Future<Output = Result<()>>,
) -> Result<Input> {
    if let Ok(rows) = tokio::time::timeout(timeout, reading).await {
        return rows;
    }
    if let Err(error) = cancel.await {
        terminal::warn([format!("the query may still be running: {error:#}")]);
    }
    Err(anyhow!(
        "the query did not end within {timeout:?}; see whether a lock holds it up, or raise the source's timeout"
    ))
}
