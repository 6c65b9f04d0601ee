//! Harness's routes. They translate to the same events and queries as the others.

use super::auth::{self, Authorised, MayQuery, MaySeeStatus};
use super::body::Purpose;
use super::{AppState, Context, Failure, JsonBytes, Reply, events, parameters, queries};
use crate::app::event_reads::{self, EventFilter};
use crate::models::generation::Dialect;
use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::routing::{any, get, post};
use axum::{Json, Router};
use crossrec_base::error::quoted;
use crossrec_base::{bad_input, json, limits};
use crossrec_events::{Column, DELETE, SET, UNSET};
use crossrec_schemas::answer::{Answer, Results};
use serde_json::{Value, json};
use std::sync::Arc;

const DEFAULT_EVENTS: usize = 100;

/// The metrics show this before the routes below, in place of the app's name.
pub(super) const ROUTE_PREFIX: &str = "/engines/_";

pub(super) fn routes_of_app() -> Router<Arc<Context>> {
    let instead = |command: &'static str| any(async move || not_here(command));
    let routes = [
        ("/events", post(create_event).put(create_event)),
        ("/events/{id}", instead("GET or DELETE /events/ID.json on the event port")),
        ("/queries", post(query)),
        ("/entities/{user}", get(events_of_user).delete(delete_user)),
        ("/configs", instead("a change to the config, and then POST /reload")),
        ("/imports", instead("`trainer import FILE`")),
        ("/jobs", instead("`trainer`")),
        ("/jobs/{id}", instead("`trainer`")),
    ];
    let mut router = Router::new()
        .route("/", get(status).fallback(async || not_here("a change to the config, and a restart of `serving`")));
    for (path, handler) in routes {
        // Harness takes each path with and without a last slash.
        router = router.route(path, handler.clone()).route(&format!("{path}/"), handler);
    }
    router
}

pub(super) fn not_here(instead: &str) -> Failure {
    Failure::new(StatusCode::NOT_IMPLEMENTED, format!("Crossrec does not do this over HTTP; it takes {instead}"))
}

/// Only a caller with the app's key sees its settings, and never its storage.
pub(super) fn status_of(context: &Context, uri: &Uri, headers: &HeaderMap) -> Value {
    let config = context.app.settings.load();
    let rights = auth::secret_of(uri, headers).and_then(|secret| context.keys.rights_of(&secret));
    let mut params = json!({"engineId": config.name()});
    if rights == Some(crate::setup::keys::Rights::Everything) || (rights.is_none() && !context.keys.are_required()) {
        let document = Value::Object(config.document.clone());
        params["algorithm"] = document.get("algorithm").unwrap_or(&document["algorithms"][0]["params"]).clone();
    }
    json!({"engineParams": params, "jobStatuses": []})
}

async fn status(State(context): AppState, _: MaySeeStatus, uri: Uri, headers: HeaderMap) -> Json<Value> {
    Json(status_of(&context, &uri, &headers))
}

async fn store(context: &Context, event: Value) -> Reply<()> {
    context.blocking(move |app| events::store(app, &[event.to_string().as_bytes()])?.remove(0).map(drop)).await
}

async fn create_event(State(context): AppState, _: Authorised, body: Body) -> Reply<(StatusCode, Json<Value>)> {
    let body = context.read_body(body, limits::LINE_BYTES, Purpose::Events).await?;
    let translate = move |_: &_| {
        let mut event = json::parse(&body.as_utf8())?;
        // Harness ignores ids, so its clients may send the same one with events that are no retries.
        // It also ignores the target of a change, which some clients fill in for every event.
        let is_change = [SET, UNSET, DELETE].iter().any(|name| event.get("event").is_some_and(|event| event == name));
        let is_ignored = |name: &str, value: &Value| match name {
            "eventId" => true,
            "targetEntityType" => is_change || value == "",
            "targetEntityId" => is_change,
            _ => false,
        };
        if let Some(fields) = event.as_object_mut() {
            fields.retain(|name, value| !value.is_null() && !is_ignored(name, value));
        }
        Ok(event)
    };
    store(&context, context.blocking(translate).await?).await?;
    Ok((StatusCode::CREATED, Json(json!({"comment": "The event was stored"}))))
}

fn as_result(answer: Answer) -> serde_json::Result<Vec<u8>> {
    let result = match &answer.results {
        Results::Recommended { item_scores } => serde_json::to_value(item_scores)?,
        Results::Ranked { items, .. } => {
            items.iter().flatten().map(|(item, score)| json!({"item": item, "score": score})).collect()
        }
    };
    let mut body = json!({"result": result, "warnings": answer.warnings, "variant": answer.variant, "requestId": answer.request_id});
    if let Some(fields) = body.as_object_mut() {
        fields.retain(|name, value| name == "result" || !(value.is_null() || *value == json!([])));
    }
    serde_json::to_vec(&body)
}

async fn query(State(context): AppState, _: MayQuery, body: Body) -> Reply<(StatusCode, JsonBytes)> {
    Ok((context.harness_query_status, queries::answer_as(&context, body, Dialect::Harness, as_result).await?))
}

async fn events_of_user(
    State(context): AppState,
    _: Authorised,
    Path(user): Path<String>,
    uri: Uri,
) -> Reply<JsonBytes> {
    let given = parameters(&uri);
    let number = |name: &str, default: usize| {
        given.get(name).map_or(Ok(default), |text| {
            text.parse().map_err(|_| bad_input!("{name} {} must be a whole number", quoted(text)))
        })
    };
    let from = number("from", 0)?;
    let num = number("num", DEFAULT_EVENTS)?;
    let app = context.app.clone();
    let find = move || {
        let equal = vec![(Column::EntityId, user)];
        let mut found = event_reads::find(&app, &EventFilter { equal, reversed: true, ..EventFilter::default() })?;
        found.retain(|event| event.event != DELETE && !app.config.params.reading.is_item_type(&event.entity_type));
        Ok(JsonBytes(serde_json::to_vec(&Vec::from_iter(
            found.iter().skip(from).take(num).map(|event| event.to_json()),
        ))?))
    };
    Ok(context.scans.run(find).await?)
}

async fn delete_user(State(context): AppState, _: Authorised, Path(user): Path<String>) -> Reply {
    store(&context, json!({"event": DELETE, "entityType": "user", "entityId": user})).await?;
    Ok(Json(json!({"comment": "The user's events are deleted. `trainer compact` erases them from the files"})))
}
