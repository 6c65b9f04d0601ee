//! Finds the rows that a compaction removes because of another owner's, since that import can then not be undone.

use super::rules::{
    DELETED, OF_DELETED_USERS, OVERWRITTEN, REPEATS, Rules, STORED_TWICE, Selection, TOO_OLD, likeness,
};
use crate::importing::records::Loss;
use crate::importing::spans::Spans;
use anyhow::Result;
use crossrec_events::{
    Column, DELETE, ERASE, Erasures, EventFile, EventRows, Identity, MERGE, Owner, SET, Skipped, Wanted, open_each,
};
use crossrec_store::{FileInfo, Store};
use foldhash::HashMap;
use itertools::Itertools;
use std::collections::BTreeSet;
use xxhash_rust::xxh3::{xxh3_64, xxh3_128_with_seed};

/// Which imports have had a part in the deletions. Both are looked up by a deletion's arrival.
#[derive(Default)]
pub struct Causes {
    deleting: Spans,
    /// The imports whose merges have carried a deletion to another id.
    carrying: Spans,
}

/// The ids of a row that a user's deletion has removed, each with the arrival of that deletion.
fn deletions_of<'a>(rows: &EventRows<'a>, row: usize, rules: &Rules) -> Vec<(&'a str, i64)> {
    let is_merge = rows.name(row) == MERGE;
    let entity_type = if is_merge { "user" } else { rows.entity_type(row) };
    let ids = [rows.text(Column::EntityId, row), rows.text(Column::TargetId, row).filter(|_| is_merge)];
    let of = |id: &'a str| {
        let deletion = rules.erasures.deletion_for(rows.name(row), entity_type, id, rules.reading);
        let deletion = deletion.filter(|deletion| deletion.removes(rows.stamp(row)))?;
        Some((id, deletion.stamp.1))
    };
    ids.into_iter().flatten().filter_map(of).collect()
}

/// What a row has in common with those that it may make needless, each with the reason for their removal.
fn shared_keys(rows: &EventRows, row: usize, rules: &Rules, is_kept: bool) -> Vec<(u128, &'static str)> {
    let reading = rules.reading;
    let mut keys = Vec::new();
    if let Some(identity) = Identity::of_row(rows, row) {
        let is_meant = |key: &u128| is_kept || *key == identity.key();
        keys.extend(identity.keys().into_iter().filter(is_meant).map(|key| (key, STORED_TWICE)));
    }
    if !rows.name(row).starts_with('$') {
        keys.extend(reading.remove_duplicates.then(|| (likeness(rows, row), REPEATS)));
    } else if let Some(event) =
        rows.event(row).ok().filter(|event| reading.compress_properties && reading.changes_item(event))
    {
        let key = |name: &str| (xxh3_128_with_seed(name.as_bytes(), xxh3_64(event.entity_id.as_bytes())), OVERWRITTEN);
        keys.extend(event.properties.keys().map(|name| key(name)));
        // A `$delete` overwrites every property, and any `$set` overwrites one that only says that the item exists.
        keys.extend((!is_kept || event.event == DELETE).then(|| key(DELETE)));
        keys.extend((event.event == SET && (is_kept || event.properties.is_empty())).then(|| key(SET)));
    }
    keys
}

fn note(losses: &mut BTreeSet<Loss>, cause: &Owner, sufferer: &Owner, reason: &str) {
    // Rows of unknown owners may belong to different imports.
    if *cause != Owner::Nobody && (cause != sufferer || *cause == Owner::Unknown) {
        losses.insert(Loss { caused_by: cause.clone(), suffered_by: sufferer.clone(), reason: reason.to_owned() });
    }
}

/// Calls `visit` with each row, its owner, and whether it stays.
fn each_selected_row(
    files: &[EventFile],
    selection: &Selection,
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

impl Causes {
    pub fn read(store: &Store, files: &[FileInfo], rules: &Rules) -> Result<Self> {
        let mut causes = Self::default();
        for (_, file) in open_each(store, if rules.erasures.is_empty() { &[] } else { files }) {
            Skipped::default().each_row_of(file, Wanted::Special, |rows, row, owner| {
                if *owner == Owner::Nobody || !Erasures::is_marker(rows, row, rules.reading) {
                    return Ok(());
                }
                let was_sent = || rows.name(row) == ERASE || rows.event(row).is_ok_and(|event| event.was_sent());
                if rows.name(row) == MERGE {
                    deletions_of(rows, row, rules)
                        .into_iter()
                        .for_each(|(_, arrival)| causes.carrying.add(owner, arrival));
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
        selection: &Selection,
        rules: &Rules,
        losses: &mut BTreeSet<Loss>,
    ) -> Result<()> {
        if selection.removed.0.keys().all(|reason| *reason == TOO_OLD) {
            return Ok(());
        }
        let owners = || files.iter().flat_map(|file| file.owners().all().chain([file.owners().of(0)]));
        let has_several_owners = !owners().all_equal() || owners().contains(&Owner::Unknown);
        // The owners of the rows that go for the sake of other rows, by what they share with those.
        let mut needless = HashMap::<(u128, &str), Vec<Owner>>::default();
        each_selected_row(files, selection, |rows, row, owner, is_kept| {
            match (!is_kept).then(|| rules.reason_of_its_own(rows, row)) {
                Some(Some(DELETED)) => {
                    let erased_at = rules.erasures.erased_at(rows.text(Column::Id, row), rows.stamp(row).1);
                    let causes = erased_at.into_iter().flat_map(|arrival| self.deleting.owners_at(arrival));
                    causes.for_each(|cause| note(losses, cause, owner, DELETED));
                }
                Some(Some(OF_DELETED_USERS)) => {
                    for (id, arrival) in deletions_of(rows, row, rules) {
                        self.deleting.owners_at(arrival).for_each(|cause| note(losses, cause, owner, OF_DELETED_USERS));
                        // An inherited deletion is written down, and goes again only with the import that has made it.
                        let deleter = self.deleting.owners_at(arrival).next().unwrap_or(&Owner::Nobody);
                        for cause in
                            self.carrying.owners_at(arrival).filter(|_| rules.erasures.has_inherited_deletion(id))
                        {
                            note(losses, cause, if owner == cause { deleter } else { owner }, OF_DELETED_USERS);
                        }
                    }
                }
                Some(None) if has_several_owners => {
                    for key in shared_keys(rows, row, rules, false) {
                        let owners = needless.entry(key).or_default();
                        owners.extend((!owners.contains(owner)).then(|| owner.clone()));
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
