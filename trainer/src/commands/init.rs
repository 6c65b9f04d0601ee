//! `trainer init`: looks at some events, says what they are, and writes a config for them.

use super::Common;
use crate::reports::text_table;
use anyhow::{Context, Result};
use crossrec_import::input::{Format, Input};
use crossrec_import::{self as import, BadRow, ReadOptions, Setting, Visitor};
use crossrec_kernel::sampling::hash_id;
use crossrec_schemas::config::{DEFAULT_FILE, DEFAULT_RANKING_DURATION, Engine};
use crossrec_schemas::events::Event;
use crossrec_schemas::store::{self, Store};
use crossrec_schemas::terminal::count;
use crossrec_schemas::time::{self, Millis};
use crossrec_schemas::{limits, refuse, require};
use foldhash::HashSet;
use itertools::Itertools;
use serde_json::json;
use std::collections::BTreeMap;
use std::io::Write;
use std::path::Path;

/// The likeliest primary events first.
const CONVERSIONS: [&str; 12] = [
    "purchase",
    "buy",
    "bought",
    "order",
    "transaction",
    "conversion",
    "checkout",
    "book",
    "rate",
    "like",
    "watch",
    "play",
];
const MOST_INDICATORS: usize = 10;
const DEFAULT_EVENT: &str = "purchase";

#[derive(Debug, clap::Args)]
pub struct InitArgs {
    /// Files, folders or s3:// URLs of events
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

#[derive(Default)]
struct Kind {
    events: u64,
    users: HashSet<u64>,
    targets: HashSet<u64>,
    span: Option<(Millis, Millis)>,
}

#[derive(Default)]
struct Survey {
    kinds: BTreeMap<String, Kind>,
    notes: Vec<String>,
    bad_rows: u64,
    first_bad_row: Option<BadRow>,
}

impl Visitor for Survey {
    fn event(&mut self, event: Event) -> Result<()> {
        require!(
            self.kinds.len() <= 10 * limits::EVENT_KINDS,
            "the event names are too many to be event names; see --event-column and --event"
        );
        let kind = self.kinds.entry(event.event).or_default();
        kind.events += 1;
        kind.users.insert(hash_id(event.entity_id.as_bytes(), 0));
        kind.targets.extend(event.target_id.map(|target| hash_id(target.as_bytes(), 0)));
        if let Some(time) = event.time {
            kind.span = Some(kind.span.map_or((time, time), |(first, last)| (first.min(time), last.max(time))));
        }
        Ok(())
    }

    fn bad_row(&mut self, row: BadRow) -> Result<()> {
        self.bad_rows += 1;
        self.first_bad_row.get_or_insert(row);
        Ok(())
    }

    fn note(&mut self, note: String) {
        self.notes.push(note);
    }
}

impl Survey {
    /// The primary event, and then the most frequent others.
    fn event_names<'a>(&'a self, wanted: Option<&'a str>) -> Result<Vec<&'a str>> {
        let usage = self
            .kinds
            .iter()
            .filter(|(_, kind)| !kind.targets.is_empty())
            .sorted_by_key(|(_, kind)| std::cmp::Reverse(kind.events));
        let usage = usage.map(|(name, _)| name.as_str()).collect_vec();
        let Some(rarest) = usage.iter().take(MOST_INDICATORS).next_back() else {
            let cause = self.first_bad_row.as_ref().map(|row| format!("; line {}: {}", row.line, row.cause));
            refuse!("found no events of a user on an item{}", cause.unwrap_or_default());
        };
        let like = |word: &str| {
            usage
                .iter()
                .find(|name| name.eq_ignore_ascii_case(word))
                .or(usage.iter().find(|name| name.to_lowercase().starts_with(word)))
        };
        let primary = wanted.unwrap_or(CONVERSIONS.into_iter().find_map(like).unwrap_or(rarest));
        require!(
            usage.contains(&primary),
            "--primary {primary:?} is not among the events {}",
            crossrec_schemas::error::quoted_list(&usage)
        );
        Ok([primary].into_iter().chain(usage).unique().take(MOST_INDICATORS).collect())
    }

    fn to_text(&self) -> String {
        let day = |time: Option<Millis>| time.map(|time| time::format(time)[..10].to_owned()).unwrap_or_default();
        let row = |(name, kind): (&String, &Kind)| {
            let figures = [kind.events, kind.users.len() as u64, kind.targets.len() as u64].map(count);
            [&[name.clone()][..], &figures, &[day(kind.span.map(|span| span.0)), day(kind.span.map(|span| span.1))]]
                .concat()
        };
        let notes: String = self.notes.iter().unique().map(|note| format!("Read as: {note}\n")).collect();
        let bad = self
            .first_bad_row
            .as_ref()
            .map(|row| format!("{} bad rows; the first is line {}: {}\n", count(self.bad_rows), row.line, row.cause));
        notes
            + &text_table::render(
                &["event", "events", "entities", "targets", "from", "to"],
                self.kinds.iter().map(row).collect(),
            )
            + &bad.unwrap_or_default()
    }
}

fn shell_word(word: &str) -> String {
    let is_plain = !word.is_empty() && word.chars().all(|c| c.is_alphanumeric() || "-_./:=,".contains(c));
    if is_plain { word.to_owned() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

fn flags_of(options: &ReadOptions) -> Result<String> {
    let given: serde_json::Map<_, _> = serde_json::from_value(serde_json::to_value(options)?)?;
    let flag = |(name, value): (&String, &serde_json::Value)| {
        let text =
            crossrec_schemas::json::as_list(value).iter().filter_map(crossrec_schemas::json::scalar_text).join(",");
        (!text.is_empty() && name != "properties")
            .then(|| format!(" --{} {}", name.replace('_', "-"), shell_word(&text)))
    };
    Ok(given.iter().filter_map(flag).collect())
}

pub fn run(common: &Common, args: &InitArgs) -> Result<()> {
    let path = &common.config;
    require!(
        args.force || !path.exists(),
        "{} exists; pass --force to replace it, or name another file with --config",
        path.display()
    );
    require!(!args.read.properties, "init looks at events; import an item table afterwards");
    let (inputs, mut survey) = (Input::find(&args.files, &common.resources.resolve()?.temp_dir)?, Survey::default());
    for input in &inputs {
        import::read(
            input,
            &Setting { options: &args.read, reading: None, default_event: Some(DEFAULT_EVENT) },
            &mut survey,
        )?;
    }
    let names = survey.event_names(args.primary.as_deref())?;
    let stem = Path::new(&args.files[0]).file_name().and_then(|name| name.to_str()?.split('.').next());
    let app = stem
        .filter(|stem| stem.chars().any(char::is_alphanumeric))
        .unwrap_or("shop")
        .replace(|c: char| !c.is_alphanumeric(), "-");
    let mut document = json!({
        "datasource": {"params": {"appName": app, "eventNames": names}},
        "algorithms": [{"name": "ur", "params": {"comment": "The first event is the one whose targets are recommended.", "eventNames": names}}],
    });

    let oldest = survey.kinds[names[0]].span.map_or(time::now(), |(first, _)| first);
    if oldest < time::now() - DEFAULT_RANKING_DURATION {
        document["algorithms"][0]["params"]["rankings"] = json!([{"type": "popular", "duration": "100 years"}]);
    }
    let folder = std::path::absolute(path)?.parent().map(Path::to_owned).unwrap_or_default();
    let location = Store::open_argument(&args.files[0])?.location().to_owned();
    let is_events_folder = |input: &Input| {
        input.location() != location && input.format(&args.read).is_ok_and(|format| format == Format::Parquet)
    };
    // The default place for models must not lie among the events.
    let trains_in_place = args.files.len() == 1
        && survey.notes.is_empty()
        && inputs.iter().all(is_events_folder)
        && !store::lies_within(&folder.to_string_lossy(), &location);
    if trains_in_place {
        let relative = Path::new(&location)
            .strip_prefix(&folder)
            .map_or(location.clone(), |path| path.to_string_lossy().into_owned());
        document["storage"] = json!({"events": relative});
    }
    Engine::from_document(serde_json::from_value(document.clone())?, &folder)?;
    std::fs::write(path, format!("{document:#}\n")).with_context(|| format!("cannot write {}", path.display()))?;

    let config = if path == Path::new(DEFAULT_FILE) {
        String::new()
    } else {
        format!(" -v {}", shell_word(&path.to_string_lossy()))
    };
    let mut out = std::io::stdout().lock();
    writeln!(
        out,
        "{}\nWrote {}, which recommends the targets of {:?} (see --primary). Next:\n",
        survey.to_text(),
        path.display(),
        names[0]
    )?;
    if !trains_in_place {
        let skip = if survey.bad_rows > 0 { " --skip-bad-rows" } else { "" };
        writeln!(
            out,
            "  trainer import{config} {}{}{skip}",
            args.files.iter().map(|file| shell_word(file)).join(" "),
            flags_of(&args.read)?
        )?;
    }
    Ok(writeln!(out, "  trainer{config}\n  serving{config}")?)
}
