import gzip
import json
import zipfile
from datetime import datetime

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from samples import change, day, tastes, usage

CLEAN = """user,item,event,time,rating
007,Café crème,purchase,2025-02-13T18:30:00Z,4.5
u 2,"a,b",view,2025-03-01T00:00:00Z,3
"""
EXPECTED = [
    ("007", "Café crème", "purchase", "2025-02-13T18:30:00.000Z", {"pio_rating": 4.5}),
    ("u 2", "a,b", "view", "2025-03-01T00:00:00.000Z", {"pio_rating": 3}),
]


def with_times(first, second):
    return CLEAN.replace("2025-02-13T18:30:00Z", first).replace("2025-03-01T00:00:00Z", second).encode()


SAVED_FORMS = {
    "clean": CLEAN.encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "no last newline": CLEAN.strip().encode(),
    "title and empty rows": ("Orders, spring\n\n" + CLEAN.replace("\n", "\n,,,,\n\n")).encode(),
    "semicolons": ("sep=;\n" + CLEAN.replace(",", ";").replace('"a;b"', "a,b").replace("4.5", "4,5")).encode(),
    "tabs": CLEAN.replace(",", "\t").replace('"a\tb"', "a,b").encode(),
    "letter case": CLEAN.replace("user,item,event", "Customer ID, PRODUCT_ID ,Event").replace("view", "VIEW").encode(),
    "no header": CLEAN.split("\n", 1)[1].encode(),
    "joined files": CLEAN.replace("u 2", CLEAN.split("\n")[0] + "\nu 2").encode(),
    "guarded zeros": CLEAN.replace("007", '="007"').encode(),
    "day first": with_times("13/02/2025 18:30", "01/03/2025 00:00"),
    "month first": with_times("2/13/25 6:30 PM", "3/1/25"),
    "serial days": with_times("45701.77083333", "45717"),
    "epoch": with_times("1739471400", "1740787200000"),
}


@pytest.fixture
def store(project):
    return project.configure(["purchase", "view"])


def save(project, content, name="file.csv"):
    (project.folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def rows(project):
    fields = ["entityId", "targetEntityId", "event", "eventTime", "properties"]
    return [tuple(event.get(field) for field in fields) for event in project.export()]


def properties(project):
    return {event["entityId"]: event["properties"] for event in project.export()}


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_a_table_reads_the_same_however_it_was_saved(store, form):
    store.trainer("import", save(store, SAVED_FORMS[form]))
    assert rows(store) == EXPECTED


def test_utf16_without_a_mark_names_the_flag_that_reads_it(store):
    assert "--encoding utf-16le" in store.refusal("import", save(store, CLEAN.encode("utf-16-le")))
    store.trainer("import", "file.csv", "--encoding", "utf-16le")
    assert rows(store) == EXPECTED


def test_a_workbook_and_a_parquet_table_read_the_same(store):
    header = ["user", "item", "event", "time", "rating"]
    cells = [
        ["007", "Café crème", "purchase", datetime(2025, 2, 13, 18, 30), 4.5],
        ["u 2", "a,b", "view", datetime(2025, 3, 1), 3],
    ]
    book = openpyxl.Workbook()
    for row in [["Orders"], [], header, *cells]:
        book.active.append(row)
    book.create_sheet("notes").append(["hello"])
    book.save(store.folder / "book.xlsx")
    pq.write_table(
        pa.Table.from_pylist([dict(zip(header, row, strict=True)) for row in cells]), store.folder / "t.parquet"
    )
    assert "--sheet" in store.refusal("import", "book.xlsx")
    store.trainer("import", "book.xlsx", "t.parquet", "--sheet", "Sheet", "--keep-known")
    assert rows(store) == EXPECTED * 2


@pytest.mark.parametrize(
    ("content", "named", "flags"),
    [
        (with_times("02/03/2025", "03/04/2025"), "--time-format", ["--time-format", "dmy"]),
        (b"kunde,artikel,event\nu1,i1,view\nu2,i2,view\n", "--user and --item", ["--user", "kunde", "--item", "2"]),
        (b"user,customer_id,item,event\na,b,c,view\n", "--user", ["--user", "customer_id"]),
        (b"user,item\nu1,i1\n", "--event", ["--event", "view"]),
        (b"u1,i1,red\nu2,i2,blue\n", "--event-column", ["--event-column", "3"]),
        (b"user;item;event;rating\nu;i;view;1,250\n", "--decimal", ["--decimal", ","]),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(store, content, named, flags):
    assert named in store.refusal("import", save(store, content), "--skip-bad-rows")
    assert store.export() == []
    store.trainer("import", "file.csv", *flags)
    assert store.export()


def test_the_originals_sample_order_and_movielens_need_no_flags(store):
    store.trainer("import", save(store, "u1,purchase,Iphone 6\nu2,view,Nexus\n"))
    store.configure(["rate"]).trainer("import", save(store, "1::10::5::978300760\n"))
    assert [row[:3] for row in rows(store)] == [
        ("u1", "Iphone 6", "purchase"),
        ("u2", "Nexus", "view"),
        ("1", "10", "rate"),
    ]
    assert rows(store)[2][3:] == ("2000-12-31T22:12:40.000Z", {"pio_rating": 5})


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (",i,view,,", "the user is empty"),
        ("NULL,i,view,,", "the user is empty"),
        ("u,1.23E+11,view,,", "rounded by a spreadsheet"),
        ("u,i,view,soon,", '"soon" is not a time'),
        ("u,i,view,,good", '"good" is not a number'),
        ("u,i", "the row has 2 cells"),
        ("u,i,view,,4,5", "the row has 6 cells"),
        ("u," + "i" * 1025 + ",view,,", "limit of 1024"),
        ("u,i,view,," + " " * 2**21, "limit of 1048576"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_row_stops_the_whole_import_unless_skipped(store, row, cause):
    files = [
        save(store, CLEAN.replace("2025", "2024"), "good.csv"),
        save(store, CLEAN + row + "\nu3,i3,view,,\n", "bad.csv"),
    ]
    message = store.refusal("import", *files)
    assert "bad.csv: line 4" in message and cause in message and store.export() == []
    assert "skipped 1 bad rows" in store.trainer("import", *files, "--skip-bad-rows", "--bad-rows", "aside.jsonl")
    assert len(store.export()) == 5
    assert json.loads((store.folder / "aside.jsonl").read_text())["line"] == 4


def test_an_open_quote_never_swallows_rows(store):
    content = 'user,item,event,note\nu1,i1,view,"open\nu2,i2,view,x\n'
    assert "line 2: a quote opens" in store.refusal("import", save(store, content), "--skip-bad-rows")


@pytest.mark.parametrize(
    "write",
    [
        lambda events: "".join(json.dumps(event) + "\r\n\n" for event in events).encode("utf-8-sig"),
        lambda events: gzip.compress(json.dumps(events).encode()),
        lambda events: json.dumps(events, indent=2).encode("utf-16"),
        lambda events: "\n".join(json.dumps(event, indent=1) for event in events).encode(),
    ],
)
def test_json_in_every_layout(store, write):
    store.trainer("import", save(store, write([usage("view", 7, '}"]'), change("$set", "i", {"a": [1]})]), "events"))
    assert rows(store) == [("7", '}"]', "view", day(0), {}), ("i", None, "$set", day(0), {"a": [1]})]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('{"event": "view", "entityType": "user"}', "entityId is required"),
        ('{"event": ', "not valid JSON"),
        (json.dumps(change("$set", "i", {"a": "x" * 300_000})), "limit of 262144"),
        ('{"properties": ' + "[" * 5000, "nested"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_json_line_is_named(store, line, cause):
    message = store.refusal("import", save(store, json.dumps(usage("view", "u", "i")) + "\n" + line))
    assert "file.csv: line 2" in message and cause in message


def test_a_cut_archive_imports_nothing(store):
    content = gzip.compress("".join(json.dumps(event) + "\n" for event in tastes()).encode())
    assert "cut short" in store.refusal("import", save(store, content[:-30]), "--skip-bad-rows")


def test_importing_twice_changes_nothing(store):
    store.trainer("import", save(store, CLEAN))
    store.trainer("compact")
    assert "already imported" in store.trainer("import", save(store, CLEAN, "renamed.csv"))
    assert len(store.export()) == 2


def test_an_export_imports_as_the_same_events(store):
    store.add([*tastes(), change("$set", "a0", {"price": 1.5})]).trainer(
        "import", save(store, "user,item\nu,i"), "--event", "view"
    )
    exported = store.export()
    store.trainer("export", "--output", "out/events.jsonl")
    store.top["storage"] = {"events": "copy"}
    store.configure(["purchase"]).trainer("import", "out")
    assert store.export() == exported and exported[-1]["eventTime"] is None


@pytest.mark.parametrize(
    "content",
    [
        b"sku,tags,price,code,live,from\n007,a|b,1234.5,012,TRUE,2025-02-13T00:00:00.000Z\n8,c,2,9,false,\n",
        "Shop\n\nsku;tags;price;code;live;from\r\n007;a | b;1.234,5;012;true;13.02.2025\r\n8;c;2;9;False;\r\n".encode(
            "utf-16"
        ),
    ],
)
def test_an_item_table_gets_one_type_per_column(store, content):
    store.trainer("import", save(store, content), "--properties", "--list-separator", "|")
    assert properties(store) == {
        "007": {"tags": ["a", "b"], "price": 1234.5, "code": "012", "live": True, "from": "2025-02-13T00:00:00.000Z"},
        "8": {"tags": ["c"], "price": 2, "code": "9", "live": False},
    }


def test_an_item_table_reads_what_spreadsheets_make_of_numbers_and_dates(store):
    content = "sku,price,expireDate,sold\na,1.2345E+03,45701,45701\nb,#DIV/0!,n/a,45702\n"
    assert "warning" not in store.trainer("import", save(store, content), "--properties")
    assert properties(store) == {
        "a": {"price": 1234.5, "expireDate": "2025-02-13T00:00:00.000Z", "sold": 45701},
        "b": {"sold": 45702},
    }


@pytest.mark.parametrize(
    ("last_row", "status", "named"),
    [
        ("c,ask us", 0, '"price" is read as text, since line 4 has "ask us"'),
        ("c,3 kg", 0, '"price" is read as text'),
        ("Total,3", 0, "looks like a total"),
        ("Prices include tax", 2, "line 4: the row has 1 cells"),
    ],
)
def test_a_surprise_in_an_item_table_is_named(store, last_row, status, named):
    file = save(store, f"sku,price\na,1\nb,2\n{last_row}\n")
    assert named in store.run("trainer", "import", file, "--properties", status=status).stderr


@pytest.mark.parametrize("remark", ["```json", "// exported today"])
def test_json_after_a_remark_is_explained(store, remark):
    assert "line 1: the JSON follows" in store.refusal("import", save(store, f"{remark}\n{json.dumps(tastes())}"))


def test_init_ranks_old_events_too(project):
    project.trainer("init", save(project, "user,item,time\nu1,b,2001-01-01\nu2,b,2001-01-01\nu3,a,2001-01-01\n"))
    project.trainer("import", "file.csv")
    assert "popRank" not in project.trainer() and project.items() == ["b", "a"]


def test_init_writes_a_config_whose_next_steps_work(project):
    lines = [f"{event['entityId']};{event['event']};{event['targetEntityId']}" for event in tastes()]
    output = project.trainer(
        "init", save(project, "\n".join(["Kunde;event;item", *lines, ";view;a0"])), "--user", "Kunde"
    )
    assert "trainer import file.csv --user Kunde --skip-bad-rows" in output and '"purchase"' in output
    project.trainer("import", "file.csv", "--user", "Kunde", "--skip-bad-rows")
    project.train()
    assert project.items(user="b-user0")[0] == "b0"
    assert "--force" in project.refusal("init", "file.csv")


def test_init_trains_a_folder_of_parquet_where_it_lies(project, shop_events):
    assert "trainer import" not in project.trainer("init", shop_events)
    project.train()
    assert len(project.items(user="u1")) == 20


def test_a_zip_packed_with_deflate64_is_read(store):
    with zipfile.ZipFile(store.folder / "events.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=0) as archive:
        archive.writestr("events.csv", "user,item\nu,i\n")
    # Blocks that are stored as they are look the same in both methods.
    packed = bytearray((store.folder / "events.zip").read_bytes())
    packed[8] = packed[packed.rfind(b"PK\1\2") + 10] = 9
    (store.folder / "events.zip").write_bytes(packed)
    assert "imported 1 events" in store.trainer("import", "events.zip", "--event", "purchase")


@pytest.mark.parametrize(
    ("ids", "are_whole"),
    [([1.23456789012345e18], False), ([4111111111111110], False), ([4111111111111110, 4111111111111111], True)],
)
def test_an_id_that_a_workbook_has_rounded_is_a_bad_row(store, ids, are_whole):
    book = openpyxl.Workbook()
    for row in [["user", "item"], *[[number, "i"] for number in ids]]:
        book.active.append(row)
    book.save(store.folder / "book.xlsx")
    if are_whole:
        store.trainer("import", "book.xlsx", "--event", "purchase")
        assert [event["entityId"] for event in store.export()] == list(map(str, ids))
    else:
        assert "was rounded by a spreadsheet" in store.refusal("import", "book.xlsx", "--event", "purchase")
