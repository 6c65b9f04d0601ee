//! `trainer export`: the event store as JSON Lines, which `trainer import` and PredictionIO both read.

use super::Common;
use anyhow::Result;
use crossrec_schemas::events::{
    Column, Contents, Copies, Erasures, EventRows, Identity, Reader, Wanted, despite_compaction,
};
use crossrec_schemas::store::Store;
use itertools::Itertools;
use std::io::{BufWriter, Seek, Write};

#[derive(Debug, clap::Args)]
pub struct ExportArgs {
    /// A file or an s3:// URL [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    output: Option<String>,
}

/// Copies are rare, so a first pass finds the contents that occur twice, at 8 bytes for each event.
fn copies_among(reader: &mut Reader, stands: impl Fn(&EventRows, usize) -> bool) -> Result<Copies> {
    let mut each_identity = |visit: &mut dyn FnMut(Identity)| {
        reader.each_batch(&Column::ALL, Wanted::Between(Column::Id, "", "\u{10ffff}"), |rows, count| {
            (0..count)
                .filter(|&row| stands(rows, row))
                .filter_map(|row| Identity::of_row(rows, row))
                .for_each(&mut *visit);
            Ok(())
        })
    };
    let (mut contents, mut copies) = (Vec::new(), Copies::default());
    each_identity(&mut |identity| contents.push(identity.content as u64))?;
    contents.sort_unstable();
    let twice = contents.into_iter().tuple_windows().filter(|(a, b)| a == b).map(|(a, _)| a).dedup().collect_vec();
    if !twice.is_empty() {
        each_identity(&mut |identity| {
            if twice.binary_search(&(identity.content as u64)).is_ok() {
                copies.note(&identity);
            }
        })?;
    }
    Ok(copies)
}

pub fn run(common: &Common, args: &ExportArgs) -> Result<()> {
    let (engine, temp_dir) = (common.engine()?, common.resources.resolve()?.temp_dir);
    let store = Store::open(&engine.events_location)?;
    // Written aside first, because a compaction can force a fresh start.
    let (mut lines, events) = despite_compaction(|| {
        let (listing, reading) = (Contents::read(&store)?, &engine.params.reading);
        listing.require_plain_store(&store)?;
        let erasures = Erasures::read(&store, &listing.files, reading)?;
        let stands = |rows: &EventRows, row: usize| erasures.row_stands(rows, row, reading);
        let mut reader = Reader::new(&store, &listing.files);
        let mut copies = copies_among(&mut reader, |rows, row| stands(rows, row) && rows.fault(row).is_none())?;
        let (mut lines, mut events, mut nameless) = (BufWriter::new(tempfile::tempfile_in(&temp_dir)?), 0, 0);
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
            events += 1;
            serde_json::to_writer(&mut lines, &event.to_json())?;
            Ok(lines.write_all(b"\n")?)
        })?;
        reader.skipped.rows.extend((nameless > 0).then(|| ("no event name or no entityId".into(), nameless)));
        crossrec_schemas::terminal::warn([listing.warnings(&store), reader.skipped.warnings()].concat());
        Ok((lines.into_inner()?, events))
    })?;
    lines.rewind()?;
    match args.output.as_deref().filter(|output| *output != "-") {
        Some(output) => Store::open_argument(output)?.upload("", lines)?,
        None => drop(std::io::copy(&mut lines, &mut std::io::stdout().lock())?),
    }
    eprintln!("exported {} events", crossrec_schemas::terminal::count(events));
    Ok(())
}
