//! Compares a catalogue with the stored items, so that only the differences are stored.

use super::stored_items::{self, StoredItems};
use super::{EXAMPLES, Import};
use anyhow::Result;
use crossrec_base::error::quoted;
use crossrec_base::require;
use crossrec_base::terminal::{self, count};
use crossrec_events::{Event, Stamp};
use crossrec_import::{Differences, Visitor};
use std::collections::BTreeSet;

/// Says that a catalogue is complete, with the words for a refusal.
pub struct CompleteCatalogue<'a> {
    pub asked_by: &'a str,
    /// More than half of the items may then be deleted.
    pub is_forced: bool,
    pub way_to_force: &'a str,
}

impl Import<'_> {
    pub fn has_catalogue(&self) -> bool {
        !self.catalogues.is_empty() || self.bad_rows.lock().count > 0
    }

    /// Stages what the catalogues change, and says so in a sentence. With `whole`, they are all that the shop has.
    pub fn compare_catalogues(&mut self, whole: Option<CompleteCatalogue>) -> Result<String> {
        let sync = whole.is_some();
        let items: Vec<_> = self.catalogues.drain(..).flat_map(|catalogue| catalogue.0).collect();
        let reading = &self.config.params.reading;
        let room = self.room();
        let StoredItems { mut states, mut present, spans, bytes } =
            stored_items::read(self.store, reading, self.resources, &items, sync, room)?;
        self.resources.require_room(self.catalogue_bytes + bytes, "the catalogue's items")?;
        require!(!items.is_empty(), "{}", self.why_nothing("items"));
        let mut differences = Differences::default();
        let before = present.len();
        let mut relies_on = BTreeSet::new();
        let mut rely_on = |stamp: Option<Stamp>| {
            relies_on.extend(stamp.iter().flat_map(|(_, arrival)| spans.owners_at(*arrival)).cloned());
        };
        for item in items {
            present.remove(&item.id);
            let is_given = |(_, value): &(&String, &serde_json::Value)| sync || !value.is_null();
            let id = item.id.clone();
            let names = Vec::from_iter(item.properties.iter().filter(is_given).map(|(name, _)| name.clone()));
            differences.add(item, &mut states, sync);
            for name in &names {
                rely_on(states[&id].written_at(name));
            }
            if names.iter().all(|name| states[&id].get(name).is_none()) {
                rely_on(states[&id].presence_written_at());
            }
            self.stage(differences.events.drain(..))?;
        }
        states
            .values()
            .filter(|state| sync && state.is_deleted())
            .for_each(|state| rely_on(state.presence_written_at()));
        self.record.relies_on = relies_on;
        if let Some((first, CompleteCatalogue { asked_by, is_forced, way_to_force })) = present.first().zip(whole) {
            let missing = count(present.len() as u64);
            let first = quoted(first);
            let skipped = self.bad_rows.lock().count;
            require!(
                skipped == 0,
                "{asked_by} would take the items of the {} bad rows for missing; mend the rows, or leave them out with --where",
                count(skipped)
            );
            require!(
                is_forced || 2 * present.len() <= before,
                "{asked_by} would delete {missing} of the {} items, such as {first}. Nothing was imported; check that the table is whole and --item is right, or {way_to_force}",
                count(before as u64)
            );
            for id in &present {
                differences.delete(id, &mut states);
                self.stage(differences.events.drain(..))?;
            }
        }
        if let (cells, Some((item, name))) = &differences.left_set {
            let cells = count(*cells);
            let name = quoted(name);
            let item = quoted(item);
            terminal::warn([format!(
                "{cells} empty cells leave a property as it was, such as {name} of {item}; with --sync they unset it"
            )]);
        }
        let [new, changed, unchanged, deleted] =
            [differences.new, differences.changed, differences.unchanged, present.len() as u64].map(count);
        Ok(format!("items: {new} new, {changed} changed, {unchanged} unchanged, {deleted} deleted"))
    }

    fn stage(&mut self, changes: impl Iterator<Item = Event>) -> Result<()> {
        for mut event in changes {
            *self.by_name.entry(event.event.clone()).or_default() += 1;
            event.id = Some(format!("{}-{}", self.record.id(), self.by_name.values().sum::<u64>()));
            if self.examples.len() < EXAMPLES {
                self.examples.push(event.to_json().to_string());
            }
            self.staging.add(event)?;
        }
        Ok(())
    }
}
