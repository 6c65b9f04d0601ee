//! Work files: arrays of plain numbers, one after another. They last for one run, so they have no format version.

use anyhow::{Context, Result};
use bytemuck::Pod;
use bytes::{Buf, Bytes};
use crossrec_kernel::sparse::SparseRows;

pub fn pack(arrays: &[&[u8]]) -> Vec<u8> {
    let mut content = Vec::with_capacity(arrays.iter().map(|array| 8 + array.len()).sum());
    for array in arrays {
        content.extend_from_slice(&(array.len() as u64).to_le_bytes());
        content.extend_from_slice(array);
    }
    content
}

pub fn bytes<T: Pod>(array: &[T]) -> &[u8] {
    bytemuck::cast_slice(array)
}

/// The arrays that [`Unpack::next_rows`] reads.
pub fn arrays_of(rows: &SparseRows) -> [&[u8]; 3] {
    [bytes(&rows.starts), bytes(&rows.ids), bytes(&rows.values)]
}

pub struct Unpack(Bytes);

impl Unpack {
    pub fn fetch(location: &str) -> Result<Self> {
        crossrec_dataflow::job::fetch(location).map(Self)
    }

    pub fn is_at_end(&self) -> bool {
        self.0.is_empty()
    }

    /// Calls `read` until the file ends.
    pub fn records<T>(mut self, read: impl Fn(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        std::iter::from_fn(|| (!self.is_at_end()).then(|| read(&mut self))).collect()
    }

    pub fn next_rows(&mut self) -> Result<SparseRows> {
        Ok(SparseRows { starts: self.next()?, ids: self.next()?, values: self.next()? })
    }

    pub fn next_bytes(&mut self) -> Result<Bytes> {
        let length = self.0.try_get_u64_le().ok().filter(|&length| length <= self.0.len() as u64);
        Ok(self.0.split_to(length.context("a work file is cut short")? as usize))
    }

    pub fn next<T: Pod>(&mut self) -> Result<Vec<T>> {
        Ok(self.next_bytes()?.chunks_exact(size_of::<T>()).map(bytemuck::pod_read_unaligned).collect())
    }
}
