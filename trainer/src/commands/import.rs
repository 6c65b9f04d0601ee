//! `trainer import`: files of any usual kind into the event store, all or nothing.

use super::ConfigArgs;
use crate::compact::Compaction;
use crate::importing::records::Record;
use crate::importing::{CompleteCatalogue, Import, SKIPPING_BY_FLAG};
use crate::reports::text_table;
use anyhow::Result;
use crossrec_base::error::printable;
use crossrec_base::terminal::{self, count};
use crossrec_base::{require, time};
use crossrec_dataflow::resources::Resources;
use crossrec_events::despite_compaction;
use crossrec_import::input::Input;
use crossrec_import::{BadRows, ReadOptions};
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
    /// Go on past bad rows, count them and write them aside
    #[arg(long)]
    skip_bad_rows: bool,
    /// Where skipped rows go, as JSON Lines [default: data/bad-rows/ beside the config]
    #[arg(long, value_name = "FILE", requires = "skip_bad_rows")]
    bad_rows: Option<PathBuf>,
    /// With --properties, the table is the whole catalogue: an empty cell unsets, and an item that it lacks is deleted
    #[arg(long, requires = "properties")]
    sync: bool,
    /// Let --sync delete more than half of the items
    #[arg(long, requires = "sync")]
    force: bool,
    /// Leave out the rows that the store has already, as for an export that overlaps the last one
    #[arg(long, conflicts_with = "properties")]
    only_new: bool,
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
    let bad_rows = BadRows::new(args.skip_bad_rows, SKIPPING_BY_FLAG, &resources.temp_dir)?;
    let mut import = Import::new(config, store, &args.read, bad_rows, resources)?;
    if args.only_new {
        import.take_only_new(None)?;
    }
    for input in inputs {
        if !import.add(input)? {
            writeln!(stdout(), "{} is already imported, with these flags; nothing changed", input.name)?;
        }
    }
    if import.record.files.is_empty() {
        return Ok(());
    }
    let whole = args.sync.then_some(CompleteCatalogue {
        asked_by: "--sync",
        is_forced: args.force,
        way_to_force: "pass --force",
    });
    let mut lines = Vec::from_iter(args.read.properties.then(|| import.compare_catalogues(whole)).transpose()?);
    require!(args.read.properties || !import.by_name.is_empty(), "{}", import.why_nothing("events"));
    if let Some(sifted) = import.drop_known_rows(false)? {
        let known = sifted.is_new.len() - sifted.is_new.count_set_bits();
        lines.push(format!("left out {} rows that the store has already", count(known as u64)));
    }
    let warnings = [import.unnamed_events(), import.overlap()?];
    let id = import.record.id();
    let events =
        format!("{} events into {} ({})", count(import.by_name.values().sum()), store.location(), import.kinds());
    lines.push(match args.dry_run {
        _ if import.by_name.is_empty() => "nothing changed".into(),
        true => format!("would import {events}; nothing was stored. The first:"),
        false => format!("imported {events}, as import {id}"),
    });
    if args.dry_run {
        lines.append(&mut import.examples);
    }
    lines.extend(import.set_bad_rows_aside(args.bad_rows.as_deref(), args.dry_run)?);
    if !args.dry_run && !import.by_name.is_empty() {
        import.commit()?;
    }
    lines.iter().try_for_each(|line| writeln!(stdout(), "{}", printable(line)))?;
    terminal::warn(warnings.into_iter().flatten());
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
