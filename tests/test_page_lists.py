"""The tables behind the product pages, against naive counts, and the training's own check of those pages."""

import random
from collections import Counter, defaultdict
from itertools import permutations
from math import log

import pytest

import grocer
import naive_blend
from samples import change, write_parquet


def orders_of(rows):
    by_user = defaultdict(list)
    orders = []
    for _, user, item, seconds in naive_blend.counted(rows):
        by_user[user].append((seconds, item))
    for own in by_user.values():
        last = None
        for seconds, item in sorted(own):
            orders += [set()] * (last is None or seconds - last > 1800)
            orders[-1].add(item)
            last = seconds
    return orders


def table(project, name):
    return {(row["target"], row["item"]): row["weight"] for row in project.sql(f"SELECT * FROM {name}")}


def random_lines(seed):
    """Gaps lie on both sides of half an hour, and low numbers sell best."""
    rng = random.Random(seed)
    rows = []
    for user in range(150):
        seconds = rng.randrange(10**9, 10**9 + 10**6)
        for _ in range(rng.randint(1, 20)):
            seconds += rng.choice([0, 0, 60, 1800, 1801, 10**5])
            rows.append(("buy", f"u{user}", f"i{int(25 * rng.random() ** 2)}", seconds))
    return rows


@pytest.mark.parametrize("seed", range(2))
def test_bought_together_equals_a_naive_count(project, seed):
    rows = random_lines(seed)
    expected = {}
    write_parquet(project.configure(["buy"]).event_folder / "events.parquet", rows)
    project.train()
    orders = orders_of(rows)
    sales = Counter(item for order in orders for item in order)
    for (first, second), count in Counter(pair for order in orders for pair in permutations(order, 2)).items():
        others = sum(len(order) - 1 for order in orders if first in order)
        chance = sales[second] * max(others / sales.total(), sales[first] / len(orders))
        if count >= 2 and count > chance:
            expected[first, second] = count * log(count / chance) - (count - chance)
    assert len(expected) > 100 and table(project, "bought_together") == pytest.approx(expected, rel=1e-5)


def test_substitutes_equal_a_naive_count(project):
    rows = random_lines(2)
    tags = {f"i{item}": {f"colour{item % 4}", f"size{item % 7}"} for item in range(28)}
    write_parquet(project.configure(["buy"]).event_folder / "events.parquet", rows)
    project.add(change("$set", item, {"tags": sorted(own)}) for item, own in tags.items()).train()
    since = sorted(row[3] for row in set(rows))[int(0.9 * len(set(rows)))]
    recent = Counter(item for _, _, item, seconds in naive_blend.counted(rows) if seconds >= since)
    users = {item: {user for _, user, own, _ in rows if own == item} for item in tags}
    expected = {
        (first, second): likeness * ((recent[second] + 1) * (len(users[first] & users[second]) + 1)) ** 0.3
        for (first, second), likeness in naive_blend.alike(tags).items()
    }
    assert table(project, "substitutes") == pytest.approx(expected, rel=1e-5)


def test_a_giant_order_counts_as_several_of_a_hundred_items(project):
    giant = [("buy", user, f"i{item:04}", 10**9 + 5000 - item) for user in "ab" for item in range(5000)]
    write_parquet(project.configure(["buy"]).event_folder / "events.parquet", giant)
    project.train()
    pairs = table(project, "bought_together")
    assert len(pairs) == 5000 * 50 and all(first[:3] == second[:3] for first, second in pairs)


def test_a_word_in_a_description_matches_another_items_tag(project):
    films = {
        "a": {"description": "It is one of the best comedies of the year"},
        "b": {"genres": ["Comedy"]},
        "c": {"description": "It is the story of a storm"},
        "d": {"genres": ["Drama"]},
    }
    write_parquet(project.configure(["buy"]).event_folder / "events.parquet", [("buy", "u", "a", 0)])
    project.add(change("$set", film, own) for film, own in films.items()).train()
    assert set(table(project, "alike")) == {("a", "b"), ("b", "a")}


def test_training_names_the_item_that_most_pages_show(project):
    summary = grocer.stock(project).trainer()
    pages = project.answers({"item": item, "num": 4} for item in grocer.products())
    shown = Counter(result["item"] for page in pages for result in page["itemScores"])
    most = project.manifest()["pages"]["mostShown"]
    assert (most["shownOn"], most["pages"]) == (shown[most["item"]], len(pages))
    assert most["shownOn"] == max(shown.values())
    assert f'most shown item is "{most["item"]}"' in summary
    assert "most shown item" in (project.current() / "report.html").read_text()


def test_max_drop_guards_the_product_pages_when_the_users_list_is_as_good_as_before(project):
    grocer.stock(project, blacklistEvents=[]).train()
    version = project.train("--max-drop", 0.2)
    # An export that has lost its catalogue's words leaves every product without substitutes.
    project.add(change("$unset", item, {"title": None, "category": None}, 1) for item in grocer.products())
    refusal = project.run("trainer", "--max-drop", 0.2, status=1).stderr
    assert "pages with substitutes has fallen" in refusal and "NDCG" not in refusal
    assert project.current().name == version


def test_max_drop_notices_that_orders_no_longer_hold_together(project):
    grocer.stock(project).train()
    write_parquet(project.event_folder / "events.parquet", grocer.lines(keeps_pairs=False))
    assert '"bought together" has fallen' in project.run("trainer", "--max-drop", 0.2, status=1).stderr
