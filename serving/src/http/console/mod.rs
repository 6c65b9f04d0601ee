//! The console at the query server's `/`, and what it asks for. It changes nothing, and logs no impressions.

mod catalogue;

pub use catalogue::{catalog, item};

use super::auth::{self, Authorised, MayQuery, MaySeeStatus};
use super::body::Purpose;
use super::{Failure, Reply, Shared, parameters};
use crate::pace::Pace;
use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::http::header::{ACCEPT, CONTENT_SECURITY_POLICY, VARY};
use axum::http::{HeaderMap, Uri};
use axum::response::{Html, IntoResponse, Response};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use crossrec_base::limits;
use crossrec_base::time::{self, NO_TIME};
use crossrec_schemas::queries::Query;
use serde_json::{Value, json};
use std::sync::LazyLock;
use std::sync::atomic::Ordering;

const SUGGESTIONS: usize = 20;
const HISTORY_SHOWN: usize = 100;
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline' data:; connect-src 'self'; img-src data:; frame-ancestors 'none'";
const MODULES: &[(&str, &str)] = &[
    ("asking.js", include_str!("asking.js")),
    ("copying.js", include_str!("copying.js")),
    ("elements.js", include_str!("elements.js")),
    ("form.js", include_str!("form.js")),
    ("item.js", include_str!("item.js")),
    ("main.js", include_str!("main.js")),
    ("reasons.js", include_str!("reasons.js")),
    ("results.js", include_str!("results.js")),
    ("rules.js", include_str!("rules.js")),
    ("server.js", include_str!("server.js")),
    ("status.js", include_str!("status.js")),
    ("user.js", include_str!("user.js")),
    ("view.js", include_str!("view.js")),
];

static PAGE: LazyLock<String> = LazyLock::new(page);

/// The page carries its modules in an import map, each under the name `console/FILE`.
///
/// Routes of their own would not do: a browser asks for a module with an `Origin` and without a key, which is refused
/// behind a proxy that passes its own `Host` on. This way, a page also never meets the modules of another release.
fn page() -> String {
    let mut imports = serde_json::Map::new();
    for (name, source) in MODULES {
        // The last line names the module in the browser's debugger.
        let encoded = BASE64_STANDARD.encode(format!("{source}//# sourceURL={name}\n"));
        let url = format!("data:text/javascript;base64,{encoded}");
        imports.insert(format!("console/{name}"), Value::String(url));
    }
    let import_map = json!({"imports": imports});
    let markup = include_str!("page.html");
    let style = include_str!("style.css");
    format!(
        "{markup}<style>\n{style}</style>\n\
         <script type=\"importmap\">{import_map}</script>\n\
         <script type=\"module\">import \"console/main.js\";</script>\n"
    )
}

/// The page for a browser, and the status for anything else. The page holds no data, and is where a key is entered.
pub async fn home(State(context): Shared, may_see: Reply<MaySeeStatus>, uri: Uri, headers: HeaderMap) -> Response {
    if headers.get(ACCEPT).and_then(|accept| accept.to_str().ok()).is_some_and(|accept| accept.contains("text/html")) {
        return ([(CONTENT_SECURITY_POLICY, POLICY), (VARY, "accept")], Html(PAGE.as_str())).into_response();
    }
    if let Err(refusal) = may_see {
        return ([(VARY, "accept")], refusal).into_response();
    }
    let (config, generation) = (&context.app.config, context.app.models.serving.load());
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
pub async fn users(State(context): Shared, _: Authorised, uri: Uri) -> Reply {
    let (generation, mut given) = (context.generation().await?, parameters(&uri));
    let [from, num] = ["from", "num"].map(|name| given.get(name).and_then(|number| number.parse::<usize>().ok()));
    let user = given.remove("user");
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
        let shown = history.iter().skip(from.unwrap_or(0)).take(num.unwrap_or(HISTORY_SHOWN).min(HISTORY_SHOWN)).map(|action| {
            let (event, time) = (
                &ranker.config.params.reading.kinds[action.kind],
                (action.time != NO_TIME).then(|| time::format(action.time)),
            );
            json!({"event": event, "id": action.target, "title": catalogue::card(&ranker.catalog, &action.target)["title"], "time": time})
        });
        Ok(json!({"total": history.len(), "history": Value::from_iter(shown)}))
    };
    Ok(Json(context.heavy_queries.run(move || generation.live.read_at_length(look_up)).await?))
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
pub async fn variants(State(context): Shared, _: Authorised, _: MayQuery, body: Body) -> Reply {
    let (body, generation) =
        (context.read_body(body, limits::LINE_BYTES, Purpose::Query).await?, context.generation().await?);
    let runtime = context.app.runtime.clone();
    let compare = move || {
        let mut request = Query::read(&body.as_utf8())?.as_object().cloned().unwrap_or_default();
        let person = |user: &str| generation.live.read().erasures().lasting_id(user).into_owned();
        let drawn = generation.placements.resolve(request.clone().into(), person)?;
        // A request without a user gets its variant at random.
        let own = drawn.variant.filter(|_| drawn.query.user_id().is_some_and(|user| !user.is_empty()));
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
