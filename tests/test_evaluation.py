"""`trainer eval`, `tune` and `recommend`."""

import json
import random

import pyarrow.parquet as pq
import pytest

from samples import change, day, tastes, usage, write_parquet

NAMES = ["purchase", "view"]


def lines(evaluation, metric="hitRate"):
    return {row["name"]: row[metric]["value"] for row in evaluation["results"]}


def planted(users=600):
    """Each user buys one random item, and later the one that their search gives away."""
    rng = random.Random(0)
    events = []
    for user in range(users):
        wish = rng.randrange(20)
        events += [usage("search", user, f"term{wish}", 0), usage("purchase", user, f"noise{rng.randrange(20)}", 0)]
        events.append(usage("purchase", user, f"wish{wish}", 1 + user / 100))
    return events


def test_a_signal_that_only_a_secondary_event_reveals_is_found(project):
    evaluation = project.configure(["purchase", "search"]).add(planted()).json("eval", "-k", 1)
    hits = lines(evaluation)
    assert evaluation["heldOut"].startswith("events from") and evaluation["users"] == 240
    assert hits["model"] > 0.95 and hits["only search"] > 0.95 and hits["without purchase"] == hits["only search"]
    assert max(hits["only purchase"], hits["without search"], hits["baseline: popular"]) < 0.15
    assert lines(project.configure(["purchase"]).json("eval", "-k", 1))["model"] < 0.15


def test_a_test_folder_gives_figures_worked_by_arithmetic(project):
    project.configure(NAMES).add(tastes())
    # Each list is the user's own missing item, then a0, a1 and so on by popularity.
    test = [("b-user0", "b0"), ("b-user1", "a1"), ("b-user2", "c3"), ("b-user3", "b0"), ("stranger", "a0")]
    write_parquet(project.folder / "test/events.parquet", [("purchase", user, item, 0) for user, item in test])
    evaluation = project.json("eval", "--test", "test", "-k", 3)
    assert (evaluation["users"], evaluation["newUsersLeftOut"]) == (3, 1)
    model = evaluation["results"][0]
    figures = [model[name]["value"] for name in ["map", "ndcg", "recall", "precision", "hitRate"]]
    assert figures == pytest.approx([(1 + 1 / 3) / 3, (1 + 1 / 2) / 3, 2 / 3, 2 / 9, 2 / 3])
    assert model["coverage"] == pytest.approx(5 / 12) and model["ndcg"]["low"] < 0.5 < model["ndcg"]["high"]
    hits = lines(evaluation)
    assert [hits[name] for name in ["seen items", "unseen items"]] == [1, 0.5]
    assert hits["baseline: popular"] == hits["baseline: own secondary targets"] == pytest.approx(1 / 3)
    assert "NDCG@3" in project.trainer("eval", "--test", "test", "-k", 3)
    assert "overlaps the event store" in project.refusal("eval", "--test", "data")


@pytest.mark.parametrize("flags", [["--split-time", day(5)], ["--split", "last"]])
def test_nothing_held_out_reaches_the_model_the_ranks_or_the_history(project, flags):
    users = {event["entityId"] for event in tastes()}
    later = [usage(name, user, "hit", at) for user in users for name, at in [("purchase", 9), ("view", 10)]]
    project.configure(NAMES, rankings=[{"type": "userDefined"}, {"eventNames": NAMES}]).add([*tastes(), *later])
    if "--split-time" in flags:
        project.add([change("$set", "hit", {"userRank": 9}, 8)])
    evaluation = project.json("eval", *flags, "-k", 100)
    assert evaluation["users"] == 36 and set(lines(evaluation).values()) == {0}
    assert not project.model_folder.exists()


def test_folds_test_every_pair_once(project):
    rows = [("purchase", f"u{user}", f"i{user % 7}", None) for user in range(200)]
    write_parquet(project.event_folder / "a.parquet", rows + [("view", *row[1:]) for row in rows])
    evaluation = project.configure(NAMES, {"evalK": 3}).json("eval", "-k", 1)
    assert (evaluation["heldOut"], evaluation["users"], lines(evaluation)["model"]) == ("each of 3 folds", 200, 1)


@pytest.mark.parametrize("flags", [[], ["--split", "time"], ["--split-time", day(50)], ["--split-time", day(-50)]])
def test_a_split_with_nothing_to_test_says_so(project, flags):
    project.configure(NAMES).add(usage("purchase", user, "a") for user in range(5))
    assert "nothing to test" in project.refusal("eval", *flags)


def test_tune_reuses_stages_and_writes_a_config_that_works(project):
    project.configure(["purchase"], {"eventNames": ["purchase", "search"]}).add(planted())
    better = {"eventNames": ["purchase", "search"]}
    sets = [better, better | {"lambda": 3}, better | {"maxCorrelatorsPerEventType": 2}, better | {"maxQueryEvents": 9}]
    tuning = project.json("tune", "-k", 1, *(word for params in sets for word in ["--params", json.dumps(params)]))
    assert len(tuning["candidates"]) == 5 and tuning["candidates"][-1]["parameters"] == {}
    assert tuning["validationHeldOut"] < tuning["test"]["heldOut"]
    assert tuning["testBefore"]["value"] < 0.15 and lines(tuning["test"], "ndcg")["model"] > 0.9
    stages = [candidate["stages"] for candidate in tuning["candidates"]]
    assert sum("encode" in ran for ran in stages) == 2 and sum("correlate" in ran for ran in stages) == 3
    assert sum("weigh" in ran for ran in stages) == 4
    project.trainer("-v", "best.json")
    answer = project.run("serving", "-v", "best.json", "query", '{"history": {"search": ["term3"]}}').stdout
    assert json.loads(answer)["itemScores"][0]["item"] == "wish3"


def test_tune_takes_its_grid_from_flags_the_config_or_its_default(project):
    project.configure(["purchase", "search"]).add(planted(200))
    assert len(project.json("tune")["candidates"]) > 10
    assert len(project.json("tune", "--grid", "lambda=1,2", "--grid", "scoring=llr,learned")["candidates"]) == 5
    project.top["tune"] = [{"lambda": [1, 2]}, {"minEventsPerUser": 2}]
    assert len(project.configure(["purchase", "search"]).json("tune", "--output", "../best.json")["candidates"]) == 4
    assert str(project.model_folder) in project.trainer("-v", "../best.json")
    assert 'did you mean "lambda"' in project.refusal("tune", "--grid", "lamda=1")


def test_recommend_equals_the_queries(project):
    project.configure(NAMES).add([*tastes(), change("$set", "a0", {"stock": "no"})]).train()
    project.add([usage("view", "newcomer", "c1"), change("$delete", "a-user0", at=5, entity_type="user")])
    rules = {"fields": [{"name": "stock", "values": ["no"], "bias": 0}]}
    for subject, column, field, count in [("users", "user", "user", 36), ("items", "source", "item", 12)]:
        project.trainer("recommend", "--for", subject, "-n", 3, "--query", json.dumps(rules), "--output", "out")
        rows = pq.read_table(project.folder / "out").to_pylist()
        ids = list(dict.fromkeys(row[column] for row in rows))
        answers = project.answers({field: one, "num": 3} | rules for one in ids)
        expected = [
            {column: one, "rank": rank} | result
            for one, answer in zip(ids, answers, strict=True)
            for rank, result in enumerate(answer["itemScores"], 1)
        ]
        assert rows == expected and len(ids) == count and "a-user0" not in ids


def test_other_methods_lists_are_scored_on_the_same_users(trained):
    """Each user lacks one item of their group. One method has it first, one second, and one knows only group a."""
    users = [(f"{group}-user{user}", f"{group}{user % 4}") for group in "abc" for user in range(8)]
    files = {
        "test": ["user,item", *(f"{user},{item}" for user, item in users)],
        "first": ["user,rank,item", *(f"{user},1,{item}" for user, item in users)],
        "second": ["item,user,rank", *(f"{item},{user},10\nother,{user},9" for user, item in users)],
        "some": ["user,rank,item", *(f"{user},1,{item}" for user, item in users[:8]), "stranger,1,a0"],
    }
    for name, lines in files.items():
        (trained.folder / f"{name}.csv").write_text("\n".join(lines))
    flags = [f"--others={name}={name}.csv" for name in ["first", "second", "some"]]
    results = {line["name"]: line for line in trained.json("eval", "--test", "test.csv", *flags)["results"]}
    ndcg = [results[name]["ndcg"]["value"] for name in ["first", "second", "some"]]
    assert ndcg == pytest.approx([1, 0.6309, 1 / 3], abs=1e-4) and results["some"]["users"] == results["model"]["users"]
    assert "user, rank and item" in trained.refusal("eval", "--test", "test.csv", "--others", "bad=test.csv")
    assert "NAME=FILE" in trained.refusal("eval", "--others", "first.csv")
