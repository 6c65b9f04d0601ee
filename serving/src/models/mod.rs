//! The model that serves an app.

pub mod disk_log;
pub mod generation;

use arc_swap::ArcSwapOption;
use crossrec_store::Store;
use generation::Generation;
use parking_lot::Mutex;
use std::time::Duration;
use tokio_util::sync::CancellationToken;

pub struct Models {
    pub store: Store,
    pub serving: ArcSwapOption<Generation>,
    /// This is held while a model is loaded, so that only one is on its way at a time.
    pub loading: Mutex<()>,
    /// This is cancelled when the first attempt at a model has ended, in whatever way.
    pub starting: CancellationToken,
    /// Why the current model is not the one that serves.
    pub problem: Mutex<Option<ModelProblem>>,
}

#[derive(Clone)]
pub struct ModelProblem {
    pub cause: String,
    /// Any other cause may name the storage.
    pub is_of_search_server: bool,
}

impl Models {
    pub fn new(store: Store) -> Self {
        Self {
            store,
            serving: Default::default(),
            loading: Mutex::default(),
            starting: Default::default(),
            problem: Mutex::default(),
        }
    }

    pub async fn wait_for_first(&self, at_most: Duration) {
        let _ = tokio::time::timeout(at_most, self.starting.cancelled()).await;
    }
}
