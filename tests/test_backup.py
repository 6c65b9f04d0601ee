"""A data folder means the same after it was copied, restored, or moved between a disk and a bucket."""

import json
import os
import shutil
import signal
import time

import boto3
import pytest

import object_stores
from samples import START, change, tastes, usage, write_parquet

SECONDS = int(START.timestamp())
QUERIES = [{"user": user, "explain": True} for user in ["a-user1", "b-user2", "foreign", "late"]]


def fill(project, **params):
    """Our own files, a compacted one, another tool's with a repeat, and events that are newer than the model."""
    project.configure(["purchase", "view"], **params).add(tastes()).add([usage("view", "a-user1", "b0", 3)])
    write_parquet(project.event_folder / "lake.parquet", [("view", "foreign", "c1", SECONDS + n) for n in range(2)])
    project.train()
    project.trainer("compact")
    return project.add([usage("view", "late", "b1", 4)])


def observe(project):
    server = project.serve().wait_for_model()
    histories = [server.history(query["user"]) for query in QUERIES]
    assert all(histories) and server.program.stop(signal.SIGTERM) == 0
    return histories, project.answers(QUERIES), sorted(event["entityId"] for event in project.export())


def touch_all(folder):
    for file in folder.rglob("*"):
        os.utime(file, (time.time() + 5,) * 2)


@pytest.mark.parametrize("scoring", ["blended", "llr"])
def test_a_restored_copy_gives_the_same_histories_and_answers(project, tmp_path, scoring):
    before = observe(fill(project, scoring=scoring))
    shutil.copytree(project.folder / "data", tmp_path / "backup", copy_function=shutil.copyfile)
    shutil.rmtree(project.folder / "data")
    touch_all(tmp_path / "backup")
    project.top["storage"] = {name: str(tmp_path / "backup/app" / name) for name in ["events", "model"]}
    assert observe(project.configure(["purchase", "view"], scoring=scoring)) == before


def test_ratings_are_not_summed_twice_after_a_restore(project):
    project.top["preparator"] = {"params": {"conflict": "sum"}}
    project.configure([], name="mahoutItemBased")
    rows = [("like", f"u{n}", f"i{(n + k) % 5}", SECONDS) for n in range(10) for k in range(2)]
    write_parquet(project.event_folder / "lake.parquet", rows)
    project.train()
    query = [{"uid": "u1", "iids": ["i0", "i3", "i4"]}]
    before = project.answers(query)
    touch_all(project.folder / "data")
    assert project.answers(query) == before and not before[0]["isOriginal"]


def test_files_that_a_compaction_had_replaced_stay_hidden_in_a_copy(project):
    project.configure(["purchase"]).add([usage("purchase", "u1", "i1")]).add([usage("purchase", "u2", "i1")])
    old = {file: file.read_bytes() for file in project.event_folder.glob("*.parquet")}
    project.trainer("compact")
    # This is the store between a compaction's commit and the removal of the old files.
    ledger = json.loads((project.event_folder / "_ledger.json").read_text())
    for file, content in old.items():
        file.write_bytes(content)
        ledger["replaced"].append({"path": file.name, "size": len(content), "modified": 1})
    (project.event_folder / "_ledger.json").write_text(json.dumps(ledger))
    assert project.sql("SELECT count(*) AS n FROM events") == [{"n": 2}]


def test_new_content_under_an_old_name_is_read_and_its_old_rows_count_once(project):
    project.configure(["purchase", "view"]).add(tastes())
    file = project.event_folder / "today.parquet"
    write_parquet(file, [("view", "u1", "a0", SECONDS), ("view", "u1", "a1", SECONDS + 1)])
    size = file.stat().st_size
    project.train()
    write_parquet(file, [("view", "u1", "a0", SECONDS), ("view", "u1", "a2", SECONDS + 2)])
    assert file.stat().st_size == size
    assert project.serve().wait_for_model().history("u1") == [("view", "a2"), ("view", "a1"), ("view", "a0")]


def test_a_move_to_a_bucket_and_back_keeps_everything_and_the_log_too(on_s3, s3_server):
    project = on_s3
    in_bucket = on_s3.top
    project.top = {}
    fill(project)
    server = project.serve(flush=3600).wait_for_model()
    server.send(change("$set", "a0", {"title": "Still in the log"}))
    server.program.stop()
    keys = {name: project.env[name.upper()] for name in ["aws_access_key_id", "aws_secret_access_key"]}
    client = boto3.client("s3", endpoint_url=s3_server.url, region_name="us-east-1", **keys)
    local = project.folder / "data/app"
    for file in [file for file in local.rglob("*") if file.is_file()]:
        key = f"{project.prefix}/{file.relative_to(local)}"
        client.put_object(Bucket=object_stores.BUCKET, Key=key, Body=file.read_bytes())
    before = observe(project)
    shutil.rmtree(project.folder / "data")

    project.top = in_bucket
    project.configure(["purchase", "view"]).trainer("compact")
    assert observe(project) == before and "a0" in before[2]

    for entry in client.list_objects_v2(Bucket=object_stores.BUCKET, Prefix=project.prefix)["Contents"]:
        file = local / entry["Key"].removeprefix(f"{project.prefix}/")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(client.get_object(Bucket=object_stores.BUCKET, Key=entry["Key"])["Body"].read())
    project.top = {}
    assert observe(project.configure(["purchase", "view"])) == before
