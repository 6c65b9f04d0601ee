//! Which handler answers which path.

use super::{Context, Failure, JSON, JSON_IN_UTF8, Shared, console, events, harness, openapi, operations, queries};
use axum::extract::{MatchedPath, Request, State};
use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::{self, Next};
use axum::response::Response;
use axum::routing::{get, post};
use axum::{Json, Router};
use std::sync::Arc;
use std::time::Instant;

/// The routes of the three ports.
#[derive(Clone)]
pub struct Routes {
    pub queries: Router,
    pub events: Router,
    pub harness: Router,
}

/// Only the route's pattern is recorded: a URL may hold a key or a user's id.
async fn observe(State(context): Shared, request: Request, next: Next) -> Response {
    let (started, matched) = (Instant::now(), request.extensions().get::<MatchedPath>().cloned());
    let mut response = next.run(request).await;
    if let Some(kind) = response.headers_mut().get_mut(CONTENT_TYPE).filter(|kind| *kind == JSON) {
        *kind = HeaderValue::from_static(JSON_IN_UTF8);
    }
    let (route, status) = (matched.as_ref().map_or("other", MatchedPath::as_str), response.status().as_u16());
    context.app.metrics.count_request(route, status, started.elapsed());
    tracing::debug!(route, status, seconds = started.elapsed().as_secs_f32(), "request");
    response
}

fn with_refusals<S: Clone + Send + Sync + 'static>(routes: Router<S>) -> Router<S> {
    let not_allowed = async || Failure(StatusCode::METHOD_NOT_ALLOWED, "Method Not Allowed".into());
    routes.fallback(async || Failure::not_found()).method_not_allowed_fallback(not_allowed)
}

impl Routes {
    pub(super) fn of_app(context: &Arc<Context>) -> Self {
        let observed = |routes| {
            with_refusals(routes)
                .layer(middleware::from_fn_with_state(context.clone(), observe))
                .with_state(context.clone())
        };
        let common = Router::new()
            .route("/healthz", get(operations::alive))
            .route("/metrics", get(operations::metrics))
            .route("/openapi.json", get(async || Json(openapi::document())));
        let queries = common
            .clone()
            .route("/", get(console::home))
            .route("/queries.json", post(queries::answer))
            .route("/readyz", get(operations::ready_for_queries))
            .route("/reload", post(operations::reload).get(operations::reload))
            .route("/rollback", post(operations::rollback))
            .route("/playground/catalog.json", get(console::catalog))
            .route("/playground/item.json", get(console::item))
            .route("/playground/model.json", get(console::model))
            .route("/playground/users.json", get(console::users))
            .route("/playground/variants.json", post(console::variants));
        let events = common
            .route("/", get(operations::alive))
            .route("/events.json", post(events::create).get(events::list))
            .route("/batch/events.json", post(events::create_batch))
            .route("/events/{file}", get(events::read).delete(events::delete))
            .route("/flush", post(operations::flush))
            .route("/readyz", get(operations::ready_for_events));
        Self { queries: observed(queries), events: observed(events), harness: observed(harness::routes_of_app()) }
    }
}
