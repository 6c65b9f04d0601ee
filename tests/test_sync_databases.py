"""Sources in PostgreSQL and MariaDB."""

import json

import pytest

from samples import change
from servers import free_port, wait_until
from syncing import bought, files_of, only_postgres, properties, with_sources

ALL = "SELECT customer AS user_id, sku AS item_id, placed AS time FROM orders WHERE status = 'paid'"
RECENT = f"{ALL} AND placed >= $since"
FIRST = [("ann", "tea"), ("ann", "tea"), ("bob", "mug"), ("bob", "tea"), ("cy", "pot")]


@pytest.fixture
def orders(database, project):
    time = "timestamp" if database.is_postgres else "datetime"
    database.run(f"CREATE TABLE orders (id int, customer text, sku text, placed {time}, status text)")
    days = ["03-20", "03-20", "03-19", "03-18", "01-05"]
    database.insert("orders", *[(n, *FIRST[n], f"2025-{day} 10:00:00", "paid") for n, day in enumerate(days)])
    with_sources(project, {"url": database.url, "sql": RECENT})
    return database


@pytest.mark.parametrize("sql", [RECENT, f"{ALL};", RECENT.replace("SELECT", 'SELECT id AS "key",')])
def test_the_database_is_the_truth_within_the_window(project, orders, sql):
    with_sources(project, {"url": orders.url, "sql": sql})
    assert "orders: added 5 events (5 purchase) and withdrew 0" in project.trainer("sync")
    before = files_of(project)
    assert "added 0 events and withdrew 0 since 2025-03-13T10:00:00" in project.trainer("sync")
    assert bought(project) == FIRST and files_of(project) == before

    orders.run("UPDATE orders SET status = 'refunded' WHERE id IN (1, 4)")
    orders.insert("orders", (5, "dee", "late", "2025-03-15", "paid"), (6, "dee", "older", "2025-02-01", "paid"))
    said = project.trainer("sync", "--dry-run")
    assert "would add 1 events (1 purchase) and would withdraw 1" in said and '"late"' in said
    assert files_of(project) == before
    assert "added 1 events (1 purchase) and withdrew 1" in project.trainer("sync", "orders")
    assert bought(project) == [*FIRST[1:], ("dee", "late")]
    project.trainer("compact")
    assert "added 1 events (1 purchase) and withdrew 1" in project.trainer("sync", "--full")
    assert bought(project) == [*FIRST[1:4], ("dee", "late"), ("dee", "older")]

    orders.run("UPDATE orders SET status = 'paid' WHERE id = 1")
    project.trainer("sync")
    assert bought(project) == [*FIRST[:4], ("dee", "late"), ("dee", "older")]
    assert project.trainer("import", "--list").count("source orders") == 4


@only_postgres
def test_a_row_with_a_key_moves_into_the_window_and_counts_once(project, orders):
    with_sources(project, {"url": orders.url, "sql": RECENT.replace("SELECT", "SELECT id AS key,")}).trainer("sync")
    orders.run("UPDATE orders SET placed = '2025-03-21', sku = 'lid' WHERE id = 4")
    project.trainer("sync")
    assert bought(project) == [*FIRST[:4], ("cy", "lid")]


@only_postgres
def test_the_edges_of_the_window_lose_nothing(project, orders):
    orders.insert("orders", (5, "dee", "edge", "2025-03-13 10:00:00", "paid"), (6, "dee", "typo", "2205-01-01", "paid"))
    with_sources(project, {"url": orders.url, "sql": f"{ALL} AND placed > $since"}).trainer("sync")
    orders.insert("orders", (7, "dee", "next", "2025-03-19", "paid"))
    assert "added 1 events (1 purchase) and withdrew 0 since 2025-03-13T10" in project.trainer("sync")


@only_postgres
def test_withdrawing_more_than_a_tenth_needs_force_unless_that_is_a_handful(project, orders):
    orders.insert("orders", *[(n, f"u{n}", "tea", "2025-03-19", "paid") for n in range(5, 51)])
    project.trainer("sync")
    orders.run("DELETE FROM orders WHERE id > 44")
    assert "withdraw 6 of the 50 events" in (said := project.refusal()) and "trainer sync orders --force" in said
    assert len(bought(project)) == 51
    assert "withdrew 6" in project.trainer("sync", "--force")
    orders.run("DELETE FROM orders WHERE id > 39")
    assert "withdrew 5" in project.trainer("sync")


@only_postgres
def test_a_running_server_follows_and_what_it_erases_stays_erased(project, orders):
    project.train()
    server = project.serve().wait_for_model()
    orders.run("DELETE FROM orders WHERE id = 2")
    project.trainer("sync")
    wait_until(lambda: server.history("bob") == [("purchase", "tea")], "the withdrawal to be served")
    server.send(change("$delete", "ann", at=0, entity_type="user"))
    (doomed,) = [event["eventId"] for event in project.export() if event["entityId"] == "bob"]
    assert server.events("DELETE", f"/events/{doomed}.json").ok
    server.flush()
    for command in [["sync"], ["compact"], ["sync", "--full"]]:
        project.trainer(*command)
        assert bought(project) == [("cy", "pot")]
    assert "left out 2 rows of erased users" in project.trainer("sync")


@only_postgres
def test_syncs_at_once_and_an_earlier_import_count_once(project, orders):
    project.run("trainer", "import", "-", stdin="user,item,time\nann,tea,2025-03-20 10:00:00\n")
    assert [run.wait() for run in [project.start("trainer", "sync") for _ in range(4)]] == [0] * 4
    assert bought(project) == FIRST
    (sync,) = [line.split()[0] for line in project.trainer("import", "--list").splitlines() if "source" in line]
    project.trainer("import", "--undo", sync)
    assert bought(project) == FIRST[:1]
    project.trainer("sync")
    assert bought(project) == FIRST


def test_a_failure_stores_nothing_and_keeps_the_model(project, orders):
    version = project.train()
    before = files_of(project)
    orders.insert("orders", (5, "dee", "mug", "2025-03-21", "paid"))
    with_sources(project, {"url": orders.url, "sql": "SELECT custommer FROM orders"})
    assert 'source "orders"' in (said := project.refusal()) and "custommer" in said
    with_sources(project, {"url": orders.url.replace(str(orders.server.service.port), str(free_port())), "sql": ALL})
    assert "cannot connect to 127.0.0.1" in project.run("trainer", status=1).stderr
    assert files_of(project) == before and project.current().name == version
    assert project.train("--no-sync") != version


@pytest.mark.parametrize(
    "sql",
    ["DELETE FROM orders RETURNING customer, sku", "DROP TABLE orders", f"{ALL}; DELETE FROM orders", "SELECT wipe()"],
)
def test_the_sql_can_only_read(project, orders, sql):
    body = (
        "LANGUAGE sql AS 'DELETE FROM orders; SELECT 1'"
        if orders.is_postgres
        else "BEGIN DELETE FROM orders; RETURN 1; END"
    )
    create = f"CREATE FUNCTION wipe() RETURNS int {body}"
    orders.run(create if orders.is_postgres else f"DELIMITER //\n{create}//")
    with_sources(project, {"url": orders.url, "sql": sql}).refusal("sync")
    assert orders.run("SELECT count(*) FROM orders") == "5"


def test_init_lists_the_likely_tables_and_writes_a_query_that_runs(project, database):
    database.run("""CREATE TABLE customers (id int, email text); CREATE TABLE products (id int, name text);
        CREATE TABLE orders (id int, customer_id int, status text, placed_at date);
        CREATE TABLE order_lines (item_id int, order_id int, product_id int)""")
    database.insert("orders", (1, 7, None, "2025-03-01"), (2, 8, "Refunded", "2025-03-01"), (3, None, "paid", None))
    database.insert("order_lines", (1, 1, 30), (2, 1, 31), (3, 2, 30), (4, 3, 30))
    said = project.trainer("init", "--sources", database.url.replace("reader@", "reader:p%40ss%2Fw%3Ard%231@"))
    assert '"orders with order_lines"' in said and '"products"' in said
    assert json.loads((project.folder / "engine.json").read_text())["sources"][0]["url"] == database.url
    project.trainer()
    assert bought(project) == [("7", "30"), ("7", "31")]


def test_init_treats_a_table_as_it_treats_its_export(project, database):
    database.run("""CREATE TABLE sales (invoice_no int, customer_id int, sku text, description text, quantity int,
        unit_price decimal(6, 2), state text, created_at date)""")
    rows = [(n, n % 4 + 1, f"p{n % 2}", "Teapot", 2, 1.5, "complete", f"2025-03-{n + 1:02}") for n in range(20)]
    rows += [(20, None, "p0", "Teapot", 1, 1.5, "complete", "2025-03-21")]
    rows += [
        (21, 1, "back", "Mug", -1, 9, "complete", "2025-03-21"),
        (22, 1, "left", "Lid", 1, 9, "cart", "2025-03-21"),
    ]
    database.insert("sales", *rows)
    said = project.trainer("init", "--sources", database.url)
    assert "look like returns" in said and "buy again" in said and "buyAgain" in said
    project.trainer()
    assert bought(project) == sorted([(str(row[1]), row[2]) for row in rows[:20]] + [("order-20", "p0")])
    assert properties(project) == {"p0": {"title": "Teapot"}, "p1": {"title": "Teapot"}}
    kept = {
        (one["properties"]["quantity"], one["properties"]["price"])
        for one in project.export()
        if one["event"] != "$set"
    }
    assert kept == {(2, 1.5), (1, 1.5)}
    database.run("UPDATE sales SET state = 'lost in the post' WHERE invoice_no = 19")
    assert '"lost in the post"' in project.refusal("sync")
