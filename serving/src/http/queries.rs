//! `POST /queries.json`.

use super::{Reply, Shared};
use axum::Json;
use axum::body::Body;
use axum::extract::State;
use crossrec_schemas::answer::Answer;
use crossrec_schemas::config::AlgorithmName;
use crossrec_schemas::limits;
use crossrec_schemas::query::Query;

/// A larger query would hold up the small ones that share its thread.
const QUICK_QUERY_BYTES: usize = 32 << 10;

pub async fn answer(State(context): Shared, body: Body) -> Reply<Json<Answer>> {
    let body = context.read_body(body, limits::QUERY_BYTES).await?;
    // PredictionIO's Python SDK sends the empty query as no body at all.
    let body = if body.is_empty() { "{}".into() } else { body };
    let is_quick =
        body.len() <= QUICK_QUERY_BYTES && context.app.engine.params.algorithm != AlgorithmName::NcMahoutItemBased;
    let (query, warnings) =
        if is_quick { Query::parse(&body)? } else { context.blocking(move |_| Query::parse(&body)).await? };
    let generation = context.generation()?;
    let answer = async move { generation.answer(&query, warnings).await };
    Ok(Json(if is_quick { answer.await? } else { context.blocking(|app| app.runtime.block_on(answer)).await? }))
}
