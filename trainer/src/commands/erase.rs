//! `trainer erase`: takes users out of the events, the logs, the impressions, the bad rows and the models.

use super::ConfigArgs;
use super::train::{self, TrainArgs};
use crate::compact::{Compaction, CompactionOutcome};
use crate::erasing::deletions::PersonsToErase;
use crate::erasing::{bad_rows, models};
use crate::publish;
use anyhow::{Context, Result, bail};
use crossrec_base::error::quoted_list;
use crossrec_base::terminal::{self, count};
use crossrec_base::time;
use crossrec_dataflow::resources::Resources;
use crossrec_events::log;
use crossrec_schemas::config::Config;
use crossrec_schemas::model::pointer;
use crossrec_store::Store;
use crossrec_store::scratch::Workspace;
use std::io::{Write, stdout};
use std::path::PathBuf;
use std::time::Duration;

/// With their usual intervals, servers on other machines have written out all that they held by then.
const WAIT_FOR_SERVERS: Duration = Duration::from_secs(4);
const OUT_OF_REACH: &str = "\
out of reach:
  The $delete events keep the ids, so that late events and sources cannot bring a history back.
  Your own copies remain: sources, imported files, exports, backups, files named with --bad-rows or --output, and a versioned bucket's old versions.
  Other users' events remain, also where one of these ids is their target.
  A server's log in a --wal-dir that was not named here is erased only after that server has written it out; run this again then.
  A running server keeps its hidden copy of a model's histories until it has taken on the new model.";

#[derive(Debug, clap::Args)]
pub struct EraseArgs {
    /// The users' ids. Any id that was merged with one of them goes too
    #[arg(required = true, value_name = "USER")]
    users: Vec<String>,
    /// The servers' --wal-dir, if they have one on this machine
    #[arg(long, value_name = "FOLDER")]
    wal_dir: Option<PathBuf>,
    #[command(flatten)]
    train: TrainArgs,
}

pub fn run(common: &ConfigArgs, args: &EraseArgs) -> Result<()> {
    let config = common.load_config()?;
    let (resources, workspace) = common.resources_in_workspace()?;
    let store = Store::open(&config.events_location)?;
    store.check_clock();
    let log_folders = config.log_folders(args.wal_dir.as_deref());
    let persons = PersonsToErase::find(&args.users, &store, &log_folders, &config.params.reading, &resources)?;
    if !persons.unknown.is_empty() {
        terminal::warn([format!("there are no events of {}; ids are exact", quoted_list(&persons.unknown))]);
    }
    persons.delete(&store, &resources)?;
    let first_clean_version = pointer::new_version();
    if store.is_remote() {
        std::thread::sleep(WAIT_FOR_SERVERS);
    }

    let compacted = compact(&config, store, &log_folders, &resources)?;
    let mut damaged_logs = 0;
    for folder in &log_folders {
        damaged_logs += log::erase_from_damaged_copies(folder, &persons.ids)?;
    }
    let bad_rows = bad_rows::erase(&config, &persons.ids)?;
    let model_store = Store::open(&config.model_location)?;
    models::wait_for_trainings_before(&first_clean_version, &model_store, &workspace)?;
    let removed_models = replace_models(common, &config, args, &persons, &model_store, &workspace)?;

    terminal::warn(&compacted.warnings);
    if let Some(problem) = compacted.waiting_log {
        bail!("{problem}");
    }
    writeln!(stdout(), "erased {}", quoted_list(&persons.ids))?;
    writeln!(
        stdout(),
        "removed {} events, {} impressions, {} bad rows and {} models, and cleaned {damaged_logs} copies of damaged logs",
        count(compacted.removed.of_deleted_users()),
        count(compacted.impressions_removed),
        count(bad_rows),
        count(removed_models)
    )?;
    Ok(writeln!(stdout(), "{OUT_OF_REACH}")?)
}

/// An erasure must remove nothing else, so this compaction leaves `eventWindow` to the scheduled ones.
fn compact(config: &Config, store: Store, log_folders: &[PathBuf], resources: &Resources) -> Result<CompactionOutcome> {
    let mut config = config.clone();
    config.params.reading.window = None;
    config.params.reading.remove_duplicates = false;
    config.params.reading.compress_properties = false;
    Compaction { config: &config, store, log_folders: log_folders.to_vec(), now: time::now(), resources }.run(false)
}

/// Trains a new model if the current one holds the users, and removes all that do. Returns their number.
fn replace_models(
    common: &ConfigArgs,
    config: &Config,
    args: &EraseArgs,
    persons: &PersonsToErase,
    models: &Store,
    workspace: &Workspace,
) -> Result<u64> {
    let holding = models::holding(&persons.ids, models, workspace)?;
    let current_holds_them = || anyhow::Ok(pointer::current(models)?.is_some_and(|current| holding.contains(&current)));
    let mut trained = Ok(());
    if current_holds_them()? {
        trained = train::train_and_publish(common, config, &args.train, persons.ids.len() as u64);
    }
    publish::remove_models(models, workspace, &holding)?;
    trained.context(
        "the users' events are erased, but the current model still holds them, since no new one could be published",
    )?;
    if current_holds_them()? {
        bail!("a model that holds the users has become current meanwhile; run this again");
    }
    Ok(holding.len() as u64)
}
