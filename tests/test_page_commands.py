"""The commands that judge a shop's pages, and those that write lists for e-mail."""

import json
from collections import Counter
from math import log2

import pyarrow.parquet as pq
import pytest

import grocer
from samples import START, change, day, usage

LINES = grocer.lines()
CUT = START.timestamp() + 80 * 86400


def sections(evaluation):
    return {section["page"]: section for section in evaluation["pages"]}


def test_eval_judges_each_page_beside_its_strongest_baseline(project):
    grocer.stock(project, blacklistEvents=[])
    pages = sections(project.json("eval", "--split-time", day(80), "-k", 2))
    names = ["For you", "New for you", "Buy it again", "Related items", "Bought together", "Cart", "Substitutes"]
    assert list(pages) == [*names, "Audience"]
    assert pages["Bought together"]["baselineName"] == "LLR by order" and pages["Audience"]["verdict"] == "better"
    for page in pages.values():
        difference = page["difference"]
        assert difference["value"] == pytest.approx(page["model"] - page["baseline"], abs=1e-9)
        verdict = "better" if difference["low"] > 0 else "worse" if difference["high"] < 0 else "noClearDifference"
        assert page["verdict"] == verdict
    printed = project.trainer("eval", "--split-time", day(80), "-k", 2)
    assert all(page["sentence"] in printed for page in pages.values())
    assert "Bought together" in (project.folder / "eval.html").read_text()


@pytest.mark.parametrize(("repeats", "page"), [("never", "New for you"), ("only", "Buy it again")])
def test_a_pages_figure_is_that_of_real_queries(project, repeats, page):
    """The held-out events come as a shop's own CSV file, with the flags that `import` takes."""
    before, after = ([row for row in LINES if (row[3] < CUT) == is_early] for is_early in (True, False))
    project.top["placements"] = {"stored": {"query": {"repeats": repeats}}}
    grocer.stock(project, before, blacklistEvents=[]).train()
    rows = [f"{user};{item};{seconds};1" for _, user, item, seconds in after]
    (project.folder / "later.csv").write_text("\n".join(["Kunde;Ware;Zeit;Menge", *rows, "u1;gin-acme;1900000000;-1"]))
    flags = ["--test", "later.csv", "--user", "Kunde", "--item", "Ware", "--time", "Zeit", "--event", "purchase"]
    flags += ["--where", "Menge > 0"]
    had = {row[1:3] for row in before}
    known = {row[1] for row in before}
    wanted = {}
    for _, user, item, _ in after:
        if user in known and ((user, item) in had) == (repeats == "only"):
            wanted.setdefault(user, set()).add(item)
    answers = project.answers({"user": user, "repeats": repeats, "num": 10} for user in wanted)
    ndcg = [
        sum(1 / log2(rank + 2) for rank, result in enumerate(answer["itemScores"]) if result["item"] in items)
        / sum(1 / log2(rank + 2) for rank in range(min(len(items), 10)))
        for items, answer in zip(wanted.values(), answers, strict=True)
    ]
    expected = (len(ndcg), pytest.approx(sum(ndcg) / len(ndcg), rel=1e-5))
    section = sections(project.json("eval", *flags))[page]
    assert (section["cases"], section["model"]) == expected
    (section,) = project.json("eval", "--placement", "stored", *flags)["pages"]
    assert (section["cases"], section["model"]) == expected
    assert '"stored"' in project.refusal("eval", "--placement", "stord")


def test_eval_does_not_print_the_same_row_under_two_names(project):
    names = [row["name"] for row in grocer.stock(project, blacklistEvents=[]).json("eval")["results"]]
    assert "new items" in names and "unseen items" not in names and "seen items" not in names


def test_an_audience_is_those_with_a_need_for_the_item(project):
    grocer.stock(project, blacklistEvents=[]).train()
    buyers = Counter(user for _, user, item, _ in LINES if item == "wipes-acme")
    parents = {user for _, user, item, _ in LINES if grocer.kind(item) == "wipes"}

    def audience(*flags):
        project.trainer("audience", "--item", "wipes-acme", "-n", 20, "--now", day(100), *flags)
        rows = pq.read_table(project.folder / "audience.parquet").to_pylist()
        assert [row["rank"] for row in rows] == list(range(1, 21))
        assert [row["score"] for row in rows] == sorted((row["score"] for row in rows), reverse=True)
        return [row["user"] for row in rows]

    first = audience()
    others = audience("--exclude-buyers")
    assert sum(user in buyers for user in first) >= 15 and not any(buyers[user] for user in others)
    assert sum(user in parents for user in others) >= 15
    project.add([change("$delete", first[0], at=None, entity_type="user")])
    assert first[0] not in audience()
    assert "not in the catalogue" in project.refusal("audience", "--item", "wipes")


def test_recommend_writes_the_properties_and_reasons_that_a_query_asks_for(project):
    grocer.stock(project, grocer.lines(40)).add([usage("purchase", "late", "gin-acme")]).train()
    query = {"withProperties": ["title"], "explain": True, "repeats": "only"}
    project.trainer("recommend", "-n", 2, "--query", json.dumps(query))
    rows = [row for row in pq.read_table(project.folder / "recommendations.parquet").to_pylist() if row["user"] == "u1"]
    results = project.answers([query | {"user": "u1", "num": 2}])[0]["itemScores"]
    assert len(rows) == 2 and results[0]["because"]
    for row, result in zip(rows, results, strict=True):
        assert (json.loads(row["properties"]), json.loads(row["because"])) == (result["properties"], result["because"])


def test_init_writes_placements_for_the_pages_that_the_data_can_fill(project):
    rows = [f"{user},{item},{seconds}" for _, user, item, seconds in LINES]
    (project.folder / "orders.csv").write_text("\n".join(["user,item,time", *rows]))
    (project.folder / "untimed.csv").write_text("\n".join(["user,item", *{row.rsplit(",", 1)[0] for row in rows}]))
    project.trainer("init", "untimed.csv", "-v", "untimed.json")
    assert set(json.loads((project.folder / "untimed.json").read_text())["placements"]) == {"home", "product"}
    printed = project.trainer("init", "orders.csv")
    placements = json.loads((project.folder / "engine.json").read_text())["placements"]
    assert set(placements) == {"home", "buyAgain", "product", "boughtTogether", "cart"}
    project.trainer(*next(line.split()[1:] for line in printed.splitlines() if "trainer import" in line))
    project.train()
    answers = project.answers({"placement": name, "user": "u1", "item": "gin-acme"} for name in placements)
    assert all(answer["itemScores"] and "warnings" not in answer for answer in answers)
