"""Each type of PostgreSQL, MariaDB and MySQL arrives with the value that it has in the database."""

import uuid

import pytest

from syncing import bought, every_database, only_mysql_and_mariadb, only_postgres, properties, with_sources

UUID = "0190b1c2-7e3a-7def-8a11-2b3c4d5e6f70"
# Its bytes are also text.
READABLE_UUID = str(uuid.UUID(bytes=b"sixteen letters!"))
LAST_TIME = "9999-12-31T23:59:59.999Z"
ORDERS = "SELECT customer AS user_id, sku AS item_id, placed AS time FROM orders"

# A column's type, its value in SQL, and the property that it gives. None is no property.
COMMON_TYPES = [
    ("smallint", "-32768", -32768),
    ("integer", "2147483647", 2147483647),
    ("bigint", "-9223372036854775807", -(2**63) + 1),
    ("numeric(12, 4)", "-9.5", -9.5),
    ("numeric(30, 10)", "9007199254740993", 2**53 + 1),
    ("float4", "0.1", 0.1),
    ("float4", "1234567.5", 1234567.5),
    ("float8", "0.30000000000000004", 0.1 + 0.2),
    ("float8", "1e-300", 1e-300),
    ("boolean", "false", False),
    ("char(5)", "'tea'", "tea"),
    ("text", "'Tëa 🍵'", "Tëa 🍵"),
    ("text", "NULL", None),
    ("date", "'9999-12-31'", "9999-12-31T00:00:00.000Z"),
    ("date", "'1000-01-01'", "1000-01-01T00:00:00.000Z"),
    ("time(3)", "'09:30:00.25'", "09:30:00.25"),
    ("json", """'["tea", "a, b"]'""", ["tea", "a, b"]),
    ("json", """'"tea"'""", "tea"),
    ("json", "'2.5'", 2.5),
    ("json", "'true'", True),
    ("json", "'null'", None),
]
POSTGRES_TYPES = [
    ("numeric", "'NaN'", None),
    ("numeric", "'Infinity'", None),
    ("float8", "'NaN'", None),
    ("float4", "'-Infinity'", None),
    ("money", "1234.5", 1234.5),
    ("money[]", "'{1234.5}'", [1234.5]),
    ("timestamptz", "'2025-03-01 09:00:00.25+09'", "2025-03-01T00:00:00.250Z"),
    ("timestamp", "'1969-12-31 23:59:59.9995'", "1969-12-31T23:59:59.999Z"),
    ("timestamp", "'9999-12-31 23:59:59.999999'", LAST_TIME),
    ("timestamptz", "'infinity'", LAST_TIME),
    ("timestamp", "'-infinity'", "0000-01-01T00:00:00.000Z"),
    ("date", "'infinity'", LAST_TIME),
    ("date", "'-infinity'", "0000-01-01T00:00:00.000Z"),
    ("date", "'20000-01-01'", LAST_TIME),
    ("timetz", "'09:30+02'", "09:30:00+02"),
    ("interval", "'3 days'", "3 days"),
    ("uuid", f"'{UUID}'", UUID),
    ("bytea", f"uuid_send('{UUID}')", UUID),
    ("bytea", "'sixteen letters!'", "sixteen letters!"),
    ("jsonb", """'["tea"]'""", ["tea"]),
    ("text[]", """'{tea,"a, b",NULL}'""", ["tea", "a, b"]),
    ("uuid[]", f"'{{{UUID}}}'", [UUID]),
    ("mood", "'calm'", "calm"),
    ("mood[]", "'{calm}'", ["calm"]),
    ("price", "2.50", 2.5),
    ("inet", "'192.0.2.1'", "192.0.2.1"),
    ("inet", "'192.0.2.1/24'", "192.0.2.1/24"),
    ("cidr", "'192.0.2.0/24'", "192.0.2.0/24"),
    ("macaddr", "'08:00:2b:01:02:03'", "08:00:2b:01:02:03"),
    ("xml", "'<b>tea</b>'", "<b>tea</b>"),
    ("tsvector", "'tea'", "'tea'"),
    ("int4range", "'[1,5)'", "[1,5)"),
    ("point", "'(1,2)'", "(1,2)"),
]
MYSQL_TYPES = [
    ("tinyint", "-128", -128),
    ("boolean", "7", 7),
    ("mediumint unsigned", "16777215", 16777215),
    ("int unsigned", "4294967295", 4294967295),
    ("bigint unsigned", "18446744073709551615", 2**64 - 1),
    ("decimal(8, 2) zerofill", "0.5", 0.5),
    ("bit(1)", "1", True),
    ("bit(64)", "18446744073709551615", 2**64 - 1),
    ("year", "2025", 2025),
    ("timestamp(3) NULL", "'2025-03-01 09:00:00.25'", "2025-03-01T00:00:00.250Z"),
    ("datetime(6)", "'9999-12-31 23:59:59.999999'", LAST_TIME),
    ("datetime", "'0000-00-00'", None),
    ("date", "'1987-00-00'", "1987-01-01T00:00:00.000Z"),
    ("time", "'-838:59:50'", "-838:59:50"),
    ("binary(16)", "'sixteen letters!'", READABLE_UUID),
    ("varbinary(16)", f"unhex('{uuid.UUID(UUID).hex}')", UUID),
    ("varbinary(16)", "'sixteen letters!'", "sixteen letters!"),
    ("blob", "'tea'", "tea"),
    ("varchar(9) CHARSET latin1", "'Tëa'", "Tëa"),
    ("varchar(9) CHARSET utf16", "'Tëa'", "Tëa"),
    ("longtext COLLATE utf8mb4_bin", """'"tea"'""", '"tea"'),
    ("enum('calm')", "'calm'", "calm"),
    ("set('calm', 'warm')", "'warm'", "warm"),
]
OWN_TYPES = {
    "postgresql": POSTGRES_TYPES,
    "mysql": MYSQL_TYPES,
    "mariadb": [*MYSQL_TYPES, ("uuid", f"'{UUID}'", UUID), ("inet6", "'2001:db8::1'", "2001:db8::1")],
}


def assert_properties(project, database, types):
    columns = ", ".join(f"c{at} {kind}" for at, (kind, _, _) in enumerate(types))
    values = ", ".join(value for _, value, _ in types)
    lenient = "" if database.is_postgres else "SET sql_mode = '';"
    database.run(f"CREATE TABLE things (item_id text, {columns}); {lenient} INSERT INTO things VALUES ('a', {values})")
    with_sources(project, {"url": database.url, "sql": "SELECT * FROM things", "items": True}).trainer("sync")
    stored = properties(project)["a"]
    # Python takes True for 1, and their spellings differ.
    arrived = [(kind, value, repr(stored.get(f"c{at}"))) for at, (kind, value, _) in enumerate(types)]
    assert arrived == [(kind, value, repr(expected)) for kind, value, expected in types]
    assert "0 new, 0 changed, 1 unchanged, 0 deleted" in project.trainer("sync")


@every_database
def test_each_type_keeps_its_value(project, database):
    if database.is_postgres:
        database.run("CREATE TYPE mood AS ENUM ('calm'); CREATE DOMAIN price AS numeric(8, 2)")
    assert_properties(project, database, COMMON_TYPES + OWN_TYPES[database.server.name])


@every_database
def test_a_large_float_keeps_its_value(project, database):
    assert_properties(project, database, [("float8", "1.5e300", 1.5e300), ("float4", "3e30", 3e30)])


@every_database
def test_text_stays_text_whatever_it_looks_like(project, database):
    texts = ["007", "1.50", "true", "NULL", "01/02/2025", "tea|pot", '["tea"]']
    assert_properties(project, database, [("text", f"'{text}'", text) for text in texts])


@every_database
def test_ids_and_times_of_events_keep_their_values(project, database):
    zoned = "timestamptz" if database.is_postgres else "timestamp(3)"
    database.run(f"CREATE TABLE orders (big bigint, code numeric(30, 2), line json, placed {zoned})")
    database.insert("orders", (2**63 - 1, 10**25 + 1, '{"sku": "Tëa"}', "2025-03-01 09:00:00.25"))
    sources = [
        {"name": "numbers", "sql": "SELECT big AS user_id, code AS item_id, placed AS time FROM orders"},
        {"name": "json", "sql": "SELECT 7.00 AS user_id, line FROM orders", "options": {"item": "line.sku"}},
    ]
    with_sources(project, *[source | {"url": database.url} for source in sources]).trainer("sync")
    assert bought(project) == [("7", "Tëa"), (str(2**63 - 1), str(10**25 + 1))]
    assert "2025-03-01T00:00:00.250Z" in [event["eventTime"] for event in project.export()]


@every_database
def test_a_column_of_16_bytes_holds_uuids_even_where_they_spell_text(project, database):
    # The one value that is no text comes after the first batch.
    many = 17_000
    if database.is_postgres:
        rows = f"SELECT n, 'sixteen letters!'::bytea FROM generate_series(1, {many}) AS n"
        rows += f" UNION ALL SELECT 0, uuid_send('{UUID}')"
    else:
        counting = "WITH RECURSIVE few (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM few WHERE n < 170)"
        rows = f"{counting} SELECT a.n * 100 + b.n, BINARY 'sixteen letters!' FROM few AS a JOIN few AS b ON b.n <= 100"
        rows += f" UNION ALL SELECT 0, unhex('{uuid.UUID(UUID).hex}')"
    kind = "bytea" if database.is_postgres else "varbinary(16)"
    database.run(f"CREATE TABLE orders (user_id int, item_id {kind}); INSERT INTO orders {rows}")
    with_sources(project, {"url": database.url, "sql": "SELECT * FROM orders"}).trainer("sync")
    assert [item for _, item in bought(project)] == [UUID] + [READABLE_UUID] * many


@only_mysql_and_mariadb
@pytest.mark.parametrize(
    ("item", "expected"),
    [
        ("JSON_EXTRACT(line, '$.sku')", ["tea"]),
        ("JSON_UNQUOTE(JSON_EXTRACT(line, '$.sku'))", ["tea"]),
        ("skus", ["mug", "pot"]),
        ("(SELECT JSON_ARRAYAGG(customer) FROM orders)", ["ann"]),
    ],
)
def test_json_from_columns_and_functions_gives_ids(project, database, item, expected):
    database.run("CREATE TABLE orders (customer text, line json, skus json)")
    database.insert("orders", ("ann", '{"sku": "tea"}', '["mug", "pot"]'))
    sql = f"SELECT customer AS user_id, {item} AS item_id FROM orders"
    with_sources(project, {"url": database.url, "sql": sql}).trainer("sync")
    assert bought(project) == [("ann", item) for item in expected]


@only_postgres
def test_arrays_and_records_give_ids(project, database):
    record = "SELECT 'bob' AS user_id, line FROM (SELECT 'tea' AS sku) AS line"
    sources = [
        {"name": "array", "sql": "SELECT 'ann' AS user_id, ARRAY[3, 5] AS item_id"},
        {"name": "record", "sql": record, "options": {"item": "line.sku"}},
    ]
    with_sources(project, *[source | {"url": database.url} for source in sources]).trainer("sync")
    assert bought(project) == [("ann", "3"), ("ann", "5"), ("bob", "tea")]


@every_database
@pytest.mark.parametrize("kind", ["date", "timestamp"])
def test_an_event_with_a_zero_or_infinite_time_has_none_and_stays(project, database, kind):
    timeless = ["infinity", "-infinity"] if database.is_postgres else ["0000-00-00"]
    rows = ", ".join(f"('ann', 'tea', '{time}')" for time in [*timeless, "2025-03-02"])
    lenient = "" if database.is_postgres else "SET sql_mode = '';"
    database.run(f"{lenient} CREATE TABLE orders (customer text, sku text, placed {kind})")
    database.run(f"{lenient} INSERT INTO orders VALUES {rows}")
    with_sources(project, {"url": database.url, "sql": ORDERS}).trainer("sync")
    assert "added 0 events and withdrew 0 since 2025-02-2" in project.trainer("sync")
    assert [event["eventTime"] for event in project.export()].count(None) == len(timeless)


@only_postgres
def test_an_item_that_is_valid_for_ever_is_recommended(project, database):
    products = "SELECT 'tea' AS item_id, '-infinity'::timestamptz AS starts, 'infinity'::timestamptz AS ends"
    project.top["sources"] = [
        {"name": "orders", "url": database.url, "sql": "SELECT generate_series(1, 9) AS user_id, 'tea' AS item_id"},
        {"name": "products", "url": database.url, "sql": products, "items": True},
    ]
    project.configure(["purchase"], availableDateName="starts", expireDateName="ends").train()
    assert project.items() == ["tea"]


@pytest.mark.parametrize(
    ("database", "since"),
    [
        ("postgresql", "$since"),
        ("postgresql", "extract(epoch FROM $since)"),
        *[
            (name, since)
            for name in ["mariadb", "mysql"]
            for since in ["$since", "UNIX_TIMESTAMP($since)", "unix_timestamp($since - INTERVAL 1 DAY)"]
        ],
    ],
    indirect=["database"],
)
def test_since_can_be_compared_with_seconds(project, database, since):
    database.run("CREATE TABLE orders (customer text, sku text, placed int)")
    database.insert("orders", ("ann", "tea", 1700000000), ("bob", "tea", 1740000000))
    with_sources(project, {"url": database.url, "sql": f"{ORDERS} WHERE placed >= {since}"}).trainer("sync")
    database.insert("orders", ("cy", "late", 1739900000))
    done = project.run("trainer", "sync")
    assert "added 1 events (1 purchase) and withdrew 0" in done.stdout
    assert bought(project) == [("ann", "tea"), ("bob", "tea"), ("cy", "late")]
    reads_all_rows = since == "$since" and not database.is_postgres
    assert ("write UNIX_TIMESTAMP($since)" in done.stderr) == reads_all_rows


@only_mysql_and_mariadb
def test_the_servers_limits_cut_neither_a_list_nor_the_result(project, database):
    tags = [f"fits-model-{number:03}" for number in range(200)]
    database.run("CREATE TABLE tags (sku text, tag text)")
    database.insert("tags", *[(sku, tag) for sku in ["mug", "tea"] for tag in tags])
    sql = "SELECT sku AS item_id, GROUP_CONCAT(tag ORDER BY tag SEPARATOR '|') AS tags FROM tags GROUP BY sku"
    with_sources(project, {"url": database.url, "sql": sql, "items": True, "options": {"lists": "tags"}})
    database.run("SET GLOBAL group_concat_max_len = 1024, GLOBAL sql_select_limit = 1")
    try:
        project.trainer("sync")
    finally:
        database.run("SET GLOBAL group_concat_max_len = DEFAULT, GLOBAL sql_select_limit = DEFAULT")
    assert properties(project) == {"mug": {"tags": tags}, "tea": {"tags": tags}}


@every_database
def test_the_databases_warnings_are_passed_on_once(project, database):
    database.run("CREATE TABLE orders (customer text, sku text)")
    database.insert("orders", ("ann", "7 mugs"), ("bob", "7 mugs"))
    item = "CAST(sku AS SIGNED)"
    if database.is_postgres:
        body = "BEGIN RAISE WARNING 'no number: %', sku; RETURN 7; END"
        database.run(f"CREATE FUNCTION number_in(sku text) RETURNS int LANGUAGE plpgsql AS $${body}$$")
        item = "number_in(sku)"
    with_sources(project, {"url": database.url, "sql": f"SELECT customer AS user_id, {item} AS item_id FROM orders"})
    (warning,) = [line for line in project.run("trainer", "sync").stderr.splitlines() if "7 mugs" in line]
    assert warning.startswith("warning: the database 127.0.0.1") and bought(project) == [("ann", "7"), ("bob", "7")]
