//! Reads the new files back before they count, and compares them with the old ones.

use super::rules::{KeepRules, KeptRows, Removal, each_row};
use anyhow::{Result, anyhow, ensure};
use arrow::buffer::BooleanBuffer;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use crossrec_base::error::{BadFile, describe};
use crossrec_events::properties::ItemState;
use crossrec_events::{Column, Copies, ERASE, EventFile, EventRows, Identity, Wanted};
use crossrec_store::{FileInfo, Store};
use foldhash::HashMap;
use std::hash::Hash;
use xxhash_rust::xxh3::{Xxh3, xxh3_64_with_seed};

pub fn require_same_meaning(
    store: &Store,
    rules: &KeepRules,
    old: &[EventFile],
    selection: &KeptRows,
    written: &[FileInfo],
    in_place: bool,
) -> Result<()> {
    let difference = || {
        let new = super::open(store, written)?;
        let before = digest_of_rows(old, Some(&selection.keep))?;
        let after = digest_of_rows(&new, None)?;
        ensure!(before == after, "the new files do not hold the events that were to stay");
        if in_place && let [new] = &new[..] {
            let is_same = digest_of_cells(&old[0], Some(&selection.keep[0]))? == digest_of_cells(new, None)?;
            ensure!(is_same && old[0].parquet().schema() == new.parquet().schema(), "a column would change");
        }
        // Rows were taken out for the sake of others, so those others must be there.
        let has = |reason: Removal| selection.removed.0.contains_key(&reason);
        if has(Removal::StoredTwice) || has(Removal::Repeat) || has(Removal::Overwritten) {
            ensure!(effect(rules, old)? == effect(rules, &new)?, "a history or an item would change");
        }
        Ok(())
    };
    // A new file that cannot be read is not the user's bad input.
    let ours = |error: anyhow::Error| if BadFile::within(&error).is_some() { anyhow!(describe(&error)) } else { error };
    difference().map_err(|error| ours(error).context("the check of the compaction failed, so the store is as it was"))
}

fn hash_of(value: impl Hash) -> u128 {
    let mut hasher = Xxh3::new();
    value.hash(&mut hasher);
    hasher.digest128()
}

/// The number of rows, and a sum that their order does not change.
fn digest_of_rows(files: &[EventFile], keep: Option<&[BooleanBuffer]>) -> Result<(u64, u64)> {
    let mut count = 0;
    let mut sum = 0u64;
    for (place, file) in files.iter().enumerate() {
        let mut is_kept = keep.map(|keep| keep[place].iter());
        each_row(file, Wanted::All, |rows, row| {
            if is_kept.as_mut().is_none_or(|is_kept| is_kept.next() == Some(true)) {
                let seed = (rows.time(row).unwrap_or(0) as u64).rotate_left(21) ^ rows.stamp(row).1 as u64;
                let texts = Column::ALL.iter().map(|&column| rows.text(column, row).unwrap_or("\0"));
                sum = sum.wrapping_add(texts.fold(seed, |seed, text| xxh3_64_with_seed(text.as_bytes(), seed)));
                count += 1;
            }
        })?;
    }
    Ok((count, sum))
}

/// Hashes the cells of every column, ours or not, in the rows' order.
fn digest_of_cells(file: &EventFile, keep: Option<&BooleanBuffer>) -> Result<u64> {
    let mut digest = 0;
    let mut first = 0;
    let mut text = String::new();
    let options = FormatOptions::new().with_null("\0").with_display_error(true);
    for batch in file.parquet().read_all()? {
        let batch = batch?;
        let columns: Vec<_> =
            batch.columns().iter().map(|array| ArrayFormatter::try_new(array, &options)).collect::<Result<_, _>>()?;
        for row in (0..batch.num_rows()).filter(|row| keep.is_none_or(|keep| keep.value(first + row))) {
            for column in &columns {
                text.clear();
                std::fmt::write(&mut text, format_args!("{}", column.value(row)))?;
                digest = xxh3_64_with_seed(text.as_bytes(), digest);
            }
        }
        first += batch.num_rows();
    }
    Ok(digest)
}

/// A digest of what training and serving make of the files: the events that count, and each item's state.
fn effect(rules: &KeepRules, files: &[EventFile]) -> Result<u128> {
    let counts = |rows: &EventRows, row: usize| {
        rows.name(row) != ERASE && rows.fault(row).is_none() && rules.reason_of_its_own(rows, row).is_none()
    };
    let mut copies = Copies::default();
    let reading = rules.reading;
    for file in files {
        each_row(file, Wanted::All, |rows, row| {
            if counts(rows, row)
                && let Some(identity) = Identity::of_row(rows, row)
            {
                copies.note(&identity);
            }
        })?;
    }
    let mut sum = 0u128;
    let mut newest = HashMap::default();
    let mut states = HashMap::<String, ItemState>::default();
    for file in files {
        each_row(file, Wanted::All, |rows, row| {
            if !counts(rows, row) || Identity::of_row(rows, row).is_some_and(|identity| !copies.take(&identity)) {
                return;
            }
            let what = hash_of((rows.name(row), rows.text(Column::EntityId, row), rows.text(Column::TargetId, row)));
            let is_change = rows.name(row).starts_with('$');
            if is_change
                && reading.compress_properties
                && let Ok(event) = rows.event(row)
                && reading.changes_item(&event)
            {
                states.entry(event.entity_id.clone()).or_default().apply(&event);
            } else if reading.remove_duplicates && !is_change {
                let known = newest.entry(what).or_insert(rows.stamp(row));
                *known = rows.stamp(row).max(*known);
            } else {
                sum = sum.wrapping_add(hash_of((what, rows.stamp(row))));
            }
        })?;
    }
    let states = states.iter().map(|(item, state)| hash_of((item, state.is_set(), state.is_deleted(), state.to_map())));
    Ok(newest.iter().map(hash_of).chain(states).fold(sum, u128::wrapping_add))
}
