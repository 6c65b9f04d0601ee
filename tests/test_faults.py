"""No single event, file, request or failure of a store stops anything."""

import json
import shutil
import signal
import socket
import time
from collections import Counter

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import object_stores
from object_stores import BUCKET
from proxy import Proxy
from samples import change, day, tastes, usage, write_parquet
from servers import wait_until

NAMES = ["purchase", "view"]


@pytest.fixture
def proxy(on_s3, s3_server):
    on_s3.configure(NAMES).add(tastes()).train()
    with Proxy(s3_server.port) as proxy:
        on_s3.env["AWS_ENDPOINT_URL"] = proxy.url
        yield proxy


def test_bad_content_is_skipped_counted_and_named_by_every_reader(trained):
    folder = trained.event_folder
    (folder / "cut.parquet").write_bytes(b"PAR1 cut short")
    write_parquet(folder / "pages.parquet", [("view", "u", "i", 0)], compression="none")
    (folder / "pages.parquet").write_bytes(b"PAR1" + b"\xff" * 30 + (folder / "pages.parquet").read_bytes()[34:])
    rows = {"event": ["view", "$set", "view"], "entityId": ["x", "a0", "good"], "targetEntityId": ["a0", None, "c0"]}
    pq.write_table(
        pa.table(rows | {"eventTime": ["soon", None, day(0)], "properties": [None, "{", None]}), folder / "rows.parquet"
    )
    pq.write_to_dataset(
        pa.table({"event": pa.array([None], pa.string()), "entityId": ["v"], "targetEntityId": ["j"]}),
        folder,
        partition_cols=["event"],
    )
    (folder / "line\nbreak.parquet").write_text("x")
    server = trained.serve()
    assert (
        server.history("good") == [("view", "c0")]
        and len(server.events("GET", "/events.json", entityId="good").json()) == 1
    )
    assert (
        "crossrec_event_files_skipped_total 2" in server.metrics()
        and "crossrec_events_skipped_total 2" in server.metrics()
    )
    for said in [trained.trainer(), trained.run("trainer", "export").stderr, server.program.log()]:
        assert all(name in said for name in ["cut.parquet", "pages.parquet", "of eventTime in", "of properties in"])
    assert trained.manifest()["counts"]["events"][""]["skipped"] == {"no event name": 1}
    assert "cut.parquet" in trained.trainer("compact") and (folder / "cut.parquet").exists()
    (folder / "cut.parquet").write_bytes(bytes(1_000_000))
    assert "most of the event store is unreadable" in trained.refusal()


def test_the_parsers_own_key_is_refused_in_any_spelling(trained):
    server = trained.serve()
    text = json.dumps(change("$set", "a0", {"a": {"$serde_json::private::RawValue": "[" * 40 + "]" * 40}}))
    for body in [text, text.replace("$serde", "\\u0024serde")]:
        reply = server.session.post(f"{server.event_url}/events.json", params=server.key, data=body)
        assert reply.status_code == 400 and "reserved" in reply.text
    server.send(change("$set", "a0", {"a": "$serde_json::private::RawValue"}))


def test_an_event_named_like_the_parsers_own_key_is_counted_like_any_other(trained):
    name = "$serde_json::private::RawValue"
    before = trained.answers([{"user": "a-user0"}])
    write_parquet(trained.event_folder / "odd.parquet", [(name, "u", "i", 0)])
    trained.train()
    assert next(iter(trained.manifest()["counts"]["events"])) == name
    assert trained.answers([{"user": "a-user0"}]) == before


def test_a_log_is_replayed_only_into_its_own_store(trained, tmp_path):
    server = trained.serve("--wal-dir", tmp_path / "wal", flush=600)
    server.send(usage("view", "mine", "a0"))
    server.program.stop()
    trained.top["storage"] = {"events": "other/events", "model": "other/model"}
    trained.configure(NAMES).serve("--wal-dir", tmp_path / "wal").program.stop(signal.SIGTERM)
    assert trained.export() == []
    trained.top.clear()
    assert trained.configure(NAMES).serve("--wal-dir", tmp_path / "wal").history("mine") == [("view", "a0")]


def test_a_removed_temporary_folder_is_made_again(trained, tmp_path):
    server = trained.serve()
    server.send(usage("view", "u", "c0"))
    for folder in tmp_path.glob("crossrec-run-*"):
        shutil.rmtree(folder, ignore_errors=True)
    assert server.wait_for_model(trained.train()).history("u") == [("view", "c0")]


def test_a_terminal_gets_no_control_codes(project):
    project.configure(NAMES).add([usage("view", "u", "\x1b[2J\x9btea")])
    table = project.trainer("sql", "SELECT targetEntityId, [targetEntityId] FROM events")
    assert "tea" in table and not {"\x1b", "\x9b"} & set(table)


def test_heavy_queries_are_bounded_and_refused_by_their_limits(trained):
    server = trained.serve()
    for start in range(3):
        server.events(
            "POST", "/batch/events.json", [usage("view", "bot", f"c{at % 4}", start + at / 1e4) for at in range(10_000)]
        )
    server.send(usage("purchase", "bot", "c0", -1))
    seen = server.session.get(f"{server.url}/playground/users.json", params=server.key | {"user": "bot"}).json()
    assert seen["total"] == 10_001 and "c0" not in server.items(user="bot")
    assert "past the limit of 1200000" in server.ask({"unknown": [0] * 1_300_000}).text
    server.events("POST", "/batch/events.json", [change("$set", f"big{at}", {"t": "x" * 200_000}) for at in range(100)])
    server.events(
        "POST", "/batch/events.json", [change("$set", f"big{at}", {"t": "x" * 200_000}) for at in range(100, 200)]
    )
    assert "past the limit of" in server.ask({"num": 1000, "withProperties": ["t"]}).text
    assert server.query(num=1, withProperties=["t"] * 10_000)["itemScores"][0]["properties"] == {}


def test_what_the_java_php_and_ruby_sdks_send_and_expect(trained):
    server = trained.serve("--timeout", 0.3)
    in_latin1 = json.dumps(usage("view", "Café", "a0", properties=[]), ensure_ascii=False).encode("latin-1")
    reply = server.session.post(f"{server.event_url}/events.json", params=server.key, data=in_latin1)
    assert reply.headers["content-type"] == "application/json; charset=UTF-8" and server.history("Café") == [
        ("view", "a0")
    ]
    assert server.ask([]).json() == server.query()
    assert server.ask({"dateRange": {"name": "d", "after": day(0), "before": ""}}).ok
    with socket.create_connection(("127.0.0.1", int(server.url.rsplit(":", 1)[1])), timeout=10) as connection:
        for _ in range(2):
            time.sleep(1)
            connection.sendall(b"GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n")
            assert connection.recv(1000).startswith(b"HTTP/1.1 200")
        connection.sendall(b"GET /hea")
        assert connection.recv(1000) == b""


def test_a_refused_read_is_tried_again_and_shows_in_the_metrics(on_s3, proxy):
    server = on_s3.serve().wait_for_model()
    refusals = [(403, {}, b"<Error><Code>AccessDenied</Code></Error>")]
    written = set()

    def refuse_the_new_file(request):
        if request.method == "PUT" and request.path.endswith(".parquet"):
            written.add(request.path)
        is_refused = refusals and request.method == "GET" and request.path in written
        return refusals.pop() if is_refused else proxy.forward(request)

    proxy.handle = refuse_the_new_file
    on_s3.add([change("$delete", "a-user0", at=5, entity_type="user")])
    wait_until(lambda: server.history("a-user0") == [], "the deletion")
    assert 'crossrec_task_failures_total{task="follow"} 1' in server.metrics()
    proxy.handle = lambda _: (403, {}, b"")
    assert server.events("GET", "/events.json").status_code == 503


def test_a_stall_and_a_lost_reply_are_survived(on_s3, proxy):
    on_s3.env["AWS_TIMEOUT"] = "3s"
    seen = Counter()

    def handle(request):
        kind = request.method == "PUT" and next(
            (name for name in ["correlators", "_ledger"] if name in request.path), None
        )
        seen[kind] += 1
        if kind == "correlators" and seen[kind] == 1:
            return time.sleep(4)
        reply = proxy.forward(request)
        return (500, {}, b"") if kind == "_ledger" and seen[kind] == 1 else reply

    on_s3.add([usage("view", "u", "a0")]).add([usage("view", "u", "a1")])
    proxy.handle = handle
    assert "compacted 2 files" in on_s3.trainer("compact")
    on_s3.train()
    assert seen["correlators"] >= 2


def test_no_message_holds_a_token(on_s3, proxy):
    on_s3.env["AWS_SESSION_TOKEN"] = "the-token"
    for code in ["ExpiredToken", "Other"]:
        proxy.handle = lambda _, code=code: (
            400,
            {},
            f"<Error><Code>{code}</Code><Token-0>the-token</Token-0></Error>".encode(),
        )
        said = on_s3.run("trainer", status=None).stderr
        assert code in said and "the-token" not in said


def test_odd_keys_are_read_or_named(on_s3, proxy, s3_server, tmp_path):
    write_parquet(tmp_path / "part", [("view", "odd", "a0", 0)])
    for name in ["part-0.c000", "frame.parquet.gzip", "DOUBLE/x.parquet"]:
        key = f"{on_s3.prefix}/events/{name}"
        object_stores.s3_client(s3_server.url).put_object(Bucket=BUCKET, Key=key, Body=(tmp_path / "part").read_bytes())

    def with_double_slash(request):
        status, headers, body = proxy.forward(request)
        return status, headers, body.replace(b"DOUBLE/", b"/") if "list-type" in request.path else body

    proxy.handle = with_double_slash
    assert "x.parquet" in on_s3.trainer() and on_s3.sql("SELECT count(*) AS n FROM events WHERE entityId = 'odd'") == [
        {"n": 2}
    ]


def test_an_idle_server_seldom_lists_and_is_alive_while_it_catches_up(on_s3, proxy):
    seen = Counter()
    held = [True]

    def count(request):
        wait_until(lambda: not (held and "/correlators/" in request.path), "the test", 60)
        seen["list" if "list-type" in request.path else request.path.rsplit("/", 1)[1]] += 1
        return proxy.forward(request)

    proxy.handle = count
    server = on_s3.serve(poll=0.2)
    assert server.session.get(f"{server.url}/healthz").ok and server.model() is None
    held.clear()
    server.wait_for_model()
    wait_until(lambda: seen["_news"] >= 12, "some polls")
    assert seen["list"] <= 5
