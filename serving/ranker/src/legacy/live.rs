//! The released methods of the live state.

use super::Request;
use crate::Ranker;
use crate::live::{ActionLog, Live, State};
use anyhow::Result;
use crossrec_base::time::Millis;
use crossrec_schemas::answer::Answer;
use crossrec_schemas::config::Engine;
use crossrec_schemas::events::{Listing, Skipped};
use crossrec_schemas::model::ModelFolder;
use crossrec_schemas::query::Query;
use crossrec_store::Store;
use std::path::Path;
use std::sync::Arc;

impl Live {
    #[deprecated(note = "use `Ranker::new` and `Live::start`")]
    pub fn load(
        engine: &Engine,
        folder: &ModelFolder,
        scratch: &Path,
        embedded: bool,
        log: Arc<dyn ActionLog>,
    ) -> Result<Self> {
        Self::start(Ranker::load(engine, folder, scratch, embedded)?, log, None)
    }

    #[deprecated(note = "use `Live::start`")]
    pub fn new(ranker: Ranker, _folder: &ModelFolder, log: Arc<dyn ActionLog>) -> Result<Self> {
        Self::start(ranker, log, None)
    }

    #[deprecated(note = "use `Live::apply_new_files`")]
    pub fn read_new_files(&self, store: &Store, listing: &Listing) -> Result<Vec<String>> {
        let mut skipped = Skipped::default();
        self.follow(store, listing, &mut skipped).map(|()| skipped.warnings())
    }

    #[deprecated(note = "use `Live::apply_new_files`")]
    pub fn follow(&self, store: &Store, listing: &Listing, skipped: &mut Skipped) -> Result<()> {
        self.apply_new_files(store, &listing.into(), skipped)
    }
}

impl State {
    #[deprecated(note = "use `State::request_for`")]
    pub fn request<'a>(&'a self, query: &'a Query, now: Millis) -> Result<Request<'a>> {
        let history = query.user_id().map(|user| self.history_of(user)).transpose()?;
        Ok(Request::new(query, history.unwrap_or_default(), now))
    }

    #[deprecated(note = "use `State::respond`")]
    pub fn answer(&self, query: &Query, now: Millis) -> Result<Answer> {
        let mut request = self.request(query, now)?;
        Ok(Answer { results: self.ranker.answer(&mut request)?, warnings: request.warnings })
    }
}
