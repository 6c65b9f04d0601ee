"""The model against independent answers, and what must not change it."""

import random
from collections import Counter, defaultdict
from math import log

import duckdb
import numpy as np
import pytest
from scipy.optimize import nnls

import naive
import peer_duckdb
import shop
from samples import correlators, write_parquet

NAMES = ["buy", "view", "search"]
IDS = ["1-123", "a b", "A/b", "Phones", "phones", "é", "007", "7", "a.b", "it's", "$job", "a" * 40, "z", "Z"]


def random_rows(seed, users=25, events=250):
    rng = random.Random(seed)
    times = rng.sample(range(10**6), events)
    weights = [rng.random() ** 2 for _ in IDS]
    return [(rng.choice([*NAMES, "other"]), f"u{rng.randrange(users)}", *rng.choices(IDS, weights), t) for t in times]


def lists_of(project):
    lists = defaultdict(dict)
    for (item, event, target), row in correlators(project).items():
        lists[item, event][target] = row
    return lists


@pytest.mark.parametrize("plan", ["fused", "join"])
@pytest.mark.parametrize("seed", range(16))
def test_both_plans_equal_a_naive_count(project, plan, seed):
    rng = random.Random(seed)
    rows = random_rows(seed)
    classic = seed % 2 == 1
    # Classic also samples targets down to the cap, which a naive count cannot follow.
    cap = 500 if classic else rng.choice([2, 3, 500])
    k = rng.choice([1, 2, 4, 50])
    min_events = rng.choice([1, 1, 3])
    min_llr = rng.choice([0, 0, 1.0])
    write_parquet(project.event_folder / "events.parquet", rows, row_group_size=60)
    indicators = [{"name": name, "minLLR": min_llr, "maxCorrelatorsPerItem": k} for name in NAMES]
    params = {"indicators": indicators, "maxEventsPerEventType": cap, "scoring": "classic" if classic else "llr"}
    project.configure([], {"minEventsPerUser": min_events}, **params).train("--plan", plan)

    users, columns = naive.matrices(rows, NAMES, cap, min_events)
    expected = naive.candidates(users, columns, NAMES, classic, min_llr)
    lists = lists_of(project)
    assert expected and lists.keys() == expected.keys()
    for (item, event), eligible in expected.items():
        kept = lists[item, event]
        assert len(kept) == min(k, len(eligible))
        for target, row in kept.items():
            assert (row["cooccurrences"], row["llr"]) == pytest.approx(eligible[target], abs=1e-9)
            for other in eligible.keys() - kept.keys():
                assert eligible[other][1] <= row["llr"] + 1e-9
                if (eligible[other][0], len(columns[event, other])) == (
                    eligible[target][0],
                    len(columns[event, target]),
                ):
                    assert target.encode() < other.encode()


def test_llr_weights_have_a_mean_of_one_and_classic_weights_are_idf(project):
    write_parquet(project.event_folder / "events.parquet", random_rows(1))
    project.configure(NAMES, scoring="llr").train()
    rows = list(correlators(project).values())
    mean = np.mean([row["llr"] for row in rows])
    assert [row["weight"] for row in rows] == pytest.approx([row["llr"] / mean for row in rows])

    project.configure(NAMES, scoring="classic", maxCorrelatorsPerEventType=4).train()
    lists = Counter(event for _, event in lists_of(project))
    holders = Counter((event, target) for _, event, target in correlators(project))
    for (_, event, target), row in correlators(project).items():
        n = holders[event, target]
        assert row["weight"] == pytest.approx(log(1 + (lists[event] - n + 0.5) / (n + 0.5)))


@pytest.mark.parametrize(("seed", "penalty"), [(0, 100), (1, 1), (2, 10), (3, 30)])
def test_learned_weights_equal_scipys_solver(project, seed, penalty):
    # The last case has counts that take more than a byte.
    rows = random_rows(seed, *([1200, 20_000] if seed == 3 else [80, 1500]))
    write_parquet(project.event_folder / "events.parquet", rows)
    project.configure(NAMES, **{"lambda": penalty}).train()
    users, columns = naive.matrices(rows, NAMES)
    model = correlators(project)
    expected = {}
    for item in {key[0] for key in model}:
        keys = [key for key in model if key[0] == item]
        a = columns["buy", item]
        x = np.array([[user in columns[key[1:]] for key in keys] for user in sorted(users)], float)
        target = np.r_[[user in a for user in sorted(users)], np.zeros(len(keys))]
        weights = nnls(np.vstack([x, penalty**0.5 * np.eye(len(keys))]), target)[0]
        expected |= dict(zip(keys, weights, strict=True))
    scale = 1 / np.mean(list(expected.values()))
    assert {key: row["weight"] for key, row in model.items()} == pytest.approx(
        {key: weight * scale for key, weight in expected.items()}, abs=0.005
    )


def test_rare_items_of_a_large_catalogue_get_the_cheaper_regression(project):
    """Items with three users have most of the purchases, so only those with two are rare."""
    rng = random.Random(0)
    rows = [("buy", f"u{item}-{user}", f"i{item}", 0) for item in range(50_000) for user in range(3)]
    for item, buyers in [(f"rare{n}", 2) for n in range(6)] + [("usual", 3)]:
        rows += [("buy", f"v{user}", item, 0) for user in rng.sample(range(12), buyers)]
    rows += [("buy", f"v{user}", "common", 0) for user in range(40)]
    rows += [("view", f"v{user}", f"page{page}", 0) for user in range(40) for page in rng.sample(range(8), 4)]
    write_parquet(project.event_folder / "events.parquet", rows)
    project.configure(NAMES[:2], scoring="learned", **{"lambda": 2}).train()
    (_, columns) = naive.matrices(rows, NAMES[:2])
    model = correlators(project)
    expected = {}
    for item in {key[0] for key in model}:
        keys = [key for key in model if key[0] == item]
        a = columns["buy", item]
        users = sorted(a if len(a) < 3 else columns["buy", "common"])
        x = np.array([[user in columns[key[1:]] for key in keys] for user in users], float)
        # Each correlator's users outside these rows count against it alone.
        penalties = [2 + len(columns[key[1:]]) for key in keys] - x.sum(axis=0)
        target = np.r_[[user in a for user in users], np.zeros(len(keys))]
        expected |= dict(zip(keys, nnls(np.vstack([x, np.diag(penalties**0.5)]), target)[0], strict=True))
    scale = 1 / np.mean(list(expected.values()))
    assert {"rare0", "usual"} < {key[0] for key in model}
    assert {key: row["weight"] for key, row in model.items()} == pytest.approx(
        {key: weight * scale for key, weight in expected.items()}, abs=0.005
    )
    project.train("--memory-limit", "14M", "--threads", 2, "--partitions", 7)
    assert correlators(project) == model


@pytest.mark.parametrize("plan", ["fused", "join"])
def test_both_plans_equal_duckdb(synthetic, shop_events, tmp_path, plan):
    synthetic.configure(shop.EVENT_NAMES, scoring="llr").train("--plan", plan)
    peer_duckdb.train(shop_events, tmp_path / "duck", shop.EVENT_NAMES)
    compared = f"""
        SELECT count(*), count(*) FILTER (a.cooccurrences = b.cooccurrences AND abs(a.llr - b.llr) < 1e-9)
        FROM '{synthetic.current()}/correlators/*.parquet' a FULL JOIN '{tmp_path}/duck/*.parquet' b
        USING (item, indicator, correlator)"""
    [(rows, equal)] = duckdb.sql(compared).fetchall()
    assert rows == equal > 100_000


@pytest.mark.parametrize("params", [{}, {"scoring": "llr"}, {"scoring": "classic"}])
def test_row_order_files_and_threads_change_nothing(project, params):
    # With so few times and so low a cap, the seeded choices decide.
    rows = [(*row[:3], row[3] % 2) for row in random_rows(5, users=60, events=3000)]
    project.configure(NAMES, maxEventsPerEventType=5, **params)
    write_parquet(project.event_folder / "0.parquet", rows)
    project.train("--threads", 1)
    expected = correlators(project)
    random.Random(1).shuffle(rows)
    for part in range(5):
        write_parquet(project.event_folder / f"{part}.parquet", rows[part::5], row_group_size=100)
    for flags in [["--threads", 4], ["--partitions", 16], ["--plan", "join", "--threads", 3]]:
        project.train(*flags)
        assert correlators(project) == expected
    project.configure(NAMES, maxEventsPerEventType=5, seed=9, **params).train()
    assert correlators(project) != expected


@pytest.mark.parametrize("params", [{}, {"scoring": "classic"}, {"scoring": "llr"}])
def test_a_memory_limit_changes_nothing_with_a_hub_item_and_a_huge_user(project, params):
    rng = random.Random(3)
    rows = [
        (rng.choice(NAMES), f"u{rng.randrange(3000)}", f"i{int(300 * rng.random() ** 2)}", t) for t in range(90_000)
    ]
    rows += [("buy", f"u{user}", "hub", 0) for user in range(2900)]
    rows += [("view", "u0", f"i{t % 900}", t) for t in range(20_000)]
    write_parquet(project.event_folder / "events.parquet", rows, row_group_size=20_000)
    project.configure(NAMES, **params).train("--threads", 2)
    expected = correlators(project)
    files = len(project.manifest()["files"])
    for limit in ["64M", "8M", "2M", "1M"]:
        project.train("--memory-limit", limit, "--threads", 2)
        assert correlators(project) == expected, limit
    assert len(project.manifest()["files"]) > 5 * files
    project.train("--memory-limit", "16M", "--plan", "join", "--threads", 2)
    assert correlators(project) == expected


def test_a_limit_too_small_for_the_dictionary_says_what_it_needs(synthetic):
    assert "raise --memory-limit to at least" in synthetic.refusal("--memory-limit", "1M")


def test_a_user_over_the_cap_is_sampled_down_and_not_dropped(project):
    rows = [("buy", "big", f"i{item}", item) for item in range(25)] + [("buy", "other", "x", 0)]
    write_parquet(project.event_folder / "events.parquet", rows)
    project.configure(["buy"], maxEventsPerEventType=10).train()
    assert {key[0] for key in correlators(project)} == {f"i{item}" for item in range(15, 25)}


def test_classic_samples_a_popular_target_down_to_about_the_cap(project):
    # Each of the hub's users also has one of 20 items that stay under the cap.
    rows = [("buy", f"u{user}", item, 0) for user in range(2000) for item in ["hub", f"i{user % 20}"]]
    rows += [("buy", f"other{user}", f"own{user}", 0) for user in range(777)]
    write_parquet(project.event_folder / "events.parquet", rows)
    project.configure(["buy"], scoring="classic", maxEventsPerEventType=200).train()
    assert 160 < sum(row["cooccurrences"] for row in lists_of(project)["hub", "buy"].values()) < 240
