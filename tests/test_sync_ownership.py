"""A source owns its rows, a file is the truth about what it covers, and what was erased stays erased."""

import os
import random
import shutil
import time
from collections import Counter
from datetime import UTC, datetime, timedelta

import duckdb
import pytest

from samples import change
from servers import wait_until
from syncing import bought, export, files_of, import_ids, orders_table, with_sources, write

TEN = [(n, f"u{n}", "tea", f"2025-03-{n + 10}") for n in range(10)]
PAID = "SELECT key, user, item, time FROM source WHERE status = 'paid'"


def users(project):
    return [user for user, _ in bought(project)]


def delete_event_of(project, user):
    server = project.serve()
    (doomed,) = [event["eventId"] for event in project.export() if event["entityId"] == user]
    assert server.events("DELETE", f"/events/{doomed}.json").ok
    server.flush()


def erase(project, user):
    project.add([change("$delete", user, at=None, entity_type="user")])


@pytest.mark.parametrize("compacts", [False, True])
@pytest.mark.parametrize("earlier", ["import", "import with ids", "another name"])
def test_a_source_takes_over_equal_rows_so_refunds_and_undos_work(project, earlier, compacts):
    source = orders_table(project, TEN)
    if earlier == "another name":
        with_sources(project, source | {"name": "old"}).trainer("sync")
    else:
        header = "eventId,user,item,time" if earlier == "import with ids" else "line,user,item,time"
        project.configure(["purchase"]).trainer(
            "import", export(project, "old.csv", [*TEN, (10, "own", "mug", "")], header)
        )
    (first,) = import_ids(project)
    delete_event_of(project, "u2")
    if compacts:
        project.trainer("compact")
    said = with_sources(project, source).trainer("sync")
    assert "added 0 events" in said and "took over 9 events" in said and "left out 1 rows that were erased" in said
    if compacts:
        project.trainer("compact")
    orders_table(project, [(1, "u1", "tea", "2025-03-19"), *TEN[2:]])
    project.trainer("sync", "--full")
    synced = ["u1", *(f"u{n}" for n in range(3, 10))]
    assert users(project) == ["own"] * (earlier != "another name") + synced
    project.trainer("import", "--undo", first)
    assert users(project) == synced


def test_an_import_keeps_its_other_event_of_the_same_id(project):
    rows = [("o1", "ann", "tea", "2025-03-01"), ("o1", "ann", "mug", "2025-03-01")]
    project.configure(["purchase"]).trainer("import", export(project, "old.csv", rows, "eventId,user,item,time"))
    assert "took over 1" in with_sources(project, orders_table(project, rows[:1])).trainer("sync")
    assert bought(project) == [("ann", "mug"), ("ann", "tea")]


@pytest.mark.parametrize("url", ["table", "a.csv"])
def test_rows_stay_as_they_are_when_all_keys_change(project, url):
    for rows, sql in [
        (TEN, "*"),
        ([(key + 50, *rest) for key, *rest in TEN], "*"),
        (TEN, "* EXCEPT (key)"),
        (TEN, "*"),
    ]:
        orders_table(project, rows)
        export(project, "a.csv", rows)
        with_sources(project, {"url": url, "sql": f"SELECT {sql} FROM source"}).trainer("sync", "--full")
        assert users(project) == [row[1] for row in TEN]


def test_a_row_that_is_dated_back_stays_and_old_rows_may_leave_the_table(project):
    rows = [(99, "old", "tea", "2024-01-01"), *TEN]
    with_sources(project, orders_table(project, rows)).trainer("sync")
    orders_table(project, [*TEN[:8], (9, "u9", "tea", "2025-01-01")])
    assert "added 1 events (1 purchase) and withdrew 2" in project.trainer("sync")
    assert users(project) == ["old", *(f"u{n}" for n in [*range(8), 9])]


def test_a_refund_leaves_the_older_purchase_that_a_compaction_took_for_a_repeat(project):
    rows = [(0, "ann", "tea", "2024-01-01"), (1, "ann", "tea", "2025-03-19"), (2, "bob", "tea", "2025-03-19")]
    with_sources(project, orders_table(project, rows), window={"removeDuplicates": True}).trainer("sync")
    project.trainer("compact")
    orders_table(project, rows[::2])
    project.trainer("sync")
    assert users(project) == ["ann", "bob"]


def test_undoing_an_earlier_sync_makes_the_next_read_everything(project):
    for night in range(2):
        export(project, f"exports/{night}.csv", TEN[: 5 * night + 5])
        with_sources(project, {"url": "exports"}).trainer("sync")
    project.trainer("import", "--undo", import_ids(project)[0])
    assert "added 5 events" in project.trainer("sync")


@pytest.mark.parametrize("header", ["key,user,item,time,status", "line,user,item,time,status"])
@pytest.mark.parametrize(
    "source",
    [
        {},
        {"sql": PAID},
        {"options": {"where": "status = paid", "keepUnsold": True}},
        {"sql": "SELECT * FROM source LIMIT 999"},
    ],
)
def test_a_newer_export_that_shows_an_order_as_cancelled_withdraws_it(project, header, source):
    sql = {"sql": PAID.replace("key", header.split(",")[0])} if source.get("sql") == PAID else {}
    export(project, "exports/orders-2025-03-19.csv", [(*row, "paid") for row in TEN], header, age=10)
    with_sources(project, {"url": "exports"} | source | sql).trainer("sync")
    export(project, "exports/orders-2025-03-20.csv", [(*TEN[8], "cancelled"), (*TEN[9], "paid")], header, age=900)
    for flags in [[], ["--full"]]:
        project.trainer("sync", *flags)
        assert users(project) == [row[1] for row in TEN if row[0] != 8]


def test_a_file_replaces_only_its_own_rows_and_only_within_its_span(project):
    header = "line,user,item,time"
    export(project, "exports/north.csv", TEN, header, age=90)
    export(project, "exports/south.csv", [(0, "south", "tea", "2025-03-16"), TEN[6]], header, age=80)
    with_sources(project, {"url": "exports"}).trainer("sync")
    export(project, "exports/north.csv", [TEN[4], TEN[7], TEN[8]], header)
    assert "added 0 events and withdrew 1" in project.trainer("sync")
    assert users(project) == ["south", *(f"u{n}" for n in range(10) if n != 5)]


def test_a_join_follows_its_exports_and_keeps_the_rows_of_a_deleted_one(project):
    def night(number, orders):
        rows = [(order, f"u{order}", status, f"2025-03-{order:02}") for order, status in orders.items()]
        export(project, f"orders/{number}.csv", rows, "id,customer,status,date", age=90 - number)
        export(project, f"lines/{number}.csv", [(order, "tea") for order in orders], "order_id,sku", age=90 - number)

    night(0, {1: "paid", 2: "paid"})
    project.trainer("init", "--sources", "orders", "lines")
    night(1, {3: "paid"})
    night(2, {4: "paid", 5: "paid"})
    project.trainer("sync")
    for table in ["orders", "lines"]:
        (project.folder / table / "1.csv").unlink()
    night(3, {4: "refunded", 5: "shipped", 6: "paid"})
    project.trainer("sync")
    assert users(project) == ["u1", "u2", "u3", "u5", "u6"]


def test_a_file_that_is_still_being_copied_leaves_no_row_behind(project):
    whole = "time,user,item\n" + "".join(f"2025-03-{20 - n},u{n},P{100 + n}\n" for n in range(10))
    cut = whole.index("P104") + 2
    write(project, "exports/b.csv.part", whole[:cut])
    path = project.folder / write(project, "exports/a.csv", whole[:cut])
    run = with_sources(project, {"url": "exports"}).start("trainer", "sync")
    time.sleep(0.5)
    path.write_text(whole)
    assert run.wait() == 0 and len(import_ids(project)) == 1
    expected = [(f"u{n}", f"P{100 + n}") for n in range(10)]
    assert bought(project) == expected
    # A copy that has stalled cannot be told from a whole file, so the next version mends what it gave.
    for text in [whole[:cut], whole]:
        path.write_text(text)
        os.utime(path, (time.time() - 60,) * 2)
        project.trainer("sync")
    assert bought(project) == expected


def test_keys_that_start_again_in_each_export_stop_the_sync(project):
    export(project, "exports/1.csv", TEN, age=90)
    with_sources(project, {"url": "exports"}).trainer("sync")
    export(project, "exports/2.csv", [(key, f"other{key}", item, at) for key, _, item, at in TEN])
    assert "10 keys have come again with another user" in project.refusal("sync")


def in_hours(hours):
    return (datetime.now(UTC) + timedelta(hours=hours)).isoformat()


@pytest.mark.parametrize("compacts", [False, True])
@pytest.mark.parametrize("is_synced_first", [False, True])
def test_an_erased_user_stays_out_when_a_keyed_row_gets_a_later_time(project, is_synced_first, compacts):
    with_sources(project, {"url": export(project, "a.csv", TEN)})
    if is_synced_first:
        project.trainer("sync")
    erase(project, "u3")
    if not is_synced_first:
        project.trainer("sync")
    if compacts:
        project.trainer("compact")
    export(project, "a.csv", [*TEN[:3], (3, "u3", "tea", in_hours(0)), *TEN[4:], (10, "u3", "new", in_hours(0))])
    project.trainer("sync")
    assert [item for user, item in bought(project) if user == "u3"] == ["new"]


@pytest.mark.parametrize("is_synced_first", [False, True])
def test_an_erased_user_stays_out_when_the_clock_passes_a_row_that_was_dated_ahead(project, is_synced_first):
    due = time.time() + 4
    rows = [TEN[0], (1, "ann", "secret", datetime.fromtimestamp(due, UTC).isoformat())]
    with_sources(project, {"url": export(project, "a.csv", rows, "line,user,item,time")})
    steps = [lambda: project.trainer("sync"), lambda: erase(project, "ann")]
    for step in steps if is_synced_first else steps[::-1]:
        step()
    project.trainer("erase", "ann", "--no-sync")
    time.sleep(max(0, due + 0.1 - time.time()))
    project.trainer("sync", "--full")
    assert users(project) == ["u0"]


def test_a_source_with_local_times_keeps_out_what_an_erased_user_did_hours_ahead(project):
    rows = [(0, "bob", "tea", in_hours(9))]
    with_sources(project, {"url": export(project, "a.csv", rows)}).trainer("sync")
    erase(project, "ann")
    export(project, "a.csv", [*rows, (1, "ann", "secret", in_hours(0))])
    assert "left out 1 rows of erased users" in project.trainer("sync")


def test_withdrawals_reach_other_readers_and_older_models_and_leave_one_row_for_each_user(project):
    rows = [(n, f"u{n % 5}", f"i{n}", "2025-03-19") for n in range(100)]
    with_sources(project, orders_table(project, rows)).train()
    orders_table(project, rows[:60])
    project.trainer("sync", "--force")
    stored = f"'{project.event_folder}/*.parquet'"
    erased = f"SELECT eventId FROM {stored} WHERE event = '$erase'"
    assert duckdb.sql(f"SELECT count(*) FROM {stored} WHERE eventId NOT IN ({erased})").fetchall()[0] == (60,)
    assert "40 events: withdrawn" in project.trainer("compact")
    assert duckdb.sql(f"SELECT count(*) FROM {stored} WHERE entityId != ''").fetchall()[0] == (65,)
    server = project.serve().wait_for_model()
    wait_until(lambda: len(server.history("u0")) == 12, "the older model's history to be read again")
    before = files_of(project)
    assert "added 0 events and withdrew 0" in project.trainer("sync") and files_of(project) == before
    orders_table(project, rows)
    assert "added 40 events" in project.trainer("sync")


@pytest.mark.parametrize("seed", range(3))
def test_random_nights_of_exports_give_the_paid_orders(project, seed):
    """Each night's export has the last days. It is written beside the earlier ones or over one, and old ones go."""
    rng = random.Random(seed)
    orders = {}
    header = ["line,user,item,time,status", "key,user,item,time,status"][seed % 2]
    with_sources(project, {"url": "exports"} | ({"sql": PAID.replace("key", "line")} if seed == 2 else {}))
    for night in range(1, 9):
        for _ in range(30):
            orders[len(orders)] = [f"u{rng.randrange(6)}", f"i{rng.randrange(4)}", f"2025-03-{night:02}", "paid"]
        recent = [key for key, order in orders.items() if order[2] >= f"2025-03-{night - 2:02}"]
        for key in rng.sample(recent, 4):
            orders[key][3] = rng.choice(["paid", "pending", "refunded"])
        if rng.random() < 0.3:
            shutil.rmtree(project.folder / "exports", ignore_errors=True)
        export(
            project, f"exports/{rng.randrange(3)}.csv", [(key, *orders[key]) for key in recent], header, age=99 - night
        )
        project.trainer("sync", *rng.choice([[], ["--full"]]))
        if rng.random() < 0.3:
            project.trainer("compact")
        found = Counter((one["entityId"], one["targetEntityId"], one["eventTime"][:10]) for one in project.export())
        assert found == Counter(tuple(order[:3]) for order in orders.values() if order[3] == "paid")
