//! Puts all apps' routes together, for each of the three ports.

use super::routes::Routes;
use super::tenants::Port;
use super::tenants::{self, Tenant, Tenants};
use super::{Browsers, Certificate, harness_port, openapi, operations};
use crate::setup::options::ServerArgs;
use axum::routing::get;
use axum::{Json, Router};
use std::sync::Arc;

/// Every app is found below `/engines/{name}`. A single one also has the top.
pub fn routes_of_ports(
    tenants: Vec<Tenant>,
    is_single: bool,
    args: &ServerArgs,
    browsers: Browsers,
    certificate: &Option<Arc<Certificate>>,
) -> Routes {
    let tenants = Arc::new(Tenants::new(tenants, args, &browsers, certificate));
    let browsers = Arc::new(browsers);
    let keys_of_apps = tenants.all().map(|tenant| tenant.keys.clone()).collect();
    let queries = tenants::below_their_names(&tenants, Port::Queries);
    let events = tenants::below_their_names(&tenants, Port::Events);
    let first = tenants.all().next().and_then(|tenant| tenant.served.as_ref().ok());
    let (queries, events) = match first {
        Some((_, only)) if is_single => (
            only.queries.clone().merge(queries.with_state(tenants.clone())),
            only.events.clone().merge(events.with_state(tenants.clone())),
        ),
        _ => {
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
    let finish = |routes: Router| browsers.guard_port(routes, &keys_of_apps);
    Routes { queries: finish(queries), events: finish(events), harness: finish(harness_port::routes(tenants.clone())) }
}
