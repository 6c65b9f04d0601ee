//! Which handler answers which path.

use super::tenants::{self, Tenant, Tenants};
use super::{Context, Failure, JSON, JSON_IN_UTF8, Shared, console, events, harness, openapi, operations, queries};
use crate::options::ServerArgs;
use axum::extract::{MatchedPath, Request, State};
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE};
use axum::http::{HeaderValue, Method, StatusCode};
use axum::middleware::{self, Next};
use axum::response::Response;
use axum::routing::{get, post};
use axum::{Json, Router};
use crossrec_base::bad_input;
use crossrec_base::error::quoted;
use std::sync::Arc;
use std::time::Instant;
use tower_http::cors::{AllowOrigin, CorsLayer};

/// For each of the three ports.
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

pub fn cors(origins: &[String]) -> anyhow::Result<Option<CorsLayer>> {
    let header = |origin: &String| {
        let parsed = url::Url::parse(origin).ok().map(|url| url.origin()).filter(url::Origin::is_tuple);
        let header = parsed.and_then(|origin| HeaderValue::from_str(&origin.ascii_serialization()).ok());
        header.ok_or_else(|| bad_input!("--cors {} must be * or look like https://shop.example", quoted(origin)))
    };
    let allowed = match origins.iter().any(|origin| origin == "*") {
        true => AllowOrigin::any(),
        false => AllowOrigin::list(origins.iter().map(header).collect::<anyhow::Result<Vec<_>>>()?),
    };
    let layer = CorsLayer::new().allow_origin(allowed).allow_methods([Method::GET, Method::POST, Method::DELETE]);
    Ok((!origins.is_empty()).then(|| layer.allow_headers([AUTHORIZATION, CONTENT_TYPE])))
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

    /// Every app is found below `/engines/{name}`. A single one also has the top.
    pub fn new(tenants: Vec<Tenant>, is_single: bool, args: &ServerArgs, cors: Option<CorsLayer>) -> Self {
        let tenants = Arc::new(Tenants::new(tenants, args));
        let by_name = |pick: fn(&Self) -> &Router| {
            let forward = axum::routing::any(move |State(tenants): State<Arc<Tenants>>, request: Request| {
                tenants::by_name(tenants, pick, request)
            });
            Router::new()
                .route("/engines/{name}/", forward.clone())
                .route("/engines/{name}/{*rest}", forward)
                .route("/engines/{name}", get(tenants::add_slash))
        };
        let (queries, events) = (by_name(|routes| &routes.queries), by_name(|routes| &routes.events));
        let (queries, events) =
            match tenants.all().next().and_then(|tenant| tenant.served.as_ref().ok()).filter(|_| is_single) {
                Some((_, only)) => (
                    only.queries.clone().merge(queries.with_state(tenants.clone())),
                    only.events.clone().merge(events.with_state(tenants.clone())),
                ),
                None => {
                    let common = Router::new()
                        .route("/healthz", get(operations::alive))
                        .route("/metrics", get(tenants::metrics))
                        .route("/openapi.json", get(async || Json(openapi::document())));
                    let queries = queries
                        .merge(common.clone())
                        .route("/", get(tenants::home))
                        .route("/readyz", get(tenants::ready_for_queries));
                    let events = events
                        .merge(common)
                        .route("/", get(operations::alive))
                        .route("/readyz", get(tenants::ready_for_events));
                    (
                        queries.fallback(tenants::name_is_missing).with_state(tenants.clone()),
                        events.fallback(tenants::by_key).with_state(tenants.clone()),
                    )
                }
            };
        let finish = |routes: Router| cors.iter().fold(routes, |routes, cors| routes.layer(cors.clone()));
        Self { queries: finish(queries), events: finish(events), harness: finish(harness::routes(tenants)) }
    }
}
