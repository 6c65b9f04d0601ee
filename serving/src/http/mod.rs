//! The routes of both servers, and what all requests share.

mod auth;
mod body;
mod events;
pub mod openapi;
mod operations;
mod playground;
mod queries;

pub use auth::Keys;

use crate::app::App;
use crate::generation::Generation;
use crate::options::ServerArgs;
use crate::workers::Workers;
use axum::extract::{MatchedPath, Request, State};
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE};
use axum::http::{HeaderValue, Method, StatusCode, Uri};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use crossrec_schemas::bad_input;
use crossrec_schemas::error::{describe, is_bad_input, quoted};
use crossrec_schemas::store::is_unreachable;
use serde_json::json;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::Semaphore;
use tower_http::cors::{AllowOrigin, CorsLayer};

/// Requests that scan event files, or parse a large batch, at one time.
const SCANS: usize = 4;
const WAITING_REQUESTS: usize = 256;
const QUERY_TIME_LIMIT: Duration = Duration::from_secs(10);
const JSON: &str = "application/json";
/// PredictionIO's Java SDK reads Latin-1 unless it is told otherwise.
const JSON_IN_UTF8: &str = "application/json; charset=UTF-8";

pub struct Context {
    app: Arc<App>,
    keys: Keys,
    timeout: Duration,
    heavy_queries: Workers,
    scans: Workers,
    large_batches: Workers,
    /// In bytes, by [`body::Purpose`].
    body_memory: [Arc<Semaphore>; 2],
}

type Shared = State<Arc<Context>>;

/// A status with `{"message": ...}`.
pub struct Failure(StatusCode, String);

type Reply<T = Json<serde_json::Value>> = Result<T, Failure>;

impl Failure {
    fn not_found() -> Self {
        Self(StatusCode::NOT_FOUND, "Not Found".into())
    }

    fn unavailable(message: impl Into<String>) -> Self {
        Self(StatusCode::SERVICE_UNAVAILABLE, message.into())
    }
}

/// Whatever is not the client's fault is a disk, a store or a search server that may come back.
impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        let is_clients_fault = is_bad_input(&error) && !is_unreachable(&error);
        Self(if is_clients_fault { StatusCode::BAD_REQUEST } else { StatusCode::SERVICE_UNAVAILABLE }, describe(&error))
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.0, Json(json!({"message": self.1}))).into_response()
    }
}

/// An answer that was serialised already, away from the threads that serve connections if it is large.
struct JsonBytes(Vec<u8>);

impl IntoResponse for JsonBytes {
    fn into_response(self) -> Response {
        ([(CONTENT_TYPE, HeaderValue::from_static(JSON_IN_UTF8))], self.0).into_response()
    }
}

impl Context {
    /// A request that comes while the first model is loading waits for it.
    async fn generation(&self) -> Reply<Arc<Generation>> {
        self.generation_within(if self.app.search.is_some() { Duration::ZERO } else { self.timeout }).await
    }

    async fn generation_within(&self, patience: Duration) -> Reply<Arc<Generation>> {
        if self.app.generation.load().is_none() {
            self.app.wait_for_first_model(patience).await;
        }
        self.app.generation.load_full().ok_or_else(|| {
            let waiting = match (self.app.search.is_some(), self.app.starting.is_cancelled()) {
                (true, _) => "there is no model yet, or it is still being published",
                (_, false) => "the model and the events since are still being read",
                _ => "there is no model yet; run `trainer`",
            };
            Failure::unavailable(self.app.model_problem.lock().clone().unwrap_or_else(|| waiting.into()))
        })
    }

    /// Runs work that blocks. It goes on to its end even if the client hangs up.
    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&App) -> anyhow::Result<T> + Send + 'static,
    ) -> Reply<T> {
        let app = self.app.clone();
        let done = tokio::task::spawn_blocking(move || work(&app)).await;
        Ok(done
            .map_err(|_| Failure(StatusCode::INTERNAL_SERVER_ERROR, "internal error; see the server's log".into()))??)
    }
}

fn parameters(uri: &Uri) -> HashMap<String, String> {
    url::form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes()).into_owned().collect()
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

fn cors(origins: &[String]) -> anyhow::Result<CorsLayer> {
    let header = |origin: &String| {
        let parsed = url::Url::parse(origin).ok().map(|url| url.origin()).filter(url::Origin::is_tuple);
        let header = parsed.and_then(|origin| HeaderValue::from_str(&origin.ascii_serialization()).ok());
        header.ok_or_else(|| bad_input!("--cors {} must be * or look like https://shop.example", quoted(origin)))
    };
    let allowed = match origins.iter().any(|origin| origin == "*") {
        true => AllowOrigin::any(),
        false => AllowOrigin::list(origins.iter().map(header).collect::<anyhow::Result<Vec<_>>>()?),
    };
    Ok(CorsLayer::new()
        .allow_origin(allowed)
        .allow_methods([Method::GET, Method::POST, Method::DELETE])
        .allow_headers([AUTHORIZATION, CONTENT_TYPE]))
}

/// The query server's routes and the event server's.
pub fn routers(app: &Arc<App>, keys: Keys, args: &ServerArgs) -> anyhow::Result<(Router, Router)> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let context = Arc::new(Context {
        app: app.clone(),
        keys,
        timeout: args.timeout,
        heavy_queries: Workers::new("heavy queries", cores.max(2), WAITING_REQUESTS, QUERY_TIME_LIMIT),
        scans: Workers::new("reads of events", SCANS, WAITING_REQUESTS, Duration::MAX),
        large_batches: Workers::new("large batches", SCANS, WAITING_REQUESTS, Duration::MAX),
        body_memory: [body::SHARED_BYTES; 2].map(|bytes| Arc::new(Semaphore::new(bytes))),
    });
    let cors = (!args.cors.is_empty()).then(|| cors(&args.cors)).transpose()?;
    let finish = |routes: Router<Arc<Context>>| {
        let routes = routes
            .route("/healthz", get(operations::alive))
            .route("/metrics", get(operations::metrics))
            .route("/openapi.json", get(async || Json(openapi::document())))
            .fallback(async || Failure::not_found())
            .method_not_allowed_fallback(async || Failure(StatusCode::METHOD_NOT_ALLOWED, "Method Not Allowed".into()))
            .layer(middleware::from_fn_with_state(context.clone(), observe));
        cors.iter().fold(routes, |routes, cors| routes.layer(cors.clone())).with_state(context.clone())
    };
    let queries = Router::new()
        .route("/", get(playground::home))
        .route("/queries.json", post(queries::answer))
        .route("/readyz", get(operations::ready_for_queries))
        .route("/reload", post(operations::reload).get(operations::reload))
        .route("/rollback", post(operations::rollback))
        .route("/playground/catalog.json", get(playground::catalog))
        .route("/playground/users.json", get(playground::users));
    let events = Router::new()
        .route("/", get(operations::alive))
        .route("/events.json", post(events::create).get(events::list))
        .route("/batch/events.json", post(events::create_batch))
        .route("/events/{file}", get(events::read).delete(events::delete))
        .route("/flush", post(operations::flush))
        .route("/readyz", get(operations::ready_for_events));
    Ok((finish(queries), finish(events)))
}
