"""Sources in PostgreSQL and MariaDB."""

import json
import shutil

import pytest

import databases
from product import ROOT
from samples import change
from servers import free_port, wait_until
from syncing import bought, files_of, only_mariadb, only_postgres, properties, with_sources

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
def test_withdrawing_more_than_half_needs_force(project, orders):
    project.trainer("sync")
    orders.run("DELETE FROM orders WHERE id < 3")
    assert "withdraw 3 of the 4 events" in (said := project.refusal()) and "trainer sync orders --force" in said
    assert bought(project) == FIRST
    project.trainer("sync", "--force")
    assert bought(project) == FIRST[3:]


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


def test_a_password_comes_from_a_variable_and_reaches_no_file(project, orders):
    project.env = {name: value for name, value in project.env.items() if value != databases.PASSWORD}
    said = project.run("trainer", "sync", status=1).stderr
    with_sources(project, {"url": orders.url.replace("reader@", "reader:${WORD}@"), "sql": ALL})
    assert '"WORD", which is not set' in project.refusal("sync")
    project.env["WORD"] = f"wrong {databases.PASSWORD}"
    said += project.run("trainer", "sync", status=1).stderr
    project.env["WORD"] = databases.PASSWORD
    said += project.trainer() + project.trainer("import", "--list")
    everything = said.encode() + b"".join(path.read_bytes() for path in project.folder.rglob("*") if path.is_file())
    assert bought(project) == FIRST and b"p@ss" not in everything and b"p%40ss" not in everything


def test_tls_is_used_and_checked_as_the_url_asks(project, orders):
    def sync(host, parameters, status):
        own = "SELECT version FROM pg_stat_ssl WHERE pid = pg_backend_pid()"
        if not orders.is_postgres:
            own = "SELECT variable_value FROM information_schema.session_status WHERE variable_name = 'Ssl_version'"
        sql = f"SELECT 'u' AS user_id, concat('over ', ({own})) AS item_id"
        with_sources(project, {"url": f"{orders.url.replace('127.0.0.1', host)}?{parameters}", "sql": sql})
        return project.run("trainer", "sync", "--dry-run", status=status).stdout

    authority = f"sslrootcert={orders.server.service.folder}/ca.pem"
    assert "over TLS" not in sync("127.0.0.1", "sslmode=disable", 0)
    assert "over TLS" in sync("127.0.0.1", "sslmode=require", 0)
    assert "over TLS" in sync("127.0.0.1", f"sslmode=verify-ca&{authority}", 0)
    assert "over TLS" in sync("localhost", f"sslmode=verify-full&{authority}", 0)
    sync("127.0.0.1", f"sslmode=verify-full&{authority}", 1)
    sync("localhost", "ssl-mode=VERIFY_IDENTITY", 1)
    sync("localhost", "tls=yes", 2)


@pytest.mark.parametrize("name", databases.NAMES)
def test_a_server_without_tls_is_refused_if_the_url_requires_it(project, name):
    server = databases.start(name, tls=False)
    try:
        project.env |= server.environment()
        for parameters, status in [("", 0), ("?sslmode=require", 1)]:
            with_sources(project, {"url": server.url() + parameters, "sql": "SELECT 1 AS user_id, 2 AS item_id"})
            assert project.run("trainer", "sync", status=None).returncode == status
    finally:
        server.service.stop()


UUID = "0190b1c2-7e3a-7def-8a11-2b3c4d5e6f70"


def test_the_ordinary_types_keep_their_values(project, database):
    if database.is_postgres:
        types = "zoned timestamptz, plain timestamp, tags text[], more jsonb, mood mood"
        database.run("CREATE TYPE mood AS ENUM ('calm')")
        tags = '{tea,"a, b",NULL}'
        zoned = "2025-03-01 09:00:00.25+09"
    else:
        types = "zoned timestamp(3), plain datetime, tags json, more json, mood enum('calm')"
        tags = '["tea", "a, b"]'
        zoned = "2025-03-01 09:00:00.25"
    shared = "id uuid, big bigint, code numeric(12, 2), price numeric(12, 4), weight real, sold boolean, day date"
    database.run(f"CREATE TABLE things ({shared}, {types})")
    rest = (zoned, "2025-03-01 09:00:00", tags, '{"sku": "Tëa", "n": 2}', "calm")
    database.insert("things", (UUID, 2**63 - 1, 7, -9.5, 0.25, 0, "2025-03-02", *rest))
    events = [
        {"sql": "SELECT id AS user_id, big AS item_id, zoned AS time FROM things"},
        {"sql": "SELECT code AS user_id, more, plain AS time FROM things", "options": {"item": "more.sku"}},
    ]
    columns = "id AS item_id, price, weight, sold, day, tags, mood"
    sources = [*events, {"sql": f"SELECT {columns} FROM things", "items": True}]
    with_sources(project, *[one | {"name": str(n), "url": database.url} for n, one in enumerate(sources)])
    project.trainer("sync", "--force")
    stored = [(one["entityId"], one.get("targetEntityId"), one["eventTime"]) for one in project.export()]
    assert (UUID, str(2**63 - 1), "2025-03-01T00:00:00.250Z") in stored
    assert ("7", "Tëa", "2025-03-01T09:00:00.000Z") in stored
    expected = {"price": -9.5, "weight": 0.25, "sold": False, "day": "2025-03-02T00:00:00.000Z", "mood": "calm"}
    assert properties(project) == {UUID: expected | {"tags": ["tea", "a, b"]}}
    assert "0 new, 0 changed, 1 unchanged, 0 deleted" in project.trainer("sync")


@only_postgres
def test_an_array_of_items_gives_an_event_for_each(project, database):
    sql = "SELECT 'ann' AS user_id, ARRAY[3, 5] AS item_id, 'infinity'::timestamp AS time"
    with_sources(project, {"url": database.url, "sql": sql}).trainer("sync")
    assert bought(project) == [("ann", "3"), ("ann", "5")]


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


def follow_recipe(project, database, name):
    shutil.copytree(ROOT / "configs" / name, project.folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("data"))
    project.env["SHOP_DATABASE"] = database.url
    project.trainer()
    assert "added 0 events and withdrew 0" in project.trainer("sync")


@only_mariadb
def test_the_recipe_for_woocommerce(project, database):
    number = "bigint unsigned"
    database.run(f"""
        CREATE TABLE wp_wc_orders (id {number}, status varchar(20), type varchar(20), customer_id {number},
            date_created_gmt datetime, parent_order_id {number});
        CREATE TABLE wp_woocommerce_order_items (order_item_id {number}, order_item_type text, order_id {number});
        CREATE TABLE wp_woocommerce_order_itemmeta (order_item_id {number}, meta_key varchar(255), meta_value longtext);
        CREATE TABLE wp_posts (ID {number}, post_title text, post_status varchar(20), post_type varchar(20));
        CREATE TABLE wp_wc_product_meta_lookup (product_id bigint, min_price decimal(19, 4), stock_status varchar(100));
        CREATE TABLE wp_term_relationships (object_id {number}, term_taxonomy_id {number});
        CREATE TABLE wp_term_taxonomy (term_taxonomy_id {number}, term_id {number}, taxonomy varchar(32));
        CREATE TABLE wp_terms (term_id {number}, name varchar(200))""")
    orders = [(1, "wc-completed", "shop_order", 7, 0), (2, "wc-processing", "shop_order", 0, 0)]
    orders += [(3, "wc-cancelled", "shop_order", 8, 0), (4, "wc-completed", "shop_order_refund", None, 1)]
    database.insert("wp_wc_orders", *[(*order[:4], "2025-03-01", order[4]) for order in orders])
    # The lines' orders, products and quantities. The last two refund all of the second line, and half of the first.
    lines = [(1, 10, 2), (1, 11, 1), (2, 11, 1), (3, 10, 1), (1, 0, 1), (4, 11, -1), (4, 10, -1)]
    database.insert("wp_woocommerce_order_items", *[(n, "line_item", line[0]) for n, line in enumerate(lines, 1)])
    database.insert("wp_woocommerce_order_items", (8, "shipping", 1))
    for n, (_, product, quantity) in enumerate(lines, 1):
        database.insert("wp_woocommerce_order_itemmeta", (n, "_product_id", product), (n, "_qty", quantity))
    database.insert("wp_woocommerce_order_itemmeta", (6, "_refunded_item_id", 2), (7, "_refunded_item_id", 1))
    database.insert("wp_posts", (10, "Teapot", "publish", "product"), (11, "Mug", "publish", "product"))
    database.insert("wp_posts", (12, "Mug, red", "publish", "product_variation"), (13, "Lid", "draft", "product"))
    database.insert("wp_wc_product_meta_lookup", (10, 24.5, "outofstock"), (11, 8, "instock"))
    database.insert("wp_term_relationships", (10, 1), (10, 2))
    database.insert("wp_term_taxonomy", (1, 5, "product_cat"), (2, 6, "product_type"))
    database.insert("wp_terms", (5, "Tea, loose"), (6, "simple"))
    follow_recipe(project, database, "woocommerce")
    assert bought(project) == [("7", "10"), ("order-2", "11")]
    assert properties(project) == {
        "10": {"title": "Teapot", "price": 24.5, "in_stock": False, "categories": ["Tea, loose"]},
        "11": {"title": "Mug", "price": 8, "in_stock": True},
    }


@only_mariadb
def test_the_recipe_for_magento(project, database):
    number = "int unsigned"
    quantity = "decimal(12, 4)"
    values = f"(attribute_id smallint unsigned, store_id smallint unsigned, entity_id {number}, value"
    database.run(f"""
        CREATE TABLE sales_order (entity_id {number}, state varchar(32), customer_id {number}, created_at timestamp);
        CREATE TABLE sales_order_item (item_id {number}, order_id {number}, parent_item_id {number},
            product_id {number}, qty_ordered {quantity}, qty_refunded {quantity}, qty_canceled {quantity});
        CREATE TABLE eav_entity_type (entity_type_id smallint, entity_type_code varchar(50));
        CREATE TABLE eav_attribute (attribute_id smallint, entity_type_id smallint, attribute_code varchar(255));
        CREATE TABLE catalog_product_entity (entity_id {number}, sku varchar(64));
        CREATE TABLE catalog_product_entity_int {values} int);
        CREATE TABLE catalog_product_entity_varchar {values} varchar(255));
        CREATE TABLE catalog_product_entity_decimal {values} decimal(20, 6));
        CREATE TABLE catalog_category_entity_varchar {values} varchar(255));
        CREATE TABLE catalog_category_product (category_id {number}, product_id {number});
        CREATE TABLE cataloginventory_stock_item (product_id {number}, stock_id smallint, is_in_stock smallint)""")
    orders = [(1, "complete", 7), (2, "processing", None), (3, "canceled", 8)]
    database.insert("sales_order", *[(*order, "2025-03-01 10:00:00") for order in orders])
    lines = [(1, None, 10, 2, 1), (1, 1, 12, 2, 1), (1, None, 11, 1, 1), (2, None, 11, 1, 0), (3, None, 10, 1, 0)]
    database.insert("sales_order_item", *[(n, *line, 0) for n, line in enumerate(lines, 1)])
    database.insert("eav_entity_type", (3, "catalog_category"), (4, "catalog_product"))
    database.insert(
        "eav_attribute", (45, 3, "name"), (73, 4, "name"), (77, 4, "price"), (97, 4, "status"), (99, 4, "visibility")
    )
    for product, status, visibility in [(10, 1, 4), (11, 1, 4), (12, 1, 1), (13, 2, 4)]:
        database.insert("catalog_product_entity", (product, f"sku-{product}"))
        database.insert("catalog_product_entity_int", (97, 0, product, status), (99, 0, product, visibility))
    database.insert("catalog_product_entity_varchar", (73, 0, 10, "Teapot"), (73, 2, 10, "Kanne"), (73, 0, 11, "Mug"))
    database.insert("catalog_product_entity_decimal", (77, 0, 10, 24.5), (77, 0, 11, 8))
    database.insert("catalog_category_entity_varchar", (45, 0, 5, "Tea"))
    database.insert("catalog_category_product", (5, 10))
    database.insert("cataloginventory_stock_item", (10, 1, 0), (11, 1, 1))
    follow_recipe(project, database, "magento")
    assert bought(project) == [("7", "10"), ("order-2", "11")]
    assert properties(project) == {
        "10": {"title": "Teapot", "price": 24.5, "in_stock": False, "categories": ["Tea"]},
        "11": {"title": "Mug", "price": 8, "in_stock": True},
    }
