//! What all requests to one app share.

mod apps;
mod auth;
mod body;
mod browsers;
pub mod connection;
mod console;
mod events;
mod failure;
mod harness;
mod harness_port;
pub mod openapi;
mod operations;
mod ports;
mod queries;
mod routes;
mod tls;
mod unread_body;
mod workers;

pub use apps::StartedApp;
pub use browsers::Browsers;
pub use ports::routes_of_ports;
pub use tls::Certificate;

use crate::app::App;
use crate::http::workers::Workers;
use crate::models::generation::Generation;
use crate::setup::keys::AppKeys;
use crate::setup::options::ServerArgs;
use axum::Json;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderValue, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use failure::Failure;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Semaphore;

/// Each app has its own share of the threads that may block, so that one whose disk hangs takes no other's.
pub const THREADS_PER_APP: usize = 512;
const BLOCKING_REQUESTS: usize = 256;

/// Requests that scan event files, or parse a large batch, at one time.
const SCANS: usize = 4;
const WAITING_REQUESTS: usize = 256;
const QUERY_TIME_LIMIT: Duration = Duration::from_secs(10);
const JSON: &str = "application/json";
/// PredictionIO's Java SDK reads Latin-1 unless it is told otherwise.
const JSON_IN_UTF8: &str = "application/json; charset=UTF-8";

pub struct Context {
    app: Arc<App>,
    keys: AppKeys,
    certificate: Option<Arc<Certificate>>,
    timeout: Duration,
    /// The latest cause that was kept from a client, so that the log gets it once and not for every request.
    latest_hidden_cause: Mutex<String>,
    heavy_queries: Workers,
    scans: Workers,
    large_batches: Workers,
    blocking_places: Arc<Semaphore>,
    harness_query_status: StatusCode,
    /// The bytes that are left for bodies of each [`body::Purpose`].
    body_memory: [Arc<Semaphore>; 2],
}

type AppState = State<Arc<Context>>;

type Reply<T = Json<serde_json::Value>> = Result<T, Failure>;

/// An answer that was serialised already, away from the threads that serve connections if it is large.
struct JsonBytes(Vec<u8>);

impl IntoResponse for JsonBytes {
    fn into_response(self) -> Response {
        ([(CONTENT_TYPE, HeaderValue::from_static(JSON_IN_UTF8))], self.0).into_response()
    }
}

impl Context {
    fn new(app: Arc<App>, keys: AppKeys, args: &ServerArgs, certificate: Option<Arc<Certificate>>) -> Arc<Self> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Arc::new(Self {
            app,
            keys,
            certificate,
            timeout: args.timeout,
            latest_hidden_cause: Mutex::default(),
            heavy_queries: Workers::new("heavy queries", cores.max(2), WAITING_REQUESTS, QUERY_TIME_LIMIT),
            scans: Workers::new("reads of events", SCANS, WAITING_REQUESTS, Duration::MAX),
            large_batches: Workers::new("large batches", SCANS, WAITING_REQUESTS, Duration::MAX),
            blocking_places: Arc::new(Semaphore::new(BLOCKING_REQUESTS)),
            harness_query_status: StatusCode::from_u16(args.harness_query_status).unwrap_or_default(),
            body_memory: [body::SHARED_BYTES; 2].map(|bytes| Arc::new(Semaphore::new(bytes))),
        })
    }

    /// A request that comes while the first model is loading waits for it.
    async fn generation(&self) -> Reply<Arc<Generation>> {
        self.generation_within(if self.app.search.is_some() { Duration::ZERO } else { self.timeout }).await
    }

    async fn generation_within(&self, patience: Duration) -> Reply<Arc<Generation>> {
        if self.app.models.serving.load().is_none() {
            self.app.models.wait_for_first(patience).await;
        }
        self.app.models.serving.load_full().ok_or_else(|| {
            let waiting = match (self.app.search.is_some(), self.app.models.starting.is_cancelled()) {
                (true, _) => "there is no model yet, or it is still being published",
                (_, false) => "the model and the events since are still being read",
                _ => "there is no model yet; run `trainer`",
            };
            self.app.models.problem.lock().as_ref().map_or_else(|| Failure::unavailable(waiting), Failure::of_model)
        })
    }

    /// Runs work that blocks. It goes on to its end even if the client hangs up.
    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&App) -> anyhow::Result<T> + Send + 'static,
    ) -> Reply<T> {
        let app = self.app.clone();
        let place = self.blocking_places.clone().acquire_owned().await;
        let done = tokio::task::spawn_blocking(move || place.map_err(Into::into).and_then(|_place| work(&app))).await;
        Ok(done.map_err(|_| {
            Failure::new(StatusCode::INTERNAL_SERVER_ERROR, "internal error; see the server's log".into())
        })??)
    }
}

fn parameters(uri: &Uri) -> HashMap<String, String> {
    url::form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes()).into_owned().collect()
}
