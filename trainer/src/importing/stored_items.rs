//! The items as the event store has them now.

use anyhow::Result;
use crossrec_schemas::config::Reading;
use crossrec_schemas::events::{Column, Copies, Erasures, EventRows, Listing, Reader, Wanted, despite_compaction};
use crossrec_schemas::properties::ItemState;
use crossrec_schemas::store::Store;
use std::collections::{BTreeMap, BTreeSet};

/// Each item's state. With `lists_present`, also the items that can be recommended, described or only bought.
pub fn read(
    store: &Store,
    reading: &Reading,
    lists_present: bool,
) -> Result<(BTreeMap<String, ItemState>, BTreeSet<String>)> {
    despite_compaction(|| {
        let files = Listing::read(store)?.files;
        let (erasures, mut reader) = (Erasures::read(store, &files, reading)?, Reader::new(store, &files));
        let is_change = |rows: &EventRows, row: usize| {
            rows.name(row).starts_with('$')
                && reading.is_item_type(rows.entity_type(row))
                && erasures.row_stands(rows, row, reading)
        };
        let (mut changes, mut states) =
            (reader.find(Wanted::Special, is_change)?, BTreeMap::<String, ItemState>::new());
        Copies::remove_from(&mut changes);
        changes.into_iter().for_each(|event| states.entry(event.entity_id.clone()).or_default().apply(&event));
        let mut present = foldhash::HashSet::default();
        if lists_present {
            present.extend(states.iter().filter(|(_, state)| state.is_set()).map(|(id, _)| id.clone()));
            reader.each_batch(&[Column::Event, Column::TargetId], Wanted::All, |rows, count| {
                for item in (0..count)
                    .filter(|&row| reading.kind_of(rows.name(row)) == Some(0))
                    .filter_map(|row| rows.text(Column::TargetId, row))
                {
                    if !item.is_empty()
                        && !present.contains(item)
                        && !states.get(item).is_some_and(ItemState::is_deleted)
                    {
                        present.insert(item.to_owned());
                    }
                }
                Ok(())
            })?;
        }
        Ok((states, present.into_iter().collect()))
    })
}
