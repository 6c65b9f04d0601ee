//! `trainer init`: looks at some events, says what they are, writes a config, and gives the sources or the imports that fit.

use super::ConfigArgs;
use crate::reports::text_table;
use crate::survey::sources::{Surveyor, stem_of};
use crate::survey::{EventCensus, EventChoice, Proposal, TableSurvey};
use anyhow::{Context, Result};
use crossrec_base::error::printable;
use crossrec_base::require;
use crossrec_base::terminal::count;
use crossrec_base::time::{self, Millis};
use crossrec_dataflow::resources::Resources;
use crossrec_events::SET;
use crossrec_ingest::cells::names::Role;
use crossrec_ingest::options::{ReadOptions, shell_word};
use crossrec_ingest::read::input::Input;
use crossrec_ingest::read::{Readable, has_event_layout};
use crossrec_ingest::report::RowWarning;
use crossrec_ingest::sql::is_database;
use crossrec_schemas::config::{Config, DEFAULT_FILE};
use crossrec_store::{Store, lies_within};
use itertools::Itertools;
use serde_json::{Value, json};
use std::io::Write;
use std::path::Path;

#[derive(Debug, clap::Args)]
pub struct InitArgs {
    /// Files, folders, archives or bucket URLs of events. A table of items may follow them
    #[arg(required = true, value_name = "FILE")]
    files: Vec<String>,
    /// Write sources and their SQL, so that `trainer` syncs by itself. A FILE may then be a Delta table or a database's URL
    #[arg(long)]
    sources: bool,
    /// A table of items. Its ids are in the column that has the events' items
    #[arg(long, value_name = "FILE")]
    items: Option<String>,
    /// Print the notes and the imports as JSON, for another program
    #[arg(long)]
    json: bool,
    /// The event whose targets are to be recommended [default: one named like a purchase, or else the rarest]
    #[arg(long, value_name = "NAME")]
    primary: Option<String>,
    /// Replace an existing config
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    read: ReadOptions,
}

pub fn run(common: &ConfigArgs, args: &InitArgs) -> Result<()> {
    let path = &common.config;
    let (resources, _workspace) = common.resources_in_workspace()?;
    let refuse_to_replace = |path: &Path| {
        require!(
            args.force || !path.exists(),
            "{} exists; pass --force to replace it, or name another file with --config",
            path.display()
        );
        Ok(())
    };
    refuse_to_replace(path)?;
    require!(!args.read.properties, "init looks at events; name a table of items after them, without --properties");
    let folder = std::path::absolute(path)?.parent().map(Path::to_owned).unwrap_or_default();
    let mut census = EventCensus::default();
    let mut proposal = Proposal::default();
    let writes_sources = args.sources || is_folder_of_events(args, &folder, &resources)?;
    if writes_sources {
        proposal = Surveyor { given: &args.read, folder: &folder, resources: &resources }.propose(
            &args.files,
            args.items.as_ref(),
            &mut census,
        )?;
    } else {
        for file in args.files.chunks(1) {
            require!(!is_database(&file[0]), "a database is read as a source; pass --sources");
            let inputs = Readable::find(file, &resources.temp_dir)?;
            let survey = TableSurvey::new(&inputs, &args.read, !proposal.surveys.is_empty(), &mut census)?;
            proposal.surveys.push(survey);
        }
    }
    if let (Some(file), false) = (&args.items, writes_sources) {
        let inputs = Readable::find(std::slice::from_ref(file), &resources.temp_dir)?;
        proposal.surveys.push(TableSurvey::of_items(&inputs, &census)?);
    }
    let choice = EventChoice::new(&census, args.primary.as_deref())?;
    let surveys = &proposal.surveys;
    let mut document = json!({
        "datasource": {"params": {"appName": stem_of(&args.files[0]), "eventNames": choice.indicators}},
        "algorithms": [{"name": "ur", "params": {"comment": "The first event is the one whose targets are recommended.", "eventNames": choice.indicators}}],
    });
    if let Some(blacklist) = &choice.blacklist {
        document["algorithms"][0]["params"]["blacklistEvents"] = json!(blacklist);
    }
    if writes_sources {
        document["sources"] = json!(proposal.sources);
    }
    document["placements"] = placements(&census, &choice, surveys);
    Config::from_document(serde_json::from_value(document.clone())?, &folder)?;
    let queries = proposal.queries.iter().map(|(name, query)| (path.with_file_name(name), query.clone()));
    let written = [(path.clone(), format!("{document:#}\n"))].into_iter().chain(queries).collect_vec();
    written.iter().try_for_each(|(path, _)| refuse_to_replace(path))?;
    for (path, text) in &written {
        std::fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))?;
    }

    let to_import = if writes_sources { &[] } else { &surveys[..] };
    let files = args.files.iter().chain(&args.items).zip(to_import);
    let imports = files.flat_map(|(file, survey)| survey.steps.iter().map(move |step| (file, survey, step)));
    let imports = imports.map(|(file, survey, step)| {
        // With several names in the config, a table that names no event cannot be told.
        let options = if census.kinds.len() > 1 { survey.options_with_event(step) } else { step.options.clone() };
        (file, options, step.skips_bad_rows)
    });
    let mut out = std::io::stdout().lock();
    if args.json {
        let import = |(file, options, skips_bad_rows): (&String, ReadOptions, bool)| json!({"file": file, "arguments": options.to_arguments(), "event": options.event, "isCatalogue": options.properties, "skipsBadRows": skips_bad_rows});
        let roles = surveys.first().and_then(|survey| survey.roles.as_ref());
        let column = |role: Role| roles.and_then(|roles| roles.first(role));
        let bad = census.first_bad_row.as_ref().map(|row| bad_rows(&census, row));
        let notes = surveys.iter().flat_map(|survey| &survey.reasons).map(RowWarning::message);
        let notes = notes.chain(choice.reasons.clone()).chain(proposal.remarks.clone()).chain(bad);
        let found = json!({
            "config": path,
            "primaryEvent": choice.indicators[0],
            "columns": {"user": column(Role::User), "item": column(Role::Item), "event": column(Role::Event), "time": column(Role::Time)},
            "notes": notes.unique().collect_vec(),
            "imports": imports.map(import).collect_vec(),
        });
        return Ok(writeln!(out, "{found:#}")?);
    }
    for note in surveys.iter().flat_map(|survey| &survey.notes).unique() {
        writeln!(out, "Read as: {}", printable(note))?;
    }
    if !surveys.is_empty() {
        write!(out, "{}", table_of(&census))?;
    }
    let in_words = |reason: &RowWarning| match reason.advice {
        Some(_) if writes_sources => format!("{}; the source deals with them", reason.finding),
        _ => reason.message(),
    };
    for note in surveys.iter().flat_map(|survey| &survey.reasons).map(in_words).chain(choice.reasons.clone()).unique() {
        writeln!(out, "Note: {}.", printable(&note))?;
    }
    proposal.remarks.iter().try_for_each(|remark| writeln!(out, "{}", printable(remark)))?;
    let names = document["placements"].as_object().into_iter().flat_map(|stored| stored.keys()).join(", ");
    writeln!(out, "Placements: the config has a stored query for each of {names}.")?;
    if !proposal.queries.is_empty() {
        writeln!(out, "Queries: read and edit {}.", written[1..].iter().map(|(path, _)| path.display()).join(", "))?;
    }
    writeln!(
        out,
        "\nWrote {}, which recommends the targets of {:?} (see --primary). Next:\n",
        path.display(),
        choice.indicators[0]
    )?;
    let config = if path == Path::new(DEFAULT_FILE) {
        String::new()
    } else {
        format!(" -v {}", shell_word(&path.to_string_lossy()))
    };
    for (file, options, skips_bad_rows) in imports {
        let skip = if skips_bad_rows { " --skip-bad-rows" } else { "" };
        writeln!(out, "  trainer import{config} {}{}{skip}", shell_word(file), options.to_flags())?;
    }
    Ok(writeln!(out, "  trainer{config}\n  serving{config}")?)
}

/// A stored query for each page that the data can fill.
fn placements(census: &EventCensus, choice: &EventChoice, surveys: &[TableSurvey]) -> Value {
    let has_repeats = choice.blacklist.as_ref().is_some_and(|hidden| !hidden.contains(&choice.indicators[0]));
    let has_orders = census
        .kinds
        .get(choice.indicators[0])
        .is_some_and(|kind| kind.is_unseen || kind.span.times.is_some_and(|(first, last)| first < last));
    let has_properties = census.kinds.contains_key(SET)
        || surveys.iter().flat_map(|survey| &survey.steps).any(|step| step.options.properties);
    let pages = [
        ("home", true, if has_repeats { json!({"num": 10, "repeats": "never"}) } else { json!({"num": 10}) }),
        ("buyAgain", has_repeats, json!({"num": 10, "repeats": "only"})),
        ("product", true, json!({"num": 4, "userBias": 0.3})),
        ("boughtTogether", has_orders, json!({"num": 4, "relation": "boughtTogether", "userBias": 0})),
        ("cart", has_orders, json!({"num": 4, "relation": "boughtTogether", "userBias": 0.3})),
        ("substitute", has_properties, json!({"num": 4, "relation": "substitute", "userBias": 0})),
    ];
    pages.into_iter().filter(|(_, suits, _)| *suits).map(|(name, _, query)| (name, json!({"query": query}))).collect()
}

/// Another tool keeps adding to a folder of Parquet events, so that becomes a source. It never becomes the store, which
/// is ours to rewrite. A folder that holds the config would hold the store too, and is imported once.
fn is_folder_of_events(args: &InitArgs, config_folder: &Path, resources: &Resources) -> Result<bool> {
    let ([file], None) = (&args.files[..], &args.items) else { return Ok(false) };
    if is_database(file) {
        return Ok(false);
    }
    let place = Store::open_argument(file)?;
    let may_be_folder = place.local_folder().map_or(!file.ends_with(".parquet"), |path| path.is_dir());
    if !may_be_folder || lies_within(&config_folder.to_string_lossy(), place.location()) {
        return Ok(false);
    }
    let holds_events = |input: &Input| input.location() != place.location() && has_event_layout(input);
    Ok(Input::find(&args.files, &resources.temp_dir)?.iter().all(holds_events))
}

fn table_of(census: &EventCensus) -> String {
    let day = |time: Option<Millis>| time.map(|time| time::format(time)[..10].to_owned()).unwrap_or_default();
    let rows = census.kinds.iter().filter(|(_, kind)| kind.events > 0).map(|(name, kind)| {
        let figures = [kind.events, kind.users.len() as u64, kind.targets.len() as u64].map(count);
        [
            &[name.clone()][..],
            &figures,
            &[day(kind.span.times.map(|span| span.0)), day(kind.span.times.map(|span| span.1))],
        ]
        .concat()
    });
    let bad = census.first_bad_row.as_ref().map(|row| format!("{}\n", bad_rows(census, row)));
    text_table::render(&["event", "events", "entities", "targets", "from", "to"], rows.collect())
        + &bad.unwrap_or_default()
}

fn bad_rows(census: &EventCensus, first: &str) -> String {
    format!("{} bad rows; the first is in {}", count(census.bad_rows), printable(first))
}
