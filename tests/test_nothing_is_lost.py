"""With no flag given, no command loses events, the user's own files, or the models that a rollback needs."""

import json
import os
import stat
import subprocess

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from samples import START, change, day, tastes, usage, write_parquet

SECONDS = int(START.timestamp())


def contents(folder):
    return {file.relative_to(folder): file.read_bytes() for file in folder.rglob("*.parquet")}


@pytest.mark.parametrize(
    ("duration", "words"),
    [(365, '"365 days"'), ("365", '"365 days"'), ("6M", "minutes or months"), ("6 m", "minutes or months")],
)
def test_a_window_that_could_mean_two_things_is_refused(project, duration, words):
    project.configure(["purchase"], {"eventWindow": {"duration": duration}})
    message = project.refusal("compact")
    assert words in message and "eventWindow.duration" in message
    for top in [{"dataset": {"ttl": duration}}, {"sources": [{"name": "a", "url": "a.csv", "lookBack": duration}]}]:
        project.top = top
        assert words in project.configure(["purchase"]).refusal("compact")
    assert "--window" in project.refusal("outcomes", "--window", duration)


@pytest.mark.parametrize("duration", [86_400, "90 minutes", "6 months", "365 seconds"])
def test_a_window_that_is_plain_is_taken(project, duration):
    project.configure(["purchase"], {"eventWindow": {"duration": duration}})
    assert "nothing to compact" in project.trainer("compact")


def test_aging_out_over_half_of_the_usage_events_takes_force(project):
    catalogue = [change("$set", f"i{n}", {"price": n}) for n in range(50)]
    project.configure(["purchase"], {"eventWindow": {"duration": "100 days"}})
    project.add(catalogue + [usage("purchase", f"u{n}", "i1", n) for n in range(10)])
    before = contents(project.event_folder)
    message = project.refusal("compact", "--now", day(105.5))
    assert "6 of the 10 usage events" in message and "--force" in message
    assert "--force" in project.trainer("compact", "--dry-run", "--now", day(105.5))
    assert contents(project.event_folder) == before
    assert "removed 5 events" in project.trainer("compact", "--now", day(104.5))
    assert "removed 5 events" in project.trainer("compact", "--now", day(900), "--force")
    assert len(project.export()) == 50


def write_lake(folder):
    for number in (1, 2):
        rows = [("purchase", f"u{number}{n // 2}", f"i{n % 3}", SECONDS) for n in range(6)]
        write_parquet(folder / f"day{number}.parquet", rows)


def test_init_makes_a_folder_of_events_a_source(project, tmp_path):
    write_lake(tmp_path / "lake")
    before = contents(tmp_path / "lake")
    project.trainer("init", tmp_path / "lake")
    config = json.loads((project.folder / "engine.json").read_text())
    assert "storage" not in config and [source["url"] for source in config["sources"]] == [str(tmp_path / "lake")]
    project.trainer()
    project.trainer("compact")
    assert contents(tmp_path / "lake") == before and len(list((tmp_path / "lake").iterdir())) == 2
    write_parquet(tmp_path / "lake/day3.parquet", [("purchase", "u9", "i0", SECONDS)])
    project.trainer()
    assert len(project.export()) == 13


@pytest.mark.parametrize("name", ["day3.parquet", "imported-orders.parquet", "live/monday.parquet"])
def test_a_compaction_neither_merges_nor_ages_out_nor_thins_the_files_of_others(project, name):
    project.configure(["purchase"], {"eventWindow": {"duration": "1 day", "removeDuplicates": True}})
    write_lake(project.event_folder)
    # Even a copy of one of our files is the user's once it has a name of theirs.
    project.add([usage("purchase", "u1", "i1"), usage("purchase", "u1", "i1", 1)])
    (project.event_folder / name).parent.mkdir(exist_ok=True)
    next(project.event_folder.glob("imported-*")).rename(project.event_folder / name)
    before = contents(project.event_folder)
    assert "nothing to compact" in project.trainer("compact", "--force")
    assert contents(project.event_folder) == before


def test_an_erasure_keeps_a_foreign_files_name_mode_link_and_old_rows(project, tmp_path):
    project.configure(["purchase"], {"eventWindow": {"duration": "1 day"}})
    write_lake(project.event_folder)
    write_parquet(tmp_path / "linked.parquet", [("purchase", "u10", "i0", SECONDS)])
    (project.event_folder / "link.parquet").symlink_to(tmp_path / "linked.parquet")
    (project.event_folder / "day1.parquet").chmod(0o440)
    other = (project.event_folder / "day2.parquet").read_bytes()
    project.add([change("$delete", "u10", at=None, entity_type="user")]).trainer("compact")
    rewritten = project.event_folder / "day1.parquet"
    assert pq.read_table(rewritten)["entityId"].to_pylist() == ["u11", "u11", "u12", "u12"]
    assert stat.S_IMODE(rewritten.stat().st_mode) == 0o440
    assert (project.event_folder / "link.parquet").is_symlink()
    assert pq.read_table(tmp_path / "linked.parquet").num_rows == 0
    assert (project.event_folder / "day2.parquet").read_bytes() == other
    assert "nothing to compact" in project.trainer("compact")


OUTPUTS = {"export": [], "recommend": [], "audience": ["--item", "a0"]}


def rows_in(command, content):
    return len(content.splitlines()) if command == "export" else pq.read_table(pa.BufferReader(content)).num_rows


@pytest.mark.parametrize("command", OUTPUTS)
def test_an_output_goes_into_a_pipe_or_a_link_and_keeps_a_files_mode(trained, command):
    plain, pipe, link, target = (trained.folder / name for name in ["plain.parquet", "pipe", "link.parquet", "target"])
    plain.touch(0o600)
    trained.trainer(command, *OUTPUTS[command], "--output", plain)
    expected = rows_in(command, plain.read_bytes())
    assert expected > 10 and stat.S_IMODE(plain.stat().st_mode) == 0o600

    os.mkfifo(pipe)
    with subprocess.Popen(["timeout", "60", "cat", pipe], stdout=subprocess.PIPE) as reader:
        writer = trained.start("trainer", command, *OUTPUTS[command], "--output", pipe)
        assert rows_in(command, reader.communicate()[0]) == expected
    assert writer.wait() == 0 and stat.S_ISFIFO(pipe.lstat().st_mode)

    link.symlink_to(target)
    trained.trainer(command, *OUTPUTS[command], "--output", link)
    assert link.is_symlink() and rows_in(command, target.read_bytes()) == expected


def test_a_server_on_a_bucket_needs_a_folder_for_its_log(on_s3):
    on_s3.configure(["purchase"])
    assert "--wal-dir" in on_s3.refusal("--port", 0, "--event-port", 0, program="serving")
    assert not (on_s3.folder / "data").exists()


def test_a_log_in_the_usual_place_is_replayed_when_another_is_named(project):
    server = project.configure(["purchase"]).serve(flush=3600)
    server.send(usage("purchase", "u1", "i1"))
    server.program.stop()
    project.serve("--wal-dir", "elsewhere").flush()
    assert [event["entityId"] for event in project.export()] == ["u1"]


def test_backfills_push_no_full_model_out(project):
    project.configure(["purchase", "view"]).add(tastes())
    full = [project.train("--keep", 2) for _ in range(3)]
    project.configure(["purchase", "view"], recsModel="backfill")
    backfills = [project.train("--keep", 2) for _ in range(4)]
    assert [line.split()[0] for line in project.trainer("models").splitlines()] == full[1:] + backfills[2:]
