//! The OpenAPI document of both servers. The query's and the answer's schemas come from their types.

use crossrec_schemas::answer::Answer;
use crossrec_schemas::query::Query;
use schemars::generate::SchemaSettings;
use serde_json::{Value, json};

fn reference(name: &str) -> Value {
    json!({"$ref": format!("#/components/schemas/{name}")})
}

fn content(description: &str, schema: Value) -> Value {
    json!({"description": description, "content": {"application/json": {"schema": schema}}})
}

fn parameter(name: &str, place: &str, kind: &str) -> Value {
    json!({"name": name, "in": place, "required": place == "path", "schema": {"type": kind}})
}

/// An operation with its successful answer; every failure is a `Message`.
fn operation(summary: &str, status: &str, answer: Value, extra: Value) -> Value {
    let failure = content(
        "400 bad input, 401 no valid key, 403 from another site, 404 not found, 408 too slow, 413 too large, 503 unavailable",
        reference("Message"),
    );
    let mut operation =
        json!({"summary": summary, "responses": {status: content("Success", answer), "default": failure}});
    extra.as_object().into_iter().flatten().for_each(|(key, value)| operation[key] = value.clone());
    operation
}

pub fn document() -> Value {
    let mut generator = SchemaSettings::draft2020_12()
        .with(|settings| settings.definitions_path = "/components/schemas".into())
        .into_generator();
    let query = generator.subschema_for::<Query>().to_value();
    let answer = generator.subschema_for::<Answer>().to_value();
    let mut schemas = generator.take_definitions(true);
    let text = json!({"type": "string"});
    let time = json!({"type": ["string", "null"], "format": "date-time"});
    let object = json!({"type": "object"});
    schemas
        .insert("Message".into(), json!({"type": "object", "required": ["message"], "properties": {"message": text}}));
    schemas.insert(
        "Receipt".into(),
        json!({"type": "object", "properties": {"status": {"type": "integer"}, "eventId": text, "message": text}}),
    );
    schemas.insert(
        "Event".into(),
        json!({
            "type": "object",
            "required": ["event", "entityType", "entityId"],
            "properties": {
                "event": text, "entityType": text, "entityId": reference("Id"), "targetEntityType": text,
                "targetEntityId": reference("Id"), "properties": object, "eventTime": time, "eventId": text,
            },
        }),
    );

    let list_of = |name: &str| json!({"type": "array", "items": reference(name)});
    let keyed = json!([{"accessKey": []}, {"basic": []}]);
    let event_server = json!([{"url": "http://127.0.0.1:7070", "description": "The event server"}]);
    let keyed_beyond_loopback = json!([{"accessKey": []}, {"basic": []}, {}]);
    let filters = ["startTime", "untilTime", "entityType", "entityId", "event", "targetEntityType", "targetEntityId"]
        .map(|name| parameter(name, "query", "string"));
    let filters =
        [&filters[..], &[parameter("limit", "query", "integer"), parameter("reversed", "query", "boolean")]].concat();
    let plain = |summary: &str| json!({"get": operation(summary, "200", object.clone(), json!({}))});
    json!({
        "openapi": "3.1.0",
        "info": {"title": "Crossrec", "version": env!("CARGO_PKG_VERSION"), "license": {"name": "Apache-2.0", "identifier": "Apache-2.0"}},
        "servers": [{"url": "http://127.0.0.1:8000", "description": "The query server"}],
        "paths": {
            "/": plain("The status, on both servers; on the query server, the console for a browser"),
            "/healthz": plain("Liveness, on both servers"),
            "/readyz": plain("Readiness, on both servers"),
            "/openapi.json": plain("This document, on both servers"),
            "/metrics": {"get": {"summary": "Prometheus metrics, on both servers", "responses": {"200": {"description": "OpenMetrics text"}}}},
            "/queries.json": {"post": operation("Recommend, or rank a list", "200", answer, json!({"security": keyed_beyond_loopback, "requestBody": content("A query", query)}))},
            "/reload": {"post": operation("Read the config's query settings again, and load the current model", "200", object.clone(), json!({"security": keyed}))},
            "/rollback": {"post": operation("Make an earlier model current", "200", object.clone(), json!({"security": keyed, "parameters": [parameter("version", "query", "string")]}))},
            "/flush": {
                "servers": event_server,
                "post": operation("Write the accepted events to the store now", "200", reference("Message"), json!({"security": keyed})),
            },
            "/events.json": {
                "servers": event_server,
                "post": operation("Store an event", "201", reference("Receipt"), json!({"security": keyed, "requestBody": content("An event", reference("Event"))})),
                "get": operation("Find events", "200", list_of("Event"), json!({"security": keyed, "parameters": filters})),
            },
            "/batch/events.json": {
                "servers": event_server,
                "post": operation("Store many events", "200", list_of("Receipt"), json!({"security": keyed, "requestBody": content("Events", list_of("Event"))})),
            },
            "/events/{id}.json": {
                "servers": event_server,
                "parameters": [parameter("id", "path", "string")],
                "get": operation("Read an event", "200", reference("Event"), json!({"security": keyed})),
                "delete": operation("Delete an event", "200", reference("Message"), json!({"security": keyed})),
            },
        },
        "components": {
            "schemas": schemas,
            "securitySchemes": {
                "accessKey": {"type": "apiKey", "in": "query", "name": "accessKey"},
                "basic": {"type": "http", "scheme": "basic", "description": "The key is the user name"},
            },
        },
    })
}
