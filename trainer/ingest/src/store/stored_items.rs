//! The items as the event store has them now, as far as a catalogue is compared with them.

use super::snapshot::Snapshot;
use super::spans::Spans;
use crate::convert::ImportedItem;
use anyhow::Result;
use crossrec_base::gauge::Gauge;
use crossrec_events::properties::{ItemState, property_bytes};
use crossrec_events::{Column, Copies, EventRows, Identity, Owner, Skipped, Wanted};
use foldhash::{HashMap, HashSet};
use std::collections::{BTreeMap, BTreeSet};

/// An item's state without its properties, and its entry among the items that are present.
const BYTES_PER_ITEM: u64 = 300;
const ROWS_PER_MEASUREMENT: u64 = 1000;

#[derive(Default)]
pub struct StoredItems {
    /// Each has only the properties that the catalogue gives it.
    pub states: BTreeMap<String, ItemState>,
    /// For a whole catalogue, the items that can be recommended, whether they are described or only bought.
    pub present: BTreeSet<String>,
    /// The owners of the items' events.
    pub spans: Spans,
    /// The memory that this takes. Past the room that was given, the rest was only measured.
    pub bytes: u64,
}

struct StoredItemsReader {
    stored: StoredItems,
    gauge: Gauge,
    rows: u64,
    room: u64,
}

impl StoredItemsReader {
    /// Counts the item, and says whether there is room to hold it.
    fn has_room_for(&mut self, item: &str) -> bool {
        self.gauge.add(&[item], BYTES_PER_ITEM + 2 * item.len() as u64);
        self.rows += 1;
        if self.rows.is_multiple_of(ROWS_PER_MEASUREMENT) {
            self.stored.bytes = self.stored.bytes.max(self.gauge.bytes());
        }
        self.stored.bytes <= self.room
    }
}

/// Reads the items that the catalogues name, and with `is_whole` all the others too. `room` is in bytes.
pub fn read<'a>(
    snapshot: &Snapshot,
    items: impl Iterator<Item = &'a ImportedItem>,
    is_whole: bool,
    room: u64,
) -> Result<StoredItems> {
    let Snapshot { reading, erasures, .. } = snapshot;
    let mut rows_of_item = HashMap::<&str, Vec<&ImportedItem>>::default();
    for item in items {
        rows_of_item.entry(&item.id).or_default().push(item);
    }
    // A catalogue that did not fit was only measured. It may name any item and property, so all of them are measured.
    let measures_all = room == 0;
    let each_change = |visit: &mut dyn FnMut(&EventRows, usize, &Owner)| {
        snapshot.stored.files.iter().try_for_each(|(file, _)| {
            Skipped::default().each_row_of(Ok(file.clone()), Wanted::Special, |rows, row, owner| {
                let is_named = |id: &str| is_whole || measures_all || rows_of_item.contains_key(id);
                let is_change = rows.name(row).starts_with('$')
                    && rows.fault(row).is_none()
                    && reading.is_item_type(rows.entity_type(row));
                if is_change
                    && rows.text(Column::EntityId, row).is_some_and(is_named)
                    && erasures.row_stands(rows, row, reading)
                {
                    visit(rows, row, owner);
                }
                Ok(())
            })
        })
    };
    let copies = Copies::among(|visit| {
        each_change(&mut |rows, row, _| Identity::of_row(rows, row).into_iter().for_each(&mut *visit))
    })?;
    let mut found = StoredItemsReader { stored: StoredItems::default(), gauge: Gauge::default(), rows: 0, room };
    each_change(&mut |rows, row, owner| {
        let is_copy = Identity::of_row(rows, row).is_some_and(|one| copies.is_copy(&one));
        let (Ok(mut event), false) = (rows.event(row), is_copy) else { return };
        let given = rows_of_item.get(event.entity_id.as_str()).map_or(&[][..], Vec::as_slice);
        event.properties.retain(|name, _| measures_all || given.iter().any(|item| item.properties.contains_key(name)));
        for (name, value) in &event.properties {
            found.gauge.add(&[&event.entity_id, name], property_bytes(name, value));
        }
        found.stored.spans.add(owner, event.arrival);
        if found.has_room_for(&event.entity_id) {
            found.stored.states.entry(event.entity_id.clone()).or_default().apply(&event);
        }
    })?;
    let described = found.stored.states.iter().filter(|(_, state)| is_whole && state.is_set());
    let mut present: HashSet<String> = described.map(|(id, _)| id.clone()).collect();
    for (file, _) in if is_whole { &snapshot.stored.files[..] } else { &[] } {
        for batch in file.read(&[Column::Event, Column::TargetId], file.row_groups(Wanted::All)) {
            let Some(batch) = Skipped::default().pass_over(batch)? else { break };
            let rows = EventRows::new(&batch);
            let primary = (0..batch.num_rows()).filter(|&row| reading.kind_of(rows.name(row)) == Some(0));
            for item in primary.filter_map(|row| rows.text(Column::TargetId, row)) {
                let is_new = !item.is_empty() && !present.contains(item);
                if is_new
                    && !found.stored.states.get(item).is_some_and(ItemState::is_deleted)
                    && found.has_room_for(item)
                {
                    present.insert(item.to_owned());
                }
            }
        }
    }
    Ok(StoredItems { bytes: found.gauge.bytes(), present: present.into_iter().collect(), ..found.stored })
}
