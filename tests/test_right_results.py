"""Inputs that would give a wrong answer in silence give the right one, or a refusal that names the cause."""

import csv
import json
import random

import pytest

from product import ROOT
from samples import change, day, tastes, usage


@pytest.mark.parametrize(
    ("params", "meant"),
    [
        ({"feilds": []}, "fields"),
        ({"Rules": []}, "fields"),
        ({"blackListEvents": []}, "blacklistEvents"),
        ({"blacklist_events": []}, "blacklistEvents"),
        ({"expiredDateName": "until"}, "expireDateName"),
        ({"eventWindow": {"duration": "9 days"}}, "datasource"),
        ({"indicators": [{"name": "purchase", "alias": ["buy"], "minLlr": 5}]}, "minLLR"),
    ],
)
def test_a_mistyped_or_misplaced_key_of_a_config_is_refused_by_name(project, params, meant):
    message = project.configure(["purchase"], **params).refusal()
    assert "unknown key" in message and f'"{meant}"' in message


@pytest.mark.parametrize(
    ("query", "meant"),
    [
        ({"blackListItems": ["a0"]}, "blacklistItems"),
        ({"blacklist": ["a0"]}, "blacklistItems"),
        ({"feilds": []}, "fields"),
        ({"User": "a-user0"}, "user"),
        ({"dateRange": {"name": "x", "after": day(0), "befor": day(1)}}, "before"),
        ({"promote": [{"share": 0.5, "new": True, "range": []}]}, "ranges"),
    ],
)
def test_a_mistyped_field_is_refused_in_a_query_and_in_a_placement(project, query, meant):
    project.configure(["purchase"])
    assert f'did you mean "{meant}"' in project.refusal("query", json.dumps(query), program="serving")
    project.top["placements"] = {"home": {"query": query}}
    assert f'did you mean "{meant}"' in project.configure(["purchase"]).refusal()


def test_other_unknown_keys_and_the_originals_spellings_keep_working(trained):
    trained.configure(["purchase", "view"], userbias=2, blacklist=["view"], ourTicket="X-1")
    query = {"user": "a-user0", "rules": [], "addRank": True, "indicatorNames": ["view"], "id": 7, "trace": "x"}
    (answer,) = trained.answers([query])
    assert answer["warnings"] == ['unknown field "id" is ignored', 'unknown field "trace" is ignored']
    assert "ranks" in answer["itemScores"][0] and "ourTicket" in trained.trainer("models")


def test_a_key_that_stands_twice_is_refused_unless_it_is_a_comment(trained):
    server = trained.serve().wait_for_model()

    def ask(text):
        return server.session.post(f"{server.url}/queries.json", text)

    for text in ['{"blacklistItems": ["a0"], "blacklistItems": []}', '{"history": {"view": ["a0"], "vie\\u0077": []}}']:
        assert ask(text).status_code == 400 and "stands twice" in ask(text).text
    assert ask('{"comment": "a", "comment": "b", "ranges": [{"name": "a", "lt": 1}, {"name": "b", "lt": 1}]}').ok
    config = trained.folder / "engine.json"
    start = config.read_text()[:-1]
    config.write_text(start + ', "comment": "a", "comment": "b"}')
    trained.train()
    config.write_text(start + ',\n"placements": {"a": {}},\n"placements": {"b": {}}}')
    assert 'line 3: the key "placements" stands twice' in trained.refusal()


@pytest.mark.parametrize("scoring", ["blended", "classic"])
def test_a_date_range_replaces_only_the_check_on_its_own_property(back_end, scoring):
    dates = {"a0": (-9, 9999), "a1": (-9, 5), "a2": (9000, 9999)}
    described = [
        change("$set", item, {"from": day(start), "until": day(end), "released": day(0)})
        for item, (start, end) in dates.items()
    ]
    server = back_end.serve(tastes() + described, scoring=scoring, availableDateName="from", expireDateName="until")
    shown = [
        sorted(server.items(dateRange={"name": name, "after": day(-99)})) for name in ["released", "until", "from"]
    ]
    assert shown == ([sorted(dates)] * 3 if scoring == "classic" else [["a0"], ["a0", "a1"], ["a0", "a2"]])


def numbered_shop(prefix):
    """Category c holds the products 10c to 10c + 9, and its visitors view and buy some of them."""
    draw = random.Random(1)
    events = []
    for user in range(300):
        category = user % 6 + 1
        viewed = [str(10 * category + n) for n in draw.sample(range(10), 4)]
        events += [usage("view", f"u{user}", item) for item in viewed]
        events += [usage("purchase", f"u{user}", item, 1) for item in viewed[:2]]
        # Each category has the number of a product that lies in another.
        events.append(usage("category", f"u{user}", f"{prefix}{70 - 10 * category}"))
    return events + [change("$set", str(item), {"title": f"kind{item // 10} thing"}) for item in range(10, 70)]


NAMES = ["purchase", "view", "category"]
ABOUT_CATEGORIES = [{"item": "60", "num": 60}, {"item": "11", "num": 60}, {"user": "u0", "num": 60}]


def taken_for_items(project):
    return [indicator["targetsAreItems"] for indicator in project.manifest()["parameters"]["indicators"]]


def test_a_category_is_not_taken_for_the_product_with_its_number(project, tmp_path):
    lists = {}
    for prefix in ["c", ""]:
        project.top["storage"] = {"events": f"events{prefix}", "model": str(project.model_folder)}
        output = project.configure(NAMES).add(numbered_shop(prefix)).trainer()
        assert ("targetsAreItems" in output) == (prefix == "") and taken_for_items(project) == [True, True, False]
        answers = project.answers([{"history": {"category": [f"{prefix}60"]}, "num": 60}, *ABOUT_CATEGORIES])
        lists[prefix] = [{one["item"]: one["score"] for one in answer["itemScores"]} for answer in answers]
    assert lists[""] == [pytest.approx(scores, rel=1e-4) for scores in lists["c"]]
    assert {item[0] for item, score in lists[""][0].items() if score > 0} == {"1"}


def test_the_config_may_say_whether_targets_are_items(project):
    given = [{"name": "purchase"}, {"name": "view", "targetsAreItems": False}, {"name": "category"}]
    project.configure([], indicators=given, blacklistEvents=["category"]).add(numbered_shop(""))
    assert "targetsAreItems" not in project.trainer() and taken_for_items(project) == [True, False, True]


def orders_with_a_robot(robot_orders):
    """300 of 1,500 customers buy the kettle, and 60 of those the filter. The robot orders it with junk."""
    draw = random.Random(1)
    events = []
    for user in range(1500):
        items = [f"i{draw.randrange(100)}"] + ["kettle"] * (user < 300) + ["filter"] * (user < 60 or user > 1450)
        at = draw.randrange(60)
        events += [usage("purchase", f"u{user}", item, at) for item in items]
        events += [usage("purchase", f"u{user}", "descaler", at + 1)] * (user < 20)
    for order in range(robot_orders):
        events += [usage("purchase", "robot", item, 61 + order / 24) for item in ["kettle", "junk", f"i{order % 100}"]]
    return events


@pytest.mark.parametrize("plan", ["fused", "join"])
def test_one_accounts_repeats_take_neither_a_page_nor_the_bestsellers(project, plan):
    project.configure(["purchase"]).add(orders_with_a_robot(50)).train("--plan", plan)
    assert project.items(item="kettle", relation="boughtTogether")[0] == project.items(item="kettle")[0] == "filter"
    assert project.items(num=2) == ["kettle", "filter"]
    follows = project.sql("SELECT item FROM follows WHERE target = 'kettle' ORDER BY weight DESC LIMIT 1")
    assert follows == [{"item": "descaler"}]


@pytest.mark.parametrize(
    ("params", "rank"),
    [({"scoring": "llr"}, 3), ({"scoring": "classic"}, 400), ({"rankings": [{"type": "popular"}]}, 400)],
)
def test_only_the_default_bestsellers_limit_a_users_repeats(project, params, rank):
    project.configure(["purchase"], **params).add(orders_with_a_robot(400)).train()
    assert project.sql("SELECT popRank FROM items WHERE item = 'junk'") == [{"popRank": rank}]


@pytest.mark.parametrize("spell", [list, str], ids=["list", "text"])
def test_a_list_of_floats_is_left_out_of_the_words(project, spell):
    vectors = {"a0": [0.811, 0.422, -0.133], "b0": [-0.811, -0.422, 0.133], "c0": [0.1, 0.2, 0.3]}
    described = [change("$set", item, {"embedding": spell(vector)}) for item, vector in vectors.items()]
    described += [change("$set", item, {"sizes": [38, 40]}) for item in ["a1", "b1"]]
    described += [change("$set", f"other{size}", {"sizes": [size]}) for size in range(20)]
    output = project.configure(["purchase", "view"]).add(tastes() + described).trainer()
    assert 'not compared by those in "embedding"\n' in output
    assert {row["item"] for row in project.sql("SELECT item FROM alike")} == {"a1", "b1"}


def write_rows(file, rows, columns):
    with file.open("w", newline="") as out:
        csv.writer(out).writerows([columns, *(row[: len(columns)] for row in rows)])


@pytest.mark.parametrize("columns", [["user", "item", "time"], ["user", "item"]])
def test_eval_refuses_test_rows_that_are_in_training(project, columns):
    known = [(f"u{n}", f"i{(n + k) % 9}", day(k)) for n in range(20) for k in range(3)]
    # A third of the honest rows are repeats.
    later = [(f"u{n}", f"i{(n + k) % 9}", day(9)) for n in range(20) for k in (2, 3, 4)]
    for name, rows in [("known", known), ("later", later), ("all", known + later)]:
        write_rows(project.folder / f"{name}.csv", rows, columns)
    project.configure(["purchase"], blacklistEvents=[]).trainer("import", "known.csv")
    assert project.json("eval", "--test", "later.csv")["users"] == 20
    message = project.refusal("eval", "--test", "all.csv")
    assert f"{60 if 'time' in columns else 80} of the 120 test rows are also in the training data" in message
    assert "also in the training" in project.refusal("tune", "--test", "all.csv", "--grid", "lambda=1,2")
    assert project.json("eval", "--test", "all.csv", "--force")["users"] == 20


def test_eval_keeps_a_catalogue_that_was_imported_today(project):
    project.configure(["purchase", "view", "search"]).trainer("import", ROOT / "configs/shop/events.csv")
    without = project.json("eval")["results"]
    project.trainer("import", ROOT / "configs/shop/products.csv", "--properties", "--list-separator", "|")
    assert project.json("eval")["results"] == project.json("eval", "--keep-properties")["results"] != without
    assert "held out too" not in project.trainer("eval")


@pytest.mark.parametrize("program", ["trainer", "serving"])
def test_a_program_names_its_release_and_its_commit(project, program):
    name, version, commit = project.run(program, "--version").stdout.split()
    newest = next(line for line in (ROOT / "CHANGELOG.md").read_text().splitlines() if line.startswith("## "))
    assert (name, version) == (program, newest.split()[1]) and commit.strip("()").isalnum()
