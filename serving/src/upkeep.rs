//! Background work: writing accepted events out, following others' files, and taking on new models.

use crate::app::{App, Generation};
use crate::disk_log::DiskLog;
use anyhow::{Context, Result};
use crossrec_schemas::error::describe;
use crossrec_schemas::events::{Listing, despite_compaction};
use crossrec_schemas::model::{ModelFolder, pointer};
use crossrec_schemas::store::is_unreachable;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

/// Unwritten events take several times their log's size in memory, so a burst is written out before its time.
const BURST_BYTES: usize = 8 << 20;
const BURST_CHECK: Duration = Duration::from_millis(50);
const FIRST_RETRY: Duration = Duration::from_secs(2);
const LAST_RETRY: Duration = Duration::from_secs(300);

/// Repeats `work` on a thread of its own. A failure is logged when it begins and when it ends.
/// `pause` runs between two rounds, and is told whether the first of them failed.
fn repeat(
    app: &Arc<App>,
    name: &'static str,
    pause: impl Fn(&App, bool) + Send + 'static,
    mut work: impl FnMut(&App) -> Result<()> + Send + 'static,
) -> Result<()> {
    let app = app.clone();
    std::thread::Builder::new().name(name.into()).spawn(move || {
        let mut failing = false;
        while !app.stopping.load(Ordering::Relaxed) {
            let result =
                catch_unwind(AssertUnwindSafe(|| work(&app))).unwrap_or_else(|_| Err(anyhow::anyhow!("it panicked")));
            match (&result, failing) {
                (Err(error), false) => tracing::error!(task = name, "{}", describe(error)),
                (Ok(()), true) => tracing::info!(task = name, "working again"),
                _ => {}
            }
            failing = result.is_err();
            app.metrics.set_failing(name, failing);
            pause(&app, failing);
        }
    })?;
    Ok(())
}

pub fn start(app: &Arc<App>, flush_interval: Duration, poll_interval: Duration) -> Result<()> {
    let until_flush = move |app: &App, failed| wait_for_flush(app, flush_interval, failed);
    let until_poll = move |_: &App, _| std::thread::sleep(poll_interval);
    repeat(app, "flush", until_flush, |app| app.intake.adopt_orphans().and(app.flush()))?;
    repeat(app, "follow", until_poll, follow)?;
    let mut backoff = Backoff::default();
    repeat(app, "model", until_poll, move |app| watch_model(app, &mut backoff))
}

fn wait_for_flush(app: &App, interval: Duration, failed: bool) {
    let started = Instant::now();
    loop {
        std::thread::sleep(interval.min(BURST_CHECK));
        // After a failure only the interval counts, so that a store that is down is not hammered.
        let is_burst = !failed && app.intake.unwritten_bytes() > BURST_BYTES;
        if is_burst || started.elapsed() >= interval {
            return;
        }
    }
}

fn follow(app: &App) -> Result<()> {
    despite_compaction(|| {
        let listing = Listing::read(&app.events)?;
        app.intake.ids.follow(&app.events, &listing)?;
        let Some(generation) = app.generation.load_full() else { return Ok(()) };
        generation.read_new_files(&app.events, &listing)?;
        if generation.live.has_stale_entities() { app.rebuild_stale(&generation) } else { Ok(()) }
    })
}

/// Spaces out the attempts at a model that was refused.
#[derive(Default)]
struct Backoff(Option<(Option<String>, Instant, Duration)>);

fn watch_model(app: &App, backoff: &mut Backoff) -> Result<()> {
    let wanted = pointer::current(&app.models).ok().flatten();
    let refused = backoff.0.take().filter(|(version, ..)| *version == wanted);
    let wait = refused.as_ref().map_or(FIRST_RETRY, |(.., wait)| (*wait * 2).min(LAST_RETRY));
    if refused.as_ref().is_some_and(|(_, at, wait)| at.elapsed() < *wait) {
        backoff.0 = refused;
        return app.model_problem.lock().clone().map_or(Ok(()), |problem| Err(anyhow::anyhow!(problem)));
    }
    refresh(app, false).inspect_err(|error| {
        // A server that is down costs nothing to ask again.
        if !is_unreachable(error) && !error.is::<crate::search::Unavailable>() {
            backoff.0 = Some((wanted, Instant::now(), wait));
        }
    })
}

/// Makes the current model the one that serves; with `force`, even if it is already. On failure the old one stays.
pub fn refresh(app: &App, force: bool) -> Result<()> {
    let _loading = app.loading.lock();
    let refresh = || {
        let Some(version) = pointer::current(&app.models)? else { return Ok(()) };
        match app.generation.load_full().filter(|serving| serving.version == version && !force) {
            Some(serving) => keep_index(app, &serving),
            None => take_on(app, &version).with_context(|| format!("model {version} is not being served")).inspect_err(
                |_| {
                    app.metrics.model_failures.inc();
                },
            ),
        }
    };
    let result = refresh();
    *app.model_problem.lock() = result.as_ref().err().map(describe);
    result
}

fn keep_index(app: &App, generation: &Generation) -> Result<()> {
    generation
        .index
        .iter()
        .try_for_each(|index| app.runtime.block_on(index.ensure_published(&generation.live, &app.models)))
}

fn take_on(app: &App, version: &str) -> Result<()> {
    let started = Instant::now();
    // Loading takes a while, so it waits until it can lead somewhere.
    app.search.iter().try_for_each(|client| app.runtime.block_on(client.indexes()).map(drop))?;
    let log = Arc::new(DiskLog::new(&app.scratch));
    let mut generation = Generation::load(
        &app.engine,
        &ModelFolder::open(&app.models, version)?,
        &app.scratch,
        log,
        app.search.clone(),
    )?;
    // The folder's name counts, also for a model that was copied to another.
    generation.version = version.to_owned();
    let catch_up = || despite_compaction(|| generation.read_new_files(&app.events, &Listing::read(&app.events)?));
    catch_up()?;
    app.rebuild_stale(&generation)?;
    keep_index(app, &generation)?;
    catch_up()?;

    // While nothing is flushed, each accepted event is either in a listed file or with the intake.
    let held = app.intake.hold_flushing();
    catch_up()?;
    app.intake.unwritten().iter().try_for_each(|event| generation.live.apply(event))?;
    generation.live.rebuild_stale(&app.events, || app.intake.unwritten())?;
    let generation = Arc::new(generation);
    let replaced = app.intake.with_writing_held(|unwritten| {
        unwritten.iter().try_for_each(|event| generation.live.apply(event))?;
        anyhow::Ok(app.generation.swap(Some(generation.clone())))
    })?;
    drop((held, replaced));
    app.metrics.set_model(&generation.live.read().ranker.model.manifest);
    tracing::info!(model = version, seconds = started.elapsed().as_secs_f32(), "serving a new model");
    Ok(())
}
