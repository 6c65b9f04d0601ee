//! A list for each item, in a nameless local file. A query reads only a few of these lists, so the system needs to keep
//! only those in memory, and a model swap does not have to hold two whole copies.

use anyhow::{Context, Result};
use bytemuck::Pod;
use memmap2::{Mmap, UncheckedAdvice};
use std::fs::File;
use std::io::{BufWriter, Write};
use std::marker::PhantomData;
use std::ops::Range;
use std::path::Path;

const BUFFER_BYTES: usize = 1 << 20;
/// A walk through all lists lets go of its memory after this many.
const LISTS_HELD: usize = 2000;

pub struct FiledLists<T> {
    file: Mmap,
    spans: Vec<Range<usize>>,
    /// The items that have a list, in the order of the file.
    items: Vec<u32>,
    cell: PhantomData<T>,
}

impl<T: Pod> FiledLists<T> {
    /// `fill` gets a function that adds a cell to the list of one of so many items. An item's cells must come together.
    pub fn write(
        scratch: &Path,
        item_count: usize,
        fill: impl FnOnce(&mut dyn FnMut(u32, T) -> Result<()>) -> Result<()>,
    ) -> Result<Self> {
        let no_room = || format!("cannot keep a copy of the model's lists in {}", scratch.display());
        let mut out = BufWriter::with_capacity(BUFFER_BYTES, tempfile::tempfile_in(scratch).with_context(no_room)?);
        let mut spans = vec![0..0; item_count];
        let mut items = Vec::new();
        let mut cells = 0;
        fill(&mut |item, cell| {
            if items.last() != Some(&item) {
                items.push(item);
                spans[item as usize].start = cells;
            }
            cells += 1;
            spans[item as usize].end = cells;
            out.write_all(bytemuck::bytes_of(&cell)).with_context(no_room)
        })?;
        let file: File = out.into_inner().with_context(no_room)?;
        // SAFETY: the file has no name, so nothing can change it any more.
        Ok(Self { file: unsafe { Mmap::map(&file) }.with_context(no_room)?, spans, items, cell: PhantomData })
    }

    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    pub fn of(&self, item: u32) -> &[T] {
        self.spans.get(item as usize).map_or(&[], |span| &bytemuck::cast_slice(&self.file)[span.clone()])
    }

    /// Calls `visit` with each item that has a list.
    pub fn each(&self, mut visit: impl FnMut(u32, &[T])) {
        for some in self.items.chunks(LISTS_HELD) {
            for &item in some {
                visit(item, self.of(item));
            }
            // SAFETY: the same bytes come back from the file when they are next read. A refusal only costs memory.
            let _ = unsafe { self.file.unchecked_advise(UncheckedAdvice::DontNeed) };
        }
    }
}
