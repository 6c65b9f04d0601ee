"""What is no sale is left out, a bad night is not stored, and catalogues do not fight."""

import json
import signal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from servers import wait_until
from syncing import bought, export, files_of, import_ids, properties, with_sources, write

HEADER = "Order,Date,Customer,SKU,Quantity,Status"


def order(number, quantity=1, status="paid", day="2025-03-01"):
    return (number, day, f"u{number}", "tea", quantity, status)


ORDERS = [order(n) for n in range(100)]


def users(project):
    return {user for user, _ in bought(project)}


@pytest.mark.parametrize("way", ["import", "source", "init"])
def test_returns_and_unpaid_orders_are_left_out_in_every_spelling(project, way):
    if way == "init":
        project.trainer(
            "init", "--sources", export(project, "a.csv", [*ORDERS, order(100, -1), order(101, 1, "failed")], HEADER)
        )
    else:
        with_sources(project, {"url": "a.csv"})
    sold = [order(n, *cells) for n, cells in enumerate([("",), ("1 pc",), (1, ""), (1, "partially refunded")], 100)]
    unsold = [("(1)",), ("1-",), ("-2 pcs",), (0,), (1, "Refunded"), (1, "wc-pending"), (1, "cart")]
    export(project, "a.csv", [*ORDERS, *sold, *(order(n, *cells) for n, cells in enumerate(unsold, 200))], HEADER)
    project.trainer(*(["import", "a.csv"] if way == "import" else ["sync"]))
    assert users(project) == {f"u{n}" for n in range(104)}


@pytest.mark.parametrize(
    ("column", "cells", "kept"),
    [
        ("state", ["complete", "canceled"], "a"),
        ("State", ["Texas", "Ohio"], "ab"),
        ("status", ["200", "304"], "ab"),
        ("Cancelled at", ["", "2025-03-01"], "a"),
        ("is_returned", ["false", "true"], "a"),
    ],
)
def test_a_column_marks_rows_only_if_it_is_about_the_order(project, column, cells, kept):
    rows = [(user, "tea", cell) for user, cell in zip("ab", cells, strict=True)]
    project.configure(["purchase"]).trainer("import", export(project, "a.csv", rows, f"user,item,{column}"))
    assert users(project) == set(kept)


def test_a_cart_or_a_refund_that_says_what_it_is_stays(project):
    rows = [("a", "tea", "cart", 1, "pending"), ("b", "tea", "refund", -1, "refunded"), ("c", "tea", "buy", -1, "paid")]
    project.configure(["buy", "cart", "refund"]).trainer(
        "import", export(project, "a.csv", rows, "user,item,event,qty,status")
    )
    assert users(project) == {"a", "b"}


@pytest.mark.parametrize(("options", "kept"), [({"sold": "Closed"}, 101), ({"where": "order_status != closed"}, 100)])
def test_an_unknown_status_stops_the_night_and_is_named(project, options, kept):
    project.trainer("init", "--sources", export(project, "a.csv", ORDERS, HEADER))
    project.trainer("sync")
    export(project, "a.csv", [order(100, status="closed", day="2025-03-02")], HEADER)
    said = project.refusal("sync")
    assert (
        "a.csv: line 2" in said and '"closed"' in said and "--sold closed" in said and "order_status != closed" in said
    )
    config = json.loads((project.folder / "engine.json").read_text())
    config["sources"][0]["options"] = options
    write(project, "engine.json", json.dumps(config))
    project.trainer("sync")
    assert len(users(project)) == kept


def test_a_later_import_withdraws_what_it_shows_as_cancelled_until_it_is_undone(project):
    project.configure(["purchase"]).trainer("import", export(project, "a.csv", ORDERS[:3], HEADER))
    project.trainer(
        "import", export(project, "b.csv", [order(1, status="cancelled"), order(2, status="pending")], HEADER)
    )
    assert users(project) == {"u0", "u2"}
    project.trainer("import", "--undo", import_ids(project)[1])
    assert users(project) == {"u0", "u1", "u2"}


@pytest.mark.parametrize(
    ("sql", "kept"),
    [
        ("SELECT * FROM source", {"quantity": 2, "price": 1234.5}),
        ("SELECT *, 1 AS one FROM source WHERE email LIKE '%@%'", {"one": 1, "quantity": 2, "price": 1234.5}),
        (
            "SELECT user, item, qty, zip, to_number(price) * qty AS total FROM source",
            {"qty": 2, "zip": "007", "total": 2469},
        ),
    ],
)
def test_further_columns_are_kept_if_they_are_a_price_or_a_quantity_or_are_selected_by_name(project, sql, kept):
    write(project, "a.csv", "user;item;qty;price;zip;email\nann;tea;2;1.234,50 €;007;a@example.com\n")
    with_sources(project, {"url": "a.csv", "sql": sql}).trainer("sync")
    assert project.export()[0]["properties"] == kept


def test_a_bad_row_of_a_query_is_named_by_its_line_in_the_file(project):
    export(project, "a.csv", [*ORDERS, order(100, day="soon")], HEADER)
    sql = "SELECT Customer AS user_id, unnest([SKU, 'mug']) AS item_id, Date AS time FROM source WHERE \"Order\" > 50"
    assert 'a.csv: line 102: "soon"' in with_sources(project, {"url": "a.csv", "sql": sql}).refusal("sync")


@pytest.mark.parametrize("name", ["a.csv", "b.csv"])
def test_a_night_of_bad_rows_stops_a_source_that_skips_a_few(project, name):
    first = [order(n) for n in range(2000)] + [order(n, day="never") for n in range(2000, 2020)]
    project.trainer("init", "--sources", export(project, "exports/a.csv", first, HEADER, age=90).split("/")[0])
    assert "skipped 20 bad rows" in project.trainer("sync")
    first += [order(n) for n in range(3000, 3010)]
    export(project, "exports/a.csv", first, HEADER, age=80)
    assert "added 10 events" in project.trainer("sync")
    night = [order(n, day="soon") for n in range(4000, 4050)]
    export(project, f"exports/{name}", first * (name == "a.csv") + night, HEADER)
    assert "50 of the 50 new rows are bad" in project.refusal("sync")


def test_rows_that_often_lack_a_user_get_a_condition_and_never_stop_a_night(project):
    rows = [(f"u{n}" if n % 3 else "", "tea", "2025-03-01") for n in range(90)]
    project.trainer("init", "--sources", export(project, "a.csv", rows, "user,item,time"))
    assert "skipBadRows" not in (project.folder / "engine.json").read_text()
    assert "added 60 events" in project.trainer("sync")


def test_a_row_of_units_stops_neither_the_orders_nor_their_titles(project):
    rows = [("", "", "", "pcs"), ("ann", "tea", "Green tea", 1), ("bob", "mug", "Mug", -1)]
    project.trainer("init", "--sources", export(project, "a.csv", rows, "user,sku,Product name,quantity"))
    project.trainer("sync")
    assert users(project) == {"ann"} and properties(project) == {"tea": {"title": "Green tea"}}


def test_a_share_of_bad_rows_that_was_accepted_passes_again(project):
    with_sources(project, {"url": "exports", "options": {"skipBadRows": True}})
    for night, flags in enumerate([["--force"], []]):
        rows = [(f"u{night}-{n}" if n % 3 else "", "tea") for n in range(90)]
        export(project, f"exports/{night}.csv", rows, "user,item", age=90 - night)
        if flags:
            assert "30 of the 90 new rows are bad" in project.refusal("sync")
        assert "added 60 events" in project.trainer("sync", *flags)


def test_one_large_order_may_be_refunded(project):
    rows = [*ORDERS[:20], *((99, "2025-03-01", "firm", f"i{n}", 1, "paid") for n in range(30))]
    with_sources(project, {"url": export(project, "a.csv", rows, HEADER, age=90)}).trainer("sync")
    export(project, "a.csv", rows[:20], HEADER)
    assert "withdrew 30" in project.trainer("sync")


def products(project, name, prices, age=60):
    return export(project, name, prices.items(), "sku,price", age)


def prices(project):
    return {item: own.get("price") for item, own in properties(project).items()}


def test_a_catalogue_that_lacks_over_a_tenth_stops_the_whole_night(project):
    catalogue = {"name": "products", "url": products(project, "p.csv", {f"i{n}": 1 for n in range(50)}), "items": True}
    with_sources(project, {"url": export(project, "a.csv", [("ann", "i0")], "user,item")}, catalogue).trainer("sync")
    before = files_of(project)
    export(project, "a.csv", [("ann", "i0"), ("bob", "i1")], "user,item", age=30)
    products(project, "p.csv", {f"i{n}": 2 for n in range(44)})
    assert "would delete 6 of the 50 items" in project.refusal() and files_of(project) == before
    products(project, "p.csv", {f"i{n}": 2 for n in range(45)})
    assert "5 deleted" in project.trainer("sync") and len(bought(project)) == 2
    project.trainer("import", "--undo", import_ids(project)[-1])
    assert len(prices(project)) == 50 and len(bought(project)) == 2


@pytest.mark.parametrize(
    ("old", "new", "age_of_new"),
    [("31.12.2024", "01.01.2025", 900), ("2025-01-01T0600", "2025-01-01T1200", 900), ("monday", "friday", 10)],
)
def test_of_a_catalogues_exports_the_newest_counts(project, old, new, age_of_new):
    products(project, f"exports/p-{old}.csv", {"a": 10, "b": 20, "c": 30})
    with_sources(project, {"url": "exports/p-*.csv", "items": True}).trainer("sync")
    products(project, f"exports/p-{new}.csv", {"a": 5, "b": 20}, age_of_new)
    project.trainer("sync")
    assert prices(project) == {"a": 5, "b": 20} and "2 unchanged, 0 deleted" in project.trainer("sync")


def test_catalogues_in_parts_or_in_two_sources_are_one_whole(project):
    products(project, "north/part-0.csv", {"a": 1})
    products(project, "north/part-1.csv", {"b": 2})
    south = {"name": "south", "url": products(project, "south.csv", {"b": 3, "c": 4}), "items": True}
    with_sources(project, {"name": "north", "url": "north", "items": True}, south).trainer("sync")
    before = files_of(project)
    project.trainer("sync", "north")
    assert prices(project) == {"a": 1, "b": 3, "c": 4} and files_of(project) == before


def test_an_item_that_several_exports_describe_counts_once(project):
    products(project, "exports/monday.csv", {"a": 1, "b": 1}, age=90)
    products(project, "exports/tuesday.csv", {"a": 2})
    with_sources(project, {"url": "exports", "options": {"properties": True}})
    assert "2 new, 0 changed, 0 unchanged" in project.trainer("sync") and prices(project) == {"a": 2, "b": 1}


def test_a_stock_list_neither_revives_an_item_nor_takes_turns_with_the_catalogue(project):
    catalogue = {"name": "products", "url": products(project, "p.csv", {"a": 1, "b": 1, "c": 1}), "items": True}
    stock = {
        "name": "stock",
        "url": products(project, "s.csv", {"a": 2, "c": 2, "x": 2}),
        "options": {"properties": True},
    }
    with_sources(project, stock, catalogue).trainer("sync")
    products(project, "p.csv", {"a": 1, "b": 1})
    project.trainer("sync")
    before = files_of(project)
    assert "left out 2 items" in project.trainer("sync", "stock") + project.trainer("sync")
    assert prices(project) == {"a": 2, "b": 1} and files_of(project) == before


def test_of_two_racing_syncs_of_a_catalogue_the_older_read_never_wins(project, database):
    database.run("CREATE TABLE products (sku text, price int); INSERT INTO products VALUES ('a', 1)")
    wait = "pg_sleep(1) IS NOT NULL" if database.is_postgres else "sleep(1) = 0"
    source = {"url": database.url, "items": True}
    with_sources(project, source | {"sql": f"SELECT sku, price FROM products WHERE price > 1 OR {wait}"})
    slow = project.start("trainer", "sync")
    running = (
        "pg_stat_activity WHERE wait_event = 'PgSleep'"
        if database.is_postgres
        else "information_schema.processlist WHERE state = 'User sleep'"
    )
    wait_until(lambda: database.run(f"SELECT count(*) FROM {running}") != "0", "the query to begin")
    slow.process.send_signal(signal.SIGSTOP)
    database.run("UPDATE products SET price = 2")
    project.trainer("sync")
    slow.process.send_signal(signal.SIGCONT)
    assert slow.wait() == 0 and prices(project) == {"a": 2}


@pytest.mark.parametrize("flags", [["p.csv"], ["--items", "p.csv"]])
def test_init_takes_the_catalogues_column_that_has_the_bought_items(project, flags):
    export(project, "p.csv", [(7, "tea", 3), (8, "mug", 4)], "ID,SKU,price")
    project.trainer("init", "--sources", export(project, "a.csv", ORDERS, HEADER), *flags)
    project.trainer("sync")
    assert prices(project) == {"tea": 3, "mug": 4}


def test_nothing_is_guessed_about_a_typed_column(project):
    table = {"sku": ["101.0", "1.23E+11"], "version": ["1.10", "2"], "flag": ["t", "f"], "expires": [45701, 45702]}
    pq.write_table(pa.table(table), project.folder / "p.parquet")
    project.configure(["purchase"]).trainer("import", "p.parquet", "--properties")
    assert properties(project)["101.0"] == {"version": "1.10", "flag": "t", "expires": 45701}
    assert "1.23E+11" in properties(project)


def test_a_join_spills_within_the_memory_limit(project):
    export(project, "orders.csv", [(n, f"customer-{n % 999:040}") for n in range(300_000)], "order_id,customer_id")
    export(project, "lines.csv", [(n, f"p{n % 99}") for n in range(300_000)], "order_id,product_id")
    sql = "SELECT customer_id, product_id FROM orders JOIN lines USING (order_id)"
    with_sources(project, {"tables": {"orders": "orders.csv", "lines": "lines.csv"}, "sql": sql})
    assert "added 300,000 events" in project.trainer("sync", "--memory-limit", "16M")
