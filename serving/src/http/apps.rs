//! Hands each request to its app, by the name in its path or by its key.

use super::routes::Routes;
use super::{Browsers, Context, Failure, Reply, auth, operations};
use crate::app::App;
use crate::setup::keys::{AppKeys, Rights};
use crate::setup::options::ServerArgs;
use axum::extract::rejection::PathRejection;
use axum::extract::{OriginalUri, Path};
use axum::extract::{Request, State};
use axum::http::header::{ACCEPT, CONTENT_SECURITY_POLICY, VARY};
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::{Html, IntoResponse, Redirect, Response};
use axum::routing::any;
use axum::{Json, Router};
use crossrec_base::error::{quoted, quoted_list};
use hyper::service::Service;
use hyper_util::service::TowerToHyperService;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Map, Value, json};
use std::sync::Arc;
use std::sync::atomic::Ordering;

/// An app as it has started, or failed to.
pub struct StartedApp {
    pub name: String,
    pub keys: AppKeys,
    pub app: anyhow::Result<Arc<App>>,
}

pub(super) struct RunningApp {
    pub name: String,
    pub keys: AppKeys,
    /// The cause of a failure is in the log, since it may quote the config.
    pub served: Result<(Arc<Context>, Routes), ()>,
}

pub(super) struct RunningApps(Vec<RunningApp>);

type AppsState = State<Arc<RunningApps>>;

impl RunningApp {
    pub fn routes(&self) -> Reply<&Routes> {
        let broken =
            |_| Failure::unavailable(format!("the app {} did not start; see the server's log", quoted(&self.name)));
        self.served.as_ref().map(|(_, routes)| routes).map_err(broken)
    }
}

impl RunningApps {
    pub fn new(
        apps: Vec<StartedApp>,
        args: &ServerArgs,
        browsers: &Browsers,
        certificate: &Option<Arc<super::Certificate>>,
    ) -> Self {
        let start = |StartedApp { name, keys, app }: StartedApp| {
            let context = app.map(|app| Context::new(app, keys.clone(), args, certificate.clone())).map_err(drop);
            RunningApp {
                name,
                keys,
                served: context.map(|context| (context.clone(), Routes::of_app(&context, browsers))),
            }
        };
        Self(apps.into_iter().map(start).collect())
    }

    pub fn all(&self) -> impl Iterator<Item = &RunningApp> {
        self.0.iter()
    }

    /// A key of any app opens what is said about all of them.
    pub fn require_key_for_status(&self, uri: &Uri, headers: &HeaderMap) -> Reply<()> {
        let secret = auth::secret_of(uri, headers);
        if self.all().any(|hosted| hosted.keys.open_status(secret.as_deref())) {
            Ok(())
        } else {
            Err(auth::refusal(secret.as_deref()))
        }
    }

    fn contexts(&self) -> impl Iterator<Item = &Arc<Context>> {
        self.all().filter_map(|hosted| hosted.served.as_ref().ok()).map(|(context, _)| context)
    }
}

/// Lets an app's own routes answer.
async fn forward(routes: &Router, mut request: Request) -> Response {
    // What the port's router has noted would get into the app's metrics and parameters.
    request.extensions_mut().clear();
    let Ok(response) = TowerToHyperService::new(routes.clone()).call(request).await;
    response
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Port {
    Queries,
    Events,
    Harness,
}

/// Puts each app's routes of one port below `/engines/{name}`.
pub(super) fn below_their_names<S: Clone + Send + Sync + 'static>(apps: &Arc<RunningApps>, port: Port) -> Router<S> {
    Router::new().nest_service("/engines/{name}", any(by_name).with_state((apps.clone(), port)))
}

async fn by_name(
    State((apps, port)): State<(Arc<RunningApps>, Port)>,
    name: Result<Path<String>, PathRejection>,
    OriginalUri(whole): OriginalUri,
    request: Request,
) -> Reply<Response> {
    if port != Port::Harness && request.uri().path() == "/" && !whole.path().ends_with('/') {
        // The console's requests are relative to its address, so that must end in a slash.
        let name = whole.path().rsplit('/').next().unwrap_or_default();
        return Ok(Redirect::temporary(&format!("./{name}/")).into_response());
    }
    let name = name.map(|Path(name)| name).unwrap_or_default();
    let Some(hosted) = apps.all().find(|hosted| hosted.name == name) else {
        let status = if port == Port::Harness { StatusCode::BAD_REQUEST } else { StatusCode::NOT_FOUND };
        let names = quoted_list(apps.all().map(|hosted| &hosted.name));
        return Err(Failure::new(status, format!("there is no app {}; the apps are {names}", quoted(&name))));
    };
    let routes = hosted.routes()?;
    let routes = match port {
        Port::Queries => &routes.queries,
        Port::Events => &routes.events,
        Port::Harness => &routes.harness,
    };
    Ok(forward(routes, request).await)
}

/// As in PredictionIO, an event's key picks the app.
pub(super) async fn by_key(State(apps): AppsState, request: Request) -> Reply<Response> {
    let secret = auth::secret_of(request.uri(), request.headers());
    let is_opened = |hosted: &&RunningApp| {
        secret.as_ref().is_some_and(|secret| hosted.keys.rights_of(secret) == Some(Rights::Everything))
    };
    let hosted = apps.all().find(is_opened).ok_or_else(|| auth::refusal(secret.as_deref()))?;
    Ok(forward(&hosted.routes()?.events, request).await)
}

pub(super) async fn name_is_missing() -> Failure {
    Failure::new(
        StatusCode::NOT_FOUND,
        "Not Found; with several apps, a path starts with /engines/{name}, as in /engines/shop/queries.json".into(),
    )
}

pub(super) async fn home(State(apps): AppsState, uri: Uri, headers: HeaderMap) -> Response {
    let names = Vec::from_iter(apps.all().map(|hosted| &hosted.name));
    if !headers.get(ACCEPT).and_then(|accept| accept.to_str().ok()).is_some_and(|accept| accept.contains("text/html")) {
        let status =
            apps.require_key_for_status(&uri, &headers).map(|()| Json(json!({"status": "alive", "apps": names})));
        return ([(VARY, "accept")], status).into_response();
    }
    let link = |name: &&String| {
        let text: String = name.chars().map(|c| format!("&#{};", u32::from(c))).collect();
        format!("<li><a href=\"engines/{}/\">{text}</a>", utf8_percent_encode(name, NON_ALPHANUMERIC))
    };
    let page = format!(
        "<!doctype html><html lang=\"en\"><meta charset=\"utf-8\"><meta name=\"viewport\" content=\"width=device-width\"><title>Crossrec</title><h1>Apps</h1><ul>{}</ul>",
        names.iter().map(link).collect::<String>()
    );
    ([(CONTENT_SECURITY_POLICY, "default-src 'none'"), (VARY, "accept")], Html(page)).into_response()
}

pub(super) async fn metrics(State(apps): AppsState) -> Reply<impl IntoResponse> {
    let texts: Result<Vec<_>, _> = apps.contexts().map(|context| context.app.metrics.encode()).collect();
    Ok(operations::as_metrics(crate::metrics::join(texts.map_err(anyhow::Error::from)?)))
}

pub(super) async fn ready_for_events(State(apps): AppsState) -> Reply {
    if apps.contexts().any(|context| context.app.stopping.load(Ordering::Relaxed)) {
        Err(Failure::unavailable("the server is stopping"))
    } else {
        Ok(Json(json!({"status": "ready"})))
    }
}

/// Ready while any app can answer, so that one without a model does not take the others out of service.
pub(super) async fn ready_for_queries(State(apps): AppsState) -> Reply {
    let Json(mut ready) = ready_for_events(State(apps.clone())).await?;
    let model = |hosted: &RunningApp| {
        hosted
            .served
            .as_ref()
            .ok()
            .and_then(|(context, _)| Some(context.app.models.serving.load().as_ref()?.version.clone()))
    };
    let models: Map<String, Value> = apps.all().map(|hosted| (hosted.name.clone(), model(hosted).into())).collect();
    if models.values().all(Value::is_null) {
        return Err(Failure::unavailable("no app has a model yet; run `trainer`"));
    }
    ready["models"] = models.into();
    Ok(Json(ready))
}
