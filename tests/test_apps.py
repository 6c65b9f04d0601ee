"""Several apps in one server, and query keys."""

import json
import socket

import pytest

from object_stores import s3_environment
from product import KEY
from samples import usage
from several_apps import NAMES, Site, create_app

EVENT = usage("view", "visitor", "secret-item", None)


@pytest.fixture
def apps(project):
    apps = [create_app(project, name) for name in NAMES]
    for app in apps:
        app.train()
    return apps


def routes_of_north(site, event_id):
    """Every route that reads or writes an app's data, each with whether a query key opens it."""
    queries, events, harness = (f"{url}/engines/north" for url in [site.url, site.event_url, site.harness_url])
    return [
        ("POST", f"{queries}/queries.json", {}, True),
        ("GET", f"{queries}/playground/catalog.json", None, True),
        ("GET", f"{queries}/playground/item.json?id=north-a0", None, True),
        ("POST", f"{harness}/queries", {}, True),
        ("GET", f"{queries}/playground/users.json", None, False),
        ("GET", f"{queries}/playground/users.json?user=north-a-user0", None, False),
        ("GET", f"{queries}/playground/model.json", None, False),
        ("POST", f"{queries}/playground/variants.json", {"placement": "north-home"}, False),
        ("POST", f"{queries}/reload", None, False),
        ("POST", f"{queries}/rollback", None, False),
        ("POST", f"{events}/events.json", EVENT, False),
        ("POST", f"{events}/batch/events.json", [EVENT], False),
        ("GET", f"{events}/events.json", None, False),
        ("GET", f"{events}/events/{event_id}.json", None, False),
        ("DELETE", f"{events}/events/{event_id}.json", None, False),
        ("POST", f"{events}/flush", None, False),
        ("POST", f"{harness}/events", EVENT, False),
        ("PUT", f"{harness}/events", EVENT, False),
        ("GET", f"{harness}/entities/north-a-user0", None, False),
        ("DELETE", f"{harness}/entities/north-a-user0", None, False),
    ]


def test_no_key_or_token_of_one_app_opens_a_route_of_another(project, apps):
    for _ in range(2):
        apps[0].train()
    site = Site(project, query_keys=True)
    event_id = site.call("POST", f"{site.event_url}/events.json", EVENT, "NORTH-access").json()["eventId"]
    for method, url, body, is_query in routes_of_north(site, event_id):
        assert site.call(method, url, body).status_code == 401, url
        for key, opens in [("SOUTH_SHOP-access", False), ("SOUTH_SHOP-query", False), ("NORTH-query", is_query)]:
            for secret in [{"key": key}, {"token": site.token(key).json()["access_token"]}]:
                assert site.call(method, url, body, **secret).status_code == (200 if opens else 401), (url, key)
        own = site.call(method, url, body, "NORTH-access")
        assert own.ok and "south" not in own.text, url
    for key in ["NORTH-query", None, "wrong"]:
        assert site.call("POST", f"{site.event_url}/events.json", EVENT, key).status_code == 401
    status = site.call("GET", f"{site.harness_url}/engines/north", key="SOUTH_SHOP-access")
    assert status.json()["engineParams"] == {"engineId": "north"}


def test_events_histories_and_impressions_stay_with_their_app(project, apps):
    site = Site(project)
    south = "engines/south shop"
    event_id = site.call("POST", f"{site.event_url}/events.json", EVENT, "NORTH-access").json()["eventId"]
    query = {"placement": "north-home", "user": "visitor"}
    assert site.call("POST", f"{site.url}/engines/north/queries.json", query).ok
    assert site.call("POST", f"{site.url}/{south}/queries.json", query).status_code == 400
    for key, is_own in [("SOUTH_SHOP-access", False), ("NORTH-access", True)]:
        name = NAMES[not is_own]
        assert site.call("POST", f"{site.event_url}/flush", key=key).ok
        for url in [
            f"{site.event_url}/events.json?entityId=visitor",
            f"{site.event_url}/events/{event_id}.json",
            f"{site.url}/engines/{name}/playground/users.json?user=visitor",
            f"{site.harness_url}/engines/{name}/entities/visitor",
        ]:
            assert ("secret-item" in site.call("GET", url, key=key).text) == is_own, url
    assert [len(app.sql("SELECT * FROM impressions")) for app in apps] == [1, 0]
    assert "north" not in site.call("GET", f"{site.url}/{south}/playground/catalog.json").text
    assert site.call("POST", f"{site.url}/queries.json", {}).status_code == 404
    metrics = site.metrics()
    assert 'events_accepted_total{app="north"} 1\n' in metrics and 'accepted_total{app="south shop"} 0\n' in metrics
    assert metrics.count("# TYPE crossrec_events_accepted ") == 1


def test_a_broken_or_untrained_app_leaves_the_others_serving(project, apps):
    (project.folder / "apps/broken.json").write_text("{")
    untrained = create_app(project, "untrained")
    next(apps[1].folder.glob("data/*/model/*/correlators/*.parquet")).write_text("damaged")
    site = Site(project, waits_for=["north"])
    statuses = {
        name: site.call("POST", f"{site.url}/engines/{name}/queries.json", {}).status_code
        for name in [*NAMES, "broken", "untrained", "unknown"]
    }
    assert list(statuses.values()) == [200, 503, 503, 503, 404]
    assert site.call("POST", f"{site.event_url}/events.json", EVENT, "SOUTH_SHOP-access").status_code == 201
    untrained.train()
    assert site.call("POST", f"{site.url}/engines/untrained/reload").ok and "broken.json" in site.program.log()


@pytest.mark.parametrize("damage", [('"eventNames": [', '"num": "many", "eventNames": ['), ("]", ""), ("{", "")])
def test_a_broken_app_asks_its_clients_to_try_again_whatever_its_file_is_called(project, apps, damage):
    config = apps[1].folder / "engine.json"
    (project.folder / "apps/other.json").write_text(config.read_text().replace(*damage))
    config.unlink()
    site = Site(project, waits_for=["north"])
    assert site.call("POST", f"{site.event_url}/events.json", EVENT, "SOUTH_SHOP-access").status_code == 503
    assert site.call("POST", f"{site.url}/engines/south shop/queries.json", {}).status_code == 503
    assert site.call("POST", f"{site.event_url}/events.json", EVENT, "wrong").status_code == 401


def test_an_app_whose_store_hangs_delays_no_other(project, apps, stalled_store):
    project.env |= stalled_store
    config = apps[1].folder / "engine.json"
    config.write_text(
        json.dumps(json.loads(config.read_text()) | {"storage": {"events": "s3://b/e", "model": "s3://b/m"}})
    )
    site = Site(project, "--wal-dir", "wal", waits_for=["north"])
    assert site.models()["south shop"] is None
    assert site.call("POST", f"{site.event_url}/events.json", EVENT, "NORTH-access").status_code == 201
    assert site.call("POST", f"{site.url}/engines/north/queries.json", {}).ok


@pytest.fixture
def stalled_store():
    """The settings of an S3 server that takes connections, and never answers."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield s3_environment(f"http://127.0.0.1:{listener.getsockname()[1]}")


SEARCH = {"search": {"url": "http://127.0.0.1:1"}}


@pytest.mark.parametrize(
    ("first", "second", "named"),
    [
        ({"engineId": "a-b"}, {"engineId": "A_b"}, "the name A_B"),
        ({"storage": {"events": "one/e"}}, {"storage": {"events": "one/e/below"}}, "its own storage"),
        ({"storage": {"model": "m"}}, {"storage": {"model": "./m"}}, "its own storage"),
        (SEARCH, SEARCH, "its own indexName"),
    ],
)
def test_configs_that_would_share_something_are_refused_by_name(project, first, second, named):
    for name, more in [("one", first), ("two", second)]:
        config = {"engineId": name, "algorithm": {"indicators": [{"name": "buy"}]}}
        (project.folder / f"{name}.json").write_text(json.dumps(config | more))
    message = project.refusal("--config", "one.json", "--config", "two.json", program="serving")
    assert "one.json and two.json would share" in message and named in message


def test_one_access_key_cannot_open_two_apps(project, apps):
    assert "CROSSREC_ACCESS_KEY_<NAME>" in project.refusal("--config", "apps", "--access-key", "k", program="serving")
    project.env |= {"CROSSREC_ACCESS_KEY_NORTH": "same", "CROSSREC_ACCESS_KEY_SOUTH_SHOP": "same"}
    assert "would share an access key" in project.refusal("--config", "apps", program="serving")


def test_a_single_apps_query_key_opens_queries_alone(trained):
    server = trained.serve("--query-key", "public")
    for key, status in [(None, 401), ("wrong", 401), ("public", 200), (KEY, 200)]:
        for path in ["", "/engines/app"]:
            url = f"{server.url}{path}/queries.json"
            assert server.session.post(url, json={}, params={"accessKey": key}, timeout=60).status_code == status
    assert server.events("POST", "/events.json", EVENT, accessKey="public").status_code == 401
    assert server.events("GET", "/events.json", accessKey="public").status_code == 401
    assert 'app="' not in server.metrics()
