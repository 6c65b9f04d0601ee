//! `trainer sync`: brings the event store up to date with the config's sources.

use super::ConfigArgs;
use crate::syncing::{SourceSync, SyncFlags};
use anyhow::{Context, Result};
use crossrec_base::error::{exit_status, printable, quoted, quoted_list};
use crossrec_base::{require, time};
use crossrec_schemas::config::{Config, Source};
use crossrec_store::Store;
use itertools::Itertools;
use std::io::{Write, stdout};

#[derive(Debug, Default, clap::Args)]
pub struct SyncArgs {
    /// The source to sync [default: all]
    name: Option<String>,
    #[command(flatten)]
    flags: SyncFlags,
}

pub fn run(common: &ConfigArgs, config: &Config, args: &SyncArgs) -> Result<()> {
    require!(!config.sources.is_empty(), "the config has no sources; `trainer init --sources FILE` writes some");
    let is_chosen = |source: &&Source| args.name.as_ref().is_none_or(|name| *name == source.name);
    // A catalogue deletes the items that it lacks, so it must see this night's events.
    let chosen = config.sources.iter().filter(is_chosen).sorted_by_key(|source| source.items).collect_vec();
    require!(
        !chosen.is_empty(),
        "there is no source {}; the sources are {}",
        quoted(args.name.as_deref().unwrap_or_default()),
        quoted_list(config.sources.iter().map(|source| &source.name))
    );
    let (resources, _workspace) = common.resources_in_workspace()?;
    let store = Store::open(&config.events_location)?;
    let now = common.now.unwrap_or_else(time::now);
    let mut outcome = Ok(());
    for source in chosen {
        let synced = SourceSync::new(config, &store, source, args.flags, now, &resources).and_then(|sync| sync.run());
        match synced.with_context(|| format!("source {}", quoted(&source.name))) {
            Ok(lines) => {
                for (number, line) in lines.iter().enumerate() {
                    let start = if number == 0 { format!("{}:", source.name) } else { " ".into() };
                    writeln!(stdout(), "{start} {}", printable(line))?;
                }
            }
            // One source that fails does not hold the others back. The last failure gives the exit status.
            Err(error) => drop(exit_status(std::mem::replace(&mut outcome, Err(error)))),
        }
    }
    outcome
}
