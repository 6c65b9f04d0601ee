"""`blended` scoring: what each signal finds, what the fit sees, and the score against a naive computation."""

import json
import random
import shutil
import statistics
from math import log2

import pyarrow.parquet as pq
import pytest

import naive_blend
from product import Cluster
from samples import change, correlators, usage, write_parquet

SIGNALS = ["together", "follows", "alike", "again"]
NEW_YEAR = 1_735_689_600
NETS = "serving/second_stage.json"


def scores(project, **query):
    return {result["item"]: result["score"] for result in project.answers([query])[0]["itemScores"]}


def store(project, rows, unit=3600):
    """Times are in hours, unless `unit` gives another number of seconds."""
    write_parquet(project.event_folder / "events.parquet", [(*row[:3], NEW_YEAR + unit * row[3]) for row in rows])
    return project


def walks(seed, users=900, items=30, pause=2):
    """Users who mostly go on to the next item, often look at it first, and sometimes buy two at once."""
    rng = random.Random(seed)
    rows = []
    for user in range(users):
        item = rng.randrange(items)
        hour = rng.randrange(2000)
        for _ in range(rng.randint(2, 5)):
            rows += [("view", f"u{user}", f"i{item}", hour)] * (rng.random() < 0.5)
            rows += [("buy", f"u{user}", f"i{item}", hour + 1)]
            rows += [("buy", f"u{user}", f"i{rng.randrange(items)}", hour + 1)] * (rng.random() < 0.2)
            item = (item + rng.choice([0, 1, 1, 1, 7, rng.randrange(items)])) % items
            hour = hour + pause

    return rows


def tags_of(items=30):
    return {f"i{item}": {f"colour{item % 4}", f"size{item % 7}"} for item in range(items)}


def describe(project, tags):
    return project.add(change("$set", item, {"tags": sorted(own)}) for item, own in tags.items())


def bought_in_pairs():
    return [usage("buy", f"u{user}", f"{letter}{user % 5}") for user in range(30) for letter in "xz"]


def bought_in_a_ring():
    """Everyone buys everything, so only the order tells items apart."""
    ring = ["x1", "z1", "a", "b", "c", "d", "e", "f"]
    return [usage("buy", f"u{user}", ring[(user + at) % 8], at) for user in range(32) for at in range(8)]


def bought_alone():
    return [usage("buy", f"u{user}", f"{'xz'[user % 2]}{user % 5}") for user in range(30)]


def described_in_pairs():
    titles = [change("$set", f"{letter}{n}", {"title": f"Item of kind{n}"}) for n in range(5) for letter in "xz"]
    return bought_alone() + titles


@pytest.mark.parametrize(
    ("signal", "events", "planted"),
    [
        ("together", bought_in_pairs, "z1"),
        ("follows", bought_in_a_ring, "z1"),
        ("alike", described_in_pairs, "z1"),
        ("again", bought_alone, "x1"),
    ],
)
def test_each_signal_finds_a_pattern_that_the_others_miss(project, signal, events, planted):
    query = {"history": {"buy": ["x1"]}, "explain": True}
    params = {"blacklistEvents": []} if signal == "again" else {}
    project.configure(["buy"], **params).add(events()).train()
    first = project.answers([query])[0]["itemScores"][0]
    assert first["item"] == planted and first["because"][0]["signals"] == {signal: pytest.approx(first["score"])}
    project.configure(["buy"], signals=[other for other in SIGNALS if other != signal], **params).train()
    assert scores(project, **query)[planted] == 0


def test_the_factor_finds_which_of_two_equal_items_sells_now(project):
    """Everyone buys a base and then one of its two partners. Early on that is `old`, and lately `recent`."""
    rows = []
    for user in range(2000):
        partner = "recent" if user >= 1100 else "old"
        rows += [("buy", f"u{user}", f"base{user % 20}", user), ("buy", f"u{user}", f"{partner}{user % 20}", user + 1)]
        # The fit holds out the newest partners, so it sees the trend only in those who bought nothing else.
        rows += [("buy", f"once{user}", f"{partner}{user % 20}", user)] * (user % 80 < 20)
    summary = store(project.configure(["buy"]), rows).trainer()
    blend = project.manifest()["blend"]
    assert project.items(history={"buy": ["base3"]})[:2] == ["recent3", "old3"]
    assert blend["fit"]["ndcg"] > 0.95 and blend["fit"]["without"]["factor"] < 0.7
    assert "recent bestsellers" in summary and "factor +0." in summary
    project.configure(["buy"], scoring="learned").train()
    assert project.items(history={"buy": ["base3"]})[:2] == ["old3", "recent3"]


def test_the_fit_judges_a_model_that_has_not_seen_the_held_out_steps(project):
    """Each user has two items of their own, so only a leak could predict the second."""
    rows = [("buy", f"u{user}", f"{name}{user}", user + at) for user in range(1000) for at, name in enumerate("ab")]
    store(project.configure(["buy"]), rows).train()
    fit = project.manifest()["blend"]["fit"]
    assert (fit["users"], fit["byTime"], fit["ndcg"], fit["recentBestsellers"]) == (250, True, 0, 0)
    # The published model has them.
    assert project.items(history={"buy": ["a999"]})[0] == "b999"


def test_the_fit_works_without_times(project):
    rng = random.Random(0)
    lines = [f"u{user},t{user % 10}-{item}" for user in range(1000) for item in rng.sample(range(8), 4)]
    project.configure(["buy"]).run("trainer", "import", "-", stdin="\n".join(["user,item", *lines]))
    assert "on one item of 250 users" in project.trainer()
    fit = project.manifest()["blend"]["fit"]
    assert fit["ndcg"] > 3 * fit["recentBestsellers"] and project.items(user="u3")[0].startswith("t3-")


def test_too_few_users_get_the_defaults_and_are_told(project):
    assert "too few users to fit on" in project.configure(["buy"]).add(bought_in_pairs()).trainer()


@pytest.mark.parametrize("users", [60, 900])
def test_scores_equal_a_naive_computation(project, users):
    rows = walks(users, users)
    tags = tags_of()
    describe(store(project.configure(["buy", "view"], blacklistEvents=[], num=30), rows), tags).train()
    blend = project.manifest()["blend"]
    assert (blend["fit"] is not None) == (users == 900)
    together = {key: row["weight"] for key, row in correlators(project).items()}
    weights = naive_blend.weights_by_channel(rows, "buy", together, tags)
    factors = naive_blend.factors(rows, "buy", blend)
    assert {row["item"]: row["factor"] for row in project.sql("SELECT * FROM factors")} == pytest.approx(factors)
    cases = [({"user": f"u{user}"}, naive_blend.steps_of(rows, f"u{user}")) for user in range(12)]
    cases += [
        ({"history": {"buy": ["i1"], "view": ["i9"]}}, [{("buy", "i1"), ("view", "i9")}]),
        ({"user": "u0", "history": {"buy": ["i1", "i9"]}}, [{("buy", "i9")}, {("buy", "i1")}, *cases[0][1]]),
    ]
    answers = project.answers(query | {"explain": True} for query, _ in cases)
    for (_, steps), answer in zip(cases, answers, strict=True):
        expected = naive_blend.scores(steps, blend, weights, factors)
        assert len(answer["itemScores"]) >= 28
        for result in answer["itemScores"]:
            assert result["score"] == pytest.approx(expected[result["item"]], rel=1e-4)
            parts = [part for reason in result["because"] for part in reason["signals"].values()]
            assert sum(parts) == pytest.approx(result["score"])
    listed = [f"i{item}" for item in range(30)]
    ranked = project.answers([{"uid": "u0", "iids": listed}])[0]["items"]
    assert {item: score for entry in ranked for item, score in entry.items()} == pytest.approx(
        scores(project, user="u0"), rel=1e-5
    )


def whole_model(project):
    tables = {
        name: sorted(tuple(row.values()) for row in pq.read_table(project.current() / name).to_pylist())
        for name in ["correlators", "follows", "alike", "factors", "bought_together", "substitutes"]
    }
    return tables, project.manifest()["blend"], project.manifest()["pages"]


def test_no_cut_of_the_work_changes_the_model(project):
    describe(store(project.configure(["buy", "view"]), walks(1, 3000, 400)), tags_of(400)).train("--threads", 1)
    expected = whole_model(project)
    url = Cluster(project, executors=2).url
    assert all(expected[0].values()) and expected[1]["fit"]
    for flags in [["--partitions", 7], ["--memory-limit", "2M"], ["--plan", "join"], ["--cluster", url]]:
        project.train(*flags)
        assert whole_model(project) == expected, flags


def test_max_drop_keeps_a_worse_model_from_being_published(project):
    version = store(project.configure(["buy", "view"]), walks(2)).train("--max-drop", 0.2)
    rng = random.Random(0)
    store(project, [(event, user, f"i{rng.randrange(300)}", time) for event, user, _, time in walks(2)])
    assert "nothing was published" in project.run("trainer", "--max-drop", 0.2, status=1).stderr
    assert project.current().name == version
    assert "warning: the held-out NDCG@10 has fallen" in project.trainer("--force")
    assert project.current().name != version


def test_backfill_refreshes_the_factor_and_keeps_the_lists(project):
    store(project.configure(["buy", "view"]), walks(3, 200)).train()
    (tables, blend, _) = whole_model(project)
    before = scores(project, history={"buy": ["i4"]})
    project.add(usage("buy", f"late{user}", "i5", 200) for user in range(80))
    project.configure(["buy", "view"], recsModel="backfill").train()
    refreshed, kept, _ = whole_model(project)
    assert all((refreshed[name] == tables[name]) == (name != "factors") for name in tables)
    assert kept["decays"] == blend["decays"] and project.items()[0] == "i5"
    assert scores(project, history={"buy": ["i4"]})["i5"] > 1.2 * before["i5"]


def test_a_few_events_from_the_future_leave_the_trend(project):
    rows = [("buy", f"u{user}", "recent" if user >= 250 else "old", user) for user in range(300)]
    store(project.configure(["buy"]), [*rows, ("buy", "fast clock", "other", 10**6)]).train()
    assert project.items()[0] == "recent"
    assert project.answers([{"withRanks": True}])[0]["itemScores"][0]["ranks"] == {"popRank": 50}


@pytest.mark.parametrize(("names", "found"), [(None, {"b", "c"}), (["brand"], {"c"}), (["size"], {"d"}), ([], set())])
def test_content_properties_choose_what_alike_reads(project, names, found):
    items = {"a": ("Blue mug", "x", 1), "b": ("Tall blue vase", "y", 2), "c": ("Pan", "x", 3), "d": ("Pot", "z", 1)}
    described = [
        change("$set", item, dict(zip(["title", "brand", "size"], own, strict=True))) for item, own in items.items()
    ]
    project.configure(["buy"], contentProperties=names).add([*described, usage("buy", "u", "a")]).train()
    assert {item for item, score in scores(project, item="a").items() if score} == found


def test_eval_shows_the_baselines_and_repeats_apart(project):
    store(project.configure(["buy", "view"], blacklistEvents=[]), walks(4, pause=500))
    ndcg = {line["name"]: line["ndcg"]["value"] for line in project.json("eval")["results"]}
    assert ndcg["model"] > max(ndcg["baseline: recent bestsellers"], ndcg["baseline: own most frequent"]) > 0
    assert ndcg["new items"] > 0 and ndcg["repeated items"] > 0


def edge_cases():
    """A step and a history that are past their limits, and a user without times."""
    rows = [("buy", "bulk", f"i{item}", hour) for hour in (1, 2) for item in range(130)]
    rows += [(("buy", "view")[hour % 2], "regular", f"i{hour * 7 % 40}", hour) for hour in range(2200)]
    return walks(5, 300) + rows


@pytest.mark.parametrize("rows", [edge_cases(), []], ids=["with times", "without times"])
def test_the_fast_functions_equal_their_plain_sql(project, rows):
    untimed = [("buy", f"undated{user % 20}", f"i{user % 13}", None) for user in range(60)]
    write_parquet(project.configure(["buy", "view"]).event_folder / "untimed.parquet", untimed)
    tags = {item: own | {f"group{len(item) + sum(map(ord, item)) % 9}"} for item, own in tags_of(130).items()}
    describe(store(project, rows) if rows else project, tags).train()
    expected = whole_model(project)
    assert expected[0]["alike"] and expected[0]["factors"] and bool(expected[0]["follows"]) == bool(rows)
    for flags in [["--threads", 3], ["--cluster", Cluster(project, executors=1).url]]:
        project.train("--plan", "join", *flags)
        assert whole_model(project) == expected, flags


def with_distinct_ends(rows):
    """No two users end at the same second, so the times alone say who is held out."""
    return [(event, user, item, 10_000 * hour + int(user[1:])) for event, user, item, hour in rows]


def publish_what_the_fit_judged(project, rows):
    """Publishes a model without the held-out events, but with the blend and the nets that were fitted on them.

    Returns that blend, and the new items that each held-out user bought.
    """
    describe(store(project.configure(["buy", "view"]), rows, unit=1), tags_of(200)).train()
    fitted = project.manifest()
    fitted_folder = project.current()
    last = {user: time for event, user, _, time in rows if event == "buy"}
    chosen = set(sorted(last, key=last.get)[-(len(last) // 4) :])
    kept = [row for row in rows if row[1] not in chosen or row[3] < last[row[1]]]
    store(project, kept, unit=1).train("--force")

    files = [file for file in project.manifest()["files"] if file["path"] != NETS]
    for file in fitted["files"]:
        if file["path"] == NETS:
            shutil.copy(fitted_folder / NETS, project.current() / NETS)
            files.append(file)
    manifest = project.manifest() | {"blend": fitted["blend"], "files": files}
    (project.current() / "manifest.json").write_text(json.dumps(manifest))
    project.configure(["buy", "view"], recsModel="backfill").train()

    def purchases(some):
        return {(user, item) for event, user, item, _ in some if event == "buy"}

    wanted = {}
    for user, item in sorted(purchases(rows) - purchases(kept)):
        wanted.setdefault(user, set()).add(item)
    return fitted["blend"], wanted


def served_ndcg(project, wanted, **query):
    answers = project.answers({"user": user, "num": 10} | query for user in wanted)
    gains = [1 / log2(rank + 2) for rank in range(10)]
    return statistics.mean(
        sum(gain for gain, result in zip(gains, answer["itemScores"], strict=True) if result["item"] in items)
        / sum(gains[: len(items)])
        for items, answer in zip(wanted.values(), answers, strict=True)
    )


def test_the_fit_scores_as_the_server_does(project):
    """The fit's own NDCG equals that of real queries, on a model without the same events and with the same blend."""
    blend, wanted = publish_what_the_fit_judged(project, with_distinct_ends(walks(6, 1000, 200)))
    assert len(wanted) == blend["fit"]["users"]
    assert served_ndcg(project, wanted) == pytest.approx(blend["fit"]["ndcg"], rel=1e-4)


def second_thoughts(users=2800, items=200):
    """Each user views three items and buys the middle one, which only the second stage can put first."""
    rng = random.Random(0)
    rows = []
    for user in range(users):
        earlier, *seen = rng.sample(range(items), 4)
        start = rng.randrange(1, 2000)
        # A training leaves a user without a purchase out of its counts, while the fit keeps a held-out one in.
        rows += [("buy", f"u{user}", f"i{earlier}", start - 1)]
        rows += [("view", f"u{user}", f"i{item}", start + at) for at, item in enumerate(seen)]
        rows += [("buy", f"u{user}", f"i{seen[1]}", start + 3)]
    return rows


def test_the_second_stage_scores_as_the_server_does(project):
    blend, wanted = publish_what_the_fit_judged(project, with_distinct_ends(second_thoughts()))
    assert blend["secondStage"]["isKept"]
    reported = blend["secondStage"]["ndcg"]
    assert len(wanted) == reported["users"]
    assert reported["after"] > reported["before"] + 0.2
    assert served_ndcg(project, wanted, rerank=False) == pytest.approx(reported["before"], rel=1e-4)
    # The fit judges trial nets and the server has the final one, so they may differ on about three users.
    assert served_ndcg(project, wanted) == pytest.approx(reported["after"], abs=0.002)
