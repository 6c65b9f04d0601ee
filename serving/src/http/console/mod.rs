//! The console at the query server's `/`, and what it asks for. It changes nothing, and logs no impressions.

use super::auth::{Authorised, MayQuery};
use super::body::Purpose;
use super::{Failure, Reply, Shared, parameters};
use crate::pace::Pace;
use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::http::header::{ACCEPT, CONTENT_SECURITY_POLICY, VARY};
use axum::http::{HeaderMap, Uri};
use axum::response::{Html, IntoResponse, Response};
use crossrec_base::time::{self, NO_TIME};
use crossrec_base::{bad_input, limits};
use crossrec_ranker::Catalog;
use crossrec_schemas::queries::Query;
use serde_json::{Value, json};
use std::sync::atomic::Ordering;

const SUGGESTIONS: usize = 20;
const HISTORY_SHOWN: usize = 100;
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'; connect-src 'self'; img-src data:; frame-ancestors 'none'";
const PAGE: &str = concat!(
    include_str!("page.html"),
    "<script>\n",
    include_str!("common.js"),
    include_str!("query.js"),
    include_str!("panels.js"),
    "</script>\n"
);
const NEIGHBOURS_SHOWN: usize = 8;

/// The page for a browser, and the status for anything else.
pub async fn home(State(context): Shared, headers: HeaderMap) -> Response {
    if headers.get(ACCEPT).and_then(|accept| accept.to_str().ok()).is_some_and(|accept| accept.contains("text/html")) {
        return ([(CONTENT_SECURITY_POLICY, POLICY), (VARY, "accept")], Html(PAGE)).into_response();
    }
    let (config, generation) = (&context.app.config, context.app.models.serving.load());
    let status = json!({
        "status": "alive",
        "app": config.app_name,
        "algorithm": config.params.algorithm,
        "backEnd": if context.app.search.is_some() { "search server" } else { "embedded" },
        "model": generation.as_ref().map(|generation| &generation.version),
        "modelProblem": *context.app.models.problem.lock(),
        "needsKey": context.keys.are_required(),
        "needsQueryKey": context.keys.guard_queries(),
    });
    ([(VARY, "accept")], Json(status)).into_response()
}

fn title<'a>(catalog: &'a Catalog, id: &str) -> Option<&'a str> {
    catalog.state(catalog.number(id)?)?.title()
}

/// `q` finds items by id or title, `ids` gives titles, and `property` lists a property's values.
pub async fn catalog(State(context): Shared, _: MayQuery, uri: Uri) -> Reply {
    let (generation, given) = (context.generation().await?, parameters(&uri));
    let look_up = move |state: &crossrec_ranker::live::State| {
        let (catalog, wanted) =
            (&state.ranker.catalog, given.get("q").map(|text| text.to_lowercase()).unwrap_or_default());
        let named = |id: &str| json!({"id": id, "title": title(catalog, id)});
        if let Some(ids) = given.get("ids") {
            let ids: Vec<String> =
                serde_json::from_str(ids).map_err(|_| bad_input!("ids must be a JSON list of texts"))?;
            return Ok(json!({"items": Value::from_iter(ids.iter().map(|id| named(id)))}));
        }
        if let Some(name) = given.get("property") {
            return Ok(json!({"values": catalog.commonest_values(name, SUGGESTIONS)}));
        }
        // The whole id or title comes before its start, and that before its middle.
        let closeness = |id: &str| {
            let texts = [Some(id), title(catalog, id)].into_iter().flatten().map(str::to_lowercase);
            texts.filter_map(|text| Some((text != wanted, text.find(&wanted)? > 0))).min()
        };
        let mut found = Vec::new();
        for (step, id) in catalog.present().map(|item| catalog.id(item)).enumerate().take(if wanted.is_empty() {
            SUGGESTIONS
        } else {
            usize::MAX
        }) {
            crossrec_base::effort::check_step(step)?;
            found.extend(closeness(id).map(|closeness| (closeness, id)));
        }
        found.sort_by_key(|(closeness, _)| *closeness);
        let items = found.into_iter().take(SUGGESTIONS).map(|(_, id)| named(id));
        Ok(json!({"items": Value::from_iter(items), "properties": catalog.commonest_properties(SUGGESTIONS)}))
    };
    Ok(Json(context.heavy_queries.run(move || generation.live.read_at_length(look_up)).await?))
}

/// Returns the newest history of `user`, or some users to try if none is named.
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
                &ranker.config.params.reading.kinds[action.kind],
                (action.time != NO_TIME).then(|| time::format(action.time)),
            );
            json!({"event": event, "id": action.target, "title": title(&ranker.catalog, &action.target), "time": time})
        });
        Ok(json!({"total": history.len(), "history": Value::from_iter(shown)}))
    };
    Ok(Json(context.heavy_queries.run(move || generation.live.read_at_length(look_up)).await?))
}

/// An item's properties, and its neighbours by signal.
pub async fn item(State(context): Shared, _: MayQuery, uri: Uri) -> Reply {
    let (generation, id) = (context.generation().await?, parameters(&uri).remove("id").unwrap_or_default());
    let look_up = move |state: &crossrec_ranker::live::State| {
        let (ranker, catalog) = (&state.ranker, &state.ranker.catalog);
        let Some(item) = catalog.number(&id).filter(|&item| catalog.is_present(item)) else { return Ok(None) };
        let named = |(other, weight): (u32, f32)| json!({"id": catalog.id(other), "title": title(catalog, catalog.id(other)), "weight": weight});
        let lists = ranker
            .neighbours_by_signal(item, NEIGHBOURS_SHOWN)
            .into_iter()
            .map(|(signal, list)| (signal.to_owned(), Value::from_iter(list.into_iter().map(named))));
        let properties = catalog.state(item).map(|state| state.to_map()).unwrap_or_default();
        Ok(Some(
            json!({"id": id, "title": title(catalog, &id), "properties": properties, "factor": ranker.factor(item), "neighbours": Value::from_iter(lists)}),
        ))
    };
    context
        .heavy_queries
        .run(move || generation.live.read_at_length(look_up))
        .await?
        .map(Json)
        .ok_or_else(Failure::not_found)
}

/// It takes the key, since a warning may name a user.
pub async fn model(State(context): Shared, _: Authorised) -> Reply {
    let (app, generation) = (&context.app, context.app.models.serving.load_full());
    let model = generation.as_ref().map(|generation| {
        let state = generation.live.read();
        let manifest = &state.ranker.model.stored.manifest;
        json!({
            "version": manifest.version,
            "trainedAt": manifest.now,
            "scoring": manifest.parameters.scoring,
            "users": manifest.counts.users_with_history,
            "items": manifest.counts.items,
            "blend": manifest.blend,
            "warnings": ([&manifest.warnings[..], &state.ranker.model.warnings].concat()),
        })
    });
    let latest = Some(app.latest_event.load(Ordering::Relaxed)).filter(|&time| time > 0).map(time::format);
    let events = json!({"accepted": app.metrics.events_accepted.get(), "latest": latest, "reachTheStore": !app.metrics.is_failing("flush")});
    let placements = Vec::from_iter(generation.iter().flat_map(|generation| generation.placements.0.keys()));
    Ok(Json(json!({"now": time::format(time::now()), "model": model, "events": events, "placements": placements})))
}

/// The answer of each variant of the query's placement.
pub async fn variants(State(context): Shared, _: Authorised, _: MayQuery, body: Body) -> Reply {
    let (body, generation) =
        (context.read_body(body, limits::LINE_BYTES, Purpose::Query).await?, context.generation().await?);
    let runtime = context.app.runtime.clone();
    let compare = move || {
        let mut request = Query::read(&body.as_utf8())?.as_object().cloned().unwrap_or_default();
        let name = request.shift_remove("placement").unwrap_or_default();
        let placement = generation.placements.get(name.as_str().unwrap_or_default())?;
        let answer = |variant: &str| {
            let (answer, _) = runtime.block_on(generation.answer_request(
                placement.query_for(variant, request.clone()),
                crate::models::generation::Dialect::PredictionIo,
                Pace::Patient,
            ))?;
            Ok(
                json!({"variant": variant, "share": placement.variants.get(variant).map_or(1.0, |variant| variant.share), "answer": answer}),
            )
        };
        placement.variant_names().map(answer).collect::<anyhow::Result<Value>>()
    };
    Ok(Json(context.heavy_queries.run(compare).await?))
}
