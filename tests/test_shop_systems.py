"""The finished sources for WooCommerce and Magento, on made-up rows in the shape of those systems' tables."""

import json
import shutil

import pytest

from product import ROOT
from syncing import bought, only_mariadb, properties

pytestmark = only_mariadb

ID = "bigint unsigned"
QUANTITY = "decimal(12, 4)"
PRICE = "decimal(20, 6)"
ATTRIBUTE = f"attribute_id smallint unsigned, store_id smallint unsigned, entity_id {ID}"
NAME_ATTRIBUTE = 73
PRICE_ATTRIBUTE = 77
STATUS_ATTRIBUTE = 97
VISIBILITY_ATTRIBUTE = 99
CATEGORY_NAME_ATTRIBUTE = 45


def follow_recipe(project, database, name):
    shutil.copytree(ROOT / "configs" / name, project.folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("data"))
    project.env["SHOP_DATABASE"] = database.url
    project.trainer()
    assert "added 0 events and withdrew 0" in project.trainer("sync")


def selected(database, name, columns):
    """Some numeric columns of a recipe's order lines, in the order of their keys."""
    query = (ROOT / "configs" / name / "orders.sql").read_text().replace("$since", "'1900-01-01'")
    rows = database.run(f"SELECT {columns} FROM (\n{query}\n) AS sales ORDER BY `key`").splitlines()
    return [tuple(None if cell == "NULL" else float(cell) for cell in row.split("\t")) for row in rows]


def purchase_times(project):
    return {event["eventTime"] for event in project.export() if event["event"] == "purchase"}


@pytest.fixture
def woocommerce(database):
    """A shop with a teapot (10) and a mug (11), where the customer 7 and a guest have bought one each."""
    database.run(f"""
        ALTER DATABASE COLLATE utf8mb4_unicode_520_ci;
        CREATE TABLE wp_wc_orders (id {ID}, status varchar(20), type varchar(20), customer_id {ID},
            date_created_gmt datetime, parent_order_id {ID});
        CREATE TABLE wp_woocommerce_order_items (order_item_id {ID}, order_item_type text, order_id {ID});
        CREATE TABLE wp_woocommerce_order_itemmeta (order_item_id {ID}, meta_key varchar(255), meta_value longtext);
        CREATE TABLE wp_posts (ID {ID}, post_title text, post_status varchar(20), post_type varchar(20));
        CREATE TABLE wp_wc_product_meta_lookup (product_id bigint, min_price decimal(19, 4), stock_status varchar(100));
        CREATE TABLE wp_term_relationships (object_id {ID}, term_taxonomy_id {ID});
        CREATE TABLE wp_term_taxonomy (term_taxonomy_id {ID}, term_id {ID}, taxonomy varchar(32));
        CREATE TABLE wp_terms (term_id {ID}, name varchar(200))""")
    database.insert("wp_posts", (10, "Teapot", "publish", "product"), (11, "Mug", "publish", "product"))
    database.insert("wp_wc_product_meta_lookup", (10, 24.5, "outofstock"), (11, 8, "instock"))
    add_woo_order(database, 1, "wc-completed", customer=7)
    add_woo_line(database, 1, order=1, product=10, qty=2, line_total=49)
    add_woo_order(database, 2, "wc-processing", customer=0)
    add_woo_line(database, 2, order=2, product=11, qty=1)
    return database


def add_woo_order(database, order, status, customer=None, refunds=0):
    kind = "shop_order_refund" if refunds else "shop_order"
    database.insert("wp_wc_orders", (order, status, kind, customer, "2025-03-01 10:00:00", refunds))


def add_woo_line(database, line, order, product, **meta):
    database.insert("wp_woocommerce_order_items", (line, "line_item", order))
    rows = [(line, f"_{key}", value) for key, value in meta.items()]
    database.insert("wp_woocommerce_order_itemmeta", (line, "_product_id", product), *rows)


def add_woo_term(database, term, taxonomy, name, products):
    database.insert("wp_terms", (term, name))
    database.insert("wp_term_taxonomy", (100 + term, term, taxonomy))
    database.insert("wp_term_relationships", *[(product, 100 + term) for product in products])


def test_woocommerce_counts_what_was_paid_for_and_kept(project, woocommerce):
    add_woo_line(woocommerce, 3, order=1, product=11, qty=2, line_total=16)
    add_woo_line(woocommerce, 4, order=1, product=0, qty=1)
    woocommerce.insert("wp_woocommerce_order_items", (5, "shipping", 1))
    # Two refunds take back a mug each, and one of them also half of the teapots.
    add_woo_order(woocommerce, 3, "wc-completed", refunds=1)
    add_woo_line(woocommerce, 6, order=3, product=11, qty=-1, line_total=-8, refunded_item_id=3)
    add_woo_order(woocommerce, 4, "wc-completed", refunds=1)
    add_woo_line(woocommerce, 7, order=4, product=11, qty=-1, line_total=-8, refunded_item_id=3)
    add_woo_line(woocommerce, 8, order=4, product=10, qty=-1, line_total=-24.5, refunded_item_id=1)
    unpaid = ["pending", "on-hold", "cancelled", "refunded", "failed", "checkout-draft"]
    for order, status in enumerate(unpaid, 20):
        add_woo_order(woocommerce, order, f"wc-{status}", customer=8)
        add_woo_line(woocommerce, order, order=order, product=10, qty=1)
    follow_recipe(project, woocommerce, "woocommerce")
    assert bought(project) == [("7", "10"), ("order-2", "11")]
    assert purchase_times(project) == {"2025-03-01T10:00:00.000Z"}
    assert selected(woocommerce, "woocommerce", "item_id, quantity, price") == [(10, 1, 24.5), (11, 1, None)]


def test_woocommerce_gives_the_products_that_the_shop_lists(project, woocommerce):
    woocommerce.insert(
        "wp_posts",
        (12, "Mug, red", "publish", "product_variation"),
        (13, "Lid", "draft", "product"),
        (14, "Staff mug", "private", "product"),
        (15, "Hidden gift", "publish", "product"),
        (16, "Only in search", "publish", "product"),
        (17, "Only in the shop", "publish", "product"),
    )
    woocommerce.insert("wp_wc_product_meta_lookup", (17, 3, "onbackorder"))
    add_woo_term(woocommerce, 1, "product_cat", "Tea, loose", [10])
    add_woo_term(woocommerce, 2, "product_type", "simple", [10])
    add_woo_term(woocommerce, 3, "product_visibility", "exclude-from-catalog", [15, 16])
    add_woo_term(woocommerce, 4, "product_visibility", "exclude-from-search", [15, 17])
    add_woo_term(woocommerce, 5, "product_tag", "exclude-from-catalog", [11])
    follow_recipe(project, woocommerce, "woocommerce")
    assert properties(project) == {
        "10": {"title": "Teapot", "price": 24.5, "in_stock": False, "categories": ["Tea, loose"]},
        "11": {"title": "Mug", "price": 8, "in_stock": True},
        "17": {"title": "Only in the shop", "price": 3, "in_stock": True},
    }


def test_woocommerce_gives_names_as_people_see_them(project, woocommerce):
    shown = {
        "Tea &amp; Coffee": "Tea & Coffee",
        "Thé & café 🍵": "Thé & café 🍵",
        "&lt; 5&quot; &gt; Ann&#039;s": "< 5\" > Ann's",
        "Write &amp;lt;": "Write &lt;",
    }
    for product, stored in enumerate(shown, 20):
        woocommerce.insert("wp_posts", (product, stored, "publish", "product"))
        add_woo_term(woocommerce, product, "product_cat", stored, [product, 10])
    follow_recipe(project, woocommerce, "woocommerce")
    items = properties(project)
    for product, name in enumerate(shown.values(), 20):
        assert items[str(product)] == {"title": name, "in_stock": True, "categories": [name]}
    assert sorted(items["10"]["categories"]) == sorted(shown.values())


@pytest.fixture
def magento(database):
    """A shop with a teapot (10) and a mug (11), where the customer 7 and a guest have bought one each."""
    database.run(f"""
        ALTER DATABASE COLLATE utf8mb3_general_ci;
        CREATE TABLE sales_order (entity_id {ID}, state varchar(32), customer_id {ID}, created_at timestamp);
        CREATE TABLE sales_order_item (item_id {ID}, order_id {ID}, parent_item_id {ID}, product_id {ID},
            product_options text, qty_ordered {QUANTITY}, qty_refunded {QUANTITY}, qty_canceled {QUANTITY});
        CREATE TABLE eav_entity_type (entity_type_id smallint, entity_type_code varchar(50));
        CREATE TABLE eav_attribute (attribute_id smallint, entity_type_id smallint, attribute_code varchar(255));
        CREATE TABLE catalog_product_entity (entity_id {ID});
        CREATE TABLE catalog_product_entity_int ({ATTRIBUTE}, value int);
        CREATE TABLE catalog_product_entity_varchar ({ATTRIBUTE}, value varchar(255));
        CREATE TABLE catalog_product_entity_decimal ({ATTRIBUTE}, value {PRICE});
        CREATE TABLE catalog_product_index_price (entity_id {ID}, customer_group_id int, website_id smallint,
            min_price {PRICE});
        CREATE TABLE catalog_category_entity_varchar ({ATTRIBUTE}, value varchar(255));
        CREATE TABLE catalog_category_product (category_id {ID}, product_id {ID});
        CREATE TABLE cataloginventory_stock_item (product_id {ID}, stock_id smallint, is_in_stock smallint)""")
    database.insert("eav_entity_type", (3, "catalog_category"), (4, "catalog_product"))
    database.insert(
        "eav_attribute",
        (CATEGORY_NAME_ATTRIBUTE, 3, "name"),
        (NAME_ATTRIBUTE, 4, "name"),
        (PRICE_ATTRIBUTE, 4, "price"),
        (STATUS_ATTRIBUTE, 4, "status"),
        (VISIBILITY_ATTRIBUTE, 4, "visibility"),
    )
    add_magento_product(database, 10, "Teapot", price=24.5)
    add_magento_product(database, 11, "Mug", price=8)
    database.insert("cataloginventory_stock_item", (10, 1, 0), (11, 1, 1))
    add_magento_order(database, 1, "complete", customer=7)
    add_magento_line(database, 1, order=1, product=10)
    add_magento_order(database, 2, "processing", customer=None)
    add_magento_line(database, 2, order=2, product=11)
    return database


def add_magento_product(database, product, name, price=None, status=1, visibility=4):
    database.insert("catalog_product_entity", (product,))
    database.insert("catalog_product_entity_varchar", (NAME_ATTRIBUTE, 0, product, name))
    database.insert("catalog_product_entity_decimal", (PRICE_ATTRIBUTE, 0, product, price))
    database.insert("catalog_product_entity_int", (STATUS_ATTRIBUTE, 0, product, status))
    database.insert("catalog_product_entity_int", (VISIBILITY_ATTRIBUTE, 0, product, visibility))


def add_magento_order(database, order, state, customer):
    database.insert("sales_order", (order, state, customer, "2025-03-01 10:00:00"))


def add_magento_line(database, line, order, product, parent=None, options=None, ordered=1, refunded=0, canceled=None):
    database.insert("sales_order_item", (line, order, parent, product, options, ordered, refunded, canceled))


def test_magento_counts_what_was_paid_for_and_kept(project, magento):
    add_magento_line(magento, 3, order=1, product=12, parent=1)
    add_magento_line(magento, 4, order=1, product=11, refunded=1)
    add_magento_line(magento, 5, order=1, product=None)
    add_magento_line(magento, 6, order=2, product=11, ordered=5, refunded=1, canceled=1.5)
    unpaid = ["new", "pending_payment", "payment_review", "holded", "canceled", "closed"]
    for order, state in enumerate(unpaid, 20):
        add_magento_order(magento, order, state, customer=8)
        add_magento_line(magento, order, order=order, product=10)
    follow_recipe(project, magento, "magento")
    assert bought(project) == [("7", "10"), ("order-2", "11"), ("order-2", "11")]
    # The database's own clock is nine hours ahead of UTC.
    assert purchase_times(project) == {"2025-03-01T01:00:00.000Z"}
    assert selected(magento, "magento", "item_id, quantity") == [(10, 1), (11, 1), (11, 2.5)]


def test_magento_counts_the_parts_of_a_group_as_one_purchase_of_it(project, magento):
    add_magento_product(magento, 20, "Tea set")
    in_set = json.dumps({"super_product_config": {"product_type": "grouped", "product_id": "20"}})
    add_magento_line(magento, 3, order=1, product=21, options=in_set)
    add_magento_line(magento, 4, order=1, product=11, options=in_set, ordered=4)
    add_magento_line(magento, 5, order=2, product=21, options=in_set)
    add_magento_line(magento, 6, order=1, product=11, options='{"info_buyRequest": {"qty": 1}}')
    add_magento_line(magento, 7, order=2, product=10, options="a:0:{}")
    follow_recipe(project, magento, "magento")
    others = [("7", "10"), ("7", "11"), ("order-2", "10"), ("order-2", "11")]
    assert bought(project) == sorted([*others, ("7", "20"), ("order-2", "20")])
    assert (3, 20, 5) in selected(magento, "magento", "`key`, item_id, quantity")

    magento.run("UPDATE sales_order_item SET qty_refunded = 1 WHERE product_id = 21")
    project.trainer("sync")
    assert bought(project) == sorted([*others, ("7", "20")])
    assert (3, 20, 4) in selected(magento, "magento", "`key`, item_id, quantity")


def test_magento_gives_the_products_that_the_shop_lists(project, magento):
    add_magento_product(magento, 12, "Teapot, red", visibility=1)
    add_magento_product(magento, 13, "Disabled", status=2)
    add_magento_product(magento, 14, "Only in search", visibility=3)
    add_magento_product(magento, 15, "Only in the catalogue", visibility=2)
    magento.insert("catalog_product_entity_varchar", (NAME_ATTRIBUTE, 2, 10, "Kanne"))
    magento.insert("catalog_category_entity_varchar", (CATEGORY_NAME_ATTRIBUTE, 0, 5, "Thé & café"))
    magento.insert("catalog_category_product", (5, 10))
    follow_recipe(project, magento, "magento")
    assert properties(project) == {
        "10": {"title": "Teapot", "price": 24.5, "in_stock": False, "categories": ["Thé & café"]},
        "11": {"title": "Mug", "price": 8, "in_stock": True},
        "15": {"title": "Only in the catalogue", "in_stock": True},
    }


def test_magento_gives_the_lowest_price_that_a_visitor_pays(project, magento):
    add_magento_product(magento, 12, "Shirt in three sizes")
    add_magento_product(magento, 13, "Bundle", price=0)
    add_magento_product(magento, 14, "Bundle, sold out", price=0)
    add_magento_product(magento, 15, "Free sample", price=0)
    # The mug has a special price, and the index lacks what is sold out.
    for product, price in [(11, 6.5), (12, 20), (13, 31), (15, 0)]:
        magento.insert("catalog_product_index_price", (product, 0, 2, price))
    # Neither a wholesaler's price nor that of a later website counts.
    magento.insert("catalog_product_index_price", (12, 2, 2, 15), (12, 0, 3, 17))
    follow_recipe(project, magento, "magento")
    prices = {item: values.get("price") for item, values in properties(project).items()}
    assert prices == {"10": 24.5, "11": 6.5, "12": 20, "13": 31, "14": None, "15": 0}
