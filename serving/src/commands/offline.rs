//! `serving query` and `serving publish`, which need no server.

use crate::models::generation::{Dialect, Generation};
use crate::pace::Pace;
use crate::search;
use crate::setup::options::ServingOptions;
use anyhow::Result;
use crossrec_base::error::{describe, is_bad_input};
use crossrec_base::{limits, require};
use crossrec_events::log;
use crossrec_ranker::live::MemoryLog;
use crossrec_schemas::config::Config;
use crossrec_schemas::model::StoredModel;
use crossrec_schemas::query::Query;
use crossrec_store::Store;
use crossrec_store::scratch::Workspace;
use std::io::{BufRead, Read, Write};
use std::sync::Arc;

/// The current model with every event since, those still in a server's log included.
fn load(config: &Config, common: &ServingOptions, workspace: &Workspace) -> Result<Generation> {
    let events = Store::open(&config.events_location)?;
    let model = StoredModel::required(&Store::open(&config.model_location)?)?;
    let generation = Generation::load(
        config,
        &model,
        &workspace.path(),
        Arc::new(MemoryLog::default()),
        search::Client::of(config)?,
    )?;
    // The log first: an event leaves it only once it is in a file.
    let logged = log::read_folders(&common.log_folders(config))?;
    for warning in &generation.live.catch_up(&events, logged)? {
        tracing::warn!("{warning}");
    }
    Ok(generation)
}

fn runtime() -> Result<tokio::runtime::Runtime> {
    Ok(tokio::runtime::Builder::new_current_thread().enable_all().build()?)
}

pub fn query(config: &Config, common: &ServingOptions, given: Option<&str>) -> Result<()> {
    let single = given.map(|text| Query::read(text.as_bytes())).transpose()?;
    single.iter().try_for_each(|request| config.placements.resolve(request.clone(), str::to_owned).map(drop))?;
    let workspace = common.workspace()?;
    let generation = load(config, common, &workspace)?;
    let runtime = runtime()?;
    if let Some(index) = &generation.index {
        runtime.block_on(index.ensure_published(&generation.live))?;
    }
    // Nobody is shown these answers, so they are no impressions.
    let answer = |request| {
        runtime
            .block_on(generation.answer_request(request, Dialect::PredictionIo, Pace::Patient))
            .map(|(answer, _)| answer)
    };
    let mut out = std::io::stdout().lock();
    if let Some(parsed) = single {
        return Ok(writeln!(out, "{}", serde_json::to_string(&answer(parsed)?)?)?);
    }
    let mut input = std::io::stdin().lock();
    let mut line = Vec::new();
    let mut number = 0;
    let mut bad = Vec::new();
    while input.by_ref().take(limits::QUERY_BYTES as u64 + 1).read_until(b'\n', &mut line)? > 0 {
        number += 1;
        if line.len() > limits::QUERY_BYTES && !line.ends_with(b"\n") {
            input.skip_until(b'\n')?;
        }
        // A bad query gets a line too, so that answers stay beside their queries.
        match (!line.trim_ascii().is_empty()).then(|| Query::read(&line).and_then(answer)) {
            None => {}
            Some(Ok(answer)) => writeln!(out, "{}", serde_json::to_string(&answer)?)?,
            Some(Err(error)) if is_bad_input(&error) => {
                writeln!(out, "{}", serde_json::json!({"message": describe(&error)}))?;
                bad.push(format!("line {number}: {}", describe(&error)));
            }
            Some(Err(error)) => return Err(error),
        }
        line.clear();
    }
    require!(bad.is_empty(), "{} queries were refused; the first, on {}", bad.len(), bad[0]);
    Ok(())
}

pub fn publish(config: &Config, common: &ServingOptions, is_forced: bool) -> Result<()> {
    require!(config.search.is_some(), "there is nowhere to publish to; set search.url in the config");
    let workspace = common.workspace()?;
    let generation = load(config, common, &workspace)?;
    let Some(index) = &generation.index else {
        return Ok(writeln!(std::io::stdout(), "nothing to publish: item ranking is answered from memory")?);
    };
    let published = runtime()?.block_on(index.publish(&generation.live, is_forced))?;
    let items = generation.live.read().ranker.catalogue.present().count();
    Ok(writeln!(std::io::stdout(), "published {items} items of model {} as {published}", generation.version)?)
}
