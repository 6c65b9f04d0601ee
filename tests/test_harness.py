"""Harness's routes, configs and exports, with its real Python SDK."""

import json
import time
from datetime import UTC, datetime
from http.client import HTTPConnection

import actionml
import pytest

from samples import change, day, tastes, usage
from servers import free_port
from several_apps import NAMES, Site, create_app
from test_config import HARNESS


@pytest.fixture
def site(project):
    for name in NAMES:
        create_app(project, name).train()
    return Site(project)


def test_the_real_sdk(trained):
    port = free_port()
    trained.serve("--harness-port", port, "--timeout", 0.5, key=None).wait_for_model()
    url = f"http://127.0.0.1:{port}"
    events = actionml.EventClient("app", url)
    queries = actionml.QueryClient("app", url)
    viewed = {"event": "view", "entity_type": "user", "entity_id": "é", "target_entity_type": "item"}
    # The SDK cannot encode the times that it fills in itself.
    times = {"event_time": datetime.now(UTC), "creation_time": datetime.now(UTC)}
    assert events.create("1", **viewed, target_entity_id="c0", **times).status == 201
    # The SDK keeps its connection, and never retries.
    time.sleep(1.5)
    assert events.create("1", "$set", "item", "c1", properties={"sale": ["yes"]}, **times).status == 201
    result = queries.send_query({"user": "é", "rules": [{"name": "sale", "values": ["yes"], "bias": -1}]}).json_body
    assert [(entry["item"], entry["score"] > 0) for entry in result["result"]] == [("c1", True)]
    assert queries.send_query({}).json_body["result"][0] == {"item": "a0", "score": 0}
    events.close()
    queries.close()


def test_events_entities_and_tokens(site):
    engine = f"{site.harness_url}/engines/north"
    token = site.token("NORTH-access").json()["access_token"]
    assert site.token("wrong").status_code == 401
    bare = {"eventId": None, "event": "view", "entityType": "user", "entityId": "a/b"}
    for method, path, item, at in [
        ("POST", "/events", "north-c0", "2025-01-01T01:00:00+01:00[Europe/Paris]"),
        ("PUT", "/events/", "north-c1", day(1)),
        ("POST", "/events?", "north-c2", day(2)),
    ]:
        stored = site.call(method, engine + path, bare | {"targetEntityId": item, "eventTime": at}, token=token)
        assert stored.status_code == 201 and list(stored.json()) == ["comment"]

    def times(query=""):
        return [event["eventTime"] for event in site.call("GET", f"{engine}/entities/a%2Fb{query}", token=token).json()]

    assert (times(), times("?num=1&from=1")) == ([day(2), day(1), day(0)], [day(1)])
    first = site.call("POST", f"{engine}/queries", {"user": "a/b", "withRanks": True}).json()["result"][0]
    assert first["item"].startswith("north-c") and first["ranks"] == {"popRank": 6}
    deleted = site.call("DELETE", f"{engine}/entities/a%2Fb", token=token)
    assert (deleted.status_code, list(deleted.json()), times()) == (200, ["comment"], [])


def test_statuses_and_what_is_not_offered(site):
    def call(method, path, body=None):
        return site.call(method, site.harness_url + path, body, "NORTH-access")

    assert call("GET", "/").status_code == call("POST", "/engines/north/queries").status_code == 200
    assert [engine["engineParams"]["engineId"] for engine in call("GET", "/engines").json()] == NAMES
    assert call("GET", "/engines/north/").json()["jobStatuses"] == []
    assert call("POST", "/engines/north/events", {"event": "view"}).status_code == 400
    assert call("POST", "/engines/unknown/queries", {}).status_code == 400
    for path, command in [
        ("/engines", "serving"),
        ("/engines/north/jobs", "trainer"),
        ("/engines/north/imports", "import"),
    ]:
        refusal = call("POST", path, {})
        assert refusal.status_code == 501 and command in refusal.json()["message"]


def test_an_answer_that_comes_before_the_body_says_that_the_connection_closes(site):
    connection = HTTPConnection(site.harness_url.removeprefix("http://"), timeout=60)
    connection.request("POST", "/engines/north/queries?accessKey=NORTH-access", "{}")
    whole = connection.getresponse()
    assert whole.status == 200 and whole.read() and not whole.will_close
    connection.request("POST", "/engines", headers={"Content-Length": "2"})
    early = connection.getresponse()
    assert early.status == 501 and early.will_close
    connection.close()


def test_a_flag_gives_queries_the_status_of_older_versions(trained):
    port = free_port()
    server = trained.serve("--harness-port", port, "--harness-query-status", 201)
    assert server.session.post(f"http://127.0.0.1:{port}/engines/app/queries", timeout=60).status_code == 201


def test_an_export_imports_as_it_is(project):
    (project.folder / "engine.json").write_text(HARNESS)
    line = {"eventId": None, "event": "purchase", "entityType": "user", "dateProps": {}, "categoricalProps": {}}
    lines = [
        line | {"entityId": user, "targetEntityId": item, "eventTime": "2025-01-01T00:00:00Z[UTC]"}
        for user, item in ["ux", "uy", "vx", "vy", "wz"]
    ]
    (project.folder / "export.json").write_text("".join(json.dumps(line) + "\n" for line in lines))
    project.trainer("import", "export.json")
    project.train()
    assert project.items(item="x") == ["y", "z"]


def test_rules_mean_on_its_port_what_they_mean_in_harness(back_end):
    def rule(name, values, bias=-1):
        return {"name": name, "values": values, "bias": bias}

    tiers = [change("$set", item, {"tier": tier}) for item, tier in [("a1", "free"), ("a2", "paid"), ("b1", "free")]]
    project = back_end.serve(tastes() + tiers, fields=[rule("tier", ["free"])]).project
    port = free_port()
    server = project.serve("--harness-port", port).wait_for_model()

    def answer(*rules):
        reply = server.session.post(f"http://127.0.0.1:{port}/engines/app/queries", json={"rules": rules}).json()
        return [entry["item"] for entry in reply["result"]] + reply.get("warnings", [])

    assert answer(rule("tier", ["paid"])) == ["a2"] and server.items(fields=[rule("tier", ["paid"])]) == []
    by_id = [answer(rule("id", ["b1", "c1", "unknown"], bias)) for bias in [-1, 0, 5]]
    assert by_id == [["b1"], ["a1"], ["b1", "a1"]]


@pytest.mark.parametrize("target", [("item", "north-a1"), ("", "")])
def test_the_target_of_a_change_is_ignored(site, target):
    event = change("$set", "north-a1", {"sale": "yes"}) | {"targetEntityType": target[0], "targetEntityId": target[1]}
    engine = f"{site.harness_url}/engines/north"
    assert site.call("POST", f"{engine}/events", event, "NORTH-access").status_code == 201
    result = site.call("POST", f"{engine}/queries", {"rules": [{"name": "sale", "values": ["yes"], "bias": -1}]}).json()
    assert [entry["item"] for entry in result["result"]] == ["north-a1"]


def test_its_keys_for_queries_work_and_its_default_ttl_is_named(project):
    def configure(**top):
        indicators = [{"name": "purchase"}, {"name": "view", "maxIndicatorsPerQuery": 1}]
        algorithm = {"indicators": indicators, "itemSetBias": 2, "scoring": "llr"}
        (project.folder / "engine.json").write_text(json.dumps({"engineId": "app", "algorithm": algorithm} | top))
        return project

    said = configure().add([*tastes(), usage("view", "x", "a1", 1), usage("view", "x", "b1", 2)]).trainer()
    assert "dataset.ttl is not set" in said and "unknown key" not in said
    queries = [{"user": "x"}, {"itemSet": ["c0"]}, {"itemSet": ["c0"], "itemSetBias": 1}]
    user, doubled, plain = [answer["itemScores"] for answer in project.answers(queries)]
    assert {entry["item"][0] for entry in user if entry["score"] > 0} == {"b"}
    assert doubled[0]["score"] == pytest.approx(2 * plain[0]["score"]) and plain[0]["score"] > 0
    assert "ttl" not in configure(dataset={"ttl": "36500 days"}).trainer("models")


@pytest.mark.parametrize("date", ["2025-01-02T00:00:00Z", {"$numberLong": "1735776000000"}])
def test_the_files_of_mongoexport_are_imported(project, date):
    groups = {"dateProps": {"from": {"$date": date}}, "categoricalProps": {"tags": ["a"]}, "booleanProps": {}}
    groups |= {"floatProps": {"price": {"$numberDouble": "2.5"}}}
    event = {"_id": {"$oid": "5f0c"}, "eventId": None, "event": "view", "entityType": "user", "entityId": "u"}
    event |= {"targetEntityId": "i", "eventTime": {"$date": date}} | dict.fromkeys(groups, {})
    viewed, described = project.configure(["view"]).add([event]).add([{"_id": "i"} | groups]).export()
    assert (viewed["eventId"], viewed["targetEntityId"], viewed["eventTime"]) == ("5f0c", "i", day(1))
    properties = described["properties"] | {"from": described["properties"]["from"][:10]}
    assert (described["event"], described["entityId"]) == ("$set", "i")
    assert properties == {"from": "2025-01-02", "tags": ["a"], "price": 2.5}
