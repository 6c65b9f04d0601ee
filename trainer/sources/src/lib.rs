//! Fetches a source's rows from a database, a Delta table or files, as files that the importer reads.
//!
//! It knows nothing of the event store.

mod address;
mod binding;
mod database;
mod delta;
mod files;
mod functions;
mod mysql;
mod operators;
mod postgres;
mod provider;
mod query;
mod rows;
mod spool;
mod tls;
mod urls;
mod watching;

pub use database::list_columns;
pub use delta::is_delta_table;
pub use urls::{is_database, quote_for, without_password};

use anyhow::Result;
use crossrec_base::time::Millis;
use crossrec_base::{refuse, require};
use crossrec_dataflow::resources::Resources;
use crossrec_import::input::Input;
use crossrec_import::{BadRows, ReadOptions};
use parking_lot::Mutex;
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

/// `$since` is the start of 1900 when all rows are wanted. Every database can compare its times with that.
const EARLIEST: Millis = -2_208_988_800_000;

pub struct FetchRequest<'a> {
    /// The URLs by the names that the SQL knows them by.
    pub urls: BTreeMap<String, String>,
    pub sql: Option<String>,
    /// What relative paths start from.
    pub folder: &'a Path,
    pub since: Option<Millis>,
    /// The result's column of times, if it is known. Older rows than `since` may then be left where they are.
    pub time_column: Option<&'a str>,
    /// The marks of the files that need not be read again.
    pub known_files: &'a BTreeSet<u64>,
    /// Files that are all gone are then no error.
    pub was_synced_before: bool,
    pub options: &'a ReadOptions,
    pub bad_rows: Arc<Mutex<BadRows>>,
    pub resources: &'a Resources,
    /// How long a database may take to give all rows.
    pub timeout: std::time::Duration,
}

#[derive(Default)]
pub struct Fetched {
    /// Rows that several parts share are the same rows.
    pub parts: Vec<Input>,
    /// The parts are a query's results, and not the files themselves.
    pub are_results: bool,
    /// A row that is missing here is gone from the source. That does not hold for files, which only add.
    pub is_whole: bool,
    /// A mark for each file that was there, which changes when the file does.
    pub files: BTreeSet<u64>,
}

impl FetchRequest<'_> {
    fn since_or_earliest(&self) -> Millis {
        self.since.unwrap_or(EARLIEST).max(EARLIEST)
    }

    /// The column and the time to filter the result by.
    fn window(&self) -> Option<(&str, Millis)> {
        self.time_column.zip(self.since.map(|_| self.since_or_earliest()))
    }

    pub fn fetch(&self) -> Result<Fetched> {
        let mut urls = BTreeMap::new();
        for (name, url) in &self.urls {
            urls.insert(name.as_str(), urls::fill_in(url)?);
        }
        let Some(url) = urls.values().find(|url| is_database(url)) else { return query::fetch(self, &urls) };
        require!(urls.len() == 1, "a database cannot be one of `tables`; give it as `url`, and join in its own SQL");
        let Some(sql) = &self.sql else { refuse!("a database needs a query; add sql or sqlFile") };
        let parts = vec![database::fetch(url, sql, self)?];
        Ok(Fetched { parts, are_results: true, is_whole: true, files: BTreeSet::new() })
    }
}
