//! An import, from what the readers find to the event store: all of it or nothing.

mod overlap;
pub mod records;
pub mod spans;
mod stored_items;

use anyhow::{Context, Result};
use crossrec_base::error::{printable, quoted};
use crossrec_base::terminal::{self, count};
use crossrec_base::{refuse, require, time};
use crossrec_dataflow::resources::Resources;
use crossrec_events::{Event, EventRows, IMPORT_ID_LENGTH, Ledger, Listing, RunKind, Staging, Stamp};
use crossrec_import::input::Input;
use crossrec_import::{BadRow, Catalogue, Differences, Doubt, Events, Layout, ReadOptions, Setting, Visitor};
use crossrec_schemas::configuration::Config;
use crossrec_store::{Store, lies_within};
use overlap::Overlap;
use records::Record;
use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{BufWriter, Seek, Write};
use std::path::Path;
use stored_items::StoredItems;

const EXAMPLES: usize = 3;

/// The events of some files, staged on this machine.
pub struct Import<'a> {
    config: &'a Config,
    store: &'a Store,
    options: &'a ReadOptions,
    known: BTreeSet<String>,
    store_has_events: bool,
    staging: Staging,
    resources: &'a Resources,
    catalogues: Vec<Catalogue>,
    /// The memory that they take. Past the limit, the rest was only measured.
    catalogue_bytes: u64,
    overlap: Overlap,
    time_column: Option<String>,
    /// The file that bad rows go to, if they are skipped.
    aside: Option<BufWriter<File>>,
    pub record: Record,
    pub by_name: BTreeMap<String, u64>,
    /// The first few events, as JSON.
    pub examples: Vec<String>,
    pub skipped: u64,
    pub first_bad_row: Option<String>,
}

impl<'a> Import<'a> {
    pub fn new(
        config: &'a Config,
        store: &'a Store,
        options: &'a ReadOptions,
        skips_bad_rows: bool,
        resources: &'a Resources,
    ) -> Result<Self> {
        let temp_dir = &resources.temp_dir;
        let (listing, temporary) = (Listing::read(store)?, || tempfile::tempfile_in(temp_dir).map(BufWriter::new));
        store.check_clock();
        Ok(Self {
            config,
            store,
            options,
            store_has_events: !listing.files.is_empty(),
            known: listing.ledger.imports,
            staging: Staging::new(temp_dir),
            resources,
            catalogues: Vec::new(),
            catalogue_bytes: 0,
            overlap: Overlap::default(),
            time_column: None,
            aside: skips_bad_rows.then(temporary).transpose()?,
            record: Record {
                flags: options.to_flags().trim().to_owned(),
                time: Some(time::now()),
                ..Record::default()
            },
            by_name: BTreeMap::new(),
            examples: Vec::new(),
            skipped: 0,
            first_bad_row: None,
        })
    }

    /// Returns false if the same bytes were imported in the same way before.
    pub fn add(&mut self, input: &Input) -> Result<bool> {
        let is_in_store = lies_within(&input.location(), self.store.location()) && input.name.ends_with(".parquet");
        require!(
            !(is_in_store && crossrec_import::parquet::has_event_layout(input)),
            "{} lies in the event store, and trains as it is; there is no need to import it",
            input.name
        );
        // A catalogue is compared with the items as they are now, so the same one may be news again.
        let fingerprint = if self.options.properties {
            uuid::Uuid::new_v4().simple().to_string()
        } else {
            input.fingerprint(self.options)?
        };
        if !self.known.insert(fingerprint.clone()) {
            return Ok(false);
        }
        self.record.files.push(input.name.clone());
        self.record.fingerprints.push(fingerprint.clone());
        let setting = Setting {
            id_prefix: Some(&fingerprint[..IMPORT_ID_LENGTH]),
            hashes_contents: self.store_has_events,
            ..Setting::new(self.options, Some(&self.config.params.reading))
        };
        crossrec_import::read(input, &setting, self).map(|()| true)
    }

    /// Stages what the catalogues change, and says so in a sentence. With `sync`, they are all that the shop has.
    pub fn compare_catalogues(&mut self, sync: bool, force: bool) -> Result<String> {
        let items: Vec<_> = self.catalogues.drain(..).flat_map(|catalogue| catalogue.0).collect();
        let (reading, room) = (&self.config.params.reading, self.room());
        let StoredItems { mut states, mut present, spans, bytes } =
            stored_items::read(self.store, reading, self.resources, &items, sync, room)?;
        self.resources.require_room(self.catalogue_bytes + bytes, "the catalogue's items")?;
        require!(!items.is_empty(), "{}", self.why_nothing("items"));
        let (mut differences, before) = (Differences::default(), present.len());
        let mut relies_on = BTreeSet::new();
        let mut rely_on = |stamp: Option<Stamp>| {
            relies_on.extend(stamp.iter().flat_map(|(_, arrival)| spans.owners_at(*arrival)).cloned());
        };
        for item in items {
            present.remove(&item.id);
            let is_given = |(_, value): &(&String, &serde_json::Value)| sync || !value.is_null();
            let (id, names) = (
                item.id.clone(),
                Vec::from_iter(item.properties.iter().filter(is_given).map(|(name, _)| name.clone())),
            );
            differences.add(item, &mut states, sync);
            names.iter().for_each(|name| rely_on(states[&id].written_at(name)));
            rely_on(
                states[&id].presence_written_at().filter(|_| names.iter().all(|name| states[&id].get(name).is_none())),
            );
            self.stage(differences.events.drain(..))?;
        }
        states
            .values()
            .filter(|state| sync && state.is_deleted())
            .for_each(|state| rely_on(state.presence_written_at()));
        self.record.relies_on = relies_on;
        if let Some(first) = present.first() {
            let (missing, first) = (count(present.len() as u64), quoted(first));
            require!(
                self.skipped == 0,
                "--sync would take the items of the {} bad rows for missing; mend the rows, or leave them out with --where",
                count(self.skipped)
            );
            require!(
                force || 2 * present.len() <= before,
                "--sync would delete {missing} of the {} items, such as {first}. Nothing was imported; check that the table is whole and --item is right, or pass --force",
                count(before as u64)
            );
            for id in &present {
                differences.delete(id, &mut states);
                self.stage(differences.events.drain(..))?;
            }
        }
        if let (cells, Some((item, name))) = &differences.left_set {
            let (cells, name, item) = (count(*cells), quoted(name), quoted(item));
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
            self.examples.extend((self.examples.len() < EXAMPLES).then(|| event.to_json().to_string()));
            self.staging.add(event)?;
        }
        Ok(())
    }

    pub fn why_nothing(&self, what: &str) -> String {
        match &self.first_bad_row {
            Some(first) => format!("every row is bad, so nothing was imported; the first: {first}"),
            None => format!("there are no {what} in {}", self.record.files.join(", ")),
        }
    }

    /// A warning if some of the events are in the store already.
    pub fn overlap(&self) -> Result<Option<String>> {
        self.overlap.with_store(self.store, self.time_column.as_deref(), self.record.id())
    }

    pub fn write_bad_rows(&mut self, path: &Path) -> Result<()> {
        let Some(aside) = self.aside.take().filter(|_| self.skipped > 0) else { return Ok(()) };
        let write = || {
            let mut rows = aside.into_inner()?;
            rows.rewind()?;
            path.parent().map(std::fs::create_dir_all).transpose()?;
            anyhow::Ok(std::io::copy(&mut rows, &mut File::create(path)?).map(drop)?)
        };
        write().with_context(|| format!("cannot write {}; name another place with --bad-rows", path.display()))
    }

    pub fn commit(mut self) -> Result<()> {
        self.record.events = Some(self.by_name.values().sum());
        let fingerprints = &self.record.fingerprints;
        Ledger::transact(self.store, RunKind::Import, |run| {
            self.staging.upload(self.store, run)?;
            self.record.save(self.store, run)?;
            Ok(|ledger: &mut Ledger| {
                let is_new = fingerprints.iter().all(|fingerprint| ledger.imports.insert(fingerprint.clone()));
                anyhow::ensure!(is_new, "another run has just imported the same file; nothing changed");
                Ok(())
            })
        })
    }

    fn file(&self) -> &str {
        self.record.files.last().map_or("", String::as_str)
    }
}

impl Visitor for Import<'_> {
    fn events(&mut self, events: Events) -> Result<()> {
        let rows = EventRows::new(&events.batch);
        for row in 0..events.batch.num_rows().min(EXAMPLES - self.examples.len()) {
            self.examples.push(rows.event(row)?.to_json().to_string());
        }
        events.by_name.into_iter().for_each(|(name, events)| *self.by_name.entry(name).or_default() += events);
        self.overlap.add(&events.contents);
        match events.encoded {
            Some(group) => self.staging.add_encoded(group),
            None => self.staging.add_batch(&events.batch),
        }
    }

    fn bad_row(&mut self, row: BadRow) -> Result<()> {
        let file = self.file().to_owned();
        let Some(aside) = &mut self.aside else {
            refuse!("line {}: {}. Nothing was imported; mend the row, or pass --skip-bad-rows", row.line, row.cause);
        };
        self.skipped += 1;
        self.first_bad_row.get_or_insert_with(|| format!("{file}, line {}: {}", row.line, row.cause));
        Ok(writeln!(
            aside,
            "{}",
            serde_json::json!({"file": file, "line": row.line, "cause": row.cause, "row": row.text})
        )?)
    }

    fn note(&mut self, note: String) {
        eprintln!("{}", printable(&format!("{}: {note}", self.file())));
    }

    fn doubt(&mut self, doubt: Doubt) {
        terminal::warn([format!("{}: {}", self.file(), doubt.message)]);
    }

    fn layout(&mut self, layout: Layout) {
        self.time_column = layout.time;
    }

    fn catalogue(&mut self, catalogue: Catalogue) {
        self.catalogues.push(catalogue);
    }

    fn room(&self) -> u64 {
        self.resources.memory.saturating_sub(self.catalogue_bytes)
    }

    fn catalogue_takes(&mut self, bytes: u64) {
        self.catalogue_bytes += bytes;
    }
}
