//! Routes for operators: health, metrics, reloading and rollback.

use super::auth::Authorised;
use super::{AppState, Context, Failure, Reply, parameters};
use crate::app::App;
use crate::upkeep;
use axum::Json;
use axum::extract::State;
use axum::http::Uri;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use crossrec_schemas::model::pointer;
use serde_json::{Value, json};
use std::sync::atomic::Ordering;

const PROBE_PATIENCE: std::time::Duration = std::time::Duration::from_millis(500);

pub async fn flush(State(context): AppState, _: Authorised) -> Reply {
    context.blocking(|app| app.intake.adopt_orphans().and(app.flush()).and(app.flush_impressions())).await?;
    Ok(Json(json!({"message": "Written"})))
}

pub async fn alive() -> Json<Value> {
    Json(json!({"status": "alive"}))
}

pub async fn ready_for_events(State(context): AppState) -> Reply {
    if context.app.stopping.load(Ordering::Relaxed) {
        Err(Failure::unavailable("the server is stopping"))
    } else {
        Ok(Json(json!({"status": "ready"})))
    }
}

pub async fn ready_for_queries(context: AppState) -> Reply {
    let generation = context.generation_within(PROBE_PATIENCE).await?;
    if let Some(problem) = generation.index.as_ref().and_then(|index| index.problem()) {
        return Err(Failure::unavailable(problem));
    }
    let Json(mut ready) = ready_for_events(context).await?;
    ready["model"] = generation.version.clone().into();
    Ok(Json(ready))
}

pub async fn metrics(State(context): AppState) -> Reply<impl IntoResponse> {
    Ok(as_metrics(context.app.metrics.encode().map_err(anyhow::Error::from)?))
}

pub fn as_metrics(text: String) -> impl IntoResponse {
    ([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text)
}

async fn load<T: Send + 'static>(context: &Context, work: fn(&App) -> anyhow::Result<T>) -> Reply<T> {
    // Whatever is wrong with a model, it is not the request's fault.
    context.blocking(work).await.map_err(|failure| Failure::of_storage(failure.cause().to_owned()))
}

async fn serving_model(context: &Context) -> Reply {
    Ok(Json(json!({"model": context.generation().await?.version})))
}

pub async fn reload(State(context): AppState, _: Authorised) -> Reply {
    // A bad certificate and a bad model must not keep each other from being renewed.
    let certificate = context.certificate.clone();
    let renewed = context.blocking(move |_| certificate.iter().try_for_each(|certificate| certificate.reload())).await;
    let loaded = load(&context, upkeep::reload).await;
    renewed.map_err(|failure| Failure::of_storage(format!("{}. The old certificate stays in use", failure.cause())))?;
    loaded??;
    serving_model(&context).await
}

pub async fn rollback(State(context): AppState, _: Authorised, uri: Uri) -> Reply {
    let wanted = parameters(&uri).remove("version");
    context.blocking(move |app| pointer::roll_back(&app.models.store, wanted.as_deref())).await?;
    load(&context, |app| upkeep::refresh(app, false)).await?;
    serving_model(&context).await
}
