//! Which handler answers which path.

use super::failure::HiddenCause;
use super::{
    Browsers, Context, Failure, JSON, JSON_IN_UTF8, auth, console, events, harness, openapi, operations, queries,
};
use axum::extract::{MatchedPath, Request, State};
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE};
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use std::borrow::Cow;
use std::sync::Arc;
use std::time::Instant;

/// The routes of the three ports.
#[derive(Clone)]
pub struct Routes {
    pub queries: Router,
    pub events: Router,
    pub harness: Router,
}

/// Counts the request, and gives a failure's cause to a client with the access key, or else to the log.
///
/// Only the route's pattern is recorded: a URL may hold a key or a user's id.
async fn observe(
    State((context, prefix)): State<(Arc<Context>, &'static str)>,
    request: Request,
    next: Next,
) -> Response {
    let started = Instant::now();
    let matched = request.extensions().get::<MatchedPath>().cloned();
    let uri = request.uri().clone();
    let authorization = request.headers().get(AUTHORIZATION).cloned();
    let mut response = next.run(request).await;
    if let Some(HiddenCause(cause)) = response.extensions_mut().remove() {
        let headers = HeaderMap::from_iter(authorization.map(|value| (AUTHORIZATION, value)));
        if context.keys.open_causes(auth::secret_of(&uri, &headers).as_deref()) {
            response = Failure::new(response.status(), cause).into_response();
        } else if std::mem::replace(&mut *context.latest_hidden_cause.lock(), cause.clone()) != cause {
            tracing::warn!("a request has failed: {cause}");
        }
    }
    if let Some(kind) = response.headers_mut().get_mut(CONTENT_TYPE).filter(|kind| *kind == JSON) {
        *kind = HeaderValue::from_static(JSON_IN_UTF8);
    }
    let route: Cow<str> = match &matched {
        None => "other".into(),
        Some(path) if prefix.is_empty() => path.as_str().into(),
        Some(path) => format!("{prefix}{}", path.as_str().trim_end_matches('/')).into(),
    };
    let route = route.as_ref();
    let status = response.status().as_u16();
    context.app.metrics.count_request(route, status, started.elapsed());
    tracing::debug!(route, status, seconds = started.elapsed().as_secs_f32(), "request");
    response
}

fn with_refusals<S: Clone + Send + Sync + 'static>(routes: Router<S>) -> Router<S> {
    let not_allowed = async || Failure::new(StatusCode::METHOD_NOT_ALLOWED, "Method Not Allowed".into());
    routes.fallback(async || Failure::not_found()).method_not_allowed_fallback(not_allowed)
}

impl Routes {
    pub(super) fn of_app(context: &Arc<Context>, browsers: &Browsers) -> Self {
        let observed = |routes, prefix: &'static str| {
            let routes =
                with_refusals(routes).layer(middleware::from_fn_with_state((context.clone(), prefix), observe));
            let routes = routes.with_state(context.clone());
            if context.keys.are_required() { routes } else { browsers.refuse_other_sites(routes) }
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
            .route("/playground/catalog.json", get(console::catalogue))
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
        Self {
            queries: observed(queries, ""),
            events: observed(events, ""),
            harness: observed(harness::routes_of_app(), harness::ROUTE_PREFIX),
        }
    }
}
