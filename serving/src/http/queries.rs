//! `POST /queries.json`.

use super::body::{Purpose, Received};
use super::{JsonBytes, Reply, Shared};
use crate::generation::Generation;
use crate::pace::Pace;
use anyhow::Result;
use axum::body::Body;
use axum::extract::State;
use crossrec_schemas::query::Query;
use crossrec_schemas::{effort, limits};

async fn answer_at(pace: Pace, generation: &Generation, body: &Received) -> Result<JsonBytes> {
    let text = body.as_utf8();
    // PredictionIO's Python SDK sends the empty query as no body at all.
    let (query, warnings) = Query::parse(if text.is_empty() { b"{}" } else { &text })?;
    Ok(JsonBytes(serde_json::to_vec(&generation.answer(&query, &warnings, pace).await?)?))
}

pub async fn answer(State(context): Shared, body: Body) -> Reply<JsonBytes> {
    let body = context.read_body(body, limits::QUERY_BYTES, Purpose::Query).await?;
    let generation = context.generation().await?;
    if body.is_small() {
        match answer_at(Pace::Quick, &generation, &body).await {
            Err(error) if effort::is_exhausted(&error) => {}
            answer => return Ok(answer?),
        }
    }
    let runtime = context.app.runtime.clone();
    Ok(context.heavy_queries.run(move || runtime.block_on(answer_at(Pace::Patient, &generation, &body))).await?)
}
