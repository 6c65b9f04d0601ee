"""Compaction cannot do harm."""

import fcntl
import json
import os
import signal
from datetime import datetime
from decimal import Decimal

import deltalake
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from proxy import Proxy
from samples import change, tastes, usage, write_parquet

NAMES = ["purchase", "view"]


def files_of(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def erase(project, user):
    project.add([change("$delete", user, at=None, entity_type="user")])


def test_a_dry_run_says_what_and_why_and_changes_nothing(trained):
    erase(trained, "a-user0")
    before = files_of(trained.event_folder)
    said = trained.trainer("compact", "--dry-run")
    assert "would rewrite imported-" in said and "would remove 7 events: of deleted users" in said
    assert files_of(trained.event_folder) == before
    assert "removed 7 events: of deleted users" in trained.trainer("compact")


def test_a_rewritten_file_keeps_its_columns_types_values_and_place_in_time(trained):
    rows = {
        "event": ["purchase", "$set", "purchase"],
        "entityId": ["leaver", "a0", "stays"],
        "targetEntityId": ["a0", None, "a1"],
        "properties": [None, {"price": 10, "until": datetime(9999, 12, 31)}, None],
        "total": [Decimal("1.50"), None, Decimal("2.25")],
        "lines": [[[1], []], None, [[2, None], None]],
    }
    morning = trained.event_folder / "day=1" / "a.parquet"
    evening = trained.event_folder / "day=2" / "a.parquet"
    for file, table in [
        (morning, rows),
        (evening, {"event": ["$set"], "entityId": ["a0"], "properties": ['{"price":20}']}),
    ]:
        file.parent.mkdir()
        pq.write_table(pa.table(table), file, use_deprecated_int96_timestamps=True, store_schema=False)
    os.utime(morning, (1_700_000_000, 1_700_000_000))
    before = pq.ParquetFile(morning, coerce_int96_timestamp_unit="ms")
    schema = before.schema
    kept = before.read().slice(1)
    erase(trained, "leaver")
    trained.trainer("compact")
    (after,) = (pq.ParquetFile(file, coerce_int96_timestamp_unit="ms") for file in morning.parent.iterdir())
    assert after.schema.equals(schema) and after.read().to_pylist() == kept.to_pylist()
    trained.train()
    (item,) = trained.sql("SELECT properties FROM items WHERE item = 'a0'")
    assert json.loads(item["properties"]) == {"price": 20, "until": "9999-12-31T00:00:00"}


@pytest.mark.parametrize(
    ("format", "log"), [("Iceberg", "metadata/v1.metadata.json"), ("Hudi", ".hoodie/hoodie.properties")]
)
def test_a_table_within_the_store_is_named_and_left_alone(trained, format, log):
    table = trained.event_folder / "theirs"
    for part in "ab":
        write_parquet(table / "data" / f"{part}.parquet", [("purchase", "leaver", "a0", 0)])
    (table / log).parent.mkdir()
    (table / log).write_text("{}")
    erase(trained, "leaver")
    before = files_of(table)
    assert format in trained.trainer("compact") and format in trained.trainer() and files_of(table) == before


def test_a_store_that_is_a_delta_table_is_refused_by_name(project):
    for user in "ab":
        rows = pa.table({"event": ["purchase"], "entityId": [user], "targetEntityId": ["i"]})
        deltalake.write_deltalake(project.event_folder, rows, mode="append")
    before = files_of(project.event_folder)
    for command in ["train", "compact", "export"]:
        assert "Delta" in project.configure(NAMES).refusal(command)
    assert files_of(project.event_folder) == before


def test_a_later_compaction_waits_for_the_running_one(trained):
    trained.add([usage("view", "u", "a0")]).add([usage("view", "u", "a1")])
    with (trained.event_folder / ".compacting").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        later = trained.start("trainer", "compact")
        later.wait_for_log("waiting for the compaction")
    assert later.wait() == 0 and "compacted 2 files into 1" in later.log()


def test_overlapping_compactions_on_s3_all_succeed(on_s3):
    on_s3.configure(NAMES)
    for part in range(3):
        on_s3.add(tastes()[part::3])
    runs = [on_s3.start("trainer", "compact") for _ in range(3)]
    assert [run.wait() for run in runs] == [0] * 3
    assert on_s3.sql("SELECT count(*) AS n FROM events") == [{"n": len(tastes())}]


def test_a_new_file_that_differs_stops_the_compaction_with_the_store_as_it_was(on_s3, s3_server):
    on_s3.configure(NAMES).add(tastes()[:100]).add(tastes()[100:])
    before = on_s3.export()
    with Proxy(s3_server.port) as proxy:
        on_s3.env["AWS_ENDPOINT_URL"] = proxy.url

        def alter(request):
            status, headers, body = proxy.forward(request)
            is_new = request.method == "GET" and "/compacted-" in request.path
            return status, headers, body.replace(b"purchase", b"purchasE") if is_new else body

        proxy.handle = alter
        assert "the store is as it was" in on_s3.run("trainer", "compact", status=1).stderr
        proxy.handle = proxy.forward
        assert on_s3.export() == before and "compacted 2 files" in on_s3.trainer("compact")


def test_an_hourly_run_leaves_a_large_file_unread_and_a_low_limit_loses_nothing(project, shop_events):
    project.configure(NAMES).trainer("import", shop_events)
    project.trainer("compact")
    (large,) = project.event_folder.glob("*.parquet")
    content = large.read_bytes()
    status = large.stat()
    # Only reading the rows would show this damage.
    large.write_bytes(content[:4] + bytes(1000) + content[1004:])
    os.utime(large, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert (
        project.add([usage("view", "u", "a")]).add([usage("view", "u", "b")]).trainer("compact")
        == "compacted 2 files into 1\n"
    )
    large.write_bytes(content)
    (erased,) = project.sql("SELECT count(*) AS n FROM events WHERE entityId = 'u1'")
    erase(project, "u1")
    project.trainer("compact", "--memory-limit", "1M")
    assert project.sql("SELECT count(*) AS n FROM events") == [{"n": 100_003 - erased["n"]}]


def test_an_older_model_still_knows_the_files_that_it_has_read(trained):
    oldest = trained.current().name
    newer = trained.add([usage("view", "u", "a0"), usage("view", "a-user0", "a0", 3)]).train()
    erase(trained, "a-user0")
    trained.trainer("compact")
    ledger = json.loads((trained.event_folder / "_ledger.json").read_text())
    rows = {
        model: pq.ParquetFile(trained.event_folder / path).metadata.num_rows
        for path, model in ledger["readByModel"].items()
    }
    assert rows == {oldest: len(tastes()) - 7, newer: 1}
    trained.trainer("rollback")
    server = trained.serve()
    assert server.history("a-user0") == [] and server.history("u") == [("view", "a0")]
    assert server.program.stop(signal.SIGTERM) == 0


def test_a_ledger_that_a_killed_run_half_wrote_is_removed(trained):
    (leftover := trained.event_folder / "._ledger.json.new#1").write_text("{")
    erase(trained, "a-user0")
    trained.trainer("compact")
    assert not leftover.exists()
