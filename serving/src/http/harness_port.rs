//! Harness's port: it answers what concerns no single app, and hands the rest to the app that the path names.

use super::Failure;
use super::apps::Port;
use super::apps::{self, RunningApps};
use super::harness::{not_here, status_of};
use super::{Reply, auth};
use crate::setup::keys::token_for;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, Method, Uri};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use serde_json::{Value, json};
use std::sync::Arc;

/// Java's integers hold this, and a token lasts as long as its key.
const TOKEN_SECONDS: i32 = i32::MAX;

pub(super) fn routes(apps: Arc<RunningApps>) -> Router {
    apps::below_their_names(&apps, Port::Harness).fallback(dispatch).with_state(apps)
}

async fn dispatch(State(apps): State<Arc<RunningApps>>, request: Request) -> Reply<Response> {
    let uri = request.uri().clone();
    let is_get = request.method() == Method::GET;
    Ok(match uri.path().strip_suffix('/').unwrap_or(uri.path()) {
        "" | "/system" | "/system/health" | "/healthz" if is_get => {
            Json(json!({"status": "alive", "harnessVersion": concat!("Crossrec ", env!("CARGO_PKG_VERSION"))}))
                .into_response()
        }
        "/engines" if is_get => {
            apps.require_key_for_status(&uri, request.headers())?;
            Json(engines(&apps, &uri, request.headers())).into_response()
        }
        "/engines" => return Err(not_here("a config, and `serving --config FILE`")),
        "/auth/token" if request.method() == Method::POST => token(&apps, request.headers())?.into_response(),
        path if path.starts_with("/commands") => return Err(not_here("`trainer`")),
        _ => return Err(Failure::not_found()),
    })
}

/// Where no app has keys, any secret will do, so that a client that is set up for tokens works.
fn token(apps: &RunningApps, headers: &HeaderMap) -> Reply {
    let secret = auth::basic(headers).map(|(_, secret)| secret);
    let has_keys = apps.all().any(|hosted| hosted.keys.are_required() || hosted.keys.guard_queries());
    let is_known = |secret: &&String| !has_keys || apps.all().any(|hosted| hosted.keys.rights_of(secret).is_some());
    let key = secret.as_ref().filter(is_known).ok_or_else(|| auth::refusal(secret.as_deref()))?;
    Ok(Json(json!({"access_token": token_for(key), "token_type": "bearer", "expires_in": TOKEN_SECONDS})))
}

fn engines(apps: &RunningApps, uri: &Uri, headers: &HeaderMap) -> Value {
    apps.all()
        .filter_map(|hosted| hosted.served.as_ref().ok())
        .map(|(context, _)| status_of(context, uri, headers))
        .collect()
}
