//! Background work: writing accepted events out, following others' files, and taking on new models.

mod follow;
mod swap;

pub use swap::{refresh, reload};

use crate::app::App;
use anyhow::Result;
use crossrec_base::error::describe;
use crossrec_events::{Listing, despite_compaction};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

const REMINDER: Duration = Duration::from_secs(300);
const LONGEST_PAUSE_FOR_SEARCH: Duration = Duration::from_secs(30);

/// Repeats `work` on a thread of its own. A failure is logged when it begins, now and then, and when it ends.
/// `pause` runs between two rounds, and is told how many in a row have failed.
fn repeat(
    app: &Arc<App>,
    name: &'static str,
    pause: impl Fn(&App, u32) + Send + 'static,
    mut work: impl FnMut(&App) -> Result<()> + Send + 'static,
) -> Result<()> {
    let app = app.clone();
    let span = tracing::Span::current();
    std::thread::Builder::new().name(name.into()).spawn(move || {
        let _of_app = span.enter();
        let mut failures = 0u32;
        let mut logged = Instant::now();
        while !app.stopping.load(Ordering::Relaxed) {
            let result =
                catch_unwind(AssertUnwindSafe(|| work(&app))).unwrap_or_else(|_| Err(anyhow::anyhow!("it panicked")));
            match &result {
                Err(error) if failures == 0 || logged.elapsed() > REMINDER => {
                    tracing::error!(task = name, "{}", describe(error));
                    logged = Instant::now();
                }
                Ok(()) if failures > 0 => tracing::info!(task = name, "working again"),
                _ => {}
            }
            failures = if result.is_err() { failures.saturating_add(1) } else { 0 };
            app.metrics.note_round(name, result.is_err());
            pause(&app, failures);
        }
    })?;
    Ok(())
}

pub fn start(app: &Arc<App>, flush_interval: Duration, poll_interval: Duration) -> Result<()> {
    // After a failure only the interval counts, so that a store that is down is not hammered.
    let until_flush = move |app: &App, failures| match failures {
        0 => drop(app.intake.flush_wanted.wait(flush_interval)),
        _ => std::thread::sleep(flush_interval),
    };
    let until_poll = move |_: &App, _| std::thread::sleep(poll_interval);
    let mut follower = follow::Follower::new(poll_interval);
    let mut watcher = swap::Watcher::default();
    repeat(app, "flush", until_flush, |app| app.intake.adopt_orphans().and(app.flush()))?;
    repeat(app, "follow", until_poll, move |app| follower.round(app))?;
    repeat(app, "model", until_poll, move |app| watcher.round(app))?;
    let until_next = move |_: &App, _| std::thread::sleep(flush_interval);
    repeat(app, "impressions", until_next, App::flush_impressions)?;
    let until_listing = move |app: &App, failures| {
        app.intake.ids_wanted.wait(if failures > 0 { poll_interval } else { Duration::from_secs(3600) });
    };
    repeat(app, "ids", until_listing, index_ids)?;
    if app.search.is_some() {
        let backing_off = move |_: &App, failures: u32| {
            std::thread::sleep((poll_interval * (1 << failures.min(8))).min(LONGEST_PAUSE_FOR_SEARCH));
        };
        repeat(app, "search", backing_off, push_changes)?;
    }
    Ok(())
}

fn index_ids(app: &App) -> Result<()> {
    if !app.intake.ids.is_active() {
        return Ok(());
    }
    despite_compaction(|| {
        let known = app.listing_for_ids.lock().take();
        app.intake.ids.follow(&app.events, &*known.map_or_else(|| Listing::read(&app.events).map(Arc::new), Ok)?)
    })
}

fn push_changes(app: &App) -> Result<()> {
    let Some(generation) = app.models.serving.load_full() else { return Ok(()) };
    let Some(index) = &generation.index else { return Ok(()) };
    let pushed = app.runtime.block_on(index.push_changes(&generation.live));
    app.metrics.set_write_refusal(pushed.as_ref().err().map(crate::search::cause_of));
    pushed.map_err(|error| error.context("changes to items do not reach the search server; queries go on without them"))
}
