//! Stops a compaction that would age out most of the events, since a wrong `eventWindow` is then the likelier cause.

use super::plan::CompactionPlan;
use super::rules::KeepRules;
use anyhow::Result;
use crossrec_base::terminal::count;
use crossrec_base::time;
use crossrec_events::{Column, EventReader, EventRows, Wanted};
use crossrec_store::{FileInfo, Store};
use itertools::Itertools;

fn count_rows(
    store: &Store,
    files: &[FileInfo],
    wanted: Wanted,
    is_counted: impl Fn(&EventRows, usize) -> bool,
) -> Result<u64> {
    let mut counted = 0;
    EventReader::new(store, files).each_batch(
        &[Column::Event, Column::Time, Column::Arrival],
        wanted,
        |rows, length| {
            counted += (0..length).filter(|&row| is_counted(rows, row)).count() as u64;
            Ok(())
        },
    )?;
    Ok(counted)
}

/// Says what would go, if the plan ages out over half of the usage events that we wrote.
pub fn objection(store: &Store, plan: &CompactionPlan, rules: &KeepRules) -> Result<Option<String>> {
    let Some(window_start) = rules.window_start else { return Ok(None) };
    let merges = plan.rewrites.iter().filter(|rewrite| !rewrite.in_place);
    let merged_files = merges.flat_map(|rewrite| rewrite.files.clone()).collect_vec();
    let aged = count_rows(store, &merged_files, Wanted::All, |rows, row| rules.has_aged(rows, row))?;
    if aged == 0 {
        return Ok(None);
    }
    let (files, rows): (Vec<FileInfo>, Vec<u64>) = plan.our_files.iter().cloned().unzip();
    let special = count_rows(store, &files, Wanted::Special, |rows, row| rows.name(row).starts_with('$'))?;
    let usage = rows.iter().sum::<u64>() - special;
    Ok((2 * aged > usage).then(|| {
        format!(
            "{} of the {} usage events are older than eventWindow, which starts at {}, and would be removed for good. \
             Check its duration, or pass --force",
            count(aged),
            count(usage),
            time::format(window_start)
        )
    }))
}
