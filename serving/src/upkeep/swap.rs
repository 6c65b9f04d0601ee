//! Taking on the current model, beside the one that serves.

use crate::app::App;
use crate::memory;
use crate::models::ModelProblem;
use crate::models::disk_log::DiskLog;
use crate::models::generation::Generation;
use crate::search::Unavailable;
use anyhow::{Context, Result};
use crossrec_base::error::describe;
use crossrec_base::require;
use crossrec_events::{Listing, despite_compaction};
use crossrec_schemas::config::Config;
use crossrec_schemas::model::{StoredModel, pointer};
use crossrec_store::is_unreachable;
use std::sync::Arc;
use std::time::{Duration, Instant};

const FIRST_RETRY: Duration = Duration::from_secs(2);
const LAST_RETRY: Duration = Duration::from_secs(300);

struct Refused {
    version: Option<String>,
    at: Instant,
    wait: Duration,
}

/// Spaces out the attempts at a model that was refused.
#[derive(Default)]
pub struct Watcher {
    refused: Option<Refused>,
    /// The live state on disk is gone or unreadable, and only loading the model again brings it back.
    has_lost_workspace: bool,
}

impl Watcher {
    pub fn round(&mut self, app: &App) -> Result<()> {
        let _started = app.models.starting.clone().drop_guard();
        self.has_lost_workspace |= app.workspace.restore()?;
        let has_failed_read = |serving: Arc<Generation>| serving.live.read().scratch_watch.check().is_err();
        self.has_lost_workspace |= app.models.serving.load_full().is_some_and(has_failed_read);
        let _loading = app.models.loading.lock();
        let wanted = note_problem(app, pointer::current(&app.models.store), false)?;
        let refused = self.refused.take().filter(|refused| refused.version == wanted);
        let wait = refused.as_ref().map_or(FIRST_RETRY, |refused| (refused.wait * 2).min(LAST_RETRY));
        if refused.as_ref().is_some_and(|refused| refused.at.elapsed() < refused.wait) {
            self.refused = refused;
            return app.models.problem.lock().clone().map_or(Ok(()), |problem| Err(anyhow::anyhow!(problem.cause)));
        }
        let served = note_problem(app, serve(app, wanted.as_deref(), self.has_lost_workspace), true);
        match &served {
            Ok(()) => self.has_lost_workspace = false,
            // A server that is down costs nothing to ask again.
            Err(error) if is_unreachable(error) || error.is::<Unavailable>() => {}
            Err(_) => self.refused = Some(Refused { version: wanted, at: Instant::now(), wait }),
        }
        served
    }
}

fn note_problem<T>(app: &App, result: Result<T>, success_clears: bool) -> Result<T> {
    if result.is_err() || success_clears {
        *app.models.problem.lock() = result
            .as_ref()
            .err()
            .map(|error| ModelProblem { cause: describe(error), is_of_search_server: error.is::<Unavailable>() });
    }
    result
}

/// Makes the current model the one that serves; with `force`, even if it is already. On failure the old one stays.
pub fn refresh(app: &App, force: bool) -> Result<()> {
    let _loading = app.models.loading.lock();
    let wanted = app.workspace.restore().and_then(|_| pointer::current(&app.models.store));
    note_problem(app, wanted.and_then(|wanted| serve(app, wanted.as_deref(), force)), true)
}

/// Reads the config again, and loads the current model with it. The inner error is a config that was not taken.
pub fn reload(app: &App) -> Result<Result<()>> {
    let read = Config::load(&app.config_file).and_then(|config| {
        let fixed = |config: &Config| {
            let reading = &config.params.reading;
            let search = config.search.as_ref().map(|search| (search.url.clone(), search.alias.clone()));
            let places =
                [&config.events_location, &config.model_location, &config.impressions_location].map(String::clone);
            (
                places,
                search,
                config.params.algorithm,
                reading.user_type.clone(),
                reading.item_type.clone(),
                config.name(),
            )
        };
        require!(
            fixed(&config) == fixed(&app.config),
            "a new name, storage, search server, algorithm or entity type takes a restart"
        );
        for warning in &config.warnings {
            tracing::warn!("{warning}");
        }
        app.settings.store(Arc::new(config));
        Ok(())
    });
    refresh(app, true)
        .map(|()| read.context("the model was loaded with the old settings, since the config cannot be taken"))
}

fn serve(app: &App, wanted: Option<&str>, force: bool) -> Result<()> {
    let Some(version) = wanted else { return Ok(()) };
    if let Some(serving) = app.models.serving.load_full().filter(|serving| serving.version == version && !force) {
        return keep_index(app, &serving);
    }
    memory::give_back_now();
    let taken = take_on(app, version).with_context(|| format!("model {version} is not being served"));
    memory::give_back_now();
    app.metrics.model_failures.inc_by(taken.is_err().into());
    taken
}

fn keep_index(app: &App, generation: &Generation) -> Result<()> {
    let Some(index) = &generation.index else { return Ok(()) };
    app.runtime.block_on(index.ensure_published(&generation.live))
}

fn take_on(app: &App, version: &str) -> Result<()> {
    let started = Instant::now();
    let scratch = app.workspace.path();
    // Loading takes a while, so it waits until it can lead somewhere.
    app.search.iter().try_for_each(|client| app.runtime.block_on(client.indexes()).map(drop))?;
    let model = StoredModel::open(&app.models.store, version)?;
    let log = Arc::new(DiskLog::new(&scratch));
    let mut generation = Generation::load(&app.settings.load(), &model, &scratch, log, app.search.clone())?;
    memory::give_back_now();
    // The folder's name counts, also for a model that was copied to another.
    generation.version = version.to_owned();
    let catch_up = || despite_compaction(|| app.follow(&generation, &Listing::read(&app.events)?));
    // The long part comes first, while events are still written out.
    catch_up()?;
    app.rebuild_stale(&generation)?;
    if let Err(error) = keep_index(app, &generation) {
        // With nothing else to serve, an earlier model's index is better than no answers. The next round tries again.
        let can_search = generation.index.as_ref().is_some_and(|index| index.has_target());
        if app.models.serving.load().is_some() || !can_search {
            return Err(error);
        }
    }

    // While nothing is flushed, each accepted event is either in a listed file or with the intake.
    let held = app.intake.hold_flushing();
    catch_up()?;
    let unwritten = app.intake.unwritten();
    unwritten.iter().try_for_each(|event| generation.live.apply(event))?;
    generation.live.replay_markers(&app.events, || app.intake.unwritten())?;
    generation.live.reread_stale(&app.events, || app.intake.unwritten())?;
    generation.live.read().scratch_watch.check()?;
    let generation = Arc::new(generation);
    let replaced = app.intake.with_writing_held(unwritten.len(), |newest| {
        newest.iter().try_for_each(|event| generation.live.apply(event))?;
        anyhow::Ok(app.models.serving.swap(Some(generation.clone())))
    })?;
    drop((held, replaced));
    app.metrics.set_model(&model.manifest);
    tracing::info!(model = version, seconds = started.elapsed().as_secs_f32(), "serving a new model");
    Ok(())
}
