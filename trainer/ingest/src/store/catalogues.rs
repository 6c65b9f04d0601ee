//! Compares tables of items with the stored items, so that only the differences are stored.

use super::change::Change;
use super::differences::Differences;
use super::guards::Guards;
use super::snapshot::Snapshot;
use super::stored_items::{self, StoredItems};
use crate::convert::{ImportedItem, ImportedItems};
use anyhow::Result;
use crossrec_base::error::quoted;
use crossrec_base::require;
use crossrec_base::terminal::{self, count};
use crossrec_dataflow::resources::Resources;
use crossrec_events::properties::ItemState;
use crossrec_events::{Staging, Stamp};
use foldhash::{HashMap, HashSet};
use itertools::Itertools;

/// How much a table says about which items there are.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Coverage {
    /// With the other whole ones, it has all items. An empty cell unsets.
    Whole,
    /// It brings some items.
    Some,
    /// It brings no item that was deleted.
    Undeleted,
    /// It only adds to the items of a whole catalogue.
    Listed,
}

/// The items of one import or one source.
pub struct Catalogue {
    pub change: Change,
    coverage: Coverage,
    guards: Guards,
    items: Vec<ImportedItem>,
    bytes: u64,
}

impl Catalogue {
    pub fn new(change: Change, coverage: Coverage, guards: Guards) -> Self {
        Self { change, coverage, guards, items: Vec::new(), bytes: 0 }
    }

    pub fn room(&self, resources: &Resources) -> u64 {
        resources.memory.saturating_sub(self.bytes)
    }

    pub fn is_empty(&self) -> bool {
        self.bytes == 0
    }

    /// Files come oldest first.
    pub fn add(&mut self, file: ImportedItems) {
        self.items.extend(file.items);
        self.bytes += file.bytes;
    }

    /// For a source's next export. It takes the place of the earlier ones if it repeats most of their items and columns.
    pub fn add_export(&mut self, file: ImportedItems) {
        let ids: HashSet<&str> = file.items.iter().map(|item| item.id.as_str()).collect();
        let repeated = self.items.iter().filter(|item| ids.contains(item.id.as_str())).count();
        let has_same_columns = self.items.last().zip(file.items.first()).is_some_and(|(old, new)| {
            2 * old.properties.keys().filter(|name| new.properties.contains_key(*name)).count() > old.properties.len()
        });
        if self.coverage == Coverage::Whole && has_same_columns && 2 * repeated > self.items.len().min(ids.len()) {
            self.items.clear();
        }
        self.add(file);
    }
}

/// Where several rows without a time give one property of one item, the last counts. They would otherwise take turns.
fn keep_last_values(catalogues: &mut [Catalogue]) {
    let mut given = HashMap::<String, Vec<String>>::default();
    let repeated: HashSet<String> =
        catalogues.iter().flat_map(|own| &own.items).map(|item| &item.id).duplicates().cloned().collect();
    for catalogue in catalogues.iter_mut().rev() {
        let counts = |value: &serde_json::Value| catalogue.coverage == Coverage::Whole || !value.is_null();
        let mut seen = HashSet::default();
        catalogue.items.reverse();
        catalogue.items.retain_mut(|item| {
            if item.time.is_some() || !repeated.contains(&item.id) {
                return true;
            }
            let names = given.entry(item.id.clone()).or_default();
            item.properties.retain(|name, _| !names.contains(name));
            names.extend(item.properties.iter().filter(|(_, value)| counts(value)).map(|(name, _)| name.clone()));
            seen.insert(item.id.clone()) || !item.properties.is_empty()
        });
        catalogue.items.reverse();
    }
}

/// Stages what the catalogues change, and returns their changes in the same order. The whole ones must come first.
pub fn compare(mut catalogues: Vec<Catalogue>, snapshot: &Snapshot) -> Result<Vec<Change>> {
    let resources = snapshot.resources;
    let bytes = catalogues.iter().map(|catalogue| catalogue.bytes).sum::<u64>();
    let last_whole = catalogues.iter().rposition(|catalogue| catalogue.coverage == Coverage::Whole);
    let items = catalogues.iter().flat_map(|catalogue| &catalogue.items);
    let mut stored = stored_items::read(snapshot, items, last_whole.is_some(), resources.memory.saturating_sub(bytes))?;
    resources.require_room(bytes + stored.bytes, "the catalogue's items")?;
    keep_last_values(&mut catalogues);
    let before = (stored.states.values().filter(|state| state.is_set()).count() as u64, stored.present.len() as u64);
    let skipped =
        catalogues.iter().filter(|own| own.coverage == Coverage::Whole).map(|own| own.change.bad_rows.count()).sum();
    let stage = |(place, catalogue): (usize, Catalogue)| {
        let name = catalogue.change.record.files.join(", ");
        let missing = (Some(place) == last_whole).then_some(Missing { before, skipped });
        stage(catalogue, &mut stored, missing, resources).map_err(|error| error.context(name))
    };
    catalogues.into_iter().enumerate().map(stage).collect()
}

/// What the last whole catalogue needs, to delete the items that none of them has.
struct Missing {
    /// The number of the items that were described, and of all.
    before: (u64, u64),
    /// The number of bad rows.
    skipped: u64,
}

fn stage(
    catalogue: Catalogue,
    stored: &mut StoredItems,
    missing: Option<Missing>,
    resources: &Resources,
) -> Result<Change> {
    let Catalogue { mut change, coverage, guards, items, .. } = catalogue;
    let StoredItems { states, present, spans, .. } = stored;
    require!(!items.is_empty(), "{}", change.why_nothing("items"));
    if coverage > Coverage::Some {
        guards.check_bad_rows(change.bad_rows.count(), items.len() as u64, 0.0, &change.bad_rows)?;
    }
    let is_whole = coverage == Coverage::Whole;
    let mut staging = Staging::new(&resources.temp_dir);
    let mut differences = Differences::default();
    let mut relies_on = std::collections::BTreeSet::new();
    let mut rely_on = |stamp: Option<Stamp>| {
        relies_on.extend(stamp.iter().flat_map(|(_, arrival)| spans.owners_at(*arrival)).cloned())
    };
    let mut passed_over = 0;
    for item in items {
        let state = states.get(&item.id);
        if (coverage >= Coverage::Undeleted && state.is_some_and(ItemState::is_deleted))
            || (coverage == Coverage::Listed && !state.is_some_and(ItemState::is_set))
        {
            passed_over += 1;
            continue;
        }
        present.remove(&item.id);
        let id = item.id.clone();
        let names = item
            .properties
            .iter()
            .filter(|(_, value)| is_whole || !value.is_null())
            .map(|(name, _)| name.clone())
            .collect_vec();
        differences.add(item, states, is_whole);
        for name in &names {
            rely_on(states[&id].written_at(name));
        }
        if names.iter().all(|name| states[&id].get(name).is_none()) {
            rely_on(states[&id].presence_written_at());
        }
        change.stage(std::mem::take(&mut differences.events), &mut staging)?;
    }
    let mut deleted = 0;
    if let Some(Missing { before, skipped }) = missing {
        states.values().filter(|state| state.is_deleted()).for_each(|state| rely_on(state.presence_written_at()));
        deleted = present.len() as u64;
        let described = present.iter().filter(|id| states.get(*id).is_some_and(ItemState::is_set)).count() as u64;
        require!(
            skipped == 0 || deleted == 0,
            "the items of the {} bad rows would be taken for missing; mend the rows, or leave them out with --where",
            count(skipped)
        );
        guards.check_deletions(
            (described, before.0),
            (deleted, before.1),
            present.first().map_or("", String::as_str),
        )?;
        for id in std::mem::take(present) {
            differences.delete(&id, states);
            change.stage(std::mem::take(&mut differences.events), &mut staging)?;
        }
    }
    if let (cells, Some((item, name))) = &differences.left_set {
        terminal::warn([format!(
            "{} empty cells leave a property as it was, such as {} of {}; with --sync they unset it",
            count(*cells),
            quoted(name),
            quoted(item)
        )]);
    }
    let [new, changed, unchanged, deleted] =
        [differences.new, differences.changed, differences.unchanged, deleted].map(count);
    change.lines.push(format!("items: {new} new, {changed} changed, {unchanged} unchanged, {deleted} deleted"));
    if passed_over > 0 {
        change.lines.push(format!("left out {} items that are not in the catalogue", count(passed_over)));
    }
    change.record.relies_on = relies_on;
    change.files = staging.finish()?;
    Ok(change)
}
