//! The event server, in PredictionIO's protocol.

use super::auth::Authorised;
use super::body::Purpose;
use super::{AppState, Failure, JsonBytes, Reply, parameters};
use crate::app::App;
use crate::app::event_reads::{self, EventFilter};
use anyhow::Result;
use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::http::{StatusCode, Uri};
use crossrec_base::error::{describe, quoted};
use crossrec_base::{bad_input, json, limits, require, time};
use crossrec_events::{Column, Event};
use serde::Serialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

const DEFAULT_LIMIT: usize = 20;

#[derive(Serialize)]
#[serde(untagged, rename_all_fields = "camelCase")]
pub enum Receipt {
    Stored { status: u16, event_id: String },
    Refused { status: u16, message: String },
}

/// Stores the good events, and returns each one's id or fault.
pub(super) fn store(app: &App, texts: &[&[u8]]) -> Result<Vec<Result<String>>> {
    let mut events = Vec::with_capacity(texts.len());
    let mut has_given_ids = false;
    let parse = |text: &&[u8]| {
        require!(text.len() <= limits::LINE_BYTES, "the event is past the limit of {} bytes", limits::LINE_BYTES);
        let mut event = Event::from_json(json::parse(text)?, time::next_arrival())?;
        has_given_ids |= event.id.is_some();
        // Ids that rise with time let a search by id skip most of the files.
        let id = event.id.get_or_insert_with(|| uuid::Uuid::now_v7().simple().to_string()).clone();
        events.push(event);
        Ok(id)
    };
    let ids = texts.iter().map(parse).collect();
    if !events.is_empty() {
        app.accept(events, has_given_ids)?;
    }
    Ok(ids)
}

pub async fn create(State(context): AppState, _: Authorised, body: Body) -> Reply<(StatusCode, Json<Value>)> {
    let body = context.read_body(body, limits::LINE_BYTES, Purpose::Events).await?;
    let id = context.blocking(move |app| store(app, &[&body.as_utf8()])?.remove(0)).await?;
    Ok((StatusCode::CREATED, Json(json!({"eventId": id}))))
}

fn store_batch(app: &App, body: &[u8]) -> Result<JsonBytes> {
    let texts: Vec<&RawValue> =
        serde_json::from_slice(body).map_err(|error| bad_input!("the body must be a JSON array of events: {error}"))?;
    require!(
        texts.len() <= limits::BATCH_EVENTS,
        "Batch request must have less than or equal to {} events",
        limits::BATCH_EVENTS
    );
    let receipt = |result: Result<String>| match result {
        Ok(event_id) => Receipt::Stored { status: 201, event_id },
        Err(error) => Receipt::Refused { status: 400, message: describe(&error) },
    };
    let results = store(app, &Vec::from_iter(texts.iter().map(|text| text.get().as_bytes())))?;
    Ok(JsonBytes(serde_json::to_vec(&Vec::from_iter(results.into_iter().map(receipt)))?))
}

pub async fn create_batch(State(context): AppState, _: Authorised, body: Body) -> Reply<JsonBytes> {
    let body = context.read_body(body, limits::BATCH_BYTES, Purpose::Events).await?;
    let app = context.app.clone();
    if body.is_small() {
        context.blocking(move |app| store_batch(app, &body.as_utf8())).await
    } else {
        Ok(context.large_batches.run(move || store_batch(&app, &body.as_utf8())).await?)
    }
}

fn selection(uri: &Uri) -> Result<EventFilter> {
    let given = parameters(uri);
    let time = |name: &str| {
        // A plus sign that was not escaped arrives as a space.
        let parse = |text: &String| {
            time::parse_iso(text)
                .or_else(|| time::parse_iso(&text.rsplit_once(' ').map(|(time, zone)| format!("{time}+{zone}"))?))
        };
        given
            .get(name)
            .map(|text| {
                parse(text)
                    .ok_or_else(|| bad_input!("{name} {} is not a time such as 2025-01-31T12:00:00Z", quoted(text)))
            })
            .transpose()
    };
    let limit = match given.get("limit").map(String::as_str) {
        None => Some(DEFAULT_LIMIT),
        Some("-1") => None,
        Some(text) => {
            Some(text.parse().map_err(|_| bad_input!("limit {} must be a whole number, or -1 for all", quoted(text)))?)
        }
    };
    let reversed = given.get("reversed").map_or(Ok(false), |text| {
        text.to_lowercase().parse().map_err(|_| bad_input!("reversed must be true or false"))
    })?;
    let columns = [Column::EntityId, Column::TargetId, Column::Event, Column::EntityType, Column::TargetType];
    let equal = columns.into_iter().filter_map(|column| Some((column, given.get(column.name())?.clone()))).collect();
    Ok(EventFilter { equal, start: time("startTime")?, until: time("untilTime")?, limit, reversed })
}

/// `shape` gets the events that were found, if there are any, each as JSON text.
async fn find(State(context): AppState, selection: EventFilter, shape: fn(Vec<String>) -> String) -> Reply<JsonBytes> {
    let app = context.app.clone();
    let find = move || {
        let texts =
            Vec::from_iter(event_reads::find(&app, &selection)?.into_iter().map(|event| event.to_json().to_string()));
        Ok((!texts.is_empty()).then(|| JsonBytes(shape(texts).into_bytes())))
    };
    context.scans.run(find).await?.ok_or_else(Failure::not_found)
}

pub async fn list(context: AppState, _: Authorised, uri: Uri) -> Reply<JsonBytes> {
    find(context, selection(&uri)?, |texts| format!("[{}]", texts.join(","))).await
}

fn id_in(uri: &Uri) -> Reply<String> {
    let encoded = uri
        .path()
        .strip_prefix("/events/")
        .and_then(|file| file.strip_suffix(".json"))
        .ok_or_else(Failure::not_found)?;
    Ok(percent_encoding::percent_decode_str(encoded).decode_utf8_lossy().into_owned())
}

pub async fn read(context: AppState, _: Authorised, uri: Uri) -> Reply<JsonBytes> {
    find(context, EventFilter::by_id(&id_in(&uri)?), |texts| texts.concat()).await
}

pub async fn delete(State(context): AppState, _: Authorised, uri: Uri) -> Reply {
    let id = id_in(&uri)?;
    let app = context.app.clone();
    let found = context.scans.run(move || event_reads::delete(&app, &id)).await?;
    if found { Ok(Json(json!({"message": "Found"}))) } else { Err(Failure::not_found()) }
}
