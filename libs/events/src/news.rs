//! `_news`: a few bytes that change whenever one of our programs has added events to a store in a bucket.
//!
//! Reading them costs a twelfth of one page of a listing, so an idle server reads them and seldom lists.

use anyhow::Result;
use bytes::Bytes;
use crossrec_base::error::describe;
use crossrec_store::{Store, if_found};
use std::sync::atomic::{AtomicBool, Ordering};

const NEWS: &str = "_news";
static HAS_WARNED: AtomicBool = AtomicBool::new(false);

/// To be called after the new files are visible. It never fails, since servers also list the store now and then.
pub fn announce(store: &Store) -> Result<()> {
    if store.is_remote()
        && let Err(error) = store.put(NEWS, uuid::Uuid::new_v4().to_string())
        && !HAS_WARNED.swap(true, Ordering::Relaxed)
    {
        tracing::warn!("other servers will see new events only at their next listing: {}", describe(&error));
    }
    Ok(())
}

pub fn latest(store: &Store) -> Result<Option<Bytes>> {
    if_found(store.get(NEWS))
}
