import json

import jsonschema
import pytest

from product import ROOT
from samples import change, tastes

UR_0_2 = """{
  "comment": "one", "id": "default", "description": "d", "engineFactory": "org.template.RecommendationEngine",
  "datasource": {"params": {"name": "sample.txt", "appName": "app", "eventNames": ["purchase", "view"]}},
  "sparkConf": {"spark.executor.memory": "4g", "es.net.http.auth.pass": "hunter2"},
  "algorithms": [{"comment": "a", "name": "ur", "params": {
    "comment": "b", "comment": "c", "appName": "app", "indexName": "urindex", "typeName": "items",
    "eventNames": ["purchase", "view"], "blacklist": [], "userbias": 2, "num": 3, // a comment
    "backfillField": {"name": "popRank", "backfillType": "popular", "eventnames": ["view"],
                      "duration": "3650 days", "endDate": "ISO8601-date",},
  }}]
}"""

HARNESS = """{
  "engineId": "app", "engineFactory": "com.actionml.engines.ur.UREngine", "sparkConf": {"master": "local"},
  "dataset": {"ttl": "36500 days"},
  "algorithm": {"indicators": [{"name": "purchase"}, {"name": "view", "maxCorrelatorsPerItem": 2}], "num": 3,
    "blacklistIndicators": [], "rules": [{"name": "stock", "values": ["no"], "bias": 0}],
    "rankings": [{"name": "popRank", "type": "popular", "indicatorNames": ["view"], "duration": 3153600000}]}
}"""


@pytest.mark.parametrize(("text", "warnings"), [(UR_0_2, ["ISO8601-date"]), (HARNESS, ["engineFactory", "sparkConf"])])
def test_the_originals_shapes_load_unchanged(project, text, warnings):
    (project.folder / "engine.json").write_text(text)
    project.add([*tastes(), change("$set", "c0", {"stock": "no"})]).train()
    found = project.manifest()["warnings"]
    assert len(found) == len(warnings) and all(word in warning for word, warning in zip(warnings, found, strict=True))
    assert [item[0] for item in project.items(user="b-user0")] == ["b"] * 3
    assert all(b"hunter2" not in file.read_bytes() for file in project.current().rglob("*.*"))


def test_an_unknown_key_names_the_nearest_or_its_proper_place(project):
    message = project.configure(["purchase"], blackListEvents=[]).refusal()
    assert '"blackListEvents"' in message and 'did you mean "blacklistEvents"?' in message
    assert 'it belongs in the params of "algorithms"' in project.configure(["purchase"], {"lambda": 3}).refusal()
    output = project.configure(["purchase"], hiddenEvents=[]).add(tastes()).trainer()
    assert '"hiddenEvents" in algorithms.0.params is ignored; the nearest known key is' in output


@pytest.mark.parametrize(
    ("params", "named"),
    [
        ({"num": "ten"}, "params.num"),
        ({"maxCorrelatorsPerEventType": 0}, "maxCorrelatorsPerEventType must be at least 1"),
        ({"lambda": -1}, "lambda"),
        ({"scoring": "best"}, "`learned`, `llr`, `classic`"),
        ({"rankings": [{"duration": "soon"}]}, "rankings[0].duration"),
        ({"rankings": [{"endDate": "yesterday"}]}, "rankings[0].endDate"),
        ({"rankings": [{}, {}]}, "is taken"),
        ({"fields": [{"name": "a", "values": ["b"]}]}, "bias"),
        ({"eventNames": ["a", "a"]}, "named twice"),
        ({"eventNames": []}, "no events are named"),
        ({"name": "als"}, "`mahoutItemBased`"),
    ],
)
def test_a_bad_value_is_named(project, params, named):
    assert named in project.configure(["purchase"], **params).refusal()


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (b'{\n  "a": 1\n  "b": 2}', "line 2, column"),
        (b"", "empty"),
        (b"[]", "one JSON object"),
        (b"[" * 100_000, "nested"),
        (b'\xef\xbb\xbf{"description": "caf\xe9"}', "save the file as UTF-8"),
        (b'{"engineId": "' + b"a" * 300 + b'"}', "within 255 bytes"),
        (b'{"storage": {"events": "hdfs://a"}}', "hdfs:// is not supported"),
        (b'{"storage": {"events": "a", "model": "a/b"}}', "within each other"),
        (b'{"storage": {"events": "s3://key:hunter2@a/b"}}', "AWS_ACCESS_KEY_ID"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_file_is_explained(project, content, named):
    (project.folder / "engine.json").write_bytes(content)
    message = project.refusal()
    assert "engine.json" in message and named in message and "hunter2" not in message


def test_a_choice_may_be_in_any_letter_case(project):
    project.configure(["purchase"], name="UR", scoring="LLR", rankings=[{"type": "UserDefined", "name": "HOT"}])
    project.add(tastes()).train()
    found = project.manifest()["parameters"]
    assert (found["scoring"], found["rankings"][0]["type"], found["rankings"][0]["name"]) == (
        "llr",
        "userDefined",
        "HOT",
    )


def test_a_missing_config_points_to_init(project):
    assert "trainer init" in project.refusal()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_pasted_from_a_page_loads(project, encoding):
    text = "{\r\n\u00a0“algorithm”: {“eventNames”: [“purchase”], “num”: 2}\r\n}"
    (project.folder / "engine.json").write_bytes(text.encode(encoding))
    project.add(tastes()).train()
    assert len(project.items()) == 2


def test_a_config_in_utf16_needs_its_byte_order_mark(project):
    text = '{"algorithm": {"eventNames": ["purchase"]}}'
    (project.folder / "engine.json").write_bytes(text.encode("utf-16-be"))
    assert "UTF-16 without a byte-order mark; save the file as UTF-8" in project.refusal()
    (project.folder / "engine.json").write_bytes(f"\ufeff{text}".encode("utf-16-be"))
    project.add(tastes()).train()
    assert project.items()


def test_a_config_in_a_windows_code_page_keeps_its_accents(project):
    text = '{"algorithm": {"eventNames": ["achat confirmé"]}}'
    (project.folder / "engine.json").write_bytes(text.encode("cp1252"))
    purchases = [row | {"event": "achat confirmé"} for row in tastes() if row["event"] == "purchase"]
    project.add(purchases).train()
    assert project.items()


def test_the_committed_schema_is_the_generated_one_and_fits_every_example(project):
    schema = json.loads(project.trainer("schema"))
    assert schema == json.loads((ROOT / "schemas/engine.schema.json").read_text())
    examples = list((ROOT / "configs").glob("*/engine.json"))
    assert len(examples) >= 3
    for example in examples:
        jsonschema.validate(json.loads(example.read_text()), schema)
        assert "warning" not in project.run("trainer", "models", "-v", example, status=None).stderr
