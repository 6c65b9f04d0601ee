//! Finds the rows that a compaction removes because of another owner's, since that import can then not be undone.

use super::rules::{KeepRules, KeptRows, Removal, likeness};
use anyhow::Result;
use crossrec_events::withdrawals;
use crossrec_events::{
    Column, DELETE, ERASE, Erasures, EventFile, EventRows, Identity, MERGE, Owner, SET, Skipped, Wanted, open_each,
};
use crossrec_ingest::store::records::Loss;
use crossrec_ingest::store::spans::Spans;
use crossrec_store::{FileInfo, Store};
use foldhash::HashMap;
use itertools::Itertools;
use std::collections::BTreeSet;
use xxhash_rust::xxh3::{xxh3_64, xxh3_128_with_seed};

/// Which imports have had a part in the deletions. Both are looked up by a deletion's arrival.
#[derive(Default)]
pub struct DeletionCauses {
    deleting: Spans,
    /// The imports whose merges have carried a deletion to another id.
    carrying: Spans,
    /// The imports and syncs that have withdrawn rows.
    withdrawing: BTreeSet<Owner>,
}

/// The ids of a row that a user's deletion has removed, each with the arrival of that deletion.
fn deletions_of<'a>(rows: &EventRows<'a>, row: usize, rules: &KeepRules) -> Vec<(&'a str, i64)> {
    let is_merge = rows.name(row) == MERGE;
    let entity_type = if is_merge { "user" } else { rows.entity_type(row) };
    let columns = if is_merge { &[Column::EntityId, Column::TargetId][..] } else { &[Column::EntityId] };
    let of = |id: &'a str| {
        let deletion = rules.erasures.deletion_for(rows.name(row), entity_type, id, rules.reading);
        let deletion = deletion.filter(|deletion| deletion.removes(rows.stamp(row)))?;
        Some((id, deletion.stamp.1))
    };
    columns.iter().filter_map(|&column| of(rows.text(column, row)?)).collect()
}

/// What a row has in common with those that it may make needless, each with the reason for their removal.
fn shared_keys(rows: &EventRows, row: usize, rules: &KeepRules, is_kept: bool) -> Vec<(u128, Removal)> {
    let reading = rules.reading;
    let mut keys = Vec::new();
    if let Some(identity) = Identity::of_row(rows, row) {
        let is_meant = |key: &u128| is_kept || *key == identity.key();
        keys.extend(identity.keys().into_iter().filter(is_meant).map(|key| (key, Removal::StoredTwice)));
    }
    if !rows.name(row).starts_with('$') {
        if reading.remove_duplicates {
            keys.push((likeness(rows, row), Removal::Repeat));
        }
    } else if let Some(event) =
        rows.event(row).ok().filter(|event| reading.compress_properties && reading.changes_item(event))
    {
        let key = |name: &str| {
            (xxh3_128_with_seed(name.as_bytes(), xxh3_64(event.entity_id.as_bytes())), Removal::Overwritten)
        };
        keys.extend(event.properties.keys().map(|name| key(name)));
        // A `$delete` overwrites every property, and any `$set` overwrites one that only says that the item exists.
        if !is_kept || event.event == DELETE {
            keys.push(key(DELETE));
        }
        if event.event == SET && (is_kept || event.properties.is_empty()) {
            keys.push(key(SET));
        }
    }
    keys
}

fn note(losses: &mut BTreeSet<Loss>, cause: &Owner, sufferer: &Owner, reason: Removal) {
    // Rows of unknown owners may belong to different imports.
    if *cause != Owner::Nobody && (cause != sufferer || *cause == Owner::Unknown) {
        losses.insert(Loss { caused_by: cause.clone(), suffered_by: sufferer.clone(), reason: reason.to_string() });
    }
}

/// Calls `visit` with each row, its owner, and whether it stays.
fn each_selected_row(
    files: &[EventFile],
    selection: &KeptRows,
    mut visit: impl FnMut(&EventRows, usize, &Owner, bool),
) -> Result<()> {
    files.iter().zip(&selection.keep).try_for_each(|(file, keep)| {
        let mut is_kept = keep.iter();
        file.each_row(Wanted::All, |rows, row, owner| {
            visit(rows, row, owner, is_kept.next() == Some(true));
            Ok(())
        })
    })
}

impl DeletionCauses {
    pub fn read(store: &Store, files: &[FileInfo], rules: &KeepRules) -> Result<Self> {
        let mut causes = Self::default();
        for (_, file) in open_each(store, if rules.erasures.is_empty() { &[] } else { files }) {
            Skipped::default().each_row_of(file, Wanted::Special, |rows, row, owner| {
                if *owner == Owner::Nobody || !Erasures::is_marker(rows, row, rules.reading) {
                    return Ok(());
                }
                let was_sent = || rows.name(row) == ERASE || rows.event(row).is_ok_and(|event| event.was_sent());
                if withdrawals::is_withdrawing(rows, row) {
                    causes.withdrawing.insert(owner.clone());
                }
                if rows.name(row) == MERGE {
                    for (_, arrival) in deletions_of(rows, row, rules) {
                        causes.carrying.add(owner, arrival);
                    }
                } else if *owner != Owner::Unknown || !was_sent() {
                    causes.deleting.add(owner, rows.stamp(row).1);
                }
                Ok(())
            })?;
        }
        Ok(causes)
    }

    pub fn find_losses(
        &self,
        files: &[EventFile],
        selection: &KeptRows,
        rules: &KeepRules,
        losses: &mut BTreeSet<Loss>,
    ) -> Result<()> {
        if selection.removed.0.keys().all(|reason| *reason == Removal::TooOld) {
            return Ok(());
        }
        let owners = || files.iter().flat_map(|file| file.owners().all().chain([file.owners().of(0)]));
        let has_several_owners = !owners().all_equal() || owners().contains(&Owner::Unknown);
        // The owners of the rows that go for the sake of other rows, by what they share with those.
        let mut needless = HashMap::<(u128, Removal), Vec<Owner>>::default();
        each_selected_row(files, selection, |rows, row, owner, is_kept| {
            if is_kept {
                return;
            }
            match rules.reason_of_its_own(rows, row) {
                Some(Removal::Deleted) => {
                    let erased_at = rules.erasures.erased_at(rows.text(Column::Id, row), rows.stamp(row).1);
                    let causes = erased_at.into_iter().flat_map(|arrival| self.deleting.owners_at(arrival));
                    causes.for_each(|cause| note(losses, cause, owner, Removal::Deleted));
                }
                Some(Removal::Withdrawn) => {
                    self.withdrawing.iter().for_each(|cause| note(losses, cause, owner, Removal::Withdrawn))
                }
                Some(Removal::OfDeletedUser) => {
                    for (id, arrival) in deletions_of(rows, row, rules) {
                        self.deleting
                            .owners_at(arrival)
                            .for_each(|cause| note(losses, cause, owner, Removal::OfDeletedUser));
                        // An inherited deletion is written down, and goes again only with the import that has made it.
                        let deleter = self.deleting.owners_at(arrival).next().unwrap_or(&Owner::Nobody);
                        if rules.erasures.has_inherited_deletion(id) {
                            for cause in self.carrying.owners_at(arrival) {
                                note(
                                    losses,
                                    cause,
                                    if owner == cause { deleter } else { owner },
                                    Removal::OfDeletedUser,
                                );
                            }
                        }
                    }
                }
                None if has_several_owners => {
                    for key in shared_keys(rows, row, rules, false) {
                        let owners = needless.entry(key).or_default();
                        if !owners.contains(owner) {
                            owners.push(owner.clone());
                        }
                    }
                }
                _ => {}
            }
        })?;
        if needless.is_empty() {
            return Ok(());
        }
        each_selected_row(files, selection, |rows, row, owner, is_kept| {
            if is_kept && *owner != Owner::Nobody {
                for key in shared_keys(rows, row, rules, true) {
                    needless.get(&key).into_iter().flatten().for_each(|sufferer| note(losses, owner, sufferer, key.1));
                }
            }
        })
    }
}
