//! Folds the `$` events: which users and events are erased, and the state of each item.

use crate::work::cache::Output;
use crate::work::events_table::{EventScan, FILE, Inventory};
use crate::work::training::Training;
use anyhow::Result;
use crossrec_base::gauge::Gauge;
use crossrec_base::json;
use crossrec_base::time::Millis;
use crossrec_dataflow::runner::{Runner, Statement};
use crossrec_events::properties::{ItemState, property_bytes};
use crossrec_events::{
    Column, Copies, Erasures, Event, EventRows, Identity, MERGE, Markers, PossibleCopies, Reading, SET, Skipped,
};
use crossrec_schemas::model::tables::text_column;
use std::collections::BTreeMap;

/// These cover an item's state, and its place in the lists that later stages make.
const BYTES_PER_ITEM: u64 = 1000;
/// `alike` indexes each word or value of a text property.
const BYTES_PER_TAG: u64 = 32;
const LETTERS_PER_TAG: u64 = 6;
/// An event's hash, in a list that doubles as it grows.
const BYTES_PER_HASH: u64 = 16;
/// SDKs date an event as they send it, and it arrives within this time.
const SENDING_TIME: Millis = 60_000;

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
    /// The memory that all of this takes. Past the limit, the rest was only measured, and `targets` refuses to go on.
    pub footprint: u64,
    pub skipped: Skipped,
}

impl Changes {
    /// Gives the items that are set or deleted, each with whether it is set.
    pub fn set_or_deleted(&self) -> impl Iterator<Item = (&str, bool)> {
        let settled = self.states.iter().filter(|(_, state)| state.is_set() || state.is_deleted());
        settled.map(|(id, state)| (id.as_str(), state.is_set()))
    }
}

pub fn run(training: &Training) -> Result<Output<Changes>> {
    let spec = training.spec;
    let reading = &training.spec.params.reading;
    let until = if spec.keep_properties { None } else { spec.cut_off() };
    training.stage("properties", (reading, until), || {
        let folding =
            PropertyPasses { runner: &training.runner, special: training.events.inventory.special(), reading };
        if folding.special.rows() == 0 {
            return Ok(Changes::default());
        }
        training.runner.with_retries(|| {
            let (mut changes, suspects) = folding.read_markers()?;
            let copies = folding.find_copies(&suspects, &mut changes)?;
            folding.fold_items(&copies, until, &mut changes).map(|()| changes)
        })
    })
}

/// The passes over the rows of `properties.sql`.
struct PropertyPasses<'a> {
    runner: &'a Runner,
    special: Inventory,
    reading: &'a Reading,
}

impl PropertyPasses<'_> {
    /// `visit` gets each row with the name of its file.
    fn each_row(&self, mut visit: impl FnMut(&EventRows, usize, &str) -> Result<()>) -> Result<()> {
        let scan = self.special.scan(self.runner.resources.partitions, self.reading, &Erasures::default());
        let job = self.runner.job("changes", scan)?;
        let tables = vec![("events", EventScan::table(&job))];
        self.runner.query(Statement { sql: include_str!("properties.sql"), tables, parameters: vec![] }, |batch| {
            let rows = EventRows::new(&batch);
            let files = text_column(&batch, FILE)?;
            (0..batch.num_rows()).try_for_each(|row| visit(&rows, row, files.value(row)))
        })
    }

    fn changes_item(&self, rows: &EventRows, row: usize) -> bool {
        rows.fault(row).is_none()
            && self.reading.is_item_type(rows.entity_type(row))
            && rows.name(row) != MERGE
            && !Erasures::is_marker(rows, row, self.reading)
            && rows.text(Column::EntityId, row).is_some_and(|id| !id.is_empty())
    }

    fn parse(&self, rows: &EventRows, row: usize, file: &str, skipped: &mut Skipped) -> Result<Option<Event>> {
        match rows.event(row) {
            Ok(event) => return Ok(Some(event)),
            Err(error) if self.special.strict => return Err(error.context(file.to_owned())),
            Err(_) => *skipped.rows.entry(format!("an unreadable value of properties in {file}")).or_default() += 1,
        }
        Ok(None)
    }

    fn fits(&self, bytes: u64) -> bool {
        bytes <= self.runner.resources.memory
    }

    /// Reads the merges and deletions, and finds the items' events that may be stored twice.
    fn read_markers(&self) -> Result<(Changes, PossibleCopies)> {
        let mut changes = Changes::default();
        let mut suspects = PossibleCopies::default();
        let mut markers = Markers::new(Some(&self.runner.resources.temp_dir));
        self.each_row(|rows, row, file| {
            changes.rows += 1;
            let is_unused = rows.name(row) == SET && !self.reading.is_item_type(rows.entity_type(row));
            changes.unused_sets +=
                u64::from(is_unused && rows.text(Column::Properties, row).is_some_and(|text| text.len() > 2));
            if self.changes_item(rows, row) {
                changes.footprint += BYTES_PER_HASH;
                if self.fits(changes.footprint)
                    && let Some(identity) = Identity::of_row(rows, row)
                {
                    suspects.add(&identity);
                }
            } else if rows.fault(row).is_none() && Erasures::is_marker(rows, row, self.reading) {
                self.parse(rows, row, file, &mut changes.skipped)?
                    .iter()
                    .for_each(|event| _ = markers.add(event, self.reading));
            }
            Ok(())
        })?;
        suspects.keep_repeated();
        changes.footprint += markers.bytes_of_effect() + suspects.count() * PossibleCopies::BYTES_PER_SUSPECT;
        if self.fits(changes.footprint) {
            changes.erasures = Erasures::of(&markers, self.reading, None);
        }
        Ok((changes, suspects))
    }

    /// A deleted `$set` is no original, so the copies are known only after the deletions.
    fn find_copies(&self, suspects: &PossibleCopies, changes: &mut Changes) -> Result<Copies> {
        let mut copies = Copies::default();
        if suspects.count() > 0 && self.fits(changes.footprint) {
            self.each_row(|rows, row, _| {
                let counts = self.changes_item(rows, row) && !changes.erasures.row_is_deleted(rows, row);
                let suspect = Identity::of_row(rows, row).filter(|identity| counts && suspects.contains(identity));
                if let Some(identity) = &suspect {
                    copies.note(identity);
                }
                Ok(())
            })?;
        }
        Ok(copies)
    }

    /// Leaves out the events that are dated `until` or later.
    fn fold_items(&self, copies: &Copies, until: Option<Millis>, changes: &mut Changes) -> Result<()> {
        let mut gauge = Gauge::default();
        let mut unmeasured_bytes = 0;
        let mut fits = self.fits(changes.footprint);
        self.each_row(|rows, row, file| {
            if !self.changes_item(rows, row) {
                return Ok(());
            }
            let Some(event) = self.parse(rows, row, file, &mut changes.skipped)? else { return Ok(()) };
            if changes.erasures.is_deleted(&event)
                || Identity::of_row(rows, row).is_some_and(|one| copies.is_copy(&one))
            {
                return Ok(());
            }
            if until.is_some_and(|until| event.stamp().0 >= until) && has_own_date(&event) {
                changes.held_out += 1;
                return Ok(());
            }
            unmeasured_bytes += measure(&event, &mut gauge);
            if unmeasured_bytes > self.runner.resources.memory / 32 {
                unmeasured_bytes = 0;
                fits = fits && self.fits(changes.footprint + gauge.bytes());
            }
            if fits {
                changes.states.entry(event.entity_id.clone()).or_default().apply(&event);
            }
            Ok(())
        })?;
        changes.footprint += gauge.bytes();
        Ok(())
    }
}

/// A catalogue is dated by its import, which says nothing about when its values became true.
fn has_own_date(event: &Event) -> bool {
    event.stamp().0 < event.arrival / 1_000_000 - SENDING_TIME
}

/// Counts the event's item and properties, and returns the most that they can have added.
fn measure(event: &Event, gauge: &mut Gauge) -> u64 {
    let mut added = BYTES_PER_ITEM + event.entity_id.len() as u64;
    gauge.add(&[&event.entity_id], added);
    for (name, value) in &event.properties {
        let texts = json::as_list(value).iter().filter_map(serde_json::Value::as_str);
        let tags: u64 = texts.map(|text| 1 + text.len() as u64 / LETTERS_PER_TAG).sum();
        let bytes = property_bytes(name, value) + tags * BYTES_PER_TAG;
        gauge.add(&[&event.entity_id, name], bytes);
        added += bytes;
    }
    added
}
