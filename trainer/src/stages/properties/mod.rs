//! Folds the `$` events: which users and events are erased, and the state of each item.

use crate::work::cache::Output;
use crate::work::events_table::{EventScan, FILE, Inventory};
use crate::work::training::Training;
use anyhow::Result;
use crossrec_dataflow::runner::{Runner, Statement};
use crossrec_schemas::config::Reading;
use crossrec_schemas::events::{Column, Copies, ERASE, Erasures, Event, EventRows, Identity, MERGE, SET, Skipped};
use crossrec_schemas::model::tables::text_column;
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
    /// `$set` events of anything but items, which nothing reads.
    pub unused_sets: u64,
    pub footprint: u64,
    pub skipped: Skipped,
}

/// What can be left out only once all events have been seen.
#[derive(Default)]
struct Hindsight {
    erasures: Erasures,
    copies: Copies,
    has_copies: bool,
}

pub fn run(training: &Training) -> Result<Output<Changes>> {
    let (spec, reading) = (training.spec, &training.spec.params.reading);
    let until = spec.cut_off().filter(|_| !spec.keep_properties);
    let read = || Changes::read(&training.runner, &training.events.inventory, reading, until);
    training.stage("properties", (reading, until), read)
}

impl Changes {
    /// Runs `properties.sql`, and leaves out item events from `until` on.
    fn read(runner: &Runner, inventory: &Inventory, reading: &Reading, until: Option<Millis>) -> Result<Self> {
        let special = inventory.special();
        if special.rows() == 0 {
            return Ok(Self::default());
        }
        let fold = |known: &Hindsight| runner.persist(|| Self::fold(runner, &special, reading, until, known));
        let mut folded = fold(&Hindsight::default())?;
        // A deleted `$set` is no original, so copies are known only after the deletions.
        if folded.1.erasures.deletes_events() {
            folded = fold(&Hindsight { erasures: folded.1.erasures, ..Hindsight::default() })?;
        }
        Ok(if folded.1.has_copies { fold(&folded.1)?.0 } else { folded.0 })
    }

    fn fold(
        runner: &Runner,
        special: &Inventory,
        reading: &Reading,
        until: Option<Millis>,
        known: &Hindsight,
    ) -> Result<(Self, Hindsight)> {
        let scan = runner.job("changes", special.scan(runner.resources.partitions, reading, &Erasures::default()))?;
        let tables = vec![("events", EventScan::table(&scan))];
        let (mut changes, mut markers) = (Self::default(), Vec::<Event>::new());
        let mut seen = Hindsight::default();
        runner.query(Statement { sql: include_str!("properties.sql"), tables, parameters: vec![] }, |batch| {
            let rows = EventRows::new(&batch);
            changes.rows += batch.num_rows() as u64;
            for row in 0..batch.num_rows() {
                let is_item = reading.is_item_type(rows.entity_type(row))
                    && rows.text(Column::EntityId, row).is_some_and(|id| !id.is_empty());
                let is_marker = Erasures::is_marker(&rows, row, reading);
                let is_unused = rows.name(row) == SET && !reading.is_item_type(rows.entity_type(row));
                changes.unused_sets +=
                    u64::from(is_unused && rows.text(Column::Properties, row).is_some_and(|text| text.len() > 2));
                if rows.fault(row).is_some() || !(is_marker || is_item) {
                    continue;
                }
                let file = text_column(&batch, FILE)?.value(row);
                let event = match rows.event(row) {
                    Ok(event) => event,
                    Err(error) if special.strict => return Err(error.context(file.to_owned())),
                    Err(_) => {
                        let cause = format!("an unreadable value of properties in {file}");
                        *changes.skipped.rows.entry(cause).or_default() += 1;
                        continue;
                    }
                };
                if is_marker {
                    markers.push(event);
                    continue;
                }
                if [ERASE, MERGE].contains(&event.event.as_str()) || known.erasures.is_deleted(&event) {
                    continue;
                }
                let identity = Identity::of_row(&rows, row);
                seen.has_copies |= identity.is_some_and(|identity| seen.copies.note(&identity));
                if identity.is_some_and(|identity| known.copies.is_copy(&identity)) {
                    continue;
                }
                if until.is_some_and(|until| rows.stamp(row).0 >= until) {
                    changes.held_out += 1;
                    continue;
                }
                if !changes.states.contains_key(&event.entity_id) {
                    let text = rows.text(Column::Properties, row).map_or(0, str::len) as u64;
                    changes.footprint += STATE_BYTES_PER_ITEM + STATE_BYTES_PER_TEXT_BYTE * text;
                }
                changes.states.entry(event.entity_id.clone()).or_default().apply(&event);
            }
            runner.resources.budget(changes.footprint).map(drop)
        })?;
        changes.erasures.note_all(&markers, reading);
        seen.erasures = changes.erasures.clone();
        Ok((changes, seen))
    }
}
