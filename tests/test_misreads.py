"""Ordinary files whose values, columns or nesting do not mean what they seem to."""

import gzip
import json
import shlex

import pyarrow as pa
import pyarrow.feather
import pytest

from syncing import bought, properties, write


def follow(project, text, *flags):
    """Runs init and the imports that it prints, and returns what it said."""
    said = project.trainer("init", write(project, "file", text), *flags)
    for line in said.splitlines():
        if line.startswith("  trainer import"):
            project.trainer(*shlex.split(line)[1:])
    return said


def table(header, rows):
    return header + "".join(",".join(map(str, row)) + "\n" for row in rows)


def valued(header, values):
    """Each value is that of an item with its name."""
    return table(header, [(f"u{n}", f"i{value}", value) for n, value in enumerate(values)])


@pytest.mark.parametrize(
    ("column", "values", "liked", "disliked"),
    [
        ("rating", [1, -1, 1, 0], [1], [-1]),
        ("rating", [1, 0, 1], [1], [0]),
        ("rating", [0, 0, 0, 0, 1, 4, 5, ""], [0, 4, 5, ""], [1]),
        ("rating", [-1, 2, 8, 10], [-1, 8, 10], [2]),
        ("rating", [0, 1, 2, 5], [5], [0, 1, 2]),
        ("clicked", [1, 0, 0], [1], []),
        ("is_recommended", ["true", "false"], ["true"], []),
        ("vote", ["up", "down"], ["up"], []),
        (None, [1, 3, 5, 2, 40], [1, 2, 3, 5, 40], []),
    ],
)
def test_values_that_mean_no_interest_are_none(project, column, values, liked, disliked):
    follow(project, valued(f"user,item,{column}\n" if column else "", values))
    found = {(event["event"] == "dislike", event["targetEntityId"]) for event in project.export()}
    assert found == {(False, f"i{value}") for value in liked} | {(True, f"i{value}") for value in disliked}


@pytest.mark.parametrize(
    ("text", "answer"),
    [
        (valued("", [1] * 20 + [2, 2, 3, 5]), "--user 1 --item 2"),
        (valued("user,item,rating\n", [0] * 20 + [1] * 10 + [5] * 20), "--rating none"),
    ],
)
def test_init_asks_where_the_meaning_is_not_evident(project, text, answer):
    assert answer in project.refusal("init", write(project, "file", text))
    follow(project, text, *answer.split())
    assert {event["event"] for event in project.export()} == {"purchase"}


def test_a_plain_import_warns_of_votes_against(project):
    said = project.configure(["rate"]).trainer("import", write(project, "file", valued("user,item,rating\n", [1, -1])))
    assert "--where 'rating > 0'" in said


@pytest.mark.parametrize("number", [lambda order, line: 10 * order + line, lambda order, line: line + 1])
@pytest.mark.parametrize("is_nested", [False, True])
def test_a_lines_own_number_is_not_the_product(project, number, is_nested):
    orders = [
        [{"item_id": number(order, line), "product": f"p{(order + line) % 5}"} for line in range(3)]
        for order in range(8)
    ]
    nested = "\n".join(json.dumps({"user": n, "lines": lines}) for n, lines in enumerate(orders, 1))
    flat = table("user,item_id,product\n", [(n, *line.values()) for n, lines in enumerate(orders, 1) for line in lines])
    follow(project, nested if is_nested else flat)
    assert {item for _, item in bought(project)} == {f"p{n}" for n in range(5)}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("user,sku,listing id\nann,,1\nann,,2\nann,T,3\n", ["1", "2", "3"]),
        ("user,event,sku,product\nann,view,,a\nann,purchase,b,\nann,purchase,c,\n", ["a", "b", "c"]),
        ("user,sku,item name\nann,,Tea\nann,M,Mug\nann,P,Pot\n", ["M", "P", "Tea"]),
        ('{"user": "ann", "page": {"product_id": "a"}}\n{"user": "ann", "lines": [{"sku": "b"}]}', ["a", "b"]),
        ('{"user": "ann", "item": "a"}\n{"context": {"anonymous_id": "k"}, "item": "b"}', ["a", "b"]),
        ('user,isbn,book id\nann,"=""01""",7\nann,"=""02""",8\nann,"=""""",9\n', ["01", "02", "9"]),
    ],
)
def test_a_fallback_keeps_the_rows_that_lack_an_id(project, text, expected):
    assert "--skip-bad-rows" not in follow(project, text)
    assert sorted(item for _, item in bought(project)) == expected


def test_the_kind_of_an_event_may_be_in_its_type(project):
    follow(project, "event,type,user,item\ninteraction,click,ann,a\ninteraction,purchase,ann,b\n")
    assert [event["event"] for event in project.export()] == ["click", "purchase"]


@pytest.mark.parametrize("header", ["Email,Product name", "Customer,Title"])
def test_a_header_of_two_words_is_no_purchase(project, header):
    follow(project, f"{header}\nann@example.com,Teapot\nbob@example.com,Mug\n")
    assert bought(project) == [("ann@example.com", "Teapot"), ("bob@example.com", "Mug")]


@pytest.mark.parametrize(
    "cells", [['"Id: 1, Qty: 1, Name: Tea"'] * 2, ["a|b", "b|c|a", "c"], ['"[""a"", ""b""]"', "[]"], ['"{a,b}"', "{c}"]]
)
def test_several_items_in_one_cell_are_sent_to_a_sources_sql(project, cells):
    said = project.refusal("init", write(project, "file", table("user,item\n", [("ann", cell) for cell in cells])))
    assert '"item" seems to hold several items' in said and "SQL" in said


def test_names_reach_into_lists_within_lists_and_into_json_in_a_cell(project):
    steps = [
        {"type": "view"},
        {"type": "order", "lines": [{"sku": "a"}, {"sku": "b"}]},
        {"type": "cart", "lines": [{"sku": "c"}]},
    ]
    quoted = json.dumps(steps).replace('"', '""')
    forms = [
        json.dumps({"user": "ann", "steps": steps}),
        json.dumps({"steps": [{"user": "bob", "steps": steps}]}),
        f'user,steps\ncy,"{quoted}"\n',
    ]
    for text in forms:
        flags = ["--item", "steps.lines.sku", "--event-column", "steps.type", "--where", "steps.type != cart"]
        project.configure(["order"]).trainer("import", write(project, "file", text), *flags)
    assert bought(project) == [(user, item) for user in ["ann", "bob", "cy"] for item in "ab"]


def test_a_catalogue_is_read_in_other_programs_spellings(project):
    header = "sku,stocked,price,cost,mixed,tags,genres,isbn\n"
    rows = 'a,t,15.00 USD,"$1,200.50",3 EUR,"{tea,""a b""}","[\'x\']","=""007"""\nb,f,8 USD,$2,4 USD,{},[],"="""""\n'
    said = project.configure(["purchase"]).trainer("import", write(project, "file", header + rows), "--properties")
    assert '"mixed" is read as text' in said
    assert properties(project) == {
        "a": {
            "stocked": True,
            "price": 15,
            "cost": 1200.5,
            "mixed": "3 EUR",
            "tags": ["tea", "a b"],
            "genres": ["x"],
            "isbn": "007",
        },
        "b": {"stocked": False, "price": 8, "cost": 2, "mixed": "4 USD", "tags": [], "genres": []},
    }
    said = project.trainer("import", write(project, "file", '{"sku": "c", "tags": ["x"], "new": true}'), "--properties")
    assert '"tags" (list), "new" (boolean)' in said


def test_a_rule_or_a_range_of_another_type_gets_a_warning(trained):
    trained.trainer("import", write(trained, "file", "sku,stocked,weight,sold\na0,no,2 kg,true\n"), "--properties")
    trained.train()
    rules = [("stocked", False), ("sold", "yes"), ("stocked", "yes"), ("sold", False)]
    queries = [{"ranges": [{"name": "weight", "lt": 3}]}]
    queries += [{"fields": [{"name": name, "values": [value], "bias": 0}]} for name, value in rules]
    warned = ["holds another type" in str(answer.get("warnings")) for answer in trained.answers(queries)]
    assert warned == [True, True, True, False, False]


@pytest.mark.parametrize("form", ["uncompressed", "lz4", "zstd", "stream", "gzip"])
def test_arrow_files_are_read(project, form):
    items = pa.array(["tea", "007"], pa.large_string()).dictionary_encode()
    rows = pa.table({"user": [1, 2], "item": items, "time": pa.array([10**9] * 2, pa.timestamp("s"))})
    path = project.folder / "file"
    if form == "stream":
        with pa.ipc.new_stream(path, rows.schema) as stream:
            stream.write(rows)
    else:
        pyarrow.feather.write_feather(rows, path, compression=form.replace("gzip", "lz4"))
    whole = gzip.compress(path.read_bytes()) if form == "gzip" else path.read_bytes()
    path.write_bytes(whole[:-20])
    project.configure(["purchase"]).refusal("import", "file")
    path.write_bytes(whole)
    project.trainer("import", "file")
    assert bought(project) == [("1", "tea"), ("2", "007")]
    assert project.export()[0]["eventTime"] == "2001-09-09T01:46:40.000Z"


@pytest.mark.parametrize("text", ['<?xml version="1.0"?>\n<rss>', "<products>\n<product id='a,b'/>\n</products>"])
def test_xml_is_refused_as_xml(project, text):
    assert "XML" in project.configure(["purchase"]).refusal("import", write(project, "file", text), "--properties")
