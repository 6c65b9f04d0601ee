//! `trainer sync`: brings the event store up to date with the config's sources.

use super::ConfigArgs;
use anyhow::Result;
use crossrec_base::error::{printable, quoted, quoted_list};
use crossrec_base::{require, time};
use crossrec_ingest::store::{self, SyncFlags};
use crossrec_schemas::config::{Config, Source};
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
    let is_named = |source: &Source| args.name.as_ref().is_none_or(|name| *name == source.name);
    // Several catalogues are one whole, and each alone would delete the others' items.
    let has_catalogue = config.sources.iter().any(|source| source.items && is_named(source));
    let chosen =
        config.sources.iter().filter(|source| is_named(source) || (source.items && has_catalogue)).collect_vec();
    require!(
        !chosen.is_empty(),
        "there is no source {}; the sources are {}",
        quoted(args.name.as_deref().unwrap_or_default()),
        quoted_list(config.sources.iter().map(|source| &source.name))
    );
    let (resources, _workspace) = common.resources_in_workspace()?;
    for (name, lines) in store::sync(config, &chosen, args.flags, common.now.unwrap_or_else(time::now), &resources)? {
        for (number, line) in lines.iter().enumerate() {
            let start = if number == 0 { format!("{name}:") } else { " ".into() };
            writeln!(stdout(), "{start} {}", printable(line))?;
        }
    }
    Ok(())
}
