//! `_news`: a few bytes that change whenever one of our programs has added events to a store in a bucket.
//!
//! Reading them costs a twelfth of one page of a listing, so an idle server reads them and seldom lists.

use anyhow::Result;
use bytes::Bytes;
use crossrec_base::error::describe;
use crossrec_store::{Store, if_found};
use parking_lot::{Condvar, Mutex, MutexGuard};
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

const NEWS: &str = "_news";
static HAS_WARNED: AtomicBool = AtomicBool::new(false);
/// The stores that have a thread which writes their news, and whether it must write once more.
static WRITERS: Mutex<BTreeMap<String, bool>> = Mutex::new(BTreeMap::new());
static WRITER_HAS_ENDED: Condvar = Condvar::new();

/// To be called after the new files are visible. It does not wait for the write, since Google allows one a second to a
/// name, and several busy servers would hold each other up. A program calls [`finish`] before it exits.
pub fn announce(store: &Store) -> Result<()> {
    if !store.is_remote() {
        return Ok(());
    }
    let mut writers = WRITERS.lock();
    if !writers.contains_key(store.location()) {
        let store = store.clone();
        std::thread::Builder::new().name("news".into()).spawn(move || write_while_due(&store))?;
    }
    writers.insert(store.location().to_owned(), true);
    Ok(())
}

fn write_while_due(store: &Store) {
    let mut writers = WRITERS.lock();
    while writers.insert(store.location().to_owned(), false) == Some(true) {
        let written = MutexGuard::unlocked(&mut writers, || store.put(NEWS, uuid::Uuid::new_v4().to_string()));
        // A failure does no lasting harm, since servers also list the store now and then.
        if let Err(error) = written
            && !HAS_WARNED.swap(true, Ordering::Relaxed)
        {
            tracing::warn!("other servers will see new events only at their next listing: {}", describe(&error));
        }
    }
    writers.remove(store.location());
    WRITER_HAS_ENDED.notify_all();
}

/// Waits until all that was announced has been written, but no longer than `patience`.
pub fn finish(patience: Duration) {
    WRITER_HAS_ENDED.wait_while_for(&mut WRITERS.lock(), |writers| !writers.is_empty(), patience);
}

pub fn latest(store: &Store) -> Result<Option<Bytes>> {
    if_found(store.get(NEWS))
}
