//! `trainer outcomes`.

use super::ConfigArgs;
use crate::{outcomes, reports};
use anyhow::{Context, Result};
use crossrec_base::terminal;
use crossrec_base::time::{self, Millis};
use std::io::Write;
use std::path::PathBuf;

#[derive(Debug, clap::Args)]
pub struct OutcomesArgs {
    /// How long after an answer an event still counts for it. A user's purchase counts from their first answer
    #[arg(long, value_name = "DURATION", default_value = "1 day", value_parser = time::parse_window)]
    window: Millis,
    /// Only the answers from this ISO 8601 time on, such as the start of an experiment
    #[arg(long, value_name = "TIME", value_parser = crate::evaluation::parse_time)]
    since: Option<Millis>,
    /// Also compare the sum of this numeric property, such as price, over each user's primary events
    #[arg(long, value_name = "PROPERTY")]
    value: Option<String>,
    /// Print JSON instead of tables
    #[arg(long)]
    json: bool,
    /// Where the HTML report goes
    #[arg(long, value_name = "FILE", default_value = "outcomes.html")]
    report: PathBuf,
}

pub fn run(common: &ConfigArgs, args: &OutcomesArgs) -> Result<()> {
    let config = common.load_config()?;
    let (resources, _workspace) = common.resources_in_workspace()?;
    let scope = outcomes::Scope { since: args.since, window: args.window, value: args.value.as_deref() };
    let outcomes = outcomes::measure(&config, &resources, scope, common.now.unwrap_or_else(time::now))?;
    terminal::warn(&outcomes.warnings);
    let text = if args.json { serde_json::to_string_pretty(&outcomes)? } else { reports::outcomes::text(&outcomes) };
    writeln!(std::io::stdout(), "{}", text.trim_end())?;
    std::fs::write(&args.report, reports::outcomes::page(&config.app_name, &outcomes)?)
        .with_context(|| format!("cannot write {}; name another place with --report", args.report.display()))?;
    terminal::inform(&format!("report: {}", args.report.display()));
    Ok(())
}
