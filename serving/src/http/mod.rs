//! The routes of both servers, and what all requests share.

mod auth;
mod events;
pub mod openapi;
mod operations;
mod playground;
mod queries;

pub use auth::Keys;

use crate::app::{App, Generation};
use crate::cli::ServerArgs;
use axum::body::{Body, Bytes};
use axum::extract::{MatchedPath, Request, State};
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE};
use axum::http::{HeaderValue, Method, StatusCode, Uri};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use crossrec_schemas::bad_input;
use crossrec_schemas::error::{describe, is_bad_input, quoted};
use hyper::body::Body as _;
use serde_json::json;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::Semaphore;
use tower_http::cors::{AllowOrigin, CorsLayer};

/// Requests that scan event files, or hold a large batch, at one time.
const HEAVY_REQUESTS: usize = 4;

pub struct Context {
    app: Arc<App>,
    keys: Keys,
    timeout: Duration,
    scans: Semaphore,
    large_batches: Semaphore,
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
        Self(
            if is_bad_input(&error) { StatusCode::BAD_REQUEST } else { StatusCode::SERVICE_UNAVAILABLE },
            describe(&error),
        )
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.0, Json(json!({"message": self.1}))).into_response()
    }
}

impl Context {
    async fn read_body(&self, body: Body, limit: usize) -> Reply<Bytes> {
        let too_large =
            || Failure(StatusCode::PAYLOAD_TOO_LARGE, format!("the body is past the limit of {limit} bytes"));
        if body.size_hint().lower() > limit as u64 {
            return Err(too_large());
        }
        match tokio::time::timeout(self.timeout, axum::body::to_bytes(body, limit)).await {
            // A client that hung up reads no answer, so only the limit matters here.
            Ok(read) => read.map_err(|_| too_large()),
            Err(_) => Err(Failure(
                StatusCode::REQUEST_TIMEOUT,
                format!("the body took longer than {:?} to arrive", self.timeout),
            )),
        }
    }

    fn generation(&self) -> Reply<Arc<Generation>> {
        self.app.generation.load_full().ok_or_else(|| {
            let waiting = if self.app.search.is_some() {
                "there is no model yet, or it is still being published"
            } else {
                "there is no model yet; run `trainer`"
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
    let response = next.run(request).await;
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
    let [scans, large_batches] = [HEAVY_REQUESTS; 2].map(Semaphore::new);
    let context = Arc::new(Context { app: app.clone(), keys, timeout: args.timeout, scans, large_batches });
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
        .route("/readyz", get(operations::ready_for_events));
    Ok((finish(queries), finish(events)))
}
