//! Takes an import back, so that the store is as if it had never been made. Where that cannot be, it refuses.

use super::lock::CompactionLock;
use super::old_imports::OldImport;
use super::{Compaction, open};
use anyhow::Result;
use arrow::array::BooleanBufferBuilder;
use arrow::buffer::BooleanBuffer;
use crossrec_base::error::quoted;
use crossrec_base::{bad_input, refuse};
use crossrec_events::withdrawals;
use crossrec_events::{
    Column, DELETE, ERASE, Erasures, Event, EventReader, EventRows, Identity, Ledger, Listing, MERGE, Owner, RunKind,
    Wanted, news, open_each, resent,
};
use crossrec_ingest::store::records::{Loss, Record};
use crossrec_store::FileInfo;
use foldhash::{HashMap, HashSet};
use std::collections::BTreeSet;

/// Running servers read this many users and items again. For more, it takes a training.
const MOST_REFRESHED: usize = 20_000;

/// The rows of the import that go.
#[derive(Default)]
struct UndoneRows {
    /// The files that hold some, each with the rows that stay.
    files: Vec<(FileInfo, BooleanBuffer)>,
    rows: u64,
    owners: BTreeSet<Owner>,
    /// Types and ids.
    entities: BTreeSet<(String, String)>,
    has_usage: bool,
    has_item_changes: bool,
    has_markers: bool,
    /// The arrivals of its `$delete` and `$erase` markers.
    deletions: HashSet<i64>,
    /// The ids of the rows that would state the refusal of its merges, unless a merge that stays needs them too.
    refusals: HashSet<String>,
    other_rows: u64,
}

impl Compaction<'_> {
    /// Returns the number of rows that went.
    pub fn undo(&self, id: &str) -> Result<u64> {
        let _turn = CompactionLock::wait_for(&self.store)?;
        let records = Record::all(&self.store)?;
        let record = records.iter().find(|record| record.id() == id);
        let record = record
            .ok_or_else(|| bad_input!("there is no import {}; `trainer import --list` shows their ids", quoted(id)))?;
        // The logs come first, since an event leaves them only once it is in a file.
        let logged = crossrec_events::log::read_folders(&self.log_folders)?;
        let files = Listing::read(&self.store)?.files;
        let erasures = crate::work::erasures::read_with(
            &logged,
            &self.store,
            &files,
            &self.config.params.reading,
            self.resources,
        )?;
        let mut old = record.owner().is_none().then(|| OldImport::new(&self.store, record, &records)).transpose()?;
        let mut found =
            self.find_rows(&files, record.owner(), old.as_mut(), &self.receipts(&files, logged)?, &erasures)?;
        found.owners.extend(record.owner());
        if let Some(reason) = self.obstacle(record, &records, old.as_ref(), &found)? {
            refuse!("import {id} cannot be undone, since {reason}. Nothing was changed");
        }
        self.drop_decisions(&files, &mut found)?;
        self.commit(record, &found, &erasures)?;
        self.store
            .delete(old.iter().map(|_| record.path_of_hashes()).collect::<Vec<_>>().iter().map(String::as_str))?;
        Ledger::sweep(&self.store, |_, _| false)?;
        news::announce(&self.store).map(|()| found.rows)
    }

    /// The latest arrival of each receipt for an event that a client has sent too, by its id.
    fn receipts(&self, files: &[FileInfo], logged: Vec<Event>) -> Result<HashMap<String, i64>> {
        let mut receipts = HashMap::default();
        let mut add = |event: Event| {
            if resent::is_receipt(&event) {
                let latest = receipts.entry(event.id.unwrap_or_default()).or_insert(event.arrival);
                *latest = event.arrival.max(*latest);
            }
            Ok(())
        };
        EventReader::new(&self.store, files).each_event(
            Wanted::Equal(Column::Event, ERASE),
            |rows, row| rows.name(row) == ERASE,
            &mut add,
        )?;
        logged.into_iter().try_for_each(add).map(|()| receipts)
    }

    fn find_rows(
        &self,
        files: &[FileInfo],
        own: Option<Owner>,
        mut old: Option<&mut OldImport>,
        receipts: &HashMap<String, i64>,
        erasures: &Erasures,
    ) -> Result<UndoneRows> {
        let reading = &self.config.params.reading;
        let mut found = UndoneRows::default();
        let mut still_refused = Vec::new();
        let was_sent_too = |rows: &EventRows, row: usize| {
            let Some(identity) = Identity::of_row(rows, row) else { return false };
            resent::ids_of_receipts(&identity).iter().any(|id| receipts.get(id) > Some(&identity.arrival))
        };
        let ours = Vec::from_iter(files.iter().filter(|file| RunKind::of(&file.path).is_some()).cloned());
        found.other_rows = (files.len() - ours.len()) as u64;
        for (info, file) in open_each(&self.store, &ours) {
            let file = file?.lenient();
            let mut keep = BooleanBufferBuilder::new(0);
            let mut is_rewritten = false;
            if own.as_ref().is_some_and(|own| file.owners().all().all(|owner| owner != own)) {
                continue;
            }
            file.each_row(Wanted::All, |rows, row, owner| {
                let id = rows.text(Column::Id, row).unwrap_or_default();
                let arrival = rows.stamp(row).1;
                let is_own =
                    old.as_mut().map_or_else(|| own.as_ref() == Some(owner), |old| old.owns(id, arrival, owner));
                let goes = is_own && (receipts.is_empty() || !was_sent_too(rows, row));
                is_rewritten |= is_own;
                keep.append(!goes);
                if !goes {
                    found.other_rows += 1;
                    return Ok(());
                }
                let name = rows.name(row);
                let is_marker = Erasures::is_marker(rows, row, reading);
                found.rows += 1;
                found.owners.insert(owner.clone());
                found.has_usage |= !name.starts_with('$');
                found.has_item_changes |= name.starts_with('$') && reading.is_item_type(rows.entity_type(row));
                found.has_markers |= is_marker;
                if is_marker && [DELETE, ERASE].contains(&name) {
                    found.deletions.insert(arrival);
                }
                if name == MERGE && erasures.has_refusals() {
                    let refused = rows.event(row).ok().filter(|merge| erasures.has_refused(merge));
                    found.refusals.extend(refused.as_ref().map(Erasures::id_of_refusal));
                }
                if found.entities.len() <= MOST_REFRESHED {
                    let entity = rows.text(Column::EntityId, row).unwrap_or_default();
                    found.entities.insert((rows.entity_type(row).to_owned(), entity.to_owned()));
                }
                Ok(())
            })?;
            if is_rewritten {
                found.files.push((info.clone(), keep.finish()));
            }
        }
        // Another import may hold the same merge, which must then stay refused.
        for (info, file) in open_each(&self.store, if found.refusals.is_empty() { &[] } else { files }) {
            let mut is_kept = found.files.iter().find(|(file, _)| file == info).map(|(_, keep)| keep.iter());
            let wanted = if is_kept.is_some() { Wanted::All } else { Wanted::Special };
            crossrec_events::Skipped::default().each_row_of(file, wanted, |rows, row, _| {
                let stays = is_kept.as_mut().is_none_or(|is_kept| is_kept.next() == Some(true));
                let merge = (stays && rows.name(row) == MERGE).then(|| rows.event(row).ok()).flatten();
                still_refused
                    .extend(merge.as_ref().map(Erasures::id_of_refusal).filter(|id| found.refusals.contains(id)));
                Ok(())
            })?;
        }
        for id in &still_refused {
            found.refusals.remove(id);
        }
        Ok(found)
    }

    /// Why the store could not be left as if the import had never been made. It completes "since".
    fn obstacle(
        &self,
        record: &Record,
        all: &[Record],
        old: Option<&OldImport>,
        found: &UndoneRows,
    ) -> Result<Option<String>> {
        let relies_on_it = |later: &&Record| match later.owner() {
            Some(_) => !later.relies_on.is_disjoint(&found.owners),
            None => later.is_catalogue() && later.time > record.time && found.has_item_changes,
        };
        if let Some(later) = all.iter().rev().filter(|other| other.id() != record.id()).find(relies_on_it) {
            return Ok(Some(format!(
                "the later import {} stored only what differed from it. Undo that one first, or import the right data over both",
                later.id()
            )));
        }
        let has_old_imports = all.iter().any(|other| other.owner().is_none());
        for Loss { caused_by, suffered_by, reason } in Loss::all(&self.store)? {
            let whose = match all.iter().find(|other| other.owner().as_ref() == Some(&suffered_by)) {
                _ if !found.owners.contains(&caused_by) => continue,
                Some(other) => format!("events of import {}", other.id()),
                // That import has been undone since.
                None if matches!(suffered_by, Owner::Import(_)) && !has_old_imports => continue,
                None => "other events".to_owned(),
            };
            return Ok(Some(format!(
                "a compaction has removed {whose} because of it ({reason}), and they cannot be brought back. Import the right data over it"
            )));
        }
        let Some(old) = old else { return Ok(None) };
        if old.is_lost() {
            return Ok(Some(
                "an earlier release made it, and none of its rows can be told by what that release noted".into(),
            ));
        }
        let reading = &self.config.params.reading;
        let may_have_displaced = !found.deletions.is_empty()
            || (reading.remove_duplicates && found.has_usage)
            || (reading.compress_properties && found.has_item_changes);
        let is_alone = all.len() == 1 && found.other_rows == 0;
        let is_in_doubt = (may_have_displaced && !is_alone) || old.later_import_that_lacks_rows().is_some();
        Ok((is_in_doubt && found.owners.contains(&Owner::Unknown)).then(|| {
            "an earlier release has compacted it, and did not note whether other events were removed because of it"
                .into()
        }))
    }

    /// Adds the rows that state what the import's own markers have decided to those that go.
    fn drop_decisions(&self, files: &[FileInfo], found: &mut UndoneRows) -> Result<()> {
        let is_compacted = |file: &&FileInfo| RunKind::of(&file.path) == Some(RunKind::Compaction);
        let has_decided = !found.refusals.is_empty() || !found.deletions.is_empty();
        if has_decided {
            for info in files.iter().filter(is_compacted) {
                let file = open(&self.store, std::slice::from_ref(info))?.remove(0);
                let mut keep = BooleanBufferBuilder::new(0);
                if file.row_groups(Wanted::Equal(Column::Event, ERASE)).is_empty() {
                    continue;
                }
                super::rules::each_row(&file, Wanted::All, |rows, row| {
                    let is_nameless = rows.name(row) == ERASE && rows.text(Column::EntityId, row) == Some("");
                    let goes = is_nameless
                        && rows.text(Column::Id, row).is_some_and(|id| {
                            found.refusals.contains(id)
                                || (Erasures::states_deletion(id) && found.deletions.contains(&rows.stamp(row).1))
                        });
                    keep.append(!goes);
                })?;
                let keep = keep.finish();
                match found.files.iter_mut().find(|(file, _)| file == info) {
                    Some((_, known)) => *known = &*known & &keep,
                    None if keep.count_set_bits() < keep.len() => found.files.push((info.clone(), keep)),
                    None => {}
                }
            }
        }
        Ok(())
    }

    fn commit(&self, record: &Record, found: &UndoneRows, erasures: &Erasures) -> Result<()> {
        let own = record.owner();
        Ledger::transact(&self.store, RunKind::Compaction, |run| {
            for (number, (info, keep)) in found.files.iter().enumerate() {
                let old = open(&self.store, std::slice::from_ref(info))?;
                // A row of the import that stays is one that a client has sent too.
                self.merge(&old, std::slice::from_ref(keep), &format!("{run}-{number}"), |owner| {
                    if own.as_ref() == Some(owner) { &Owner::Nobody } else { owner }
                })?;
            }
            let refreshed =
                if found.entities.len() <= MOST_REFRESHED { found.entities.clone() } else { Default::default() };
            let refreshing = withdrawals::refreshing(refreshed);
            // The merges that lost to this import's must not take their place.
            let is_others = |row: &Event| row.id.as_ref().is_some_and(|id| !found.refusals.contains(id));
            let decisions = erasures.rows_for_refusals().filter(is_others).chain([Erasures::row_for_replay(run)]);
            if found.has_markers {
                self.write_markers(run, refreshing.chain(decisions))?;
            } else {
                self.write_markers(run, refreshing)?;
            }
            Ok(|ledger: &mut Ledger| {
                for file in found.files.iter().map(|(file, _)| file).chain(&record.file) {
                    ledger.retire(file);
                }
                ledger.imports.retain(|fingerprint| !record.fingerprints.contains(fingerprint));
                Ok(())
            })
        })
    }
}
