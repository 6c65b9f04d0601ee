//! An import, from what the readers find to the event store: all of it or nothing.

mod catalogues;
mod deduplicator;
mod overlap;
pub mod records;
pub mod spans;
mod stored_items;
mod stored_rows;
pub mod window;

pub use catalogues::CompleteCatalogue;

use anyhow::Result;
use arrow::array::{BooleanArray, RecordBatch};
use arrow::buffer::BooleanBuffer;
use crossrec_base::error::{printable, quoted_list};
use crossrec_base::terminal::{self, count};
use crossrec_base::{require, time};
use crossrec_dataflow::resources::Resources;
use crossrec_events::{
    Column, EncodedGroup, EventFile, EventRows, IMPORT_ID_LENGTH, Ledger, Listing, RunKind, Staging, Wanted,
};
use crossrec_import::input::Input;
use crossrec_import::{
    BadRow, BadRows, EventBatch, ImportedItems, ReadOptions, ReadSetting, Role, Roles, RowWarning, Visitor,
};
use crossrec_schemas::config::Config;
use crossrec_store::{FileInfo, Store, lies_within};
use deduplicator::{Deduplicated, Deduplicator};
use itertools::Itertools;
use overlap::NewHashes;
use parking_lot::Mutex;
use records::Record;
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;
use stored_rows::StoredRows;
use window::Window;

const EXAMPLES: usize = 3;
/// Fewer rows are gathered with others, rather than being a row group of their own.
const LEAST_GROUP_ROWS: usize = 10_000;
/// Where skipped rows usually go, beside the config.
pub const BAD_ROWS_FOLDER: &str = "data/bad-rows";
pub const SKIPPING_BY_FLAG: &str = "pass --skip-bad-rows";

#[derive(Debug, thiserror::Error)]
#[error("another run has just imported the same file; nothing changed")]
pub struct LostRace;

/// The events of some files, staged on this machine.
pub struct Import<'a> {
    /// The event of a table that names none, where the config does not settle it.
    pub default_event: Option<&'a str>,
    config: &'a Config,
    store: &'a Store,
    options: &'a ReadOptions,
    /// The fingerprints of the imports that stand, and of the files read so far.
    known: BTreeSet<String>,
    stored_files: Vec<FileInfo>,
    staging: Staging,
    resources: &'a Resources,
    catalogues: Vec<ImportedItems>,
    /// The memory that the catalogues take. Past the limit, the rest was only measured.
    catalogue_bytes: u64,
    overlap: NewHashes,
    /// With one, only the rows that the store lacks are kept.
    deduplicator: Option<Deduplicator<'a>>,
    /// The name of the file that is being read.
    file: String,
    /// A sync shows how its rows are read only when that is news.
    pub is_quiet: bool,
    pub time_column: Option<String>,
    /// The time of day has a column of its own, so the other one does not tell when a row happened.
    pub has_clock: bool,
    pub bad_rows: Arc<Mutex<BadRows>>,
    pub record: Record,
    pub by_name: BTreeMap<String, u64>,
    /// The first few events, as JSON.
    pub examples: Vec<String>,
}

impl<'a> Import<'a> {
    pub fn new(
        config: &'a Config,
        store: &'a Store,
        options: &'a ReadOptions,
        bad_rows: BadRows,
        resources: &'a Resources,
    ) -> Result<Self> {
        let listing = Listing::read(store)?;
        store.check_clock();
        Ok(Self {
            default_event: None,
            config,
            store,
            options,
            stored_files: listing.files,
            known: listing.ledger.imports,
            staging: Staging::new(&resources.temp_dir),
            resources,
            catalogues: Vec::new(),
            catalogue_bytes: 0,
            overlap: NewHashes::default(),
            time_column: None,
            deduplicator: None,
            file: String::new(),
            is_quiet: false,
            has_clock: false,
            bad_rows: Arc::new(Mutex::new(bad_rows)),
            record: Record {
                flags: options.to_flags().trim().to_owned(),
                time: Some(time::now()),
                ..Record::default()
            },
            by_name: BTreeMap::new(),
            examples: Vec::new(),
        })
    }

    /// The fingerprints of the imports that stand.
    pub fn known(&self) -> &BTreeSet<String> {
        &self.known
    }

    /// From here on, rows are compared with the stored ones. A sync gives its window.
    pub fn take_only_new(&mut self, window: Option<Window>) -> Result<()> {
        let reading = &self.config.params.reading;
        let erasures = crate::work::erasures::read(self.store, &self.stored_files, reading, self.resources)?;
        self.deduplicator = Some(Deduplicator::new(window, erasures, reading, self.resources));
        Ok(())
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
        self.read(input, self.options, Some(&fingerprint[..IMPORT_ID_LENGTH])).map(|()| true)
    }

    /// Reads a file that the record does not name. Without a prefix, the window gives the rows their ids.
    pub fn read(&mut self, input: &Input, options: &ReadOptions, id_prefix: Option<&str>) -> Result<()> {
        let hashes_contents = !self.stored_files.is_empty() && self.deduplicator.is_none();
        let setting = ReadSetting {
            id_prefix,
            hashes_contents,
            default_event: self.default_event,
            ..ReadSetting::new(options, Some(&self.config.params.reading))
        };
        if let Some(deduplicator) = &mut self.deduplicator {
            deduplicator.start_file();
        }
        self.file.clone_from(&input.name);
        crossrec_import::read(input, &setting, self)
    }

    /// Drops the rows that the store has. With `is_whole`, it also withdraws the source's rows that did not come again.
    pub fn drop_known_rows(&mut self, is_whole: bool) -> Result<Option<Deduplicated>> {
        let Some(deduplicator) = self.deduplicator.take() else { return Ok(None) };
        let stored = StoredRows::new(self.store, &self.stored_files)?;
        let compared = deduplicator.finish(&stored, is_whole)?;
        if compared.is_new.count_set_bits() < compared.is_new.len() {
            self.keep_only(&compared.is_new)?;
        }
        self.staging.end_row_group()?;
        compared.each_marker(&stored, |marker| self.staging.add(marker))?;
        Ok(Some(compared))
    }

    fn keep_only(&mut self, kept: &BooleanBuffer) -> Result<()> {
        let all = std::mem::replace(&mut self.staging, Staging::new(&self.resources.temp_dir));
        self.by_name.clear();
        self.examples.clear();
        if kept.count_set_bits() == 0 {
            return Ok(());
        }
        let folder = tempfile::tempdir_in(&self.resources.temp_dir)?;
        let scratch = Store::open(&folder.path().to_string_lossy())?;
        let mut first = 0;
        for path in all.upload(&scratch, "all")? {
            let file = EventFile::open(&scratch, &scratch.head(&path)?)?;
            for batch in file.read(&Column::ALL, file.row_groups(Wanted::All)) {
                let batch = batch?;
                let keep = BooleanArray::from(kept.slice(first, batch.num_rows()));
                first += batch.num_rows();
                let batch = arrow::compute::filter_record_batch(&batch, &keep)?;
                self.count(&batch)?;
                self.staging.add_batch(&batch)?;
            }
        }
        Ok(())
    }

    fn count(&mut self, batch: &RecordBatch) -> Result<()> {
        let rows = EventRows::new(batch);
        for (events, name) in (0..batch.num_rows()).map(|row| rows.name(row)).dedup_with_count() {
            match self.by_name.get_mut(name) {
                Some(known) => *known += events as u64,
                None => drop(self.by_name.insert(name.to_owned(), events as u64)),
            }
        }
        self.take_examples(batch)
    }

    fn take_examples(&mut self, batch: &RecordBatch) -> Result<()> {
        for row in 0..batch.num_rows().min(EXAMPLES - self.examples.len()) {
            self.examples.push(EventRows::new(batch).event(row)?.to_json().to_string());
        }
        Ok(())
    }

    /// The commonest event names with their counts, as in `12 view, 3 purchase`.
    pub fn kinds(&self) -> String {
        let kinds = self.by_name.iter().sorted_by_key(|(_, events)| std::cmp::Reverse(**events)).take(20);
        kinds.map(|(name, &events)| format!("{} {name}", count(events))).join(", ")
    }

    /// A warning if training would skip some of the events.
    pub fn unnamed_events(&self) -> Option<String> {
        let is_unnamed = |name: &&String| !name.starts_with('$') && self.config.params.reading.kind_of(name).is_none();
        let unnamed = self.by_name.keys().filter(is_unnamed).collect_vec();
        let warning =
            format!("the config does not name the events {}, so training will skip them", quoted_list(&unnamed));
        (!unnamed.is_empty()).then_some(warning)
    }

    /// Writes the skipped rows to `path`, or else to the usual place, unless this is a dry run. Says so in a sentence.
    pub fn set_bad_rows_aside(&self, path: Option<&Path>, is_dry_run: bool) -> Result<Option<String>> {
        let usual = self.config.folder.join(format!("{BAD_ROWS_FOLDER}/{}.jsonl", self.record.id()));
        let path = path.unwrap_or(&usual);
        let mut bad_rows = self.bad_rows.lock();
        if !is_dry_run {
            bad_rows.write(path)?;
        }
        let written = if is_dry_run { String::new() } else { format!(", written to {}", path.display()) };
        Ok(bad_rows
            .first
            .as_ref()
            .map(|first| format!("skipped {} bad rows{written}; the first: {first}", count(bad_rows.count))))
    }

    pub fn why_nothing(&self, what: &str) -> String {
        match &self.bad_rows.lock().first {
            Some(first) => format!("every row is bad, so nothing was imported; the first: {first}"),
            None => format!("there are no {what} in {}", self.record.files.join(", ")),
        }
    }

    /// A warning if some of the events are in the store already.
    pub fn overlap(&self) -> Result<Option<String>> {
        self.overlap.with_store(self.store, self.time_column.as_deref(), self.record.id())
    }

    pub fn commit(mut self) -> Result<()> {
        self.record.events = Some(self.by_name.values().sum());
        let fingerprints = &self.record.fingerprints;
        Ledger::transact(self.store, RunKind::Import, |run| {
            self.staging.upload(self.store, run)?;
            self.record.save(self.store, run)?;
            Ok(|ledger: &mut Ledger| {
                let is_new = fingerprints.iter().all(|fingerprint| ledger.imports.insert(fingerprint.clone()));
                anyhow::ensure!(is_new, LostRace);
                Ok(())
            })
        })
    }
}

impl Visitor for Import<'_> {
    fn events(&mut self, events: EventBatch) -> Result<()> {
        if let Some(deduplicator) = &mut self.deduplicator {
            let batch = deduplicator.add(events.batch)?;
            self.count(&batch)?;
            return match events.encoded {
                Some(group) => self.staging.add_encoded(group),
                None if batch.num_rows() >= LEAST_GROUP_ROWS => self.staging.add_encoded(EncodedGroup::of(&batch)?),
                None => self.staging.add_batch(&batch),
            };
        }
        self.take_examples(&events.batch)?;
        for (name, events) in events.by_name {
            *self.by_name.entry(name).or_default() += events;
        }
        self.overlap.add(&events.contents);
        match events.encoded {
            Some(group) => self.staging.add_encoded(group),
            None => self.staging.add_batch(&events.batch),
        }
    }

    fn bad_row(&mut self, row: BadRow) -> Result<()> {
        self.bad_rows.lock().add(&self.file, row)
    }

    fn note(&mut self, note: String) {
        if !self.is_quiet {
            terminal::inform(&printable(&format!("{}: {note}", self.file)));
        }
    }

    fn warning(&mut self, warning: RowWarning) {
        terminal::warn([format!("{}: {}", self.file, warning.message())]);
    }

    fn roles(&mut self, roles: Roles) {
        self.time_column = roles.first(Role::Time).map(str::to_owned);
        self.has_clock |= roles.first(Role::Clock).is_some();
    }

    fn takes_keys(&self) -> bool {
        self.deduplicator.as_ref().is_some_and(|deduplicator| deduplicator.window.is_some())
    }

    fn catalogue(&mut self, catalogue: ImportedItems) {
        self.catalogues.push(catalogue);
    }

    fn room(&self) -> u64 {
        self.resources.memory.saturating_sub(self.catalogue_bytes)
    }

    fn catalogue_takes(&mut self, bytes: u64) {
        self.catalogue_bytes += bytes;
    }
}
