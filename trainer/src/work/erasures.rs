//! Reads who is deleted and who is one person, within the memory limit.

use anyhow::Result;
use crossrec_dataflow::resources::Resources;
use crossrec_events::{Erasures, Event, MERGE, Markers, Reading};
use crossrec_store::{FileInfo, Store};

pub fn read(store: &Store, files: &[FileInfo], reading: &Reading, resources: &Resources) -> Result<Erasures> {
    read_with(&[], store, files, reading, resources)
}

/// This also decides the merges among `logged`, which are in no file yet, so that a refusal of one can be written down.
pub fn read_with(
    logged: &[Event],
    store: &Store,
    files: &[FileInfo],
    reading: &Reading,
    resources: &Resources,
) -> Result<Erasures> {
    let mut markers = Markers::read(store, files, reading, Some(&resources.temp_dir))?;
    logged.iter().filter(|event| event.event == MERGE).for_each(|merge| _ = markers.add(merge, reading));
    Ok(Erasures::within(&markers, reading, resources.memory, &resources.temp_dir))
}
