"""Sources in files, their SQL, and what `init --sources` writes."""

import json
import os
import random
import re
import shlex
import shutil
from collections import Counter

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from product import ROOT, Project
from syncing import bought, files_of, properties, with_sources, write

HEADER = "user,item,time,status\n"
NIGHTS = [
    "ann,tea,2025-03-01,paid\nann,tea,2025-03-01,paid\nbob,mug,2025-03-02,paid\n",
    "ann,tea,2025-03-01,paid\nann,tea,2025-03-01,paid\ncy,late,2025-03-01,paid\nbob,pot,2025-03-03,paid\n",
]
BOTH = [("ann", "tea"), ("ann", "tea"), ("bob", "mug"), ("bob", "pot"), ("cy", "late")]
# The last looks at several rows at once, so it cannot be run for each file alone.
QUERIES = [{}, {"sql": "SELECT user, item, time FROM source"}, {"sql": "SELECT * FROM source LIMIT 1000000"}]


@pytest.mark.parametrize("at_once", [False, True])
@pytest.mark.parametrize("query", QUERIES)
def test_exports_that_overlap_count_once_and_may_be_deleted(project, query, at_once):
    with_sources(project, {"url": "exports/night-*.csv"} | query)
    write(project, "exports/other.csv", HEADER + "no,no,2025-03-01,paid\n")
    for number, rows in enumerate(NIGHTS):
        write(project, f"exports/night-{number}.csv", HEADER + rows)
        if not at_once:
            project.trainer("sync")
    project.trainer("sync")
    before = files_of(project)
    for number in range(2):
        (project.folder / f"exports/night-{number}.csv").unlink()
        assert "added 0 events and withdrew 0" in project.trainer("sync", "--full")
    assert bought(project) == BOTH and files_of(project) == before


def test_a_row_counts_once_although_a_later_export_has_changed_it(project):
    write(project, "exports/1.csv", "key,user,item,time\n1,ann,tea,2025-03-01\n")
    write(project, "exports/2.csv", "key,user,item,time\n1,ann,tea,2025-03-02\n2,ann,tea,2025-03-02\n")
    with_sources(project, {"url": "exports"}).trainer("sync")
    write(project, "exports/3.csv", "key,user,item,time\n2,ann,tea,2025-03-03\n")
    assert "added 1 events (1 purchase) and withdrew 1" in project.trainer("sync")
    assert sorted(event["eventTime"][:10] for event in project.export()) == ["2025-03-02", "2025-03-03"]


def test_an_old_export_is_not_read_again_and_its_columns_stay_known(project):
    old = project.folder / write(project, "exports/1.json", '{"user": "ann", "item": "tea", "gift": true}\n')
    os.utime(old, (1e9, 1e9))
    with_sources(project, {"url": "exports", "sql": "SELECT user, item FROM source WHERE gift IS NOT FALSE"})
    project.trainer("sync")
    write(project, "exports/2.json", '{"user": "bob", "item": "tea"}\n')
    project.trainer("sync")
    old.write_text(old.read_text().replace("ann", "eve"))
    os.utime(old, (1e9, 1e9))
    write(project, "exports/2.json", '{"user": "bob", "item": "tea", "gift": true}\n')
    assert "added 0" in project.trainer("sync") and "added 1" in project.trainer("sync", "--full")


def test_a_changed_file_is_read_whole_whatever_the_window(project):
    with_sources(project, {"url": write(project, "a.csv", HEADER + NIGHTS[0]), "lookBack": "1 hour"}).trainer("sync")
    write(project, "a.csv", HEADER + NIGHTS[1])
    assert "added 2 events (2 purchase) and withdrew 1" in project.trainer("sync")
    assert bought(project) == [pair for pair in BOTH if pair != ("bob", "mug")]


@pytest.mark.parametrize("by_sync", [False, True])
def test_many_random_rows_count_as_often_as_in_their_fullest_export(project, by_sync):
    rng = random.Random(1)
    expected = Counter()
    with_sources(project, {"url": "exports"})
    for night in range(3):
        rows = [(f"u{rng.randrange(300)}", f"i{rng.randrange(100)}") for _ in range(25_000)]
        name = write(project, f"exports/{night}.csv", "user,item\n" + "".join(f"{a},{b}\n" for a, b in rows))
        project.trainer(*(["sync"] if by_sync else ["import", name]), "--memory-limit", "1M")
        expected |= Counter(rows)
    assert Counter(bought(project)) == expected


@pytest.mark.parametrize("flags", [[], ["--only-new"]])
def test_an_import_that_overlaps_keeps_its_late_rows_and_is_undone_before_the_one_it_relies_on(project, flags):
    first = project.configure(["purchase"]).trainer("import", write(project, "1.csv", HEADER + NIGHTS[0]))
    second = project.trainer("import", write(project, "2.csv", HEADER + NIGHTS[1]), *flags)
    assert "left out 2 rows that the store has" in second and bought(project) == BOTH
    first, second = (re.search(r"as import (\w+)", said)[1] for said in [first, second])
    assert second in project.refusal("import", "--undo", first)
    project.trainer("import", "--undo", second)
    assert bought(project) == BOTH[:3]


def test_events_without_a_time_and_aged_ones_are_not_added_every_night(project):
    events = [{"event": "purchase", "entityType": "user", "entityId": "ann", "targetEntityId": "tea"}]
    events.append(events[0] | {"eventTime": "2001-01-01T00:00:00Z"})
    with_sources(project, {"url": write(project, "a.json", json.dumps(events))}, window={"duration": "1 day"})
    assert "added 1" in project.trainer("sync") and "added 0" in project.trainer("sync", "--full")


VISITS = [
    {"login": None, "cookie": "k7", "steps": [{"type": "order", "lines": [{"sku": "tea"}, {"sku": "007"}]}]},
    {
        "login": "ann",
        "cookie": "k8",
        "steps": [{"type": "cart", "lines": [{"sku": "pot"}]}, {"type": "order", "lines": [{"sku": "mug"}]}],
    },
]


@pytest.mark.parametrize("kind", ["json", "parquet", "arrow"])
def test_structs_and_lists_can_be_taken_apart(project, kind):
    table = pa.Table.from_pylist(VISITS)
    path = project.folder / "visits/shop=north/1"
    path.parent.mkdir(parents=True)
    if kind == "json":
        path.write_text("\n".join(map(json.dumps, VISITS)))
    elif kind == "parquet":
        pq.write_table(table, path)
    else:
        with pa.ipc.new_file(path, table.schema) as file:
            file.write(table)
    steps = "SELECT coalesce(login, cookie) AS user_id, unnest(steps) AS step FROM source WHERE shop = 'north'"
    lines = f"SELECT user_id, unnest(step['lines']) AS line FROM ({steps}) WHERE step['type'] = 'order'"
    with_sources(project, {"url": "visits", "sql": f"SELECT user_id, line['sku'] AS item_id FROM ({lines})"})
    project.trainer("sync")
    assert bought(project) == [("ann", "mug"), ("k7", "007"), ("k7", "tea")]


CELLS = """customer;sku;qty;back;price;day;more
0;007;10;9;1.234,50 €;13.02.2025;"{""sku"": ""tea"", ""skus"": [""a"", ""b""], ""n"": 5}"
guest;7;9;10;9,5;01.03.2025;{}
"""


@pytest.mark.parametrize(
    ("item", "condition", "expected"),
    [
        ("sku", "qty > 9", ["007"]),
        ("sku", "qty > back", ["007"]),
        ("sku", "qty - back < 0.5", ["7"]),
        ("sku", "customer != 0", ["7"]),
        ("sku", "to_number(price) = 1234.5", ["007"]),
        ("sku", "day >= '2025-02-20' AND day >= $since", ["7"]),
        ("sku", "to_datetime(day) < TIMESTAMP '2025-02-20'", ["007"]),
        ("sku", "try_to_number(customer) IS NULL AND try_to_datetime(customer) IS NULL", ["7"]),
        ("first_id(customer, NULL, sku)", "true", ["007", "7"]),
        ("more ->> 'sku'", "json_get_int(more, 'n') = 5", ["tea"]),
        ("more -> 'skus'", "json_contains(more, 'skus')", ["a", "b"]),
        ("unnest(string_to_array(day, '.'))", "qty = 9", ["01", "03", "2025"]),
    ],
)
def test_cells_are_read_as_people_write_them(project, item, condition, expected):
    sql = f"SELECT 'ann' AS user_id, {item} AS item_id FROM source WHERE {condition}"
    with_sources(project, {"url": write(project, "a.csv", CELLS), "sql": sql}).trainer("sync")
    assert [item for _, item in bought(project)] == expected


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ({"sql": "SELECT nope FROM source"}, "nope"),
        ({"sql": "SELECT * FROM 'a.csv'"}, 'the SQL can read "source"'),
        ({"sql": "COPY source TO 'stolen.csv'"}, "not supported"),
        ({"sql": "CREATE TABLE source AS SELECT 1"}, "not supported"),
        ({"sql": "SELECT * FROM source WHERE customer > 0"}, '"guest" is not a number'),
        ({"sql": "SELECT to_datetime('01/02/2025') FROM source"}, "'dmy'"),
        ({"sql": "SELECT to_number('1,234') FROM source"}, "thousands mark"),
        ({"sqlFile": "gone.sql"}, "gone.sql cannot be read"),
        ({"options": {"delimeter": ";"}}, 'the nearest is "delimiter"'),
        ({"options": {"skipBadRows": "yes"}}, "true or false"),
        ({"tables": {"a": "a.csv"}}, "either url or tables"),
        ({"url": "postgresql://db/shop"}, "needs a query"),
    ],
)
def test_a_mistake_names_the_source_and_stores_nothing(project, source, words):
    said = with_sources(project, {"url": write(project, "a.csv", CELLS)} | source).refusal("sync")
    assert 'source "orders"' in said and words in said
    assert sorted(path.name for path in project.folder.rglob("*.*")) == ["a.csv", "engine.json"]


def test_a_source_that_fails_holds_the_others_back(project):
    with_sources(project, {"name": "other", "url": write(project, "a.csv", HEADER + NIGHTS[0])}, {"url": "gone.csv"})
    assert "no such file" in project.run("trainer", status=1).stderr
    assert bought(project) == [] and not project.model_folder.exists()
    assert "added 3 events" in project.trainer("sync", "other")


@pytest.mark.parametrize("query", QUERIES)
def test_bad_rows_stop_a_sync_unless_its_options_skip_them(project, query):
    source = {"url": write(project, "a.csv", HEADER + NIGHTS[0] + "a,b,c,d,e\n,tea,2025-03-01,paid\n")} | query
    assert "line 5" in (said := with_sources(project, source).refusal("sync")) and "skipBadRows" in said
    assert "skipped 2 bad rows" in with_sources(project, source | {"options": {"skipBadRows": True}}).trainer("sync")
    assert len(bought(project)) == 3


def test_a_source_of_items_is_the_whole_catalogue(project):
    products = {"name": "products", "url": write(project, "p.csv", "sku,price\ntea,3\nnew,4\n"), "items": True}
    with_sources(project, products, {"url": write(project, "a.csv", HEADER + NIGHTS[0])})
    assert "products: items: 2 new, 0 changed, 0 unchanged, 1 deleted" in project.trainer()
    before = files_of(project)
    project.trainer("sync")
    assert files_of(project) == before and sorted(project.items()) == ["new", "tea"]
    write(project, "p.csv", "sku,price\nother,3\n")
    assert "trainer sync products --force" in project.refusal("sync")


SHOPIFY = """Name,Email,Financial Status,Created at,Lineitem quantity,Lineitem name,Lineitem sku
#1,a@example.com,paid,2025-03-01 10:00:00 +0100,1,Teapot,T1
#1,,,,1,Mug,
#2,b@example.com,refunded,2025-03-02 10:00:00 +0100,1,Teapot,T1
#2,,,,1,Lid,L1
"""
RETAIL = """Invoice,StockCode,Description,Quantity,InvoiceDate,Customer ID
1,T1,It's a teapot,2,13/02/2025 10:00,17850.0
1,POST,POSTAGE,1,13/02/2025 10:00,17850.0
1,M,Manual,1,13/02/2025 10:00,17850.0
C2,T1,It's a teapot,-1,01/03/2025 10:00,17850.0
3,007,Mug,1,01/03/2025 10:00,
3,007,Mug,1,01/03/2025 10:00,
"""
RATINGS = "".join(
    f"{user}::{film}::{1 + (user + film) % 5}::97830000{film}\n" for user in range(1, 5) for film in range(1, 6)
)


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (SHOPIFY, []),
        (RETAIL, []),
        (RETAIL, ["--where", "description != mug", "--where", "InvoiceDate < 2025-02-20"]),
        (RATINGS, []),
        ('user,"it""em",day,time\nann,tea,2025-03-01,10:30\n', ["--item", "2", "--event", "o'clock"]),
        ("\n".join(map(json.dumps, VISITS)), ["--user", "login,cookie"]),
    ],
)
def test_the_sources_that_init_writes_bring_what_its_imports_would(project, tmp_path, text, flags):
    other = Project(tmp_path / "other")
    for line in other.trainer("init", write(other, "a.csv", text), *flags).splitlines():
        if line.startswith("  trainer import"):
            other.trainer(*shlex.split(line)[1:])
    assert "trainer import" not in project.trainer("init", "--sources", write(project, "a.csv", text), *flags)
    project.trainer()

    def usage(one):
        names = ["event", "entityId", "targetEntityId", "eventTime", "properties"]
        return sorted(str([event[name] for name in names]) for event in one.export() if "targetEntityId" in event)

    assert usage(project) == usage(other) != [] and properties(project) == properties(other)
    for query in project.folder.glob("*.sql"):
        lines = [line.strip() for line in query.read_text().splitlines()]
        assert all(lines[n - 1].startswith("-- ") for n, line in enumerate(lines) if line.startswith(("WHERE", "AND")))


def test_init_joins_orders_and_their_lines(project):
    write(
        project, "orders.csv", "id,customer_id,status,created_at\n1,ann,paid,2025-03-01\n2,bob,cancelled,2025-03-02\n"
    )
    write(project, "lines.csv", "id,order_id,sku,created_at\n1,1,tea,2025-04-01\n2,1,tea,2025-04-01\n3,2,mug,\n")
    shutil.copy(ROOT / "configs/export/products.csv", project.folder)
    project.trainer("init", "--sources", "lines.csv", "orders.csv", "products.csv")
    sources = json.loads((project.folder / "engine.json").read_text())["sources"]
    assert sources[0]["tables"] == {"orders": "orders.csv", "lines": "lines.csv"} and sources[1]["items"]
    project.trainer("sync", "orders")
    assert bought(project) == [("ann", "tea")] * 2
    assert {event["eventTime"][:10] for event in project.export()} == {"2025-03-01"}
    (project.folder / "engine.json").unlink()
    assert "orders.sql exists" in project.refusal("init", "--sources", "lines.csv", "orders.csv")
