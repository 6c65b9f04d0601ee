//! A work file that one task writes for many others. Each of those reads only its own stretch.

use anyhow::Result;
use bytemuck::Pod;
use bytes::Bytes;
use crossrec_dataflow::job::{fetch_range, save};
use crossrec_store::Store;
use serde::{Deserialize, Serialize};
use std::ops::Range;

#[derive(Clone, Serialize, Deserialize)]
pub struct Run {
    pub location: String,
    pub ends: Vec<u64>,
}

impl Run {
    /// Writes the buckets one after another, and empties them.
    pub fn save<T: Pod>(folder: &Store, name: &str, buckets: &mut [Vec<T>]) -> Result<Self> {
        let mut content = Vec::with_capacity(buckets.iter().map(|bucket| size_of_val(&bucket[..])).sum());
        let add = |bucket: &mut Vec<T>| {
            content.extend_from_slice(bytemuck::cast_slice(bucket));
            bucket.clear();
            content.len() as u64
        };
        let ends = buckets.iter_mut().map(add).collect();
        Ok(Self { location: save(folder, name, content)?, ends })
    }

    pub fn stretch(&self, bucket: usize) -> Range<u64> {
        bucket.checked_sub(1).map_or(0, |previous| self.ends[previous])..self.ends[bucket]
    }

    pub fn read(&self, bucket: usize) -> Result<Bytes> {
        let stretch = self.stretch(bucket);
        if stretch.is_empty() { Ok(Bytes::new()) } else { fetch_range(&self.location, stretch) }
    }
}
