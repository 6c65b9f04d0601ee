"""Seeded mutations of good input, through the real programs. None may crash or hang them.

CROSSREC_FUZZ_ROUNDS sets the number per parser, for a longer run.
"""

import io
import json
import os
import random

import openpyxl
import pytest
from pyarrow import feather, parquet

from samples import change, day, merge, tastes, usage, write_parquet
from test_config import HARNESS, UR_0_2
from test_import import CLEAN, SAVED_FORMS
from test_import_flags import ORDERS, PACKERS
from test_init import ORDERS as BASKETS
from test_init import analytics, tracked

ROUNDS = int(os.environ.get("CROSSREC_FUZZ_ROUNDS", 150))
TOKENS = [
    *(bytes([byte]) for byte in b'",;\t\n\r{}[]\\:/-.\0\xff'),
    "é“\ufeff".encode(),
    b"::",
    b"/*",
    b"null",
    b"1e999",
    b"9" * 20,
    b"%",
]
VALUES = [
    None,
    True,
    -1,
    0,
    0.5,
    2**63,
    1e308,
    1e-320,
    "",
    "é",
    "9999-12-31",
    "$set",
    [],
    [[]],
    [None],
    {},
    {"name": "a"},
]
QUERY = {
    **{"user": "a-user0", "item": "a0", "itemSet": ["b0"], "userBias": 2, "itemBias": -1, "num": 5, "from": 1},
    **{"fields": [{"name": "a", "sameAsItem": True, "bias": 1}], "ranges": [{"name": "a", "gt": 0}], "explain": True},
    **{"dateRange": {"name": "d", "after": day(0)}, "dither": {"epsilon": 2, "seed": 1}, "history": {"view": ["c0"]}},
    **{"diversity": [{"name": "a", "max": 1}], "pins": [{"item": "a1", "position": 1}], "placement": "home"},
    **{"promote": [{"share": 0.5, "new": True, "fields": [{"name": "a", "values": [1], "bias": -1}]}]},
    **{"relation": "boughtTogether", "repeats": 0.5, "text": "a mug", "weightBy": [{"name": "a", "power": -1}]},
}


def mutate(rng, content):
    content = bytearray(content)
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(content) + 1)
        span = rng.choice([0, 1, 1, 3, 20])
        content[at : at + span] = rng.choice([b"", rng.choice(TOKENS), rng.randbytes(span), content[at // 2 : at]])
    return bytes(content)


def mutate_value(rng, value):
    """Keeps the JSON valid, so that the mutation gets past the parser."""
    if not isinstance(value, dict | list) or not value or rng.random() < 0.05:
        return rng.choice(VALUES)
    value = value.copy()
    key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    value[key] = mutate_value(rng, value[key])
    return value


def mutate_json(rng, value):
    return (
        mutate(rng, json.dumps(value).encode()) if rng.random() < 0.3 else json.dumps(mutate_value(rng, value)).encode()
    )


def survives(project, file, content, *args):
    (project.folder / file).write_bytes(content)
    done = project.run("trainer", *args, status=None)
    assert done.returncode in (0, 2) and "panicked" not in done.stderr, (content[:2000], done.stderr)
    return done.returncode


@pytest.mark.parametrize("kind", ["table", "items", "json", "workbook", "parquet", "archive", "nested", "arrow"])
def test_imported_files(project, kind):
    book = openpyxl.Workbook()
    saved = io.BytesIO()
    for row in [["user", "item", "event"], ["u", 1, "view"]]:
        book.active.append(row)
    book.save(saved)
    write_parquet(project.folder / "good.parquet", [("view", "u", "i", 1), ("view", "v", "j", 2)], compression="none")
    feather.write_feather(parquet.read_table(project.folder / "good.parquet"), project.folder / "good.arrow")
    events = [usage("view", "u", "i"), change("$set", "i", {"a": [1]})]
    seeds = {
        "json": [json.dumps(events, indent=1).encode(), "\n".join(map(json.dumps, events)).encode()],
        "items": [b"sku,title,tags,price\ni1,Red mug,xay,3.50\ni2,Pan,y,12\n", *SAVED_FORMS.values()],
        "workbook": [saved.getvalue()],
        "archive": [pack(CLEAN.encode()) for pack in PACKERS.values()],
        "nested": [json.dumps([shape(*order) for order in BASKETS[:2]]).encode() for shape in [tracked, analytics]],
        "arrow": [(project.folder / "good.arrow").read_bytes()],
        "parquet": [(project.folder / "good.parquet").read_bytes()],
    }.get(kind, list(SAVED_FORMS.values()))
    flags = ["--properties", "--list-separator", "a"] if kind == "items" else ["--skip-bad-rows"]
    project.configure(["purchase", "view"])
    rng = random.Random(kind)
    assert survives(project, "file", seeds[0], "import", "file", *flags) == 0
    outcomes = {
        survives(project, "file", mutate(rng, rng.choice(seeds)), "import", "file", *flags) for _ in range(ROUNDS)
    }
    assert outcomes == {0, 2}


def test_conditions_and_init(project):
    rng = random.Random(0)
    outcomes = set()
    for _ in range(ROUNDS):
        condition = mutate(rng, rng.choice([b"qty >= 1", b"date < 2025-03-02", b"status != 'paid'"]))
        flags = rng.choice([[], ["--where=" + condition.decode(errors="ignore").replace("\0", "")]])
        content = ORDERS.encode() if flags else mutate(rng, ORDERS.encode())
        outcomes.add(survives(project, "file", content, "init", "file", "--force", *flags))
    assert outcomes == {0, 2}


def test_configs(project):
    project.configure(["purchase", "view"]).add(tastes())
    rng = random.Random(0)
    contents = (
        rng.choice([mutate(rng, UR_0_2.encode()), mutate_json(rng, json.loads(HARNESS))]) for _ in range(ROUNDS)
    )
    assert {survives(project, "engine.json", content) for content in contents} == {0, 2}


def test_queries_and_events(project):
    project.top["placements"] = {"home": {"query": {"num": 3}}}
    project.configure(["purchase", "view"]).add([*tastes(), change("$set", "a1", {"a": 1, "d": day(1)})]).train()
    server = project.serve()
    rng = random.Random(0)
    statuses = set()
    for _ in range(4 * ROUNDS):
        for url, good in [
            (f"{server.url}/queries.json", QUERY),
            (
                f"{server.event_url}/events.json",
                rng.choice([usage("view", "a-user0", "a0"), change("$set", "a1", {"a": [1]}), merge("a-user0", "m")]),
            ),
        ]:
            statuses.add(
                server.session.post(url, data=mutate_json(rng, good), params=server.key, timeout=30).status_code
            )
    assert statuses == {200, 201, 400} and "panicked" not in server.program.log()
    server.wait_for_model(project.train())
