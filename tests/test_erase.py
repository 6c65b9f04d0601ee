"""`trainer erase` takes a user out of all that is stored, and a `$delete` hides them from every reader at once."""

import json
import signal

import pyarrow.parquet as pq
import pytest

from samples import START, change, files_that_name, in_background, merge, tastes, usage, write_parquet
from servers import wait_until

SECONDS = int(START.timestamp())
GONE = "erased-person"
COOKIE = "their-cookie"


def bought(user, **more):
    return [usage("purchase", user, item, 2, **more) for item in ["a0", "a1"]]


def events_of(project, *users):
    names = ", ".join(f"'{user}'" for user in users)
    rows = project.sql(f"SELECT event FROM events WHERE entityId IN ({names}) OR targetEntityId IN ({names})")
    return [row["event"] for row in rows if row["event"] != "$delete"]


def require_only_deletions_left(project):
    """The files that still name the person hold nothing of theirs but `$delete` events."""
    for name in [GONE, COOKIE]:
        for file in files_that_name(project.folder / "data", name):
            assert project.event_folder in file.parents and file.suffix == ".parquet", file
            assert {row["event"] for row in pq.read_table(file).to_pylist() if name in str(row)} == {"$delete"}, file


def test_it_erases_a_person_from_every_place_beside_a_running_server(project):
    project.top["placements"] = {"home": {"query": {}}}
    project.configure(["purchase", "view"]).add(tastes())
    without_them = project.train()
    project.add([*bought(GONE), usage("view", COOKIE, "b0"), merge(GONE, COOKIE)])
    write_parquet(project.event_folder / "lake.parquet", [("view", user, "c0", SECONDS) for user in [GONE, "stays"]])
    rows = f"user,item,event\nu1,a0,view\n{GONE},,view\n{GONE}2,,view\n"
    project.run("trainer", "import", "-", "--skip-bad-rows", stdin=rows)
    project.train()
    server = project.serve(flush=3600).wait_for_model(project.train())
    server.query(user=GONE, placement="home")
    server.flush()
    server.send(usage("view", COOKIE, "c1", None))

    with in_background(lambda: server.items(user="b-user0")[0]) as answers:
        output = project.trainer("erase", GONE)
        server.wait_for_model(project.current().name)
    assert set(answers) == {"b0"} and server.history(GONE) == server.history(COOKIE) == []
    assert "removed 6 events, 1 impressions, 1 bad rows and 2 models" in output and "backups" in output
    assert [line.split()[0] for line in project.trainer("models").splitlines()] == [without_them, server.model()]
    (bad_rows,) = (project.folder / "data/bad-rows").iterdir()
    assert [json.loads(line)["row"] for line in bad_rows.read_text().splitlines()] == [f"{GONE}2,,view"]
    bad_rows.unlink()
    require_only_deletions_left(project)
    assert events_of(project, "stays") == ["view"]


def test_it_cleans_the_log_of_a_dead_server_and_the_copy_of_a_damaged_one(project):
    server = project.configure(["purchase", "view"]).serve("--wal-dir", "data/logs", flush=3600)
    for user in ["first", GONE, GONE, "last"]:
        server.send(usage("view", user, "a0"))
    server.program.stop()
    (segment,) = project.folder.glob("data/logs/*/*.wal")
    segment.write_bytes(
        segment.read_bytes().replace(f'{GONE}","targetType'.encode(), f'{GONE}","damagedXYZ'.encode(), 1)
    )
    assert "cleaned 1 copies" in project.trainer("erase", GONE, "--wal-dir", "data/logs")
    require_only_deletions_left(project)
    assert b'"first"' in segment.with_suffix(".damaged").read_bytes()
    assert events_of(project, "first", "last") == ["view", "view"]


def test_it_erases_under_any_type_that_acts_and_leaves_other_entities(project):
    described = [change("$set", GONE, {"note": kind}, entity_type=kind) for kind in ["customer", "category", "item"]]
    project.configure(["purchase", "view"]).add(tastes() + bought(GONE, entityType="customer") + described).train()
    project.trainer("erase", GONE)
    left = [event["entityType"] for event in project.export() if event["event"] == "$set"]
    assert left == ["category", "item"] and events_of(project, GONE) == ["$set", "$set"]


def test_a_users_deletion_reaches_their_events_of_another_type_in_every_reader(project):
    project.configure(["purchase", "view"]).add(tastes() + bought(GONE, entityType="customer")).train()
    server = project.serve().wait_for_model()
    assert len(server.history(GONE)) == 2
    server.send(change("$delete", GONE, at=None, entity_type="user"))
    assert (
        server.history(GONE) == []
        and server.events("GET", "/events.json", entityId=GONE, event="purchase").status_code == 404
    )
    assert events_of(project, GONE) == [] and project.manifest()["counts"]["users"] == 37
    project.train()
    assert project.manifest()["counts"]["users"] == 36
    assert "removed 2 events: of deleted users" in project.trainer("compact")


def test_sql_shows_nothing_of_a_deleted_person_before_a_compaction(project):
    project.configure(["purchase"]).add([*bought(GONE), *bought(COOKIE), *bought("stays"), merge(GONE, COOKIE, 3)])
    project.add([change("$delete", COOKIE, at=4, entity_type="user")])
    assert events_of(project, GONE, COOKIE) == []
    assert project.sql("SELECT count(*) AS n FROM events") == [{"n": len(project.export())}] == [{"n": 3}]


def test_it_removes_nothing_else_and_trains_only_if_it_must(trained):
    version = trained.current().name
    trained.add(bought(GONE)).configure(["purchase", "view"], {"eventWindow": {"duration": "1 day"}})
    output = trained.trainer("erase", GONE, "mistyped")
    assert 'no events of "mistyped"' in output and trained.current().name == version
    assert len(trained.export()) == len(tastes()) + 2


def test_erasing_most_users_is_no_loss_that_stops_the_training(trained):
    trained.trainer("erase", *(f"{group}-user{n}" for group in "ab" for n in range(12)))
    assert trained.manifest()["counts"]["users"] == 12


def test_it_names_what_it_cannot_read_and_fails_while_the_current_model_holds_the_user(project):
    project.configure(["purchase", "view"]).add(tastes()).add(bought(GONE)).add(bought("other"))
    project.train()
    current = project.train()
    damaged = max(project.event_folder.glob("imported-*"))
    damaged.write_bytes(b"damaged")
    message = project.refusal("erase", GONE)
    assert "current model still holds them" in message and damaged.name in message
    assert project.trainer("models").split() == [current, "current"] and project.items(user=GONE) == project.items()
    assert "nothing in it is erased" in project.trainer("erase", GONE, "--force")
    damaged.unlink()
    require_only_deletions_left(project)


def test_it_waits_for_a_training_that_has_read_the_user(project):
    project.configure(["purchase", "view"]).add(tastes() + bought(GONE))
    training = project.start("trainer")
    training.wait_for_stage("targets")
    training.process.send_signal(signal.SIGSTOP)
    erasure = project.start("trainer", "erase", GONE)
    erasure.wait_for_log("waiting for the training")
    training.process.send_signal(signal.SIGCONT)
    assert training.wait() == erasure.wait() == 0
    require_only_deletions_left(project)


def test_it_erases_in_a_bucket_and_a_source_does_not_bring_the_user_back(on_s3):
    (on_s3.folder / "orders.csv").write_text(f"user,item,event,time\n{GONE},a0,purchase,2025-01-02\n")
    on_s3.top["sources"] = [{"name": "orders", "url": "orders.csv"}]
    server = on_s3.configure(["purchase", "view"]).add(tastes()).serve().wait_for_model(on_s3.train())
    assert "removed 1 events" in on_s3.trainer("erase", GONE)
    wait_until(lambda: server.history(GONE) == [], "the server to hear of it")
    on_s3.trainer("sync", "--full")
    assert events_of(on_s3, GONE) == [] and len(on_s3.trainer("models").splitlines()) == 1


@pytest.mark.parametrize("user", ["", "x" * 2000])
def test_an_id_that_no_user_can_have_changes_nothing(trained, user):
    assert "a user's id" in trained.refusal("erase", "a-user0", user)
    assert len(trained.export()) == len(tastes())
