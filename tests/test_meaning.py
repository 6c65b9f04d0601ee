"""An event means one thing to training, serving, export and compaction."""

import signal
from datetime import UTC, datetime, timedelta

import pyarrow as pa
import pyarrow.parquet as pq

import jumping_clock
from samples import change, tastes, usage
from servers import wait_until

NAMES = ["purchase", "view"]


def in_hours(hours):
    return (datetime.now(UTC) + timedelta(hours=hours)).isoformat()


def properties_of(source, item):
    results = (source.query if hasattr(source, "query") else lambda **query: source.answers([query])[0])(
        num=100, withProperties=["*"]
    )
    return next((result["properties"] for result in results["itemScores"] if result["item"] == item), None)


def at_every_step(project, server, check):
    """Live, after a restart, after a compaction and after a training."""
    for step in [[], ["compact"], ["train"]]:
        check(server)
        server.program.stop(signal.SIGTERM)
        if step:
            project.trainer(*step)
        server = project.serve()
    check(server)


def test_rows_that_share_an_id_are_separate_events_and_copies_are_one(project):
    order = [usage("purchase", "u", item, 1, eventId="order") for item in "abc"]
    order += [usage("purchase", "u", "a", 2, eventId="order"), order[0] | {"properties": {"size": "L"}}]
    project.configure(NAMES).add(order).add(order[::-1])
    for _ in range(2):
        project.train()
        assert len(project.export()) == project.manifest()["counts"]["indicators"][0]["events"] == 5
        project.trainer("compact")
    assert project.sql("SELECT count(*) AS n FROM events") == [{"n": 5}]
    server = project.serve()
    assert len(server.events("GET", "/events.json").json()) == 5
    assert server.events("DELETE", "/events/order.json").ok and server.history("u") == []


def test_an_id_that_comes_again_with_other_content_counts(trained):
    server = trained.serve()
    for price in [10, 12]:
        server.send(change("$set", "a0", {"price": price}, None) | {"eventId": "nightly"})

    def check(server):
        assert properties_of(server, "a0") == {"price": 12}

    at_every_step(trained, server, check)


def test_a_retry_on_another_server_does_not_outrank_a_later_change(trained):
    one = trained.serve(flush=600)
    other = trained.serve(flush=600)
    first = change("$set", "a0", {"price": 10}, None) | {"eventId": "first"}
    one.send(first)
    one.send(change("$set", "a0", {"price": 12}, None))
    other.send(first)
    for server in [one, other]:
        server.flush()
    other.send(change("$set", "a1", {"seen": 1}, None))
    other.flush()
    wait_until(lambda: properties_of(one, "a1") and properties_of(one, "a0") == {"price": 12}, "the copy to go")
    wait_until(lambda: properties_of(other, "a0") == {"price": 12}, "the copy to go")
    assert sum(event["eventId"] == "first" for event in trained.export()) == 1

    def check(server):
        assert properties_of(server, "a0") == {"price": 12}

    at_every_step(trained, other, check)


def test_a_fast_clock_neither_escapes_a_deletion_nor_outranks_a_change(trained):
    server = trained.serve()
    server.send(usage("purchase", "early", "a0", eventTime=in_hours(8)))
    server.send(change("$delete", "early", at=None, entity_type="user"))
    server.send(change("$set", "a0", {"stock": 1}) | {"eventTime": in_hours(8)})
    server.send(change("$set", "a0", {"stock": 0}, None))

    def check(server):
        assert server.history("early") == [] and properties_of(server, "a0") == {"stock": 0}
        assert not [event for event in trained.export() if event["entityId"] == "early" and event["event"] != "$delete"]

    at_every_step(trained, server, check)


def test_a_delete_sent_with_a_slow_clock_removes_all_that_arrived_and_an_imported_one_goes_by_time(project):
    project.configure(NAMES).add([*tastes(), *[usage("view", user, "a0", 9) for user in ["sent", "imported"]]]).train()
    project.add([change("$delete", "imported", at=5, entity_type="user")])
    server = project.serve()
    server.send(change("$delete", "sent", at=5, entity_type="user"))
    server.send(usage("view", "sent", "b0", 6))

    def check(server):
        assert (server.history("sent"), server.history("imported")) == ([("view", "b0")], [("view", "a0")])

    at_every_step(project, server, check)
    assert [event["properties"] for event in project.export() if event["event"] == "$delete"] == [{}, {}]


def test_a_delete_is_about_one_type_and_id_but_a_users_reaches_every_type(project):
    events = [usage("view", "42", "a0", entityType="customer"), usage("view", "42", "b0")]
    events += [usage("view", "43", "a0", entityType="customer"), usage("view", "43", "b0")]
    project.configure(NAMES).add([*tastes(), *events]).train()
    server = project.serve()
    server.send(change("$delete", "42", at=None, entity_type="customer"))
    server.send(change("$delete", "43", at=None, entity_type="user"))
    assert ("view", "a0") not in server.history("42")

    def check(server):
        left = ([("view", "b0")], [])
        wait_until(lambda: (server.history("42"), server.history("43")) == left, "the other type's events")

    at_every_step(project, server, check)


def test_the_manuals_steps_erase_a_user_from_every_file(trained, tmp_path):
    person = "person-to-forget"
    trained.add([usage("purchase", person, "a0"), usage("view", person, "a1", eventId="undone")]).train()
    one, other, killed = (trained.serve(flush=600) for _ in range(3))
    one.events("DELETE", "/events/undone.json")
    for server in [one, other, killed]:
        server.send(usage("view", person, "c0", None))
    killed.program.stop()
    (trained.event_folder / "compacted-0123-0-0.parquet#1").write_text(person)

    one.send(change("$delete", person, at=None, entity_type="user"))
    trained.trainer("compact")
    trained.train()
    for server in [one, other]:
        server.session.post(f"{server.url}/reload", params=server.key).raise_for_status()

    assert one.history(person) == other.history(person) == []
    for file in [*trained.event_folder.rglob("*"), *trained.current().rglob("*")]:
        if file.suffix == ".parquet":
            assert all(
                row.get("event") == "$delete" for row in pq.ParquetFile(file).read().to_pylist() if person in str(row)
            )
        elif file.is_file():
            assert person.encode() not in file.read_bytes(), file
    assert {folder.stat().st_mode & 0o777 for folder in tmp_path.glob("crossrec-run-*")} == {0o700}


def test_whole_numbers_are_the_same_id_in_every_type(project):
    columns = [pa.array([7], pa.decimal128(38, 9)), pa.array([7], pa.float32()), [7.0], [7], [b"7"], [2.0**60]]
    project.configure(NAMES).event_folder.mkdir(parents=True)
    for number, users in enumerate(columns):
        table = pa.table({"event": ["purchase"], "entityId": users, "targetEntityId": [str(number)]})
        pq.write_table(table, project.event_folder / f"{number}.parquet")
    assert "unreadable value of entityId in" in project.trainer()
    assert [event["entityId"] for event in project.export()] == ["7"] * 5


def test_deleting_an_id_that_two_trained_users_share_undoes_both_events(project):
    shared = [usage("view", user, "a0", eventId="shared") for user in ["one", "other"]]
    project.configure(["purchase", "view"]).add(tastes() + shared).train()
    # The deletion must count as news however near it is to the time of the files that were trained on.
    server = project.serve().wait_for_model()
    assert server.events("DELETE", "/events/shared.json").ok
    server.flush()
    for follower in [server, project.serve().wait_for_model()]:
        wait_until(lambda f=follower: f.history("one") == f.history("other") == [], "both events to be undone")


def test_a_clock_that_was_ahead_for_a_moment_outranks_nothing(trained):
    jumping_clock.install(trained)
    server = trained.serve()
    with jumping_clock.ahead(trained):
        server.send(usage("view", "ann", "a0", None))
        server.send(change("$delete", "bob", at=None, entity_type="user"))
        trained.add([change("$set", "a1", {"stock": 1}, None)])
    server.program.stop(signal.SIGTERM)
    server = trained.serve()
    server.send(change("$delete", "ann", at=None, entity_type="user"))
    server.send(usage("view", "bob", "b0", None))
    server.send(change("$set", "a1", {"stock": 0}, None))

    def check(server):
        assert (server.history("ann"), server.history("bob")) == ([], [("view", "b0")])
        assert properties_of(server, "a1") == {"stock": 0}

    at_every_step(trained, server, check)
