//! Hands each request to its app, by the name in its path or by its key.

use super::routes::Routes;
use super::{Browsers, Context, Failure, Reply, auth, operations};
use crate::app::App;
use crate::setup::keys::{Keys, Rights};
use crate::setup::options::ServerArgs;
use axum::extract::{Request, State};
use axum::http::header::{ACCEPT, CONTENT_SECURITY_POLICY, VARY};
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::{Html, IntoResponse, Redirect, Response};
use axum::{Json, Router};
use crossrec_base::error::{quoted, quoted_list};
use hyper::service::Service;
use hyper_util::service::TowerToHyperService;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde_json::{Map, Value, json};
use std::sync::Arc;
use std::sync::atomic::Ordering;

/// An app as it has started, or failed to.
pub struct Tenant {
    pub name: String,
    pub keys: Keys,
    pub app: anyhow::Result<Arc<App>>,
}

pub(super) struct Housed {
    pub name: String,
    pub keys: Keys,
    /// The cause of a failure is in the log, since it may quote the config.
    pub served: Result<(Arc<Context>, Routes), ()>,
}

pub(super) struct Tenants(Vec<Housed>);

type All = State<Arc<Tenants>>;

impl Housed {
    pub fn routes(&self) -> Reply<&Routes> {
        let broken =
            |_| Failure::unavailable(format!("the app {} did not start; see the server's log", quoted(&self.name)));
        self.served.as_ref().map(|(_, routes)| routes).map_err(broken)
    }
}

impl Tenants {
    pub fn new(
        tenants: Vec<Tenant>,
        args: &ServerArgs,
        browsers: &Browsers,
        certificate: &Option<Arc<super::Certificate>>,
    ) -> Self {
        let house = |Tenant { name, keys, app }: Tenant| {
            let context = app.map(|app| Context::new(app, keys.clone(), args, certificate.clone())).map_err(drop);
            Housed { name, keys, served: context.map(|context| (context.clone(), Routes::of_app(&context, browsers))) }
        };
        Self(tenants.into_iter().map(house).collect())
    }

    pub fn all(&self) -> impl Iterator<Item = &Housed> {
        self.0.iter()
    }

    /// A key of any app opens what is said about all of them.
    pub fn require_key_for_status(&self, uri: &Uri, headers: &HeaderMap) -> Reply<()> {
        let secret = auth::secret_of(uri, headers);
        match self.all().any(|tenant| tenant.keys.open_status(secret.as_deref())) {
            true => Ok(()),
            false => Err(auth::refusal(secret.as_deref())),
        }
    }

    fn contexts(&self) -> impl Iterator<Item = &Arc<Context>> {
        self.all().filter_map(|tenant| tenant.served.as_ref().ok()).map(|(context, _)| context)
    }

    /// The app that `/engines/{name}/rest` names, and `/rest`. `unknown` is the status for a name that none has.
    pub fn named<'a>(&self, path: &'a str, unknown: StatusCode) -> Reply<(&Housed, &'a str)> {
        let path = path.strip_prefix("/engines/").ok_or_else(Failure::not_found)?;
        let (name, rest) = path.split_at(path.find('/').unwrap_or(path.len()));
        let name = percent_decode_str(name).decode_utf8_lossy();
        let names = || quoted_list(self.all().map(|tenant| &tenant.name));
        let found = self.all().find(|tenant| tenant.name == name);
        Ok((
            found.ok_or_else(|| {
                Failure::new(unknown, format!("there is no app {}; the apps are {}", quoted(&name), names()))
            })?,
            rest,
        ))
    }
}

/// Lets an app's own routes answer, as if the request had come for `path`.
pub(super) async fn forward(routes: &Router, path: &str, request: Request) -> Reply<Response> {
    let (mut head, body) = request.into_parts();
    let target = head.uri.query().map_or_else(|| path.to_owned(), |query| format!("{path}?{query}"));
    head.uri = target.parse().map_err(|_| Failure::not_found())?;
    head.extensions.clear();
    let Ok(response) = TowerToHyperService::new(routes.clone()).call(Request::from_parts(head, body)).await;
    Ok(response)
}

pub(super) async fn by_name(tenants: Arc<Tenants>, pick: fn(&Routes) -> &Router, request: Request) -> Reply<Response> {
    let uri = request.uri().clone();
    let (tenant, rest) = tenants.named(uri.path(), StatusCode::NOT_FOUND)?;
    forward(pick(tenant.routes()?), rest, request).await
}

/// As in PredictionIO, an event's key picks the app.
pub(super) async fn by_key(State(tenants): All, request: Request) -> Reply<Response> {
    let secret = auth::secret_of(request.uri(), request.headers());
    let uri = request.uri().clone();
    let is_opened = |tenant: &&Housed| {
        secret.as_ref().is_some_and(|secret| tenant.keys.rights_of(secret) == Some(Rights::Everything))
    };
    let tenant = tenants.all().find(is_opened).ok_or_else(|| auth::refusal(secret.as_deref()))?;
    forward(&tenant.routes()?.events, uri.path(), request).await
}

/// The console's requests are relative to its address.
pub(super) async fn add_slash(uri: Uri) -> Redirect {
    Redirect::temporary(&format!("./{}/", uri.path().rsplit('/').next().unwrap_or_default()))
}

pub(super) async fn name_is_missing() -> Failure {
    Failure::new(
        StatusCode::NOT_FOUND,
        "Not Found; with several apps, a path starts with /engines/{name}, as in /engines/shop/queries.json".into(),
    )
}

pub(super) async fn home(State(tenants): All, uri: Uri, headers: HeaderMap) -> Response {
    let names = Vec::from_iter(tenants.all().map(|tenant| &tenant.name));
    if !headers.get(ACCEPT).and_then(|accept| accept.to_str().ok()).is_some_and(|accept| accept.contains("text/html")) {
        let status =
            tenants.require_key_for_status(&uri, &headers).map(|()| Json(json!({"status": "alive", "apps": names})));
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

pub(super) async fn metrics(State(tenants): All) -> Reply<impl IntoResponse> {
    let texts: Result<Vec<_>, _> = tenants.contexts().map(|context| context.app.metrics.encode()).collect();
    Ok(operations::as_metrics(crate::metrics::join(texts.map_err(anyhow::Error::from)?)))
}

pub(super) async fn ready_for_events(State(tenants): All) -> Reply {
    match tenants.contexts().any(|context| context.app.stopping.load(Ordering::Relaxed)) {
        true => Err(Failure::unavailable("the server is stopping")),
        false => Ok(Json(json!({"status": "ready"}))),
    }
}

/// Ready while any app can answer, so that one without a model does not take the others out of service.
pub(super) async fn ready_for_queries(State(tenants): All) -> Reply {
    let Json(mut ready) = ready_for_events(State(tenants.clone())).await?;
    let model = |tenant: &Housed| {
        tenant
            .served
            .as_ref()
            .ok()
            .and_then(|(context, _)| Some(context.app.models.serving.load().as_ref()?.version.clone()))
    };
    let models: Map<String, Value> = tenants.all().map(|tenant| (tenant.name.clone(), model(tenant).into())).collect();
    if models.values().all(Value::is_null) {
        return Err(Failure::unavailable("no app has a model yet; run `trainer`"));
    }
    ready["models"] = models.into();
    Ok(Json(ready))
}
