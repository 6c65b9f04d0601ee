//! `trainer export`: the event store as JSON Lines, which `trainer import` and PredictionIO both read.

use crate::Common;
use anyhow::Result;
use crossrec_schemas::events::{
    self, Column, ERASE, Erasures, EventRows, Listing, SeenIds, Wanted, despite_compaction,
};
use crossrec_schemas::store::Store;
use std::io::{BufWriter, Seek, Write};

#[derive(Debug, clap::Args)]
pub struct ExportArgs {
    /// A file or an s3:// URL [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    output: Option<String>,
}

pub fn run(common: &Common, args: &ExportArgs) -> Result<()> {
    let (engine, temp_dir) = (common.engine()?, common.resources.resolve()?.temp_dir);
    let store = Store::open(&engine.events_location)?;
    // Written aside first, because a compaction can force a fresh start.
    let (mut lines, events) = despite_compaction(|| {
        let files = Listing::read(&store)?.files;
        let erasures = Erasures::read(&store, &files, &engine.params.reading)?;
        let (mut lines, mut seen, mut events) =
            (BufWriter::new(tempfile::tempfile_in(&temp_dir)?), SeenIds::default(), 0);
        let stands = |rows: &EventRows, row: usize| {
            rows.name(row) != ERASE && !erasures.row_is_deleted(rows, row) && rows.text(Column::EntityId, row).is_some()
        };
        events::scan(&store, &files, Wanted::All, stands, |event| {
            if seen.is_first(event.id.as_deref()) {
                events += 1;
                serde_json::to_writer(&mut lines, &event.to_json())?;
                lines.write_all(b"\n")?;
            }
            Ok(())
        })?;
        Ok((lines.into_inner()?, events))
    })?;
    lines.rewind()?;
    match args.output.as_deref().filter(|output| *output != "-") {
        Some(output) => Store::open_argument(output)?.upload("", lines)?,
        None => drop(std::io::copy(&mut lines, &mut std::io::stdout().lock())?),
    }
    eprintln!("exported {} events", crate::progress::count(events));
    Ok(())
}
