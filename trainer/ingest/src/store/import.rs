//! An import: files that are read once, and owned by nobody afterwards.

use super::catalogues::{self, Catalogue, Coverage};
use super::change::Change;
use super::comparison::Comparison;
use super::guards::Guards;
use super::snapshot::Snapshot;
use super::stager::{PartRules, Stager};
use crate::bad_rows::BadRows;
use crate::convert::{self, ReadSetting};
use crate::options::ReadOptions;
use crate::read::input::Input;
use crate::read::{Readable, has_event_layout};
use crate::report::{Report, Speech};
use anyhow::Result;
use crossrec_base::require;
use crossrec_base::terminal::count;
use crossrec_dataflow::resources::Resources;
use crossrec_events::{IMPORT_ID_LENGTH, Reading};
use crossrec_store::{Store, lies_within};
use std::sync::Arc;

const SKIPPING: &str = "Nothing was imported; mend the row, or pass --skip-bad-rows";

#[derive(Debug, Default, clap::Args)]
pub struct ImportFlags {
    /// Go on past bad rows, count them and write them aside
    #[arg(long)]
    pub skip_bad_rows: bool,
    /// With --properties, the table is the whole catalogue: an empty cell unsets, and an item that it lacks is deleted
    #[arg(long, requires = "properties")]
    pub sync: bool,
    /// Let --sync delete more than a tenth of the items
    #[arg(long, requires = "sync")]
    pub force: bool,
    /// Keep the rows that the store or another of the files has already
    #[arg(long, conflicts_with = "properties")]
    pub keep_known: bool,
    /// Leave out a known row even if it has an eventId of its own
    #[arg(long, conflicts_with_all = ["properties", "keep_known"])]
    pub only_new: bool,
}

pub struct Import<'a> {
    pub store: &'a Store,
    pub reading: &'a Reading,
    pub options: &'a ReadOptions,
    pub flags: &'a ImportFlags,
    /// The event of a table that names none, where the config does not settle it.
    pub default_event: Option<&'a str>,
    pub resources: &'a Resources,
}

impl Import<'_> {
    /// Reads the files that were not imported in the same way before, and stores nothing yet.
    pub fn stage(&self, inputs: &[Input]) -> Result<Change> {
        let snapshot = Snapshot::read(self.store, self.reading, self.resources)?;
        let bad_rows = BadRows::new(self.flags.skip_bad_rows, SKIPPING, &self.resources.temp_dir)?;
        let mut change = Change::new(Vec::new(), Vec::new(), &self.options.to_flags(), bad_rows.clone());
        let mut new = Vec::new();
        for input in inputs {
            let is_in_store = lies_within(&input.location(), self.store.location()) && input.name.ends_with(".parquet");
            require!(
                !(is_in_store && has_event_layout(input)),
                "{} lies in the event store, and trains as it is; there is no need to import it",
                input.name
            );
            // A catalogue is compared with the items as they are now, so the same one may be news again.
            let fingerprint = if self.options.properties {
                uuid::Uuid::new_v4().simple().to_string()
            } else {
                input.fingerprint(self.options)?
            };
            if snapshot.imports.contains(&fingerprint) || change.record.fingerprints.contains(&fingerprint) {
                change.lines.push(format!("{} is already imported, with these flags; nothing changed", input.name));
                continue;
            }
            change.record.files.push(input.name.clone());
            change.record.fingerprints.push(fingerprint);
            new.push(Readable::File(input.clone()));
        }
        let mut report = Report::new(Speech::Everything, bad_rows);
        let staged = match self.options.properties {
            _ if new.is_empty() => Ok(change),
            true => self.stage_items(change, &new, &snapshot, &mut report),
            false => self.stage_events(change, &new, &snapshot, &mut report),
        };
        inputs.iter().try_for_each(Input::require_unchanged).and(staged)
    }

    fn stage_items(
        &self,
        change: Change,
        files: &[Readable],
        snapshot: &Snapshot,
        report: &mut Report,
    ) -> Result<Change> {
        let coverage = if self.flags.sync { Coverage::Whole } else { Coverage::Some };
        let guards = Guards { is_forced: self.flags.force, way_to_force: "pass --force".to_owned() };
        let mut catalogue = Catalogue::new(change, coverage, guards);
        for file in files {
            catalogue.add(convert::items(file, self.options, catalogue.room(self.resources), report)?);
        }
        Ok(catalogues::compare(vec![catalogue], snapshot)?.remove(0))
    }

    fn stage_events(
        &self,
        change: Change,
        files: &[Readable],
        snapshot: &Snapshot,
        report: &mut Report,
    ) -> Result<Change> {
        let compares = !self.flags.keep_known && (snapshot.stored.rows > 0 || files.len() > 1);
        let setting = ReadSetting {
            default_event: self.default_event.map(str::to_owned),
            gives_left_out: compares,
            room: self.resources.memory,
            ..ReadSetting::new(self.options, Some(self.reading))
        };
        let fingerprints = change.record.fingerprints.clone();
        let mut stager = Stager::new(change, self.resources);
        for (file, fingerprint) in files.iter().zip(fingerprints) {
            let id_prefix = fingerprint[..IMPORT_ID_LENGTH].to_owned();
            let rules = Arc::new(PartRules {
                id_prefix,
                admission: None,
                compares,
                compares_all: self.flags.only_new,
                only_mentions: false,
            });
            convert::events(file, &setting, report, |events| stager.add(events, &rules))?;
            stager.end_part()?;
        }
        let (mut change, read) = stager.finish()?;
        let rows = change.events();
        let mut comparison = Comparison::of(read, snapshot, None)?;
        require!(rows + comparison.withdrawn > 0, "{}", change.why_nothing("events"));
        change.follow(&mut comparison, &[], snapshot)?;
        if change.events() < rows {
            change.lines.push(format!(
                "left out {} rows that the store has already; --keep-known keeps them",
                count(rows - change.events())
            ));
        }
        if comparison.withdrawn > 0 {
            change.lines.push(format!(
                "{} imported events are marked as returned or cancelled here, and go",
                count(comparison.withdrawn)
            ));
        }
        Ok(change)
    }
}
