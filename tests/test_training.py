"""Training as a job: its input, its messages, and how it publishes."""

import json
import time
from datetime import datetime

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from samples import change, correlators, day, tastes, usage, write_parquet

NAMES = ["purchase", "view"]


def test_two_users_with_the_same_items_give_no_correlators_and_a_reason(project):
    project.configure(["purchase"]).add(usage("purchase", user, item) for user in "12" for item in "AB")
    output = project.trainer()
    assert "no correlators" in output and "every LLR is 0" in output
    assert correlators(project) == {}
    assert project.answers([{"user": "new"}])[0]["itemScores"] == [{"item": "A", "score": 0}, {"item": "B", "score": 0}]


def test_no_primary_events_lists_the_names_and_keeps_the_old_model(project):
    version = project.configure(NAMES).add(tastes()).train()
    message = project.configure(["buy", "view"]).refusal()
    assert all(name in message for name in ['"buy"', '"purchase"', '"view"'])
    assert project.current().name == version
    assert sorted(path.name for path in project.model_folder.iterdir()) == [".lock", version, "current.json"]


def test_an_empty_and_an_unrelated_secondary_event_get_different_warnings(project):
    output = project.configure([*NAMES, "cart", "like"]).add([*tastes(), usage("like", "stranger", "a0")]).trainer()
    assert 'there are no "cart" events' in output
    assert 'no user with "like" events also has "purchase" events' in output


def test_the_summary_counts_what_was_read_and_skipped(project):
    rows = [("purchase", "u", "i", 0), ("purchase", None, "i", 0), ("purchase", "u", "", 0), ("share", "u", "i", 0)]
    write_parquet(project.event_folder / "a.parquet", [*rows, ("purchase", "u", "x" * 2000, 0)])
    assert "1 no target, 1 no user" in project.configure(["purchase"]).trainer()
    assert project.manifest()["counts"]["events"] == {
        "purchase": {"read": 4, "skipped": {"no user": 1, "no target": 1, "an id past the length limit": 1}},
        "share": {"read": 1, "skipped": {"not named in the config": 1}},
    }


def test_other_tools_files_train_as_they_lie(project):
    folder = project.event_folder
    (folder / "event=purchase" / "day=1").mkdir(parents=True)
    hive = {"entityId": [1, 2, 3], "targetEntityId": pa.array(["7", "7", "8"]).dictionary_encode()}
    pq.write_table(pa.table(hive), folder / "event=purchase" / "day=1" / "000000_0")
    text_times = {"event": ["view"] * 2, "entityId": [1.0, 2.0], "targetEntityId": [5, 5], "eventTime": [day(0), None]}
    pq.write_table(pa.table(text_times), folder / "text.parquet")
    spark = {"event": ["$set"], "entityId": ["7"], "eventTime": [datetime(2025, 1, 1)], "properties": [{"tag": ["x"]}]}
    pq.write_table(pa.table(spark), folder / "spark.parquet", use_deprecated_int96_timestamps=True)
    for name in ["_SUCCESS", ".part.crc", "notes.csv"]:
        (folder / name).write_text("not Parquet")
    assert "notes.csv" in project.configure(NAMES).trainer()
    assert list(correlators(project)) == [("7", "view", "5")]
    assert project.items(fields=[{"name": "tag", "values": ["x"], "bias": -1}]) == ["7"]
    assert {row["eventTime"] for row in project.export()} == {None, day(0)}


@pytest.mark.parametrize(
    ("write", "named"),
    [
        (lambda path: path.write_bytes(b"PAR1 cut short"), "not a readable Parquet file"),
        (lambda path: pq.write_table(pa.table({"user": ["u"]}), path), "has no column event"),
        (
            lambda path: pq.write_table(
                pa.table({"event": ["view"], "entityId": ["u"], "targetEntityId": ["i"], "eventTime": ["soon"]}), path
            ),
            'row 1: "soon" is not a time',
        ),
    ],
)
def test_with_strict_a_bad_event_file_is_named_and_the_old_model_stays(project, write, named):
    version = project.configure(NAMES).add(tastes()).train()
    write(project.event_folder / "bad.parquet")
    message = project.refusal("--strict")
    assert "bad.parquet" in message and named in message
    assert project.current().name == version


def test_all_five_rankings(project):
    days = {"rising": [1, 3, 5, 5.5], "falling": [0, 0.5, 1, 2.5, 6], "old": [-1]}
    events = [usage("purchase", f"u{at}", item, at) for item, times in days.items() for at in times]
    events += [usage("like", "u", "old", 1), change("$set", "old", {"userRank": 2.5})]
    rankings = [
        {"type": kind, "duration": "6 days"} for kind in ["popular", "trending", "hot", "random", "userDefined"]
    ]
    rankings += [{"name": "liked", "eventNames": ["like"]}, {"name": "early", "duration": 86400, "endDate": day(1)}]
    project.configure(["purchase"], rankings=rankings).add(events).train("--now", day(6))
    items = {row.pop("item"): row for row in project.sql("SELECT * FROM items")}
    ranks = ["popRank", "trendRank", "hotRank", "userRank", "liked", "early"]
    assert {item: [row[name] for name in ranks] for item, row in items.items()} == {
        "rising": [4, 2, 1, None, 0, 0],
        "falling": [4, -4, 1, None, 0, 2],
        "old": [0, 0, 0, 2.5, 1, 0],
    }
    assert len({row["uniqueRank"] for row in items.values()}) == 3
    assert project.items() == ["rising", "falling", "old"]
    assert 'the window of the ranking "hotRank"' in project.trainer("--now", day(100))


def test_the_event_window_drops_old_usage_and_keeps_properties_and_timeless_events(project):
    events = [usage("purchase", "u", "old", 0), *[usage("purchase", "u", "new", at) for at in (8, 9)]]
    project.configure(["purchase"], {"eventWindow": {"duration": "5 days", "removeDuplicates": True}})
    project.add([*events, change("$set", "described", {"a": 1}, -100)])
    write_parquet(project.event_folder / "timeless.parquet", [("purchase", "u", "timeless", None)])
    project.train("--now", day(10))
    assert {row["item"]: row["popRank"] for row in project.sql("SELECT * FROM items")} == {
        "new": 1,
        "timeless": 1,
        "described": 0,
    }


def test_properties_follow_event_time_and_deletions_apply(project):
    changes = [
        change("$set", "a0", {"colour": "late", "size": 1}, 5),
        change("$set", "a0", {"colour": "early", "gone": 1}, 1),
        change("$unset", "a0", {"gone": None}, 2),
        change("$set", "a0", {"size": 2}, 5),
        change("$delete", "a1", at=2),
        change("$set", "a2", {"stale": 1}, 1),
        change("$delete", "a2", at=2),
        change("$set", "a2", {"back": True}, 3),
        change("$delete", "c-user0", at=2, entity_type="user"),
    ]
    project.configure(NAMES).add([*tastes(), *changes]).train()
    items = {row["item"]: json.loads(row["properties"]) for row in project.sql("SELECT * FROM items")}
    assert (items["a0"], items["a2"]) == ({"colour": "late", "size": 2}, {"back": True})
    assert "a1" not in items and "a1" not in project.items(user="a-user1")
    assert project.manifest()["counts"]["users"] == 35
    assert project.items(user="c-user0") == project.items()


def test_aliases_count_as_their_indicator(project):
    events = [
        event | {"event": "order"} if index % 2 and event["event"] == "purchase" else event
        for index, event in enumerate(tastes())
    ]
    project.configure([], indicators=[{"name": "purchase", "aliases": ["order"]}]).add(events).train()
    assert correlators(project)["a0", "purchase", "a1"]["cooccurrences"] == 8


def test_backfill_refreshes_ranks_and_keeps_the_correlators(project):
    assert "there is none" in project.configure(NAMES, recsModel="backfill").add(tastes()).refusal()
    project.configure(NAMES, scoring="classic").train()
    before = correlators(project)
    project.add(usage("purchase", f"new{user}", "fresh") for user in range(50))
    project.configure(NAMES, recsModel="backfill").train()
    assert correlators(project) == before
    assert project.items()[0] == "fresh" and project.items(user="b-user0")[0] == "b0"
    assert project.manifest()["parameters"]["scoring"] == "classic"


def test_a_killed_trainer_leaves_the_old_model_and_needs_no_clean_up(synthetic, tmp_path):
    version = synthetic.train()
    expected = synthetic.items(user="u1")
    for stage in ["targets", "encode", "downsample", "correlate"]:
        run = synthetic.start("trainer")
        run.wait_for_stage(stage)
        run.stop()
        assert synthetic.current().name == version and synthetic.items(user="u1") == expected
    newest = synthetic.train()
    assert sorted(path.name for path in synthetic.model_folder.iterdir()) == [".lock", version, newest, "current.json"]
    assert not list(tmp_path.glob("crossrec-run-*"))


def test_of_overlapping_trainers_the_latest_to_begin_wins(synthetic):
    runs = [synthetic.start("trainer") for _ in range(3) if not time.sleep(0.02)]
    assert [run.wait() for run in runs] == [0, 0, 0]
    versions = synthetic.trainer("models").splitlines()
    assert len(versions) == 3 and versions[-1].endswith("current")
    assert len(synthetic.items(user="u1")) == 20


def test_old_models_are_pruned_and_the_rest_can_be_restored(project):
    project.configure(NAMES).add(tastes())
    versions = [project.train("--keep", 3) for _ in range(5)]
    assert project.trainer("models").split() == [*versions[2:], "current"]
    project.trainer("rollback")
    assert project.current().name == versions[3]
    assert "kept are" in project.refusal("rollback", versions[0])
    assert project.train() == project.current().name


def test_sql_reads_all_three_tables_and_writes_nothing(project):
    project.configure(NAMES).add([*tastes(), usage("view", "=1+1", 'say "hi", ok')])
    assert project.sql("SELECT COUNT(DISTINCT entityId) AS users FROM events") == [{"users": 37}]
    assert "no model" in project.refusal("sql", "SELECT * FROM items")
    project.train()
    joined = (
        "SELECT count(*) AS n FROM correlators JOIN items USING (item) WHERE items.item = 'a0' AND \"popRank\" = 12"
    )
    assert project.sql(joined) == [{"n": 7}]
    csv = project.trainer(
        "sql", "--format", "csv", "SELECT entityId, targetEntityId FROM events WHERE entityId LIKE '=%'"
    )
    assert csv == 'entityId,targetEntityId\n\'=1+1,"say ""hi"", ok"\n'
    for query in ["SELEC 1", "SELECT nothing FROM events", "SELECT * FROM users", "COPY (SELECT 1) TO 'x.csv'"]:
        assert project.refusal("sql", query).startswith("error: ")
    assert not (project.folder / "x.csv").exists()
