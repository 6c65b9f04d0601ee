//! Folds the `$` events: which users and events are erased, and the state of each item.

use crate::dataflow::events_table::{EventScan, Inventory};
use crate::dataflow::runner::{Runner, Statement};
use anyhow::Result;
use crossrec_schemas::config::Reading;
use crossrec_schemas::events::{Column, DELETE, ERASE, Erasures, Event, EventRows};
use crossrec_schemas::properties::ItemState;
use crossrec_schemas::time::Millis;
use std::collections::BTreeMap;

/// A parsed property takes about this many times its text, and an item this many bytes more.
const STATE_BYTES_PER_TEXT_BYTE: u64 = 6;
const STATE_BYTES_PER_ITEM: u64 = 1000;

#[derive(Default)]
pub struct Changes {
    pub erasures: Erasures,
    pub states: BTreeMap<String, ItemState>,
    /// The `$` events that were seen, to be checked against the full scan.
    pub rows: u64,
    /// Item events at or after the cut-off.
    pub held_out: u64,
    pub footprint: u64,
}

impl Changes {
    /// Runs `changes.sql`, and leaves out item events from `until` on.
    pub fn read(runner: &Runner, inventory: &Inventory, reading: &Reading, until: Option<Millis>) -> Result<Self> {
        let special = inventory.special();
        if special.rows() == 0 {
            return Ok(Self::default());
        }
        let fold = |known: &Erasures| runner.persist(|| Self::fold(runner, &special, reading, until, known));
        let first = fold(&Erasures::default())?;
        // A deleted `$set` can be left out only once all deletions are known.
        if first.erasures.deletes_events() { fold(&first.erasures) } else { Ok(first) }
    }

    fn fold(
        runner: &Runner,
        special: &Inventory,
        reading: &Reading,
        until: Option<Millis>,
        known: &Erasures,
    ) -> Result<Self> {
        let scan = runner.job("changes", special.scan(runner.resources.partitions, reading, &Erasures::default()))?;
        let tables = vec![("events", EventScan::table(&scan))];
        let (mut changes, mut markers) = (Self::default(), Vec::<Event>::new());
        runner.query(
            Statement { sql: include_str!("../../sql/changes.sql"), tables, parameters: vec![] },
            |batch| {
                let rows = EventRows::new(&batch);
                changes.rows += batch.num_rows() as u64;
                for row in 0..batch.num_rows() {
                    if [ERASE, DELETE].contains(&rows.name(row)) {
                        markers.push(rows.event(row)?);
                    }
                    let is_item = reading.is_item_type(rows.entity_type(row))
                        && rows.text(Column::EntityId, row).is_some_and(|id| !id.is_empty());
                    if !is_item || rows.name(row) == ERASE || known.row_is_deleted(&rows, row) {
                        continue;
                    }
                    if until.is_some_and(|until| rows.stamp(row).0 >= until) {
                        changes.held_out += 1;
                        continue;
                    }
                    let event = rows.event(row)?;
                    if !changes.states.contains_key(&event.entity_id) {
                        let text = rows.text(Column::Properties, row).map_or(0, str::len) as u64;
                        changes.footprint += STATE_BYTES_PER_ITEM + STATE_BYTES_PER_TEXT_BYTE * text;
                    }
                    changes.states.entry(event.entity_id.clone()).or_default().apply(&event);
                }
                runner.resources.budget(changes.footprint).map(drop)
            },
        )?;
        changes.erasures.note_all(&markers, reading);
        Ok(changes)
    }
}
