//! The playground at the query server's `/`, and what it asks for.

use super::auth::Authorised;
use super::{Reply, Shared, parameters};
use axum::Json;
use axum::extract::State;
use axum::http::header::{ACCEPT, CONTENT_SECURITY_POLICY, VARY};
use axum::http::{HeaderMap, Uri};
use axum::response::{Html, IntoResponse, Response};
use crossrec_ranker::Catalog;
use crossrec_schemas::time::{self, NO_TIME};
use serde_json::{Value, json};

const SUGGESTIONS: usize = 20;
const HISTORY_SHOWN: usize = 100;
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'; connect-src 'self'; img-src data:; frame-ancestors 'none'";
const PAGE: &str = concat!(include_str!("playground.html"), "<script>\n", include_str!("playground.js"), "</script>\n");

/// The page for a browser, and the status for anything else.
pub async fn home(State(context): Shared, headers: HeaderMap) -> Response {
    if headers.get(ACCEPT).and_then(|accept| accept.to_str().ok()).is_some_and(|accept| accept.contains("text/html")) {
        return ([(CONTENT_SECURITY_POLICY, POLICY), (VARY, "accept")], Html(PAGE)).into_response();
    }
    let (engine, generation) = (&context.app.engine, context.app.generation.load());
    let status = json!({
        "status": "alive",
        "app": engine.app_name,
        "algorithm": engine.params.algorithm,
        "backEnd": if context.app.search.is_some() { "search server" } else { "embedded" },
        "model": generation.as_ref().map(|generation| &generation.version),
        "modelProblem": *context.app.model_problem.lock(),
        "needsKey": context.keys.are_required(),
    });
    ([(VARY, "accept")], Json(status)).into_response()
}

fn title<'a>(catalog: &'a Catalog, id: &str) -> Option<&'a str> {
    catalog.state(catalog.number(id)?)?.title()
}

/// `q` finds items by id or title, `ids` gives titles, and `property` lists a property's values.
pub async fn catalog(State(context): Shared, uri: Uri) -> Reply {
    let (generation, given) = (context.generation().await?, parameters(&uri));
    let look_up = move |state: &crossrec_ranker::live::State| {
        let (catalog, wanted) =
            (&state.ranker.catalog, given.get("q").map(|text| text.to_lowercase()).unwrap_or_default());
        let named = |id: &str| json!({"id": id, "title": title(catalog, id)});
        if let Some(ids) = given.get("ids") {
            let ids: Vec<String> = serde_json::from_str(ids)
                .map_err(|_| crossrec_schemas::bad_input!("ids must be a JSON list of texts"))?;
            return Ok(json!({"items": Value::from_iter(ids.iter().map(|id| named(id)))}));
        }
        if let Some(name) = given.get("property") {
            return Ok(json!({"values": catalog.commonest_values(name, SUGGESTIONS)}));
        }
        let matches = |id: &&str| {
            [Some(*id), title(catalog, id)].into_iter().flatten().any(|text| text.to_lowercase().contains(&wanted))
        };
        let items = catalog.present().map(|item| catalog.id(item)).filter(matches).take(SUGGESTIONS).map(named);
        Ok(json!({"items": Value::from_iter(items), "properties": catalog.commonest_properties(SUGGESTIONS)}))
    };
    Ok(Json(context.heavy_queries.run(move || generation.live.read_at_length(look_up)).await?))
}

/// With `user`, their newest history; without, some users to try.
pub async fn users(State(context): Shared, _: Authorised, uri: Uri) -> Reply {
    let (generation, user) = (context.generation().await?, parameters(&uri).remove("user"));
    let look_up = move |state: &crossrec_ranker::live::State| {
        let (ranker, trained) = (&state.ranker, &state.ranker.model.history);
        let Some(user) = user else {
            let mut users = Vec::new();
            for entry in (0..trained.buckets()).flat_map(|bucket| trained.users_in(bucket)).flatten().take(SUGGESTIONS)
            {
                let user = entry?.0;
                users.extend((!state.history_of(&user)?.is_empty()).then_some(user));
            }
            return Ok(json!({"users": users}));
        };
        let mut history = state.history_of(&user)?;
        history.sort_by_cached_key(|action| action.recency());
        let shown = history.iter().take(HISTORY_SHOWN).map(|action| {
            let (event, time) = (
                &ranker.engine.params.reading.kinds[action.kind],
                (action.time != NO_TIME).then(|| time::format(action.time)),
            );
            json!({"event": event, "id": action.target, "title": title(&ranker.catalog, &action.target), "time": time})
        });
        Ok(json!({"total": history.len(), "history": Value::from_iter(shown)}))
    };
    Ok(Json(context.heavy_queries.run(move || generation.live.read_at_length(look_up)).await?))
}
