//! `trainer import`: files of any usual kind into the event store, all or nothing.

use super::Common;
use anyhow::{Context, Result};
use crossrec_import::input::Input;
use crossrec_import::{BadRow, ReadOptions, Setting, Visitor, parquet, read};
use crossrec_schemas::events::{Event, Ledger, RunKind, Staging};
use crossrec_schemas::store::Store;
use crossrec_schemas::terminal::count;
use crossrec_schemas::{refuse, require};
use itertools::Itertools;
use std::collections::{BTreeMap, BTreeSet};
use std::io::{BufWriter, Seek, Write};
use std::path::{Path, PathBuf};

#[derive(Debug, clap::Args)]
pub struct ImportArgs {
    /// Files, folders or s3:// URLs; `-` is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<String>,
    /// Go on past bad rows, count them and write them aside
    #[arg(long)]
    skip_bad_rows: bool,
    /// Where skipped rows go, as JSON Lines [default: data/bad-rows/ beside the config]
    #[arg(long, value_name = "FILE", requires = "skip_bad_rows")]
    bad_rows: Option<PathBuf>,
    #[command(flatten)]
    read: ReadOptions,
}

struct Importer {
    staging: Staging,
    /// Starts the ids of events that have none.
    id_prefix: String,
    file: String,
    rows_in_file: u64,
    events: BTreeMap<String, u64>,
    skipped: u64,
    /// Absent unless bad rows are skipped.
    aside: Option<BufWriter<std::fs::File>>,
    first_bad_row: Option<String>,
}

impl Visitor for Importer {
    fn event(&mut self, mut event: Event) -> Result<()> {
        self.rows_in_file += 1;
        event.id.get_or_insert_with(|| format!("{}-{}", self.id_prefix, self.rows_in_file));
        match self.events.get_mut(&event.event) {
            Some(events) => *events += 1,
            None => drop(self.events.insert(event.event.clone(), 1)),
        }
        self.staging.add(event)
    }

    fn bad_row(&mut self, row: BadRow) -> Result<()> {
        let Some(aside) = &mut self.aside else {
            refuse!("line {}: {}. Nothing was imported; mend the row, or pass --skip-bad-rows", row.line, row.cause);
        };
        self.skipped += 1;
        self.first_bad_row.get_or_insert_with(|| format!("{}, line {}: {}", self.file, row.line, row.cause));
        Ok(writeln!(
            aside,
            "{}",
            serde_json::json!({"file": self.file, "line": row.line, "cause": row.cause, "row": row.text})
        )?)
    }

    fn note(&mut self, note: String) {
        eprintln!("{}: {note}", self.file);
    }
}

pub fn run(common: &Common, args: &ImportArgs) -> Result<()> {
    let (engine, temp_dir) = (common.engine()?, common.resources.resolve()?.temp_dir);
    let store = Store::open(&engine.events_location)?;
    let (known, mut fingerprints) = (Ledger::read(&store)?.imports, BTreeSet::new());
    let setting = Setting { options: &args.read, reading: Some(&engine.params.reading), default_event: None };
    let mut importer = Importer {
        staging: Staging::new(&temp_dir),
        id_prefix: String::new(),
        file: String::new(),
        rows_in_file: 0,
        events: BTreeMap::new(),
        skipped: 0,
        aside: args.skip_bad_rows.then(|| tempfile::tempfile_in(&temp_dir).map(BufWriter::new)).transpose()?,
        first_bad_row: None,
    };
    let mut out = std::io::stdout().lock();
    for input in Input::find(&args.files, &temp_dir)? {
        let is_in_store = crossrec_schemas::store::lies_within(&input.location(), store.location())
            && input.name.ends_with(".parquet");
        require!(
            !(is_in_store && parquet::has_event_layout(&input)),
            "{} lies in the event store, and trains as it is; there is no need to import it",
            input.name
        );
        let fingerprint = input.fingerprint(&args.read)?;
        if known.contains(&fingerprint) || !fingerprints.insert(fingerprint.clone()) {
            writeln!(out, "{} is already imported, with these flags; nothing changed", input.name)?;
            continue;
        }
        (importer.id_prefix, importer.file, importer.rows_in_file) =
            (fingerprint[..16].to_owned(), input.name.clone(), 0);
        read(&input, &setting, &mut importer)?;
    }
    let Some(first) = fingerprints.first() else { return Ok(()) };
    let Importer { staging, events, skipped, aside, first_bad_row, .. } = importer;
    match &first_bad_row {
        Some(first) => require!(!events.is_empty(), "every row is bad, so nothing was imported; the first: {first}"),
        None => require!(!events.is_empty(), "there are no events in {}", args.files.join(", ")),
    }
    let aside_path =
        args.bad_rows.clone().unwrap_or_else(|| engine.folder.join(format!("data/bad-rows/{}.jsonl", &first[..16])));
    if let Some(aside) = aside.filter(|_| skipped > 0) {
        keep_aside(aside, &aside_path)
            .with_context(|| format!("cannot write {}; name another place with --bad-rows", aside_path.display()))?;
    }
    commit(&store, staging, &fingerprints)?;

    let kinds = events.iter().sorted_by_key(|(_, events)| std::cmp::Reverse(**events)).take(20);
    let kinds = kinds.map(|(name, &events)| format!("{} {}", count(events), name.escape_debug())).join(", ");
    writeln!(out, "imported {} events into {} ({kinds})", count(events.values().sum()), store.location())?;
    if let Some(first) = first_bad_row {
        writeln!(out, "skipped {} bad rows, written to {}; the first: {first}", count(skipped), aside_path.display())?;
    }
    let unnamed = events
        .keys()
        .filter(|name| !name.starts_with('$') && engine.params.reading.kind_of(name).is_none())
        .collect_vec();
    if !unnamed.is_empty() {
        let names = crossrec_schemas::error::quoted_list(unnamed);
        crossrec_schemas::terminal::warn([format!(
            "the config does not name the events {names}, so training will skip them"
        )]);
    }
    Ok(())
}

fn keep_aside(aside: BufWriter<std::fs::File>, path: &Path) -> Result<()> {
    let mut rows = aside.into_inner()?;
    rows.rewind()?;
    path.parent().map(std::fs::create_dir_all).transpose()?;
    std::io::copy(&mut rows, &mut std::fs::File::create(path)?)?;
    Ok(())
}

fn commit(store: &Store, staging: Staging, fingerprints: &BTreeSet<String>) -> Result<()> {
    Ledger::transact(store, RunKind::Import, |run| {
        staging.upload(store, run)?;
        Ok(|ledger: &mut Ledger| {
            anyhow::ensure!(
                ledger.imports.is_disjoint(fingerprints),
                "another run has just imported the same file; nothing changed"
            );
            ledger.imports.extend(fingerprints.iter().cloned());
            Ok(())
        })
    })
}
