//! `_news`: a few bytes that change whenever one of our programs has added events to a store on S3.
//!
//! Reading them costs a twelfth of one page of a listing, so an idle server reads them and seldom lists.

use crate::store::{Store, if_found};
use anyhow::Result;
use bytes::Bytes;

const NEWS: &str = "_news";

/// To be called after the new files are visible.
pub fn announce(store: &Store) -> Result<()> {
    if store.is_remote() { store.put(NEWS, uuid::Uuid::new_v4().to_string()) } else { Ok(()) }
}

pub fn latest(store: &Store) -> Result<Option<Bytes>> {
    if_found(store.get(NEWS))
}
