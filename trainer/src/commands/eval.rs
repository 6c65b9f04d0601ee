//! `trainer eval`.

use super::ConfigArgs;
use crate::evaluation::trials::Trials;
use crate::evaluation::{Depth, EvalArgs};
use crate::reports;
use anyhow::{Context, Result};
use crossrec_base::terminal;
use serde::Serialize;
use std::io::Write;
use std::path::Path;

pub fn run(common: &ConfigArgs, args: &EvalArgs) -> Result<()> {
    let config = common.load_config()?;
    let mut trials = Trials::new(&common.resources, common.now, args, &config, config.params.ranks_given_lists_only())?;
    let holdouts = trials.test_holdouts(&config)?;
    let evaluation = trials.evaluate(&config, &holdouts, Depth::Full)?;
    let page = reports::evaluation(&config.app_name, &evaluation, None)?;
    finish(args, Path::new("eval.html"), &page, &evaluation, &reports::metrics_table::render(&evaluation))
}

/// Writes the report, and prints the result for people or as JSON.
pub fn finish(args: &EvalArgs, default_report: &Path, page: &str, result: &impl Serialize, text: &str) -> Result<()> {
    writeln!(
        std::io::stdout(),
        "{}",
        if args.json { serde_json::to_string_pretty(result)? } else { text.trim_end().to_owned() }
    )?;
    let path = args.report.as_deref().unwrap_or(default_report);
    std::fs::write(path, page)
        .with_context(|| format!("cannot write {}; name another place with --report", path.display()))?;
    terminal::inform(&format!("report: {}", path.display()));
    Ok(())
}
