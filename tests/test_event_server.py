"""PredictionIO's protocol, by its own SDK and by plain HTTP."""

import json
import signal
import socket
from datetime import UTC, datetime

import openapi_spec_validator
import predictionio
import pytest

from product import KEY
from samples import change, day, in_background, tastes, usage
from servers import wait_until

NAMES = ["purchase", "view"]


@pytest.fixture
def server(project):
    project.configure(NAMES).add(tastes()).train()
    return project.serve()


def test_the_real_sdk(server):
    events = predictionio.EventClient(KEY, server.event_url)
    engine = predictionio.EngineClient(server.url)

    def items(**query):
        return [result["item"] for result in engine.send_query(query)["itemScores"]]

    try:
        assert events.get_status() == {"status": "alive"}
        events.set_user("é", {"age": 30})
        events.unset_user("é", {"age": None})
        time = datetime(2025, 3, 1, 12, tzinfo=UTC)
        event_id = events.record_user_action_on_item("view", "é", "c0", {"page": 2}, time).json_body["eventId"]
        stored = events.get_event(event_id)
        assert (stored["entityId"], stored["properties"], stored["eventTime"]) == (
            "é",
            {"page": 2},
            "2025-03-01T12:00:00.000Z",
        )
        assert [event["event"] for event in events.get_events(entityId="é", reversed=True)] == [
            "$unset",
            "$set",
            "view",
        ]
        assert items(user="é")[0][0] == "c"
        events.delete_event(event_id)
        assert items(user="é") == items()
        with pytest.raises(predictionio.NotFoundError):
            events.get_event(event_id)

        only_new = [{"name": "new", "values": ["yes"], "bias": -1}]
        events.set_item("b1", {"new": ["yes"]})
        assert items(fields=only_new) == ["b1"]
        events.unset_item("b1", {"new": None})
        assert items(fields=only_new) == []
        events.delete_item("b1")
        events.delete_user("c-user0")
        assert "b1" not in items() and items(user="c-user0") == items()
        assert engine.send_query({"uid": "c-user1", "iids": ["a0", "c1"]})["items"][1] == {"a0": 0}
        with pytest.raises(predictionio.NotCreatedError):
            events.create_event("$merge", "user", "u")
    finally:
        events.close()
        engine.close()


def test_keys_are_checked_and_never_logged(project):
    project.env |= {"RUST_LOG": "debug", "CROSSREC_ACCESS_KEY": f"first,{KEY}"}
    server = project.configure(NAMES).serve(key=None)
    for url in [f"{server.event_url}/events.json", f"{server.url}/reload", f"{server.url}/rollback"]:
        refusals = [
            server.session.post(url, **way) for way in [{}, {"params": {"accessKey": KEY + "x"}}, {"auth": ("no", KEY)}]
        ]
        assert [(reply.status_code, reply.json()["message"]) for reply in refusals] == [
            (401, "Missing accessKey."),
            *[(401, "Invalid accessKey.")] * 2,
        ]
    for way in [{"params": {"accessKey": KEY}}, {"auth": ("first", "")}]:
        assert (
            server.session.post(f"{server.event_url}/events.json", json=usage("view", "u", "i"), **way).status_code
            == 201
        )
    assert KEY not in server.program.log() + server.session.get(f"{server.url}/metrics").text
    assert KEY not in project.run("serving", "--help").stdout
    assert all("level" in json.loads(line) for line in server.program.log().splitlines())


def test_without_a_key_any_is_accepted_but_only_on_loopback(project):
    assert "CROSSREC_ACCESS_KEY" in project.configure(NAMES).refusal("--host", "0.0.0.0", program="serving")
    assert (
        project.serve(key=None).events("POST", "/events.json", usage("view", "u", "i"), accessKey="any").status_code
        == 201
    )


BAD_EVENTS = [
    ({"event": "view", "entityType": "user"}, "entityId"),
    (usage("view", "", "i"), "entityId must not be empty"),
    (usage("view", "u", "i", targetEntityType=None), "together"),
    (usage("$set", "u", "i"), "cannot have a target"),
    (change("$unset", "i"), "needs properties"),
    (change("$erase", "i"), "reserved"),
    (usage("view", "u", "i", eventTime="soon"), "eventTime"),
    (usage("view", "u", "i", properties=[1]), "properties"),
    (usage("view", "u" * 1025, "i"), "limit of 1024"),
    (change("$set", "i", json.loads('{"a":' * 40 + "1" + "}" * 40)), "nested"),
    (5, "JSON object"),
]


def test_a_bad_event_is_refused_alone_and_in_a_batch(server):
    batch = server.events(
        "POST", "/batch/events.json", [event for event, _ in BAD_EVENTS] + [usage("view", "good", "a0")]
    )
    assert batch.status_code == 200
    for (event, named), in_batch in zip(BAD_EVENTS, batch.json(), strict=False):
        alone = server.events("POST", "/events.json", event)
        assert alone.status_code == 400 and named in alone.json()["message"]
        assert in_batch == {"status": 400} | alone.json()
    assert batch.json()[-1]["status"] == 201
    assert server.events("GET", f"/events/{batch.json()[-1]['eventId']}.json").json()["entityId"] == "good"


def test_a_batch_takes_ten_thousand(server):
    batch = [usage("view", "bulk", number) for number in range(10_001)]
    assert server.events("POST", "/batch/events.json", batch).status_code == 400
    assert {reply["status"] for reply in server.events("POST", "/batch/events.json", batch[1:]).json()} == {201}
    assert len(server.events("GET", "/events.json", entityId="bulk", limit=-1).json()) == 10_000
    assert [
        e["targetEntityId"]
        for e in server.events("GET", "/events.json", entityId="bulk", limit=2, reversed="true").json()
    ] == ["10000", "9999"]


def test_reads_filter_stored_and_unwritten_events_alike(project):
    project.configure(NAMES).add(usage("view", "u", f"i{at}", at) for at in range(0, 30, 2))
    server = project.serve(flush=60)
    server.events("POST", "/batch/events.json", [usage("purchase", "u", f"i{at}", at) for at in range(1, 30, 2)])

    def found(**filters):
        return [int(event["targetEntityId"][1:]) for event in server.events("GET", "/events.json", **filters).json()]

    assert found() == list(range(20))
    assert found(limit=3, reversed="true") == [29, 28, 27]
    assert found(startTime=day(3), untilTime=day(6)) == [3, 4, 5]
    assert found(event="purchase", entityType="user", entityId="u", limit=2) == [1, 3]
    assert found(targetEntityType="item", targetEntityId="i4") == [4]
    for path, filters in [("/events.json", {"entityId": "nobody"}), ("/events/none.json", {}), ("/nothing", {})]:
        reply = server.events("GET", path, **filters)
        assert (reply.status_code, reply.json()) == (404, {"message": "Not Found"})
    assert server.events("GET", "/events.json", limit="many").status_code == 400


def test_an_event_id_is_stored_once_until_it_is_deleted(project):
    event = usage("view", "u", "i", None, eventId="a/b é")
    project.configure(NAMES).add([usage("view", "u", "i", eventId="imported")])
    for _ in range(2):
        server = project.serve()
        with in_background(lambda server=server: server.send(event), threads=3) as ids:
            wait_until(lambda ids=ids: len(ids) > 20, "resends")
        server.events("POST", "/batch/events.json", [event, event, event | {"eventId": "imported"}])
        server.program.stop(signal.SIGTERM)
        assert project.sql("SELECT count(*) AS n FROM events") == [{"n": 2}]
    server = project.serve()
    path = "/events/a%2Fb%20%C3%A9.json"
    assert server.events("DELETE", path).json() == {"message": "Found"}
    assert server.events("DELETE", path).status_code == server.events("GET", path).status_code == 404
    server.send(event)
    assert server.events("GET", path).status_code == 200


def test_events_are_accepted_before_any_model(project):
    server = project.configure(NAMES).serve()
    assert server.ask({}).status_code == server.session.get(f"{server.url}/readyz").status_code == 503
    assert server.session.get(f"{server.url}/healthz").ok and server.session.get(f"{server.event_url}/readyz").ok
    server.events("POST", "/batch/events.json", tastes())
    wait_until(project.export, "the flush")
    assert server.wait_for_model(project.train()).items(user="b-user0")[0] == "b0"


def test_limits_on_size_and_time(project):
    server = project.configure(NAMES).serve("--timeout", 0.3)

    def exchange(request):
        with socket.create_connection(("127.0.0.1", int(server.url.rsplit(":", 1)[1])), timeout=10) as connection:
            connection.sendall(request)
            return connection.recv(1000)

    start = b"POST /queries.json HTTP/1.1\r\nHost: x\r\nContent-Length: "
    assert exchange(start + b"999999999\r\n\r\n").startswith(b"HTTP/1.1 413")
    assert exchange(start + b"10\r\n\r\n{").startswith(b"HTTP/1.1 408")
    assert exchange(start) == b""


def test_metrics_cors_and_the_openapi_document(project, server):
    server.items()
    server.send(usage("view", "u", "i"))
    metrics = server.session.get(f"{server.url}/metrics").text
    assert 'crossrec_http_requests_total{route="/queries.json",status="200"} 1' in metrics
    assert "crossrec_events_accepted_total 1" in metrics and project.current().name in metrics

    document = server.session.get(f"{server.url}/openapi.json").json()
    openapi_spec_validator.validate(document)
    for path, item in document["paths"].items():
        for method in item.keys() & {"get", "post", "delete"}:
            reply = server.session.request(method, (server.event_url if "servers" in item else server.url) + path)
            assert reply.status_code in (200, 400, 401), (method, path)

    open_server = project.serve("--cors", "https://shop.example")
    for one, origin, allowed in [
        (server, "https://shop.example", False),
        (open_server, "https://shop.example", True),
        (open_server, "https://other.example", False),
    ]:
        reply = one.session.options(
            f"{one.url}/queries.json", headers={"Origin": origin, "Access-Control-Request-Method": "POST"}
        )
        assert ("access-control-allow-origin" in reply.headers) == allowed
