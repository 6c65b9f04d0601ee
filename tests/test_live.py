"""Durability, model swaps, several servers on one store, and compaction beside them all."""

import itertools
import json
import random
import signal
import time

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import requests

from samples import change, correlators, day, in_background, tastes, usage, write_parquet
from servers import wait_until

NAMES = ["purchase", "view"]


def stored_ids(project):
    return [row["eventId"] for row in project.sql("SELECT eventId FROM events WHERE entityId = 'writer'")]


def test_repeated_kills_under_concurrent_writes_lose_and_double_nothing(trained):
    rng = random.Random(0)
    acknowledged = []
    for turn in range(12):
        server = trained.serve(flush=0.05)

        def write(server=server):
            try:
                replies = server.events(
                    "POST", "/batch/events.json", [usage("view", "writer", "a0")] * rng.choice([1, 50])
                ).json()
            except requests.RequestException:
                return time.sleep(0.01)
            acknowledged.extend(reply["eventId"] for reply in replies)

        with in_background(write, threads=4):
            time.sleep(rng.uniform(0.05, 0.4))
            server.program.stop()
        if turn % 3 == 0:
            trained.trainer("compact")
    assert trained.serve().program.stop(signal.SIGTERM) == 0
    stored = stored_ids(trained)
    assert len(acknowledged) > 100 and set(acknowledged) <= set(stored) and len(stored) == len(set(stored))


def test_a_burst_is_written_out_before_the_interval(trained):
    server = trained.serve(flush=600)
    server.events(
        "POST", "/batch/events.json", [usage("view", "writer", "a0", properties={"pad": "x" * 100_000})] * 100
    )
    wait_until(lambda: len(stored_ids(trained)) == 100, "the flush")


def test_a_torn_last_record_is_survived(trained):
    server = trained.serve(flush=60)
    ids = [server.send(usage("view", "writer", item)) for item in ["c0", "c1", "b0"]]
    server.program.stop()
    (log,) = trained.event_folder.glob("_wal/*.wal")
    log.write_bytes(log.read_bytes()[:-7])
    assert trained.items(user="writer")[0][0] == "c"
    server = trained.serve()
    assert server.items(user="writer")[0][0] == "c"
    ids[2] = server.send(usage("view", "writer", "a0"))
    server.program.stop(signal.SIGTERM)
    assert sorted(stored_ids(trained)) == ids


def test_a_log_that_was_written_out_and_compacted_is_not_stored_again(trained):
    server = trained.serve(flush=60)
    event_id = server.send(usage("view", "writer", "a0"))
    (log,) = trained.event_folder.glob("_wal/*.wal")
    content = log.read_bytes()
    server.program.stop(signal.SIGTERM)
    trained.add([usage("view", "other", "a0")]).trainer("compact")
    log.write_bytes(content)
    trained.serve().program.stop(signal.SIGTERM)
    assert stored_ids(trained) == [event_id]


def test_a_disk_that_takes_no_more_gives_503_and_never_a_false_201(trained):
    server = trained.serve(flush=60, wrapper=["prlimit", "--fsize=65536"])
    acknowledged = []
    for _ in range(400):
        reply = server.events("POST", "/events.json", usage("view", "writer", "c0", properties={"pad": "x" * 500}))
        if reply.status_code != 201:
            break
        acknowledged.append(reply.json()["eventId"])
    assert reply.status_code == 503 and "cannot write the log" in reply.json()["message"]
    assert server.events("POST", "/batch/events.json", [usage("view", "writer", "c0")] * 20).status_code == 503
    assert server.items(user="writer")[0][0] == "c"
    server.program.stop()
    trained.serve().program.stop(signal.SIGTERM)
    assert sorted(stored_ids(trained)) == acknowledged


def test_models_swap_under_load_and_no_query_misses_its_event(trained):
    server = trained.serve()
    visitors = itertools.count()

    def visit():
        user = f"visitor{next(visitors)}"
        server.send(usage("view", user, "c0", None))
        assert server.items(user=user)[0][0] == "c"

    with in_background(visit, threads=3):
        for _ in range(5):
            server.wait_for_model(trained.train())
            trained.trainer("compact")
    assert "ERROR" not in server.program.log()


def test_an_edit_made_during_training_holds_after_the_swap(project, shop_events):
    project.configure(NAMES).trainer("import", shop_events)
    project.train()
    server = project.serve()
    first, second = server.items(num=2)
    run = project.start("trainer")
    run.wait_for_stage("encode")
    run.process.send_signal(signal.SIGSTOP)
    server.send(change("$delete", first, at=None))
    server.send(change("$set", second, {"sale": 1}, None))
    run.process.send_signal(signal.SIGCONT)
    assert run.wait() == 0
    server.wait_for_model(project.current().name)
    assert server.items(num=1) == server.items(fields=[{"name": "sale", "values": [1], "bias": -1}]) == [second]


def test_servers_see_each_others_events_and_imported_files(trained):
    one = trained.serve()
    other = trained.serve()
    event_id = one.send(usage("view", "shared", "c0"))
    trained.add([change("$delete", "a0")])
    wait_until(
        lambda: other.items(user="shared")[0][0] == "c" and "a0" not in other.items() + one.items(), "the events"
    )
    other.events("DELETE", f"/events/{event_id}.json")
    wait_until(lambda: one.items(user="shared") == one.items(), "the deletion")
    stranded = trained.serve(flush=60)
    stranded.send(usage("view", "stranded", "b0"))
    stranded.program.stop()
    wait_until(lambda: one.items(user="stranded")[0][0] == "b", "a dead server's log to be adopted")


def test_deleting_a_trained_event_undoes_it(project):
    mine = [
        usage("purchase", "me", "c0", eventId="bought"),
        usage("view", "me", "b0"),
        change("$delete", "a0") | {"eventId": "gone"},
    ]
    project.configure(NAMES).add(
        [*tastes(), *mine, change("$set", "a1", {"v": 1}), change("$set", "a1", {"v": 2}, 1) | {"eventId": "edit"}]
    ).train()
    server = project.serve()
    for event_id in ["bought", "gone", "edit"]:
        assert server.events("DELETE", f"/events/{event_id}.json").ok
    for step in ["live", "restarted", "trained", "compacted"]:
        found = server.items(user="me")
        assert found[0][0] == "b" and "c0" in found and "a0" in found, step
        assert server.items(fields=[{"name": "v", "values": [1], "bias": -1}]) == ["a1"], step
        server.program.stop(signal.SIGTERM)
        if step != "live":
            project.trainer("train" if step == "restarted" else "compact")
        server = project.serve()


def test_a_deleted_user_keeps_only_what_came_after(trained):
    server = trained.serve()
    batch = [change("$delete", "a-user0", at=None, entity_type="user"), usage("view", "a-user0", "c0", None)]
    server.events("POST", "/batch/events.json", batch)
    for _ in range(2):
        server.send(usage("purchase", "a-user0", "b0", -5))
        found = server.items(user="a-user0")
        assert found[0][0] == "c" and len(found) == 12
        server.flush()
        server.wait_for_model(trained.train())


@pytest.mark.parametrize("damaged", ["correlators/000000.parquet", "serving/history/000000.bin", "manifest.json"])
def test_a_damaged_model_is_refused_and_the_old_one_stays(trained, damaged):
    good = trained.current()
    bad = trained.model_folder / trained.train()
    content = (bad / damaged).read_bytes()
    (bad / damaged).write_bytes(b"\0" + content[1:])
    trained.trainer("rollback")
    server = trained.serve()
    (trained.model_folder / "current.json").write_text(json.dumps({"version": bad.name}))
    reply = server.session.post(f"{server.url}/reload", params=server.key)
    assert reply.status_code == 503 and damaged in reply.json()["message"]
    assert server.model() == good.name and server.items(user="b-user0")[0] == "b0"
    newest = trained.train()
    assert server.session.post(f"{server.url}/reload", params=server.key).json() == {"model": newest}
    assert server.session.post(f"{server.url}/rollback", params=server.key | {"version": good.name}).json() == {
        "model": good.name
    }


def event_files(project):
    return sorted(project.event_folder.rglob("*.parquet"))


def test_compaction_merges_files_and_changes_no_model(project):
    project.configure(NAMES)
    for part in range(6):
        project.add(tastes()[part::6])
    project.train()
    before = (sorted(project.export(), key=str), correlators(project))
    assert "compacted 6 files into 1" in project.trainer("compact")
    project.train()
    assert (sorted(project.export(), key=str), correlators(project)) == before and len(event_files(project)) == 1
    assert "nothing to compact" in project.trainer("compact")


def test_new_events_count_through_train_add_compact_train(trained):
    server = trained.serve()
    write_parquet(
        trained.event_folder / "more.parquet", [("purchase", f"n{user}", "fresh", 1_740_000_000) for user in range(40)]
    )
    trained.add([usage("view", "late", "c0")]).trainer("compact")
    assert server.wait_for_model(trained.train()).items()[0] == "fresh"
    assert server.items(user="late")[0][0] == "c"


def test_compaction_applies_the_window_and_erases_for_good(project):
    window = {"duration": "10 days", "removeDuplicates": True, "compressProperties": True}
    kept = [usage("view", "u", "twice", 19), change("$set", "i", {"a": 2}, -8), change("$set", "i", {"b": 1}, -9)]
    kept += [change("$delete", "leaver", at=16, entity_type="user"), usage("view", "leaver", "afterwards", 17)]
    gone = [usage("view", "u", "old", 5), usage("view", "u", "twice", 18), change("$set", "i", {"a": 1}, -9)]
    gone += [usage("view", "leaver", "secret", 15), change("$set", "leaver", {"mail": "secret"}, 15, "user")]
    project.configure(NAMES, {"eventWindow": window}).add([*gone, *kept, usage("view", "u", "secret", 19, eventId="x")])
    theirs = project.event_folder / "event=view"
    theirs.mkdir()
    pq.write_table(
        pa.table({"entityId": ["leaver", "u"], "targetEntityId": ["secret", "own"], "extra": [1, 2]}),
        theirs / "a.parquet",
    )
    server = project.serve()
    server.events("DELETE", "/events/x.json")
    server.program.stop(signal.SIGTERM)
    project.trainer("compact", "--now", day(20))
    left = {(event["event"], event["eventTime"]) for event in project.export()}
    assert (
        left == {(event["event"], event["eventTime"]) for event in kept} | {("view", None)}
        and len(project.export()) == 6
    )
    columns = [cells for file in event_files(project) for cells in pq.ParquetFile(file).read().columns]
    texts = [cells for cells in columns if not pa.types.is_timestamp(cells.type)]
    assert not any("secret" in str(cells.to_pylist()) for cells in texts)
    assert pq.read_table(theirs).to_pylist() == [{"entityId": "u", "targetEntityId": "own", "extra": 2}]


def test_compaction_is_safe_to_kill_and_to_run_beside_training_and_itself(project):
    project.configure(["purchase"])
    rng = random.Random(0)
    total = 0
    for turn in range(12):
        for part in range(8):
            rows = [("purchase", f"u{rng.randrange(500)}", f"i{rng.randrange(50)}", 1_700_000_000) for _ in range(2000)]
            write_parquet(project.event_folder / f"{turn}-{part}.parquet", rows)
            total += len(rows)
        runs = [project.start("trainer", "compact") for _ in range(1 + turn % 2)]
        training = project.start("trainer")
        time.sleep(0.012 * turn)
        runs[0].stop()
        assert training.wait() == 0 and project.manifest()["counts"]["events"]["purchase"]["read"] == total
        for run in runs:
            run.wait()
    project.train()
    project.trainer("compact")
    assert sum(pq.ParquetFile(file).metadata.num_rows for file in event_files(project)) == total


def test_a_retry_that_is_stored_before_its_original_outranks_no_later_change(trained):
    first, second = [trained.serve(flush=600).wait_for_model() for _ in range(2)]
    retried, later, other = [change("$set", item, {"price": n}, None) for n, item in enumerate(["a0", "a0", "a1"])]
    for server, event in [(first, retried | {"eventId": "x"}), (first, later), (second, retried | {"eventId": "x"})]:
        server.send(event)
    second.send(other)
    second.flush()

    def prices():
        results = first.query(withProperties=["price"])["itemScores"]
        return {result["item"]: result["properties"]["price"] for result in results if result["properties"]}

    wait_until(lambda: prices() == {"a0": 1, "a1": 2}, "the retry to be seen through")
