//! `trainer init`: looks at some events, says what they are, writes a config, and prints the imports that fit.

use super::Common;
use crate::reports::text_table;
use crate::survey::{Census, EventChoice, Source};
use anyhow::{Context, Result};
use crossrec_base::error::{is_bad_input, printable};
use crossrec_base::require;
use crossrec_base::terminal::count;
use crossrec_base::time::{self, Millis};
use crossrec_events::SET;
use crossrec_import::input::{Format, Input};
use crossrec_import::{ReadOptions, shell_word};
use crossrec_schemas::configuration::{Config, DEFAULT_FILE};
use crossrec_store::Store;
use itertools::Itertools;
use serde_json::{Value, json};
use std::io::Write;
use std::path::Path;

#[derive(Debug, clap::Args)]
pub struct InitArgs {
    /// Files, folders, archives or s3:// URLs of events. A table of items may follow them
    #[arg(required = true, value_name = "FILE")]
    files: Vec<String>,
    /// The event whose targets are to be recommended [default: one named like a purchase, or else the rarest]
    #[arg(long, value_name = "NAME")]
    primary: Option<String>,
    /// Replace an existing config
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    read: ReadOptions,
}

pub fn run(common: &Common, args: &InitArgs) -> Result<()> {
    let (path, temp_dir) = (&common.config, common.resources.resolve()?.temp_dir);
    require!(
        args.force || !path.exists(),
        "{} exists; pass --force to replace it, or name another file with --config",
        path.display()
    );
    require!(!args.read.properties, "init looks at events; name a table of items after them, without --properties");
    let (mut census, mut sources) = (Census::default(), Vec::new());
    for file in args.files.chunks(1) {
        sources.push(match Source::of_events(Input::find(file, &temp_dir)?, &args.read, &mut census) {
            Err(error) if is_bad_input(&error) && !sources.is_empty() && format!("{error:#}").contains("--user") => {
                Source::of_items(Input::find(file, &temp_dir)?, &ReadOptions::default())?
            }
            source => source?,
        });
    }
    let choice = EventChoice::new(&census, args.primary.as_deref())?;
    let stem = Path::new(&args.files[0]).file_name().and_then(|name| name.to_str()?.split('.').next());
    let app = stem
        .filter(|stem| stem.chars().any(char::is_alphanumeric))
        .unwrap_or("shop")
        .replace(|c: char| !c.is_alphanumeric(), "-");
    let mut document = json!({
        "datasource": {"params": {"appName": app, "eventNames": choice.indicators}},
        "algorithms": [{"name": "ur", "params": {"comment": "The first event is the one whose targets are recommended.", "eventNames": choice.indicators}}],
    });
    if let Some(blacklist) = &choice.blacklist {
        document["algorithms"][0]["params"]["blacklistEvents"] = json!(blacklist);
    }
    document["placements"] = placements(&census, &choice, &sources);
    let folder = std::path::absolute(path)?.parent().map(Path::to_owned).unwrap_or_default();
    let in_place = place_to_train_in(args, &sources, &folder)?;
    if let Some(location) = &in_place {
        document["storage"] = json!({"events": location});
    }
    Config::from_document(serde_json::from_value(document.clone())?, &folder)?;
    std::fs::write(path, format!("{document:#}\n")).with_context(|| format!("cannot write {}", path.display()))?;

    let mut out = std::io::stdout().lock();
    for note in sources.iter().flat_map(|source| &source.notes).unique() {
        writeln!(out, "Read as: {}", printable(note))?;
    }
    write!(out, "{}", table_of(&census))?;
    for reason in sources.iter().flat_map(|source| &source.reasons).chain(&choice.reasons).unique() {
        writeln!(out, "Note: {}.", printable(reason))?;
    }
    let names = document["placements"].as_object().into_iter().flat_map(|stored| stored.keys()).join(", ");
    writeln!(out, "Placements: the config has a stored query for each of {names}.")?;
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
    for (file, source) in args.files.iter().zip(&sources).filter(|_| in_place.is_none()) {
        for step in &source.steps {
            let mut options = step.options.clone();
            // With several names in the config, a table that names no event cannot be told.
            if census.kinds.len() > 1 && !options.properties && options.event.is_none() {
                options.event = source.event_of_every_row.clone();
            }
            let skip = if step.skips_bad_rows { " --skip-bad-rows" } else { "" };
            writeln!(out, "  trainer import{config} {}{}{skip}", shell_word(file), options.to_flags())?;
        }
    }
    Ok(writeln!(out, "  trainer{config}\n  serving{config}")?)
}

/// A stored query for each page that the data can fill.
fn placements(census: &Census, choice: &EventChoice, sources: &[Source]) -> Value {
    let has_repeats = choice.blacklist.as_ref().is_some_and(|hidden| !hidden.contains(&choice.indicators[0]));
    let has_orders =
        census.kinds.get(choice.indicators[0]).and_then(|kind| kind.span).is_some_and(|(first, last)| first < last);
    let has_properties = census.kinds.contains_key(SET)
        || sources.iter().flat_map(|source| &source.steps).any(|step| step.options.properties);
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

/// A folder of Parquet events needs no import, unless the default place for models would lie within it.
fn place_to_train_in(args: &InitArgs, sources: &[Source], folder: &Path) -> Result<Option<String>> {
    let [source] = sources else { return Ok(None) };
    let location = Store::open_argument(&args.files[0])?.location().to_owned();
    let is_in_folder = |input: &Input| {
        input.location() != location
            && crossrec_store::lies_within(&input.location(), &location)
            && input.format(&args.read).is_ok_and(|format| format == Format::Parquet)
    };
    let fits = source.notes.is_empty()
        && source.inputs.iter().all(is_in_folder)
        && !crossrec_store::lies_within(&folder.to_string_lossy(), &location);
    Ok(fits.then(|| {
        Path::new(&location).strip_prefix(folder).map_or(location.clone(), |path| path.to_string_lossy().into_owned())
    }))
}

fn table_of(census: &Census) -> String {
    let day = |time: Option<Millis>| time.map(|time| time::format(time)[..10].to_owned()).unwrap_or_default();
    let rows = census.kinds.iter().map(|(name, kind)| {
        let figures = [kind.events, kind.users.len() as u64, kind.targets.len() as u64].map(count);
        [&[name.clone()][..], &figures, &[day(kind.span.map(|span| span.0)), day(kind.span.map(|span| span.1))]]
            .concat()
    });
    let bad = census.first_bad_row.as_ref().map(|row| {
        format!("{} bad rows; the first is line {}: {}\n", count(census.bad_rows), row.line, printable(&row.cause))
    });
    text_table::render(&["event", "events", "entities", "targets", "from", "to"], rows.collect())
        + &bad.unwrap_or_default()
}
