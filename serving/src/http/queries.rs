//! `POST /queries.json`.

use super::auth::MayQuery;
use super::body::{Purpose, ReceivedBody};
use super::{AppState, Context, JsonBytes, Reply};
use crate::app::App;
use crate::models::generation::{Dialect, Generation};
use crate::pace::Pace;
use anyhow::Result;
use axum::body::Body;
use axum::extract::State;
use crossrec_base::{effort, limits};
use crossrec_schemas::answer::Answer;
use crossrec_schemas::query::Query;

type EncodeAnswer = fn(Answer) -> serde_json::Result<Vec<u8>>;

async fn answer_at(
    pace: Pace,
    app: &App,
    generation: &Generation,
    body: &ReceivedBody,
    (dialect, encode): (Dialect, EncodeAnswer),
) -> Result<JsonBytes> {
    let text = body.as_utf8();
    // The Python SDKs send the empty query as no body at all.
    let (answer, impression) =
        generation.answer_request(Query::read(if text.is_empty() { b"{}" } else { &text })?, dialect, pace).await?;
    if let Some(impression) = impression {
        app.impressions.add(impression, &app.metrics);
    }
    Ok(JsonBytes(encode(answer)?))
}

pub(super) async fn answer_as(
    context: &Context,
    body: Body,
    dialect: Dialect,
    encode: EncodeAnswer,
) -> Reply<JsonBytes> {
    let body = context.read_body(body, limits::QUERY_BYTES, Purpose::Query).await?;
    let generation = context.generation().await?;
    if body.is_small() {
        match answer_at(Pace::Quick, &context.app, &generation, &body, (dialect, encode)).await {
            Err(error) if effort::is_exhausted(&error) => {}
            answer => return Ok(answer?),
        }
    }
    let app = context.app.clone();
    Ok(context
        .heavy_queries
        .run(move || app.runtime.block_on(answer_at(Pace::Patient, &app, &generation, &body, (dialect, encode))))
        .await?)
}

pub async fn answer(State(context): AppState, _: MayQuery, body: Body) -> Reply<JsonBytes> {
    answer_as(&context, body, Dialect::PredictionIo, |answer| serde_json::to_vec(&answer)).await
}
