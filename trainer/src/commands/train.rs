//! `trainer train`: from the event store to a published model.

use super::ConfigArgs;
use crate::publish::Lease;
use crate::reports::{self, drops, summary, warnings};
use crate::stages::EXTENSIONS;
use crate::work::events::{EventFiles, Strictness};
use crate::work::training::{ModelSpec, Trainer, TrainingPlan};
use crate::{pipeline, publish};
use anyhow::{Result, bail, ensure};
use crossrec_base::error::{BadFile, describe, is_bad_input};
use crossrec_base::{bad_input, require, terminal};
use crossrec_dataflow::cluster::supervisor::Supervisor;
use crossrec_dataflow::held_files::MemoryForFiles;
use crossrec_dataflow::progress::Progress;
use crossrec_dataflow::resources::Resources;
use crossrec_dataflow::runner::Runner;
use crossrec_events::{Skipped, despite_compaction};
use crossrec_schemas::config::{Config, RecsModel};
use crossrec_schemas::model::{Manifest, REPORT, StoredModel, pointer};
use crossrec_store::Store;
use crossrec_store::scratch::Workspace;
use std::time::{Duration, Instant};

#[derive(Debug, Clone, Default, PartialEq, clap::Args)]
#[command(next_help_heading = "Training")]
pub struct TrainArgs {
    /// Train on the store as it is, without syncing the config's sources first
    #[arg(long)]
    no_sync: bool,
    /// How A'A and A'B are computed [default: fused]
    #[arg(long)]
    plan: Option<TrainingPlan>,
    /// Train on the Ballista scheduler at df://HOST:PORT
    #[arg(long, value_name = "URL")]
    cluster: Option<String>,
    /// Parts that a scan is cut into [default: the threads, or all executors' threads]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=4096))]
    partitions: Option<u16>,
    /// On a cluster, run a stage again if it writes nothing for this long [default: 900]
    #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u32).range(1..))]
    stall_timeout: Option<u32>,
    /// Models to keep for rollback, the new one included. Backfills push no full model out [default: 5]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(2..))]
    keep: Option<u16>,
    /// Also refuse another tool's unreadable file or row, instead of leaving it out with a warning
    #[arg(long)]
    strict: bool,
    /// Publish nothing if a page's measure is lower than the current model's by more than this share and beyond chance [default: 0.2]
    #[arg(long, value_name = "SHARE", value_parser = parse_drop)]
    max_drop: Option<f64>,
    /// Publish even if the model is worse, has lost over half of its users, or lacks a damaged file's events
    #[arg(long)]
    force: bool,
}

fn parse_drop(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|share| (0.0..=1.0).contains(share)).ok_or("expected a share from 0 to 1, such as 0.2")
}

pub fn run(common: &ConfigArgs, args: &TrainArgs) -> Result<()> {
    let config = common.load_config()?;
    if !config.sources.is_empty() && !args.no_sync {
        super::sync::run(common, &config, &Default::default())?;
    }
    train_and_publish(common, &config, args, 0)
}

/// Trains on the store as it is. The model may have lost `erased_users` users on purpose.
pub fn train_and_publish(common: &ConfigArgs, config: &Config, args: &TrainArgs, erased_users: u64) -> Result<()> {
    let started = Instant::now();
    let mut resources = common.resources.resolve()?;
    let stall = Duration::from_secs(args.stall_timeout.unwrap_or(900).into());
    let supervisor = args.cluster.as_deref().map(|url| Supervisor::connect(url, stall)).transpose()?;
    if let Some(supervisor) = &supervisor {
        supervisor.fit(&mut resources, common.resources.memory_limit)?;
    }
    resources.partitions = args.partitions.map_or(resources.partitions, usize::from);

    let mut skipped = Skipped::default();
    // Damage inside a file shows only when it is read, and the run then starts again without that file.
    let outcome = loop {
        let known = skipped.files.len();
        let attempt =
            || train(config, skipped.clone(), common, args, erased_users, resources.clone(), supervisor.clone());
        match despite_compaction(attempt) {
            Err(error) if !args.strict && BadFile::within(&error).is_some() => {
                let message = describe(&error);
                skipped.pass_over::<()>(Err(error))?;
                require!(skipped.files.len() > known, "{message}");
            }
            outcome => break outcome?,
        }
    };
    summary::print(&outcome.model, &outcome.current, started.elapsed())
}

struct TrainedModel {
    model: StoredModel,
    /// Another run's version, if that began later and finished sooner.
    current: String,
}

fn train(
    config: &Config,
    skipped: Skipped,
    common: &ConfigArgs,
    args: &TrainArgs,
    erased_users: u64,
    mut resources: Resources,
    supervisor: Option<Supervisor>,
) -> Result<TrainedModel> {
    // The version is fixed before the events are listed: a later version must have read all that this one does.
    let version = pointer::new_version();
    let models = &Store::open(&config.model_location)?;
    let previous = previous_model(config, models)?;
    let workspace = Workspace::create(&resources.temp_dir)?;
    resources.temp_dir = workspace.path();
    let current = previous.as_ref().map(|previous| &previous.manifest);
    let strictness = match (args.strict, args.force) {
        (true, _) => Strictness::Strict,
        (_, true) => Strictness::Forced,
        _ => Strictness::Usual { current },
    };
    // An erasure that comes after the listing must find the lease, and wait for this run.
    let mut lease = Lease::take(models, &version, &workspace)?;
    let events = EventFiles::list(config, skipped, strictness)?;
    let work = if supervisor.is_some() { lease.cluster_work()? } else { workspace.store("work")? };
    let _room = supervisor.is_none().then(|| MemoryForFiles::new(common.resources.spare_bytes()));
    let runner = Runner::new(&EXTENSIONS, resources, supervisor, work, Progress::default())?;
    let mut trainer = Trainer::new(runner, events, args.plan.unwrap_or_default(), common.now);
    trainer.trains_once = true;

    let store = models.child(&version)?;
    let correlators_from = if config.params.recs_model == RecsModel::Backfill { previous.as_ref() } else { None };
    let spec = ModelSpec { correlators_from, ..ModelSpec::new(config, &version, &store) };
    let mut built = pipeline::build(&trainer.training(&spec))?;
    let surprises = warnings::of(config, &built, &trainer.events.warnings);
    terminal::warn(&surprises);
    if args.max_drop.is_some() && !spec.is_blended() {
        terminal::warn(["--max-drop has no effect, since only `blended` measures its models"]);
    }
    let falls = current.map(|current| accept_falls(current, &built.model.manifest, args, erased_users));
    let falls = falls.transpose()?.unwrap_or_default();
    terminal::warn(&falls);
    built.model.manifest.warnings = [config.warnings.clone(), surprises, falls].concat();
    built.model.manifest.earlier_versions = publish::earlier_versions(models, current)?;
    store.put(REPORT, reports::training(&config.app_name, &built, previous.as_ref())?)?;
    let replaced = previous.map(|previous| previous.manifest.version);
    let current = trainer.runner.progress.stage("publish", || lease.publish(&built.model, replaced.as_deref()))?;
    built.model.manifest.stages.extend(trainer.runner.progress.take_stages());
    if let Err(error) = publish::prune(models, &workspace, args.keep.unwrap_or(5).into(), replaced.as_deref()) {
        terminal::warn([format!("old models could not be removed, which the next run tries again: {error:#}")]);
    }
    Ok(TrainedModel { model: built.model, current })
}

/// Stops for a model that is clearly worse than the current one. Returns a warning for each fall that the flags allow.
fn accept_falls(current: &Manifest, new: &Manifest, args: &TrainArgs, erased_users: u64) -> Result<Vec<String>> {
    let lost_users = drops::of_users(current, new, erased_users);
    if !args.force {
        if let Some(lost) = &lost_users {
            bail!("{lost}; nothing was published. Look for missing events, or pass --force");
        }
        let allowed = args.max_drop.unwrap_or(drops::USUAL_DROP);
        let fallen = drops::of_measures(current, new, allowed);
        ensure!(
            fallen.is_empty(),
            "{}, which is past --max-drop {allowed}; nothing was published. Look for a change in the events or the config, or pass --force",
            fallen.join(", and ")
        );
    }
    let falls = drops::of_measures(current, new, drops::USUAL_DROP).into_iter().chain(lost_users);
    Ok(falls.map(|fall| format!("{fall}. `trainer rollback` restores the model before")).collect())
}

fn previous_model(config: &Config, models: &Store) -> Result<Option<StoredModel>> {
    let found = StoredModel::current(models);
    if config.params.recs_model != RecsModel::Backfill {
        // Training is how a damaged model is mended, so that must not stop it; a store that cannot be reached must.
        let is_damage = |error: &anyhow::Error| !is_bad_input(error) && !crossrec_store::is_unreachable(error);
        return found.or_else(|error| if is_damage(&error) { Ok(None) } else { Err(error) });
    }
    let previous = found?.ok_or_else(|| {
        bad_input!("recsModel \"backfill\" keeps the correlators of the current model, and there is none; train once with \"all\"")
    })?;
    let old = &previous.manifest.parameters;
    let new = &config.params;
    require!(
        old.algorithm == new.algorithm
            && old.reading.kinds[..old.indicators.len()] == new.reading.kinds[..new.indicators.len()],
        "recsModel \"backfill\" keeps the current correlators, which were trained for other indicators; train once with \"all\""
    );
    Ok(Some(previous))
}
