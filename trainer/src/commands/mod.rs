//! The commands: flags in, text out.

pub mod audience;
mod batch;
pub mod compact;
pub mod erase;
pub mod eval;
pub mod export;
pub mod import;
pub mod init;
pub mod itemsimilarity;
pub mod models;
pub mod outcomes;
pub mod recommend;
pub mod sql;
pub mod sync;
pub mod train;
pub mod tune;

use anyhow::Result;
use crossrec_base::terminal;
use crossrec_base::time::Millis;
use crossrec_dataflow::resources::{ResourceArgs, Resources};
use crossrec_schemas::config::{self, Config};
use crossrec_store::scratch::Workspace;
use std::path::PathBuf;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Common options")]
pub struct ConfigArgs {
    /// The engine's config
    #[arg(long, short = 'v', global = true, value_name = "FILE", default_value = config::DEFAULT_FILE)]
    pub config: PathBuf,
    /// The end of every time window, in ISO 8601 [default: the present]
    #[arg(long, global = true, value_name = "TIME", value_parser = crate::evaluation::parse_time)]
    pub now: Option<Millis>,
    #[command(flatten)]
    pub resources: ResourceArgs,
}

impl ConfigArgs {
    /// Loads the config, and prints its warnings.
    pub fn load_config(&self) -> Result<Config> {
        Config::load(&self.config).inspect(|config| terminal::warn(&config.warnings))
    }

    /// The resources, with a private temporary folder that lasts as long as the workspace is held.
    pub fn resources_in_workspace(&self) -> Result<(Resources, Workspace)> {
        let resources = self.resources.resolve()?;
        let workspace = Workspace::create(&resources.temp_dir)?;
        Ok((Resources { temp_dir: workspace.path(), ..resources }, workspace))
    }
}
