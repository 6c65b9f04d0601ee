"""Filters, fallback and nested columns, code pages, archives, the dry run, and undoing an import."""

import bz2
import gzip
import io
import json
import lzma
import os
import tarfile
import zipfile
from collections import Counter
from decimal import Decimal

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from samples import tastes
from servers import wait_until
from test_import import CLEAN, EXPECTED, rows, save

ORDERS = """user,item,qty,status,date
a,i1,2,paid,13.02.2025
b,i2,10,paid,01.03.2025
c,i3,-1,paid,02.03.2025
d,i4,1,cancelled,01.01.2026
"""


@pytest.fixture
def store(project):
    return project.configure(["purchase"])


def pairs(project):
    return [row[:2] for row in rows(project)]


@pytest.mark.parametrize(
    ("conditions", "kept"),
    [
        (["qty > 0"], "abd"),
        (["qty>=9"], "b"),
        (["qty = 2.0"], "a"),
        (["status != cancelled", "qty > 0"], "ab"),
        (["date < 2025-03-02"], "ab"),
        (["date >= 2025-03-02"], "cd"),
    ],
)
def test_where_compares_numbers_and_dates_as_such_and_counts(store, conditions, kept):
    flags = [f"--where={condition}" for condition in conditions]
    output = store.trainer("import", save(store, ORDERS), *flags, "--keep-unsold")
    assert "".join(user for user, _ in pairs(store)) == kept and "leaves out" in output


@pytest.mark.parametrize(
    ("condition", "named"), [("amount > 0", '"qty"'), ("qty", "--where"), ("qty > 99", "no events")]
)
def test_a_condition_that_cannot_work_is_refused(store, condition, named):
    assert named in store.refusal("import", save(store, ORDERS), "--where", condition)


def test_rows_that_are_no_sale_get_a_count_an_example_and_the_flag(store):
    output = store.trainer("import", save(store, ORDERS))
    assert '1 rows have a negative quantity, such as "-1" on line 4' in output and "--keep-unsold" in output
    assert '1 rows are of orders that came to nothing, such as "cancelled" on line 5' in output
    assert pairs(store) == [("a", "i1"), ("b", "i2")]


def test_the_user_is_the_first_column_with_a_value(store):
    store.trainer(
        "import", save(store, "login,cookie,item\nann,k1,a\n,k2,b\n(not set),k3,c\n"), "--user", "login,cookie"
    )
    assert pairs(store) == [("ann", "a"), ("k2", "b"), ("k3", "c")]


def test_dotted_names_reach_into_json(store):
    records = [{"who": {"key": 7}, "basket": [{"code": "a", "n": 1}, {"code": "b", "n": 0}, {"code": "c", "n": 2}]}]
    flags = ["--user", "who.key", "--item", "basket.code", "--where", "basket.n > 0"]
    store.trainer("import", save(store, json.dumps(records)), *flags)
    assert pairs(store) == [("7", "a"), ("7", "c")]


def test_a_whole_number_is_one_id_in_every_format(store):
    columns = {"user": [101.0, 102.0], "item": pa.array([Decimal(7), Decimal(8)], pa.decimal128(38, 9))}
    pq.write_table(pa.table(columns), store.folder / "t.parquet")
    texts = save(store, "user,item\n101.0,007\n102.0,1.10\n")
    store.trainer("import", "t.parquet", texts, save(store, '{"user": 101.0, "item": 7}', "t.json"), "--keep-known")
    assert pairs(store) == [("101", "7"), ("102", "8"), ("101", "007"), ("102", "1.10"), ("101", "7")]


@pytest.mark.parametrize(
    ("title", "page", "named"),
    [
        ("Café crème à l’orange", "cp1252", "windows-1252"),
        ("Зелёный чай с жасмином", "cp1251", "windows-1251"),
        ("静岡県の緑茶とお菓子のセット", "shift_jis", "Shift_JIS"),
    ],
)
def test_a_code_page_is_detected_and_named(store, title, page, named):
    assert named in store.trainer("import", save(store, f"user,item\nu,{title}\n".encode(page)))
    assert pairs(store) == [("u", title)]


def test_a_damaged_byte_after_much_utf8_is_named_by_its_line(store):
    content = ("user,item\n" + "u,Crème brûlée\n" * 5000).encode() + b"u,\xff\n"
    assert "line 5002: the text is not UTF-8" in store.refusal("import", save(store, content), "--skip-bad-rows")
    assert "skipped 1 bad rows" in store.trainer("import", "file.csv", "--skip-bad-rows", "--encoding", "utf-8")


def test_encoding_overrides_the_detection(store):
    store.trainer("import", save(store, "user,item\nu,Café\n".encode("cp850")), "--encoding", "ibm866")
    assert pairs(store) == [("u", "CafВ")]


def zipped(files):
    saved = io.BytesIO()
    with zipfile.ZipFile(saved, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return saved.getvalue()


def tarred(content):
    saved = io.BytesIO()
    entry = tarfile.TarInfo("export/orders.csv")
    entry.size = len(content)
    with tarfile.open(fileobj=saved, mode="w") as archive:
        archive.addfile(entry, io.BytesIO(content))
    return saved.getvalue()


PACKERS = {
    "zip": lambda content: zipped({"export/orders.csv": content, "__MACOSX/._orders.csv": b"\0\5\26\7"}),
    "tar": tarred,
    "tar.gz": lambda content: gzip.compress(tarred(content)),
    "zstd": lambda content: pa.compress(content, "zstd", asbytes=True),
    "bzip2": bz2.compress,
    "xz": lzma.compress,
}


@pytest.mark.parametrize("kind", PACKERS)
def test_an_archive_is_read_whole_or_not_at_all(project, kind):
    project.configure(["purchase", "view"])
    packed = PACKERS[kind](CLEAN.encode())
    project.refusal("import", save(project, packed[: 600 if kind == "tar" else -12]), "--skip-bad-rows")
    project.trainer("import", save(project, packed))
    assert rows(project) == EXPECTED


def test_an_archive_that_unpacks_past_the_limit_is_refused(store):
    megabyte = pa.compress(b"\n" * 2**20, "zstd", asbytes=True)
    assert "limit" in store.refusal("import", save(store, zipped({"a.zst": megabyte * 1100})))


def test_a_dry_run_shows_the_reading_and_stores_nothing(store):
    output = store.trainer("import", save(store, ORDERS), "--dry-run")
    assert "would import 2 events" in output and '"entityId":"a"' in output and "look like returns" in output
    assert store.export() == []


def test_a_killed_import_stores_nothing(store):
    lines = "".join(f"u{number},i{number % 99}\n" for number in range(200_000))
    os.mkfifo(store.folder / "pipe")
    run = store.start("trainer", "import", "-", wrapper=["sh", "-c", 'exec "$@" < pipe', "sh"])
    with (store.folder / "pipe").open("w") as pipe:
        pipe.write("user,item\n" + lines)
        pipe.flush()
        run.stop()
    assert store.export() == []


@pytest.mark.parametrize(("flags", "users"), [([], "abcd"), (["--keep-known"], "ababcd")])
def test_rows_that_are_stored_already_are_left_out_unless_a_flag_keeps_them(store, flags, users):
    store.trainer("import", save(store, "".join(ORDERS.splitlines(True)[:3])))
    output = store.trainer("import", save(store, ORDERS), "--keep-unsold", *flags)
    assert ("left out 2 rows that the store has already; --keep-known keeps them" in output) == (not flags)
    assert "".join(user for user, _ in pairs(store)) == users


@pytest.mark.parametrize("is_compacted", [False, True])
def test_an_import_can_be_undone(trained, is_compacted):
    before = trained.export()
    server = trained.serve()
    with_ids = [event | {"eventId": "own", "entityId": "mistake"} for event in tastes()[:2]]
    trained.trainer("import", save(trained, json.dumps(with_ids), "wrong.json"))
    wait_until(lambda: server.history("mistake"), "the import to be seen")
    if is_compacted:
        trained.trainer("compact")
    [listed] = [line for line in trained.trainer("import", "--list").splitlines() if "wrong.json" in line]
    assert "removed the 2 events" in trained.trainer("import", "--undo", listed.split()[0])
    assert sorted(trained.export(), key=str) == sorted(before, key=str)
    wait_until(lambda: not server.history("mistake"), "the server to forget it")
    assert "--list" in trained.refusal("import", "--undo", listed.split()[0])
    assert "imported 2 events" in trained.trainer("import", "wrong.json")


def test_other_tools_read_a_large_import_with_its_statistics(project):
    """So many rows are encoded by the importer's own writer."""
    times = {"": 0, ".5": 500, ".25": 250, ".125": 125, ".123999": 123}
    rows = [
        (f"é{row % 9000}" * (1 + row % 4), f"i{row % 300}", ["buy", "view"][row % 7 == 0], list(times)[row % 5])
        for row in range(90_000)
    ]
    lines = [f"{user},{item},{event},2025-01-01 00:00:00{fraction}" for user, item, event, fraction in rows]
    (project.configure(["buy", "view"]).folder / "e.csv").write_text("\n".join(["user,item,event,time", *lines]))
    project.trainer("import", "e.csv")
    expected = Counter((*row[:3], "user", times[row[3]]) for row in rows)
    columns = "entityId, targetEntityId, event, entityType, epoch_ms(eventTime) % 1000"
    assert Counter(duckdb.read_parquet(f"{project.event_folder}/*.parquet").select(columns).fetchall()) == expected
    for file in map(pq.ParquetFile, project.event_folder.glob("*.parquet")):
        users = file.read_row_group(0)["entityId"]
        statistics = file.metadata.row_group(0).column(2).statistics
        assert (statistics.min, statistics.max) == (min(users.to_pylist()), max(users.to_pylist()))
    assert project.sql("SELECT count(*) AS n FROM events WHERE entityId = 'é8'") == [{"n": 10}]
