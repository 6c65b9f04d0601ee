//! The console at the query server's `/`, and what it asks for. It changes nothing, and logs no impressions.

mod catalogue;
mod page;

pub use catalogue::{catalogue, item};

use super::auth::{self, Authorised, MayQuery, MaySeeStatus};
use super::body::Purpose;
use super::{AppState, Failure, Reply, parameters};
use crate::pace::Pace;
use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::http::header::{ACCEPT, CONTENT_SECURITY_POLICY, VARY};
use axum::http::{HeaderMap, Uri};
use axum::response::{Html, IntoResponse, Response};

use crossrec_base::limits;
use crossrec_base::time::{self, NO_TIME};
use crossrec_schemas::query::Query;
use serde_json::{Value, json};
use std::sync::atomic::Ordering;

const SUGGESTIONS: usize = 20;
const HISTORY_SHOWN: usize = 100;
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline' data:; connect-src 'self'; img-src data:; frame-ancestors 'none'";

/// The page for a browser, and the status for anything else. The page holds no data, and is where a key is entered.
pub async fn home(State(context): AppState, may_see: Reply<MaySeeStatus>, uri: Uri, headers: HeaderMap) -> Response {
    if headers.get(ACCEPT).and_then(|accept| accept.to_str().ok()).is_some_and(|accept| accept.contains("text/html")) {
        return ([(CONTENT_SECURITY_POLICY, POLICY), (VARY, "accept")], Html(page::PAGE.as_str())).into_response();
    }
    if let Err(refusal) = may_see {
        return ([(VARY, "accept")], refusal).into_response();
    }
    let config = &context.app.config;
    let generation = context.app.models.serving.load();
    let shows_causes = context.keys.open_causes(auth::secret_of(&uri, &headers).as_deref());
    let problem = context.app.models.problem.lock().as_ref().map(Failure::of_model);
    let problem = problem.as_ref().map(|problem| if shows_causes { problem.cause() } else { problem.public_message() });
    let status = json!({
        "status": "alive",
        "app": config.app_name,
        "algorithm": config.params.algorithm,
        "backEnd": if context.app.search.is_some() { "search server" } else { "embedded" },
        "model": generation.as_ref().map(|generation| &generation.version),
        "modelProblem": problem,
        "fillsWithBestsellers": config.params.blending.fills_by_recent || config.params.rankings.first().is_some_and(|first| first.counts_events()),
        "needsKey": context.keys.are_required(),
        "needsQueryKey": context.keys.guard_queries(),
    });
    ([(VARY, "accept")], Json(status)).into_response()
}

/// Returns the history of `user`, newest first and paged by `from` and `num`, or some users to try if none is named.
pub async fn users(State(context): AppState, _: Authorised, uri: Uri) -> Reply {
    let generation = context.generation().await?;
    let mut given = parameters(&uri);
    let [from, num] = ["from", "num"].map(|name| given.get(name).and_then(|number| number.parse::<usize>().ok()));
    let user = given.remove("user");
    let look_up = move |state: &crossrec_ranker::live::State| {
        let ranker = &state.ranker;
        let trained = &state.ranker.model.history;
        let Some(user) = user else {
            let mut users = Vec::new();
            for entry in (0..trained.buckets()).flat_map(|bucket| trained.users_in(bucket)).flatten().take(SUGGESTIONS)
            {
                let user = entry?.0;
                if !state.history_of(&user)?.is_empty() {
                    users.push(user);
                }
            }
            return Ok(json!({"users": users}));
        };
        let mut history = state.history_of(&user)?;
        history.sort_by_cached_key(|action| action.recency());
        let page = history.iter().skip(from.unwrap_or(0)).take(num.unwrap_or(HISTORY_SHOWN).min(HISTORY_SHOWN));
        let shown = page.map(|action| {
            let event = &ranker.config.params.reading.kinds[action.kind];
            let time = (action.time != NO_TIME).then(|| time::format(action.time));
            let card = catalogue::card(&ranker.catalogue, &action.target);
            json!({"event": event, "id": action.target, "title": card["title"], "time": time})
        });
        Ok(json!({"total": history.len(), "history": Value::from_iter(shown)}))
    };
    Ok(Json(context.heavy_queries.run(move || generation.live.read_at_length(look_up)).await?))
}

/// It takes the key, since a warning may name a user.
pub async fn model(State(context): AppState, _: Authorised) -> Reply {
    let app = &context.app;
    let generation = context.app.models.serving.load_full();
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
            "verdict": manifest.blend.as_ref().and_then(|blend| blend.verdict()),
            "warnings": ([&manifest.warnings[..], &state.ranker.model.warnings].concat()),
        })
    });
    let latest = Some(app.latest_event.load(Ordering::Relaxed)).filter(|&time| time > 0).map(time::format);
    let events = json!({"accepted": app.metrics.events_accepted.get(), "latest": latest, "reachTheStore": !app.metrics.is_failing("flush")});
    let placements = Vec::from_iter(generation.iter().flat_map(|generation| generation.placements.0.keys()));
    Ok(Json(json!({"now": time::format(time::now()), "model": model, "events": events, "placements": placements})))
}

/// The answer of each variant of the query's placement.
pub async fn variants(State(context): AppState, _: Authorised, _: MayQuery, body: Body) -> Reply {
    let body = context.read_body(body, limits::LINE_BYTES, Purpose::Query).await?;
    let generation = context.generation().await?;
    let runtime = context.app.runtime.clone();
    let compare = move || {
        let mut request = Query::read(&body.as_utf8())?.as_object().cloned().unwrap_or_default();
        let person = |user: &str| generation.live.read().erasures().lasting_id(user).into_owned();
        let drawn = generation.placements.resolve(request.clone().into(), person)?;
        // A request without a user gets its variant at random.
        let has_user = drawn.query.user_id().is_some_and(|user| !user.is_empty());
        let own = if has_user { drawn.variant } else { None };
        let name = request.shift_remove("placement").unwrap_or_default();
        let placement = generation.placements.get(name.as_str().unwrap_or_default())?;
        let answer = |variant: &str| {
            let (answer, _) = runtime.block_on(generation.answer_request(
                placement.query_for(variant, request.clone()),
                crate::models::generation::Dialect::PredictionIo,
                Pace::Patient,
            ))?;
            Ok(
                json!({"variant": variant, "isOwn": own.as_deref() == Some(variant), "share": placement.variants.get(variant).map_or(1.0, |variant| variant.share), "answer": answer}),
            )
        };
        placement.variant_names().map(answer).collect::<anyhow::Result<Value>>()
    };
    Ok(Json(context.heavy_queries.run(compare).await?))
}
