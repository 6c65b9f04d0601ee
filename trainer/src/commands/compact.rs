//! `trainer compact`.

use super::ConfigArgs;
use crate::compact::Compaction;
use anyhow::Result;
use crossrec_base::error::printable;
use crossrec_base::terminal::{self, count};
use crossrec_base::time;
use crossrec_events::Superseded;
use crossrec_store::Store;
use std::io::Write;
use std::path::PathBuf;

#[derive(Debug, clap::Args)]
pub struct CompactArgs {
    /// Say what would be rewritten and dropped, and why, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Go on even if eventWindow ages out over half of the events
    #[arg(long)]
    force: bool,
    /// The servers' --wal-dir, if they have one on this machine, so that erasures reach their logs too
    #[arg(long, value_name = "FOLDER")]
    wal_dir: Option<PathBuf>,
}

pub fn run(common: &ConfigArgs, args: &CompactArgs) -> Result<()> {
    let config = common.load_config()?;
    let (resources, _workspace) = common.resources_in_workspace()?;
    let store = Store::open(&config.events_location)?;
    store.check_clock();
    let compaction = Compaction {
        config: &config,
        store,
        log_folders: config.log_folders(args.wal_dir.as_deref()),
        now: common.now.unwrap_or_else(time::now),
        resources: &resources,
    };
    let mut out = std::io::stdout().lock();
    let outcome = match if args.dry_run { compaction.foresee(args.force) } else { compaction.run(args.force) } {
        // The other run does the work, and a training that waits for this one should go ahead.
        Err(error) if error.is::<Superseded>() => return Ok(writeln!(out, "{Superseded}")?),
        outcome => outcome?,
    };
    terminal::warn(outcome.waiting_log.iter().chain(&outcome.warnings));
    let files = || outcome.rewrites.iter().flat_map(|rewrite| rewrite.files.iter().zip(&rewrite.reasons));
    let old = count(files().count() as u64);
    let new = count(outcome.written.len() as u64);
    if outcome.rewrites.is_empty() {
        writeln!(out, "nothing to compact in {}", compaction.store.location())?;
    } else if args.dry_run {
        files()
            .try_for_each(|(file, reason)| writeln!(out, "would rewrite {}, since {reason}", printable(&file.path)))?;
        writeln!(out, "would compact {old} files; nothing was changed")?;
    } else {
        writeln!(out, "compacted {old} files into {new}")?;
    }
    let verb = if args.dry_run { "would remove" } else { "removed" };
    if outcome.impression_files_rewritten > 0 {
        let files = outcome.impression_files_rewritten;
        let removed = outcome.impressions_removed;
        writeln!(out, "{verb} {} impressions, of those in {} files", count(removed), count(files))?;
    }
    Ok(outcome
        .removed
        .0
        .iter()
        .try_for_each(|(reason, &events)| writeln!(out, "{verb} {} events: {reason}", count(events)))?)
}
