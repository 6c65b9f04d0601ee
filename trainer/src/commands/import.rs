//! `trainer import`: files of any usual kind into the event store, all or nothing.

use super::ConfigArgs;
use crate::compact::Compaction;
use crate::reports::text_table;
use anyhow::Result;
use crossrec_base::error::printable;
use crossrec_base::terminal::{self, count};
use crossrec_base::time;
use crossrec_dataflow::resources::Resources;
use crossrec_events::despite_compaction;
use crossrec_ingest::options::ReadOptions;
use crossrec_ingest::read::input::Input;
use crossrec_ingest::store::records::Record;
use crossrec_ingest::store::{Change, Import, ImportFlags};
use crossrec_schemas::config::Config;
use crossrec_store::Store;
use itertools::Itertools;
use std::io::{Write, stdout};
use std::path::PathBuf;

#[derive(Debug, clap::Args)]
pub struct ImportArgs {
    /// Files, folders, patterns, archives or bucket URLs; `-` is standard input
    #[arg(required_unless_present_any = ["list", "undo"], value_name = "FILE")]
    files: Vec<String>,
    #[command(flatten)]
    flags: ImportFlags,
    /// Where skipped rows go, as JSON Lines [default: data/bad-rows/ beside the config]
    #[arg(long, value_name = "FILE", requires = "skip_bad_rows")]
    bad_rows: Option<PathBuf>,

    /// Show how the files are read and what would change, and store nothing
    #[arg(long)]
    dry_run: bool,
    /// List the earlier imports
    #[arg(long, conflicts_with_all = ["files", "undo", "dry_run"])]
    list: bool,
    /// Take back the import with this id
    #[arg(long, value_name = "ID", conflicts_with_all = ["files", "dry_run"])]
    undo: Option<String>,
    #[command(flatten)]
    read: ReadOptions,
}

pub fn run(common: &ConfigArgs, args: &ImportArgs) -> Result<()> {
    let config = common.load_config()?;
    let (resources, _workspace) = common.resources_in_workspace()?;
    let store = Store::open(&config.events_location)?;
    match &args.undo {
        _ if args.list => list(&store),
        Some(id) => undo(&config, store, id, &resources),
        None => {
            let inputs = Input::find(&args.files, &resources.temp_dir)?;
            despite_compaction(|| import(&config, &store, &inputs, args, &resources))
        }
    }
}

fn import(config: &Config, store: &Store, inputs: &[Input], args: &ImportArgs, resources: &Resources) -> Result<()> {
    let reading = &config.params.reading;
    let mut change = Import { store, reading, options: &args.read, flags: &args.flags, default_event: None, resources }
        .stage(inputs)?;
    let events = format!("{} events into {} ({})", count(change.events()), store.location(), change.kinds());
    if change.is_empty() {
        change.lines.extend((!change.record.files.is_empty()).then(|| "nothing changed".to_owned()));
    } else if args.dry_run {
        change.lines.push(format!("would import {events}; nothing was stored. The first:"));
        change.lines.append(&mut change.examples);
    } else {
        change.lines.push(format!("imported {events}, as import {}", change.record.id()));
    }
    change.set_bad_rows_aside(args.bad_rows.as_deref(), &config.folder, args.dry_run)?;
    if !args.dry_run && !change.is_empty() {
        Change::commit(store, &mut [&mut change], |_| false)?;
    }
    change.lines.iter().try_for_each(|line| writeln!(stdout(), "{}", printable(line)))?;
    terminal::warn(change.unnamed_events(reading));
    Ok(())
}

fn list(store: &Store) -> Result<()> {
    let row = |record: Record| {
        let more = if record.files.len() > 3 { format!(" and {} more", record.files.len() - 3) } else { String::new() };
        let files = format!("{}{more} {}", record.files.iter().take(3).join(" "), record.flags);
        vec![
            record.id().to_owned(),
            record.time.map(time::format).unwrap_or_default(),
            record.events.map(count).unwrap_or_default(),
            files,
        ]
    };
    Ok(write!(
        stdout(),
        "{}",
        text_table::render(&["id", "time", "events", "files"], Record::all(store)?.into_iter().map(row).collect())
    )?)
}

fn undo(config: &Config, store: Store, id: &str, resources: &Resources) -> Result<()> {
    store.check_clock();
    let removed =
        Compaction { config, store, log_folders: config.log_folders(None), now: time::now(), resources }.undo(id)?;
    Ok(writeln!(
        stdout(),
        "removed the {} events of import {id}; run `trainer`, so that the model forgets them too",
        count(removed)
    )?)
}
