"""Who can reach what. Servers here may listen on every address, but each request goes to loopback."""

import json
import os
import stat
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import pytest
from playwright.sync_api import expect

from product import KEY, http
from samples import change, tastes, usage
from servers import free_port, wait_until

EVERYWHERE = ["--host", "0.0.0.0"]
GUARDED = [
    ("POST", "/queries.json"),
    ("POST", "/engines/app/queries.json"),
    ("GET", "/"),
    ("GET", "/playground/catalog.json"),
    ("GET", "/playground/item.json?id=a0"),
]
DELETION = json.dumps(change("$delete", "a-user0", at=None, entity_type="user"))


def statuses(server, key=None):
    calls = (http().request(method, server.url + path, params={"accessKey": key}) for method, path in GUARDED)
    return {reply.status_code for reply in calls}


def test_beyond_loopback_queries_the_console_and_the_status_need_a_key(trained):
    harness = f"http://127.0.0.1:{(port := free_port())}"
    server = trained.serve(*EVERYWHERE, "--harness-port", port).wait_for_model()
    assert statuses(server) == statuses(server, "wrong") == {401} and statuses(server, KEY) == {200}
    for method, path in [("POST", "/engines/app/queries"), ("GET", "/engines/app"), ("GET", "/engines")]:
        assert http().request(method, harness + path).status_code == 401
        assert http().request(method, harness + path, params={"accessKey": KEY}).status_code == 200
    for path in ["/healthz", "/readyz", "/metrics"]:
        assert http().get(server.url + path).status_code == 200
    with_query_key = trained.serve(*EVERYWHERE, "--query-key", "q").wait_for_model()
    assert statuses(with_query_key) == {401} and statuses(with_query_key, "q") == {200}


def test_open_queries_open_no_events_and_no_history(trained):
    server = trained.serve(*EVERYWHERE, "--open-queries").wait_for_model()
    assert statuses(server) == {200}
    assert http().get(f"{server.event_url}/events.json").status_code == 401
    assert http().get(f"{server.url}/playground/users.json").status_code == 401


def test_beyond_loopback_the_console_asks_for_the_key_and_then_works(trained, page):
    server = trained.serve(*EVERYWHERE).wait_for_model()
    page.goto(f"{server.url}/?user=b-user0")
    expect(page.locator("#key")).to_be_visible()
    assert "b0" not in page.locator("body").inner_text()
    page.fill("#key", KEY)
    page.press("#key", "Enter")
    expect(page.locator("#status")).to_contain_text("app, model 2")
    expect(page.locator("body")).to_contain_text("b0")


@pytest.mark.parametrize("command", ["scheduler", "executor"])
def test_a_cluster_listens_beyond_loopback_only_with_force(project, command):
    assert "--force" in project.refusal(command, *EVERYWHERE, "--external-host", "127.0.0.1")


def test_a_forced_scheduler_starts(project):
    flags = [*EVERYWHERE, "--external-host", "127.0.0.1", "--port", port := free_port(), "--force"]
    project.start("trainer", "scheduler", *flags).wait_for_port(port)
    assert http().get(f"http://127.0.0.1:{port}/crossrec/status").json()["executors"] == []


@pytest.fixture
def other_site():
    class Blank(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()

    site = ThreadingHTTPServer(("127.0.0.1", 0), Blank)
    Thread(target=site.serve_forever).start()
    yield f"http://127.0.0.1:{site.server_port}"
    site.shutdown()


@pytest.mark.parametrize("cors", [None, "named", "*"])
def test_a_server_without_a_key_takes_a_deletion_only_from_a_page_that_cors_names(trained, page, other_site, cors):
    server = trained.serve(*(["--cors", other_site if cors == "named" else cors] if cors else []), key=None)
    server.wait_for_model()
    page.goto(other_site)
    send = "([url, body]) => fetch(url, {method: 'POST', mode: 'no-cors', body}).then(() => null)"
    page.evaluate(send, [f"{server.event_url}/events.json", DELETION])
    assert bool(server.history("a-user0")) == (cors is None)
    server.send(usage("view", "no browser", "a0"))


def test_a_page_that_holds_the_key_needs_no_cors_to_send(trained):
    server = trained.serve().wait_for_model()
    headers = {"Origin": "https://shop.example", "Sec-Fetch-Site": "cross-site"}
    reply = http().post(f"{server.event_url}/events.json", DELETION, params=server.key, headers=headers)
    assert reply.status_code == 201


def test_a_server_without_a_key_answers_only_under_its_own_names(trained):
    harness = f"http://127.0.0.1:{(port := free_port())}/engines"
    server = trained.serve("--cors", "https://shop.example", "--harness-port", port, key=None).wait_for_model()
    for url in [f"{server.event_url}/events.json", f"{server.url}/playground/users.json", harness]:
        for host in ["localhost:1", "app.localhost", "[::1]:8000", "127.0.0.1", "SHOP.example"]:
            assert http().get(url, headers={"Host": host}).status_code == 200
        for host in ["other.example", "localhost.other.example", "127.0.0.1.other.example:8000"]:
            reply = http().get(url, headers={"Host": host})
            assert reply.status_code == 403 and "--cors" in reply.json()["message"]


def test_with_a_key_a_proxy_may_keep_its_host_but_a_page_under_it_cannot_query(trained):
    server = trained.serve().wait_for_model()

    def status(key=None, **headers):
        headers = {"Host": "other.example"} | headers
        return http().post(f"{server.url}/queries.json", "{}", params={"accessKey": key}, headers=headers).status_code

    assert (status(), status(Origin="http://other.example"), status(KEY, Origin="http://other.example")) == (
        200,
        403,
        200,
    )


@pytest.mark.parametrize(("umask", "mode"), [(0o022, 0o750), (0o002, 0o770), (0o077, 0o700)])
def test_new_folders_are_closed_to_other_accounts(project, umask, mode):
    before = os.umask(umask)
    try:
        project.top["placements"] = {"home": {"query": {}}}
        project.configure(["purchase", "view"]).add(tastes()).train()
        project.run("trainer", "import", "-", "--skip-bad-rows", stdin="user,item,event\nu1,a0,view\nu2,,view\n")
        server = project.serve("--wal-dir", "data/logs", flush=3600).wait_for_model()
        server.query(user="u1", placement="home")
        server.flush()
        server.send(usage("view", "u1", "a1"))
    finally:
        os.umask(before)
    folders = [folder for folder in (project.folder / "data").rglob("*") if folder.is_dir()]
    assert {"events", "model", "impressions", "logs", "bad-rows"} <= {folder.name for folder in folders}
    assert {stat.S_IMODE(folder.stat().st_mode) for folder in folders} == {mode}
    (segment,) = project.folder.glob("data/logs/*/*.wal")
    assert stat.S_IMODE(segment.stat().st_mode) == mode & 0o660


@pytest.mark.parametrize("key", [KEY, None])
def test_only_the_access_key_shows_a_cause_that_names_the_storage(trained, key):
    (trained.model_folder / "current.json").write_text('{"version": "20990101t000000000-aaaaaa"}')
    server = trained.serve("--query-key", "q", key=key)
    wait_until(lambda: http().get(server.url).json()["modelProblem"], "the problem")
    for method, path in [*GUARDED, ("GET", "/readyz")]:
        for given in [None, "q"]:
            reply = http().request(method, server.url + path, params={"accessKey": given})
            assert reply.status_code in (200, 401, 503) and "data/app" not in reply.text
    for path in ["/", "/readyz"]:
        assert str(trained.model_folder) in http().get(server.url + path, params={"accessKey": KEY}).text
    assert str(trained.model_folder) in server.program.log()
