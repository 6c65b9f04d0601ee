"""Sources in Delta tables that the package deltalake has written."""

import json
import struct
import uuid
import zlib
from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

import object_stores
from syncing import bought, properties, with_sources

SQL = "SELECT visitor AS user_id, sku AS item_id, at AS time FROM source"


def views(*rows):
    visitors, skus, days = zip(*rows, strict=True)
    return pa.table({"visitor": visitors, "sku": skus, "at": [datetime(2025, 3, day, tzinfo=UTC) for day in days]})


def commit(table, *actions):
    log = table / "_delta_log"
    (log / f"{len(list(log.glob('*.json'))):020}.json").write_text("".join(json.dumps(one) + "\n" for one in actions))


def first_actions(table):
    lines = (table / "_delta_log" / f"{0:020}.json").read_text().splitlines()
    return {kind: action for line in lines for kind, action in json.loads(line).items()}


@pytest.mark.parametrize("place", ["disk", "s3"])
def test_the_current_version_is_the_truth(project, request, place):
    url = str(project.folder / "page views")
    options = None
    if place == "s3":
        environment = object_stores.s3_environment(request.getfixturevalue("s3_server").url)
        url = f"s3://{object_stores.BUCKET}/{uuid.uuid4().hex}/views"
        project.env = project.env | environment
        options = environment | {"AWS_ALLOW_HTTP": "true", "AWS_REGION": "us-east-1"}
    write = {"partition_by": "sku", "mode": "append", "storage_options": options}
    write_deltalake(url, views(("ann", "a/b c", 1), ("bob", "tea", 20), ("cy", "tea", 20)), **write)
    DeltaTable(url, storage_options=options).create_checkpoint()
    write_deltalake(url, views(("dee", "mug", 19), ("eve", "mug", 19)), **write)
    with_sources(project, {"url": url, "sql": SQL}).trainer("sync")
    assert bought(project) == [("ann", "a/b c"), ("bob", "tea"), ("cy", "tea"), ("dee", "mug"), ("eve", "mug")]

    table = DeltaTable(url, storage_options=options)
    table.delete("visitor = 'bob'")
    table.update({"sku": "'pot'"}, predicate="visitor = 'dee'")
    table.optimize.compact()
    assert "added 1 events (1 purchase) and withdrew 2" in project.trainer("sync")
    assert bought(project) == [("ann", "a/b c"), ("cy", "tea"), ("dee", "pot"), ("eve", "mug")]
    assert DeltaTable(url, storage_options=options).version() == table.version()


@pytest.mark.parametrize("sql", [SQL, f"{SQL} WHERE at >= $since"])
def test_the_files_before_the_window_are_not_read(project, sql):
    write_deltalake(project.folder / "views", views(("ann", "tea", 1)))
    (old,) = (project.folder / "views").glob("*.parquet")
    write_deltalake(project.folder / "views", views(("bob", "tea", 20)), mode="append")
    with_sources(project, {"url": "views", "sql": sql}).trainer("sync")
    old.unlink()
    assert "added 0 events and withdrew 0" in project.trainer("sync")
    assert project.run("trainer", "sync", "--full", status=None).returncode != 0
    assert len(bought(project)) == 2


def test_the_ordinary_types_keep_their_values(project):
    columns = {"sku": [2**63 - 1], "price": [Decimal("9.50")], "sold": [True], "tags": [["tea", "pot"]]}
    columns |= {"plain": [datetime(2025, 3, 1, 9)], "day": [date(2025, 3, 2)], "size": [{"width": 2}]}
    write_deltalake(project.folder / "products", pa.table(columns))
    sql = "SELECT * EXCEPT (size), size['width'] AS width FROM source"
    with_sources(project, {"url": "products", "items": True, "sql": sql}).trainer("sync")
    times = {"plain": "2025-03-01T09:00:00.000Z", "day": "2025-03-02T00:00:00.000Z"}
    assert properties(project) == {
        str(2**63 - 1): {"price": 9.5, "sold": True, "tags": ["tea", "pot"], "width": 2} | times
    }


def test_the_extremes_of_each_type_keep_their_values(project):
    last = datetime(9999, 12, 31, 23, 59, 59, 999000, tzinfo=UTC)
    values = {
        "byte": (pa.int8(), -128, -128),
        "short": (pa.int16(), -32768, -32768),
        "long": (pa.int64(), -(2**63), -(2**63)),
        "single": (pa.float32(), 0.1, 0.1),
        "double": (pa.float64(), 0.1 + 0.2, 0.30000000000000004),
        "exact": (pa.decimal128(38, 18), Decimal("-1234.5"), -1234.5),
        "bytes": (pa.binary(), b"sixteen letters!", "sixteen letters!"),
        "last": (pa.timestamp("us", "UTC"), last, "9999-12-31T23:59:59.999Z"),
        "first": (pa.date32(), date(1, 1, 1), "0001-01-01T00:00:00.000Z"),
    }
    columns = {name: pa.array([given], kind) for name, (kind, given, _) in values.items()}
    write_deltalake(project.folder / "products", pa.table({"item_id": ["tea"]} | columns))
    with_sources(project, {"url": "products", "items": True}).trainer("sync")
    assert properties(project) == {"tea": {name: stored for name, (_, _, stored) in values.items()}}


def test_sparks_int96_times_reach_the_year_9999(project):
    times = [datetime(9999, 12, 31, tzinfo=UTC), datetime(1, 1, 1, tzinfo=UTC)]
    rows = pa.table({"item_id": ["last", "first"], "expires": times, "offer": [{"ends": time} for time in times]})
    write_deltalake(project.folder / "products", rows)
    added = first_actions(project.folder / "products")["add"]
    spark = project.folder / "products/spark.parquet"
    pq.write_table(rows, spark, use_deprecated_int96_timestamps=True, store_schema=False)
    removed = {"path": added["path"], "dataChange": True}
    added |= {"path": spark.name, "size": spark.stat().st_size, "stats": None}
    commit(project.folder / "products", {"remove": removed}, {"add": added})
    sql = "SELECT item_id, expires, offer['ends'] AS ends FROM source"
    with_sources(project, {"url": "products", "items": True, "sql": sql}).trainer("sync")
    assert properties(project) == {
        "last": dict.fromkeys(["expires", "ends"], "9999-12-31T00:00:00.000Z"),
        "first": dict.fromkeys(["expires", "ends"], "0001-01-01T00:00:00.000Z"),
    }


def test_a_column_of_16_bytes_holds_uuids_even_where_they_spell_text(project):
    ids = [uuid.UUID("0190b1c2-7e3a-7def-8a11-2b3c4d5e6f70"), uuid.UUID(bytes=b"sixteen letters!")]
    write_deltalake(project.folder / "views", pa.table({"user_id": ["ann"] * 2, "item_id": [id.bytes for id in ids]}))
    with_sources(project, {"url": "views"}).trainer("sync")
    assert bought(project) == [("ann", str(id)) for id in ids]


def test_since_can_be_compared_with_seconds(project):
    write_deltalake(project.folder / "views", pa.table({"visitor": ["ann"], "sku": ["tea"], "at": [1740000000]}))
    with_sources(project, {"url": "views", "sql": f"{SQL} WHERE at >= $since"}).trainer("sync")
    assert "added 0 events and withdrew 0" in project.trainer("sync") and bought(project) == [("ann", "tea")]


def test_a_renamed_column_is_found_by_its_mapping(project):
    table = project.folder / "views"
    write_deltalake(table, views(("ann", "tea", 1)))
    metadata = first_actions(table)["metaData"]
    schema = json.loads(metadata["schemaString"])
    for number, (field, name) in enumerate(zip(schema["fields"], ["user_id", "item_id", "time"], strict=True), 1):
        field["metadata"] = {"delta.columnMapping.id": number, "delta.columnMapping.physicalName": field["name"]}
        field["name"] = name
    mapping = {"delta.columnMapping.mode": "name", "delta.columnMapping.maxColumnId": "3"}
    metadata |= {"schemaString": json.dumps(schema), "configuration": mapping}
    commit(table, {"protocol": {"minReaderVersion": 2, "minWriterVersion": 5}}, {"metaData": metadata})
    with_sources(project, {"url": "views"}).trainer("sync")
    assert bought(project) == [("ann", "tea")]


def with_feature(name):
    return {
        "protocol": {"minReaderVersion": 3, "minWriterVersion": 7, "readerFeatures": [name], "writerFeatures": [name]}
    }


def test_a_deletion_vector_hides_its_rows(project):
    table = project.folder / "views"
    write_deltalake(table, views(("ann", "tea", 1), ("bob", "tea", 1), ("cy", "tea", 1)))
    # Delta's magic number, and a Roaring bitmap with one container that holds the row 1.
    bitmap = struct.pack("<IQI", 1681511377, 1, 0) + struct.pack("<IIHHIH", 12346, 1, 0, 0, 16, 1)
    (table / "gone.bin").write_bytes(
        struct.pack(">BI", 1, len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
    )
    vector = {"storageType": "p", "pathOrInlineDv": (table / "gone.bin").as_uri(), "offset": 1}
    added = first_actions(table)["add"]
    removed = {"remove": {"path": added["path"], "dataChange": True}}
    again = added | {"deletionVector": vector | {"sizeInBytes": len(bitmap), "cardinality": 1}}
    commit(table, with_feature("deletionVectors"), removed, {"add": again})
    with_sources(project, {"url": "views", "sql": SQL}).trainer("sync")
    assert bought(project) == [("ann", "tea"), ("cy", "tea")]


def test_what_cannot_be_read_is_refused_by_name(project):
    write_deltalake(project.folder / "views", views(("ann", "tea", 1)))
    assert "init --sources" in project.configure(["purchase"]).refusal("import", "views")
    commit(project.folder / "views", with_feature("teleportation"))
    assert "teleportation" in with_sources(project, {"url": "views", "sql": SQL}).refusal("sync")
    for name, sign in [("Iceberg", "metadata/v1.metadata.json"), ("Hudi", ".hoodie/hoodie.properties")]:
        (project.folder / name / sign).parent.mkdir(parents=True)
        (project.folder / name / sign).write_text("{}")
        assert f"the {name} format" in with_sources(project, {"url": name}).refusal("sync")


def test_one_partition_of_a_table_is_refused(project):
    write_deltalake(project.folder / "views", views(("ann", "tea", 1)), partition_by="sku")
    assert "Name the whole table" in with_sources(project, {"url": "views/sku=tea"}).refusal("sync")


def test_init_writes_a_source_for_a_delta_table(project):
    write_deltalake(project.folder / "views", views(("ann", "tea", 1), ("bob", "mug", 2)))
    project.trainer("init", "--sources", "views")
    project.trainer()
    assert bought(project) == [("ann", "tea"), ("bob", "mug")]
