//! What `recommend` and `audience` share: the current model with the events since, and a Parquet file for the result.

use super::ConfigArgs;
use anyhow::Result;
use arrow::array::RecordBatch;
use crossrec_base::time::{self, Millis};
use crossrec_base::{require, terminal};
use crossrec_ranker::Ranker;
use crossrec_ranker::live::{Live, MemoryLog, State};
use crossrec_schemas::config::Config;
use crossrec_schemas::model::StoredModel;
use crossrec_store::{Store, lies_within};
use itertools::Itertools;
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;
use std::fs::File;
use std::io::{Seek, Write};
use std::path::PathBuf;
use std::sync::Arc;

pub struct BatchJob {
    pub live: Live,
    pub now: Millis,
    log: Arc<MemoryLog>,
    temp_dir: PathBuf,
    output: Store,
    /// This is empty if `output` names the file itself.
    file_name: &'static str,
}

impl BatchJob {
    /// `output` is a Parquet file, or a folder in which it gets the name `usual_name`.
    pub fn open(common: &ConfigArgs, config: &Config, output: &str, usual_name: &'static str) -> Result<Self> {
        let has_extension = output.ends_with(".parquet");
        let output = Store::open_argument(output)?;
        let is_file = output.is_stream() || output.local_folder().is_some_and(|place| place.is_file());
        let file_name = if has_extension || is_file { "" } else { usual_name };
        require!(
            !lies_within(output.location(), &config.events_location),
            "--output lies in the event store, where it would be read as events"
        );
        let temp_dir = common.resources.resolve()?.temp_dir;
        let log = Arc::new(MemoryLog::default());
        let model = StoredModel::required(&Store::open(&config.model_location)?)?;
        let live = Live::start(Ranker::new(config, &model, &temp_dir, true)?, log.clone(), None)?;
        terminal::warn(live.catch_up(&Store::open(&config.events_location)?, Vec::new())?);
        Ok(Self { live, now: common.now.unwrap_or_else(time::now), log, temp_dir, output, file_name })
    }

    /// Calls `visit` with some users at a time. A person with several ids comes under each, or only under the lasting one.
    pub fn each_user(
        &self,
        state: &State,
        under_each_id: bool,
        mut visit: impl FnMut(Vec<String>) -> Result<()>,
    ) -> Result<()> {
        let history = &state.ranker.model.history;
        let newer = self.log.users();
        let mut merged = foldhash::HashSet::default();
        let mut visit = |users: Vec<String>| {
            let ids = |user: String| match &*state.erasures().ids_of(&user) {
                [] => vec![user.clone()],
                ids if !merged.insert(ids[0].clone()) => Vec::new(),
                ids if under_each_id => ids.to_vec(),
                _ => vec![state.erasures().lasting_id(&user).into_owned()],
            };
            visit(users.into_iter().flat_map(ids).collect())
        };
        for bucket in 0..history.buckets() {
            visit(
                history
                    .users_in(bucket)?
                    .map_ok(|(user, _)| user)
                    .filter_ok(|user| !newer.contains(user))
                    .try_collect()?,
            )?;
        }
        visit(newer.iter().cloned().sorted().collect())
    }

    /// `sample` is a batch with the columns that the file will have.
    pub fn writer(&self, sample: &RecordBatch) -> Result<ArrowWriter<File>> {
        let properties = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
        Ok(ArrowWriter::try_new(tempfile::tempfile_in(&self.temp_dir)?, sample.schema(), Some(properties))?)
    }

    /// Moves the file to its place, and says so. `content` is what it holds, such as "12 lists".
    pub fn finish(&self, writer: ArrowWriter<File>, content: &str) -> Result<()> {
        let mut file = writer.into_inner()?;
        file.rewind()?;
        self.output.replace(self.file_name, file)?;
        let message = format!("wrote {content} to {}", self.output.describe(self.file_name));
        // The stream may be standard output, where a message would spoil the file.
        if self.output.is_stream() {
            terminal::inform(&message);
            return Ok(());
        }
        Ok(writeln!(std::io::stdout(), "{message}")?)
    }
}
