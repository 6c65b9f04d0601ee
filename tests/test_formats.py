"""What earlier releases stored must open whole. Each folder in `formats` is such a store, and never changes."""

import json
import shutil
import signal
from pathlib import Path

import pyarrow.parquet as pq
import pytest

SAMPLES = Path(__file__).with_name("formats")
EXPECTED = json.loads((SAMPLES / "v1/expected.json").read_text())


def copy(sample, project):
    shutil.copytree(SAMPLES / sample, project.folder, dirs_exist_ok=True)
    project.event_folder = project.folder / "events"
    project.model_folder = project.folder / "model"
    return project


@pytest.fixture
def stored(project):
    return copy("v1", project)


def test_the_model_answers_as_it_did_with_the_events_in_the_log(stored):
    assert stored.answers(EXPECTED["queries"]) == EXPECTED["answers"]


def test_the_events_and_the_log_are_read_whole_and_train(stored):
    assert stored.serve().program.stop(signal.SIGTERM) == 0
    files = stored.event_folder.rglob("*.parquet")
    stored_ids = {id for file in files for id in pq.read_table(file)["eventId"].to_pylist()}
    assert stored_ids >= {event["eventId"] for event in EXPECTED["events"]}
    # The sample holds a $delete of this user, whose earlier events SQL and an export leave out.
    standing = [event for event in EXPECTED["events"] if event["entityId"] != "c-user0" or event["event"] == "$delete"]
    assert sorted(stored.export(), key=lambda event: event["eventId"]) == standing
    shown_ids = [row["eventId"] for row in stored.sql("SELECT eventId FROM events ORDER BY eventId")]
    assert shown_ids == [event["eventId"] for event in standing]
    assert "already imported" in stored.trainer("import", "imported.jsonl")
    stored.trainer("compact")
    stored.train()
    assert stored.items(user="in-log")[0][0] == "c"


def test_a_blended_model_with_merges_and_impressions_opens_whole(project):
    expected = json.loads((SAMPLES / "v2/expected.json").read_text())
    assert copy("v2", project).answers(expected["queries"]) == expected["answers"]
    assert project.manifest()["formatVersion"] == 2
    assert sorted(project.export(), key=lambda event: event["eventId"]) == expected["events"]
    assert project.sql(expected["sql"]) == expected["impressions"]
    project.train()
    assert project.items(user="visitor") == project.items(user="c-user1")


def test_a_model_with_pages_answers_as_it_did(project):
    expected = json.loads((SAMPLES / "v2-pages/expected.json").read_text())
    assert copy("v2-pages", project).answers(expected["queries"]) == expected["answers"]


def test_a_model_with_a_second_stage_answers_as_it_did(project):
    expected = json.loads((SAMPLES / "v2-second-stage/expected.json").read_text())
    assert copy("v2-second-stage", project).answers(expected["queries"]) == expected["answers"]
    assert expected["answers"][0]["itemScores"][0]["factors"]


def test_a_blended_model_without_pages_says_what_it_lacks(project):
    queries = [{"item": "a0", "relation": "substitute"}, {"item": "a0"}, {"user": "c-user1", "repeats": "only"}]
    substitutes, related, again = copy("v2", project).answers(queries)
    assert "train again" in substitutes["warnings"][0] and substitutes["itemScores"] == related["itemScores"]
    assert "no fit for repeats" in again["warnings"][0] and {one["item"][0] for one in again["itemScores"]} == {"c"}


def raise_json(file):
    file.write_text(json.dumps(json.loads(file.read_text()) | {"formatVersion": 9}))


def raise_parquet(file):
    pq.write_table(pq.read_table(file).replace_schema_metadata({"crossrec.events.version": "9"}), file)


@pytest.mark.parametrize(
    ("pattern", "raise_version", "command"),
    [
        ("model/*/manifest.json", raise_json, ["serving", "query", "{}"]),
        ("events/_ledger.json", raise_json, ["trainer"]),
        ("events/*.parquet", raise_parquet, ["trainer"]),
        ("events/_wal/*.wal", lambda file: file.write_bytes(b"CRW9"), ["serving", "query", "{}"]),
    ],
)
def test_a_newer_version_is_refused_by_name(stored, pattern, raise_version, command):
    file = next(stored.folder.glob(pattern))
    raise_version(file)
    message = stored.run(*command, status=2).stderr
    assert file.name in message and "format version 9" in message


def usage_ids(project):
    return sorted(event["eventId"] for event in project.export() if event["event"] == "purchase")


def import_of(project, file):
    return next(line.split()[0] for line in project.trainer("import", "--list").splitlines() if file in line)


@pytest.mark.parametrize("sample", ["v2-imports", "v3-imports"])
@pytest.mark.parametrize("compacts", [False, True])
def test_earlier_imports_and_merges_open_whole_and_can_be_undone(project, sample, compacts):
    """Monday's export, the merges and a sent event were compacted. Tuesday's overlapping export was not."""
    expected = json.loads((SAMPLES / sample / "expected.json").read_text())
    assert copy(sample, project).answers(expected["queries"]) == expected["answers"]
    assert sorted(project.export(), key=lambda event: event["eventId"]) == expected["events"]
    assert project.sql(expected["sql"]) == expected["impressions"]
    if compacts:
        project.trainer("compact")
    project.trainer("import", "--undo", import_of(project, "tuesday"))
    assert usage_ids(project) == [f"e{n:02}" for n in range(20)] + ["sent"]
    assert project.items(user="guest1") == project.items(user="device") != project.items(user="guest100")
    assert "removed the 101 events" in project.trainer("import", "--undo", import_of(project, "merges"))
    assert project.items(user="guest1") == project.items(user="guest100") != project.items(user="device")
    project.trainer("import", "--undo", import_of(project, "monday"))
    assert usage_ids(project) == ["sent"]


@pytest.mark.parametrize("sample", ["v3-sources", "v4-sources"])
@pytest.mark.parametrize("compacts_first", [False, True])
def test_synced_rows_are_known_again_and_what_was_taken_out_stays_out(project, sample, compacts_first):
    """A row of the table was withdrawn. Two rows of the files were deleted by their ids, and one user was erased."""
    expected = json.loads((SAMPLES / sample / "expected.json").read_text())["events"]
    copy(sample, project)
    steps = [["sync"], ["compact"], ["sync", "--full"]]
    for step in [["import", "--list"], *steps[compacts_first:]]:
        project.trainer(*step)
        assert sorted(project.export(), key=lambda event: event["eventId"]) == expected
    stored = [row for file in project.event_folder.rglob("*.parquet") for row in pq.read_table(file).to_pylist()]
    assert [row for row in stored if "withdrawn" in (row["properties"] or "")] == []
    assert sum(row["event"] == "purchase" for row in stored) == sum(one["event"] == "purchase" for one in expected)
    keyed = project.folder / "keyed.csv"
    keyed.write_text(keyed.read_text().replace("0,k0,i0", "0,k0,changed"))
    assert "added 1 events (1 purchase) and withdrew 1" in project.trainer("sync", "keyed")
