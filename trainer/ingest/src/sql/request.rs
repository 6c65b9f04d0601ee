//! What is asked of a source.

use super::session::EARLIEST;
use crate::options::ReadOptions;
use crossrec_base::time::Millis;
use crossrec_dataflow::resources::Resources;
use crossrec_schemas::config::SOURCE_TIMEOUT;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::time::Duration;

/// What a sync has seen of a source's files.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct KnownFiles {
    /// The marks of the files that need not be read again.
    pub marks: BTreeSet<u64>,
    pub tags: BTreeSet<u32>,
    /// The tag of a result that comes from all files at once. It changes when a file is deleted, whose rows must stay.
    pub tag_of_result: u32,
}

pub struct FetchRequest<'a> {
    /// The URLs by the names that the SQL knows them by.
    pub urls: BTreeMap<String, String>,
    pub sql: Option<String>,
    /// What relative paths start from.
    pub folder: &'a Path,
    pub options: &'a ReadOptions,
    pub resources: &'a Resources,
    /// A database or a Delta table need not give older rows. Files are read whole.
    pub since: Option<Millis>,
    /// The result's column of times, if it is known.
    pub time_column: Option<&'a str>,
    /// Before a first sync there are none, and it is then a mistake if no file is there.
    pub known_files: Option<KnownFiles>,
    /// Of dated exports, only the newest is read.
    pub is_catalogue: bool,
    /// How long a database may take to give all rows.
    pub timeout: Duration,
}

impl<'a> FetchRequest<'a> {
    /// Asks for all rows.
    pub fn new(
        urls: BTreeMap<String, String>,
        sql: Option<String>,
        folder: &'a Path,
        options: &'a ReadOptions,
        resources: &'a Resources,
    ) -> Self {
        Self {
            urls,
            sql,
            folder,
            options,
            resources,
            since: None,
            time_column: None,
            known_files: None,
            is_catalogue: false,
            timeout: SOURCE_TIMEOUT,
        }
    }

    pub(super) fn since_or_earliest(&self) -> Millis {
        self.since.unwrap_or(EARLIEST).max(EARLIEST)
    }

    /// The column and the time to filter the result by.
    pub(super) fn window(&self) -> Option<(&str, Millis)> {
        self.time_column.zip(self.since.map(|_| self.since_or_earliest()))
    }
}
