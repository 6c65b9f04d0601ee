//! `trainer export`: the event store as JSON Lines, which `trainer import` and PredictionIO both read.

use super::ConfigArgs;
use anyhow::Result;
use crossrec_base::terminal;
use crossrec_events::{
    Column, Copies, Erasures, EventReader, EventRows, Identity, Listing, MERGE, Markers, Reading, Wanted,
    despite_compaction,
};
use crossrec_store::Store;
use std::io::{BufWriter, Seek, Write};
use std::path::Path;

#[derive(Debug, clap::Args)]
pub struct ExportArgs {
    /// A file or a bucket URL [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    output: Option<String>,
    /// Go on even if a file that Crossrec wrote is damaged, and leave its events out
    #[arg(long)]
    force: bool,
}

fn copies_among(reader: &mut EventReader, stands: impl Fn(&EventRows, usize) -> bool) -> Result<Copies> {
    Copies::among(|visit| {
        reader.each_batch(&Column::ALL, Wanted::Between(Column::Id, "", "\u{10ffff}"), |rows, count| {
            (0..count)
                .filter(|&row| stands(rows, row))
                .filter_map(|row| Identity::of_row(rows, row))
                .for_each(&mut *visit);
            Ok(())
        })
    })
}

/// What an import of the standing merges would make of them. It is empty unless a merge was refused.
fn after_import(reader: &mut EventReader, erasures: &Erasures, reading: &Reading, scratch: &Path) -> Result<Erasures> {
    let mut merges = Markers::new(Some(scratch));
    if erasures.has_refusals() {
        let stands = |rows: &EventRows, row: usize| rows.name(row) == MERGE && erasures.row_stands(rows, row, reading);
        reader.each_event(Wanted::Special, stands, |merge| {
            merges.add(&merge, reading);
            Ok(())
        })?;
    }
    Ok(Erasures::of(&merges, reading, Some(scratch)))
}

pub fn run(common: &ConfigArgs, args: &ExportArgs) -> Result<()> {
    let config = common.load_config()?;
    let (resources, _workspace) = common.resources_in_workspace()?;
    let temp_dir = &resources.temp_dir;
    let store = Store::open(&config.events_location)?;
    // Written aside first, because a compaction can force a fresh start.
    let (mut lines, events) = despite_compaction(|| {
        let listing = Listing::read(&store)?;
        let reading = &config.params.reading;
        listing.require_plain_store(&store)?;
        let erasures = crate::work::erasures::read(&store, &listing.files, reading, &resources)?;
        let imported = after_import(&mut EventReader::new(&store, &listing.files), &erasures, reading, temp_dir)?;
        let stands = |rows: &EventRows, row: usize| erasures.row_stands(rows, row, reading);
        let mut reader = EventReader::new(&store, &listing.files);
        let mut copies = copies_among(&mut reader, |rows, row| stands(rows, row) && rows.fault(row).is_none())?;
        let mut lines = BufWriter::new(tempfile::tempfile_in(temp_dir)?);
        let mut events = 0;
        let mut nameless = 0;
        let is_exported = |rows: &EventRows, row: usize| {
            stands(rows, row)
                && (rows.fault(row).is_some()
                    || Identity::of_row(rows, row).is_none_or(|identity| copies.take(&identity)))
        };
        reader.each_event(Wanted::All, is_exported, |event| {
            if event.event.is_empty() || event.entity_id.is_empty() {
                nameless += 1;
                return Ok(());
            }
            // The merges that it lost to are gone, so an import would bring it into force.
            if erasures.has_refused(&event) && !imported.has_refused(&event) {
                return Ok(());
            }
            events += 1;
            serde_json::to_writer(&mut lines, &event.to_json())?;
            Ok(lines.write_all(b"\n")?)
        })?;
        if !args.force {
            crate::work::events::refuse_damage(&store, &listing, &reader.skipped, None)?;
        }
        if nameless > 0 {
            reader.skipped.rows.insert("no event name or no entityId".into(), nameless);
        }
        crossrec_base::terminal::warn([listing.warnings(&store), reader.skipped.warnings()].concat());
        Ok((lines.into_inner()?, events))
    })?;
    lines.rewind()?;
    match args.output.as_deref().filter(|output| *output != "-") {
        Some(output) => Store::open_argument(output)?.replace("", lines)?,
        None => drop(std::io::copy(&mut lines, &mut std::io::stdout().lock())?),
    }
    terminal::inform(&format!("exported {} events", terminal::count(events)));
    Ok(())
}
