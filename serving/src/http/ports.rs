//! Puts all apps' routes together, for each of the three ports.

use super::apps::Port;
use super::apps::{self, RunningApps, StartedApp};
use super::routes::Routes;
use super::{Browsers, Certificate, harness_port, openapi, operations};
use crate::setup::options::ServerArgs;
use axum::routing::get;
use axum::{Json, Router};
use std::sync::Arc;

/// Every app is found below `/engines/{name}`. A single one also has the top.
pub fn routes_of_ports(
    apps: Vec<StartedApp>,
    is_single: bool,
    args: &ServerArgs,
    browsers: Browsers,
    certificate: &Option<Arc<Certificate>>,
) -> Routes {
    let apps = Arc::new(RunningApps::new(apps, args, &browsers, certificate));
    let browsers = Arc::new(browsers);
    let keys_of_apps = apps.all().map(|hosted| hosted.keys.clone()).collect();
    let queries = apps::below_their_names(&apps, Port::Queries);
    let events = apps::below_their_names(&apps, Port::Events);
    let first = apps.all().next().and_then(|hosted| hosted.served.as_ref().ok());
    let (queries, events) = match first {
        Some((_, only)) if is_single => (
            only.queries.clone().merge(queries.with_state(apps.clone())),
            only.events.clone().merge(events.with_state(apps.clone())),
        ),
        _ => {
            let common = Router::new()
                .route("/healthz", get(operations::alive))
                .route("/metrics", get(apps::metrics))
                .route("/openapi.json", get(async || Json(openapi::document())));
            let queries = queries
                .merge(common.clone())
                .route("/", get(apps::home))
                .route("/readyz", get(apps::ready_for_queries));
            let events =
                events.merge(common).route("/", get(operations::alive)).route("/readyz", get(apps::ready_for_events));
            (
                queries.fallback(apps::name_is_missing).with_state(apps.clone()),
                events.fallback(apps::by_key).with_state(apps.clone()),
            )
        }
    };
    let finish = |routes: Router| browsers.guard_port(routes, &keys_of_apps);
    Routes { queries: finish(queries), events: finish(events), harness: finish(harness_port::routes(apps.clone())) }
}
