"""The second stage: what only it can find, when it stays off, and that the rest of a query keeps its meaning."""

import json
import math
import random
import uuid

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from product import Cluster, Project
from samples import START, change, tastes, usage, write_parquet

NAMES = ["buy", "view"]
USERS = 2400
ITEMS = 300
VISITS = [random.Random(seed).sample([f"i{item}" for item in range(ITEMS)], 5) for seed in range(10**6, 10**6 + 40)]
QUERIES = [{"history": {"view": visit}} for visit in VISITS]


def third_time_lucky():
    """Each user views five items, and buys the middle one. No decay can favour that step over both neighbours."""
    rng = random.Random(0)
    rows = []
    for user in range(USERS):
        seen = rng.sample(range(ITEMS), 5)
        start = int(START.timestamp()) + 100 * user
        rows += [("view", f"u{user}", f"i{item}", start + at) for at, item in enumerate(seen)]
        rows += [("buy", f"u{user}", f"i{seen[2]}", start + 9)]
    return rows


def plant(project, **params):
    write_parquet(project.configure(NAMES, **params).event_folder / "events.parquet", third_time_lucky())
    return project.add(change("$set", f"i{item}", {"colour": f"c{item % 3}"}) for item in range(ITEMS))


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    project = plant(Project(tmp_path_factory.mktemp("planted")))
    project.summary = project.trainer()
    server = project.serve().wait_for_model()
    server.project = project
    yield server
    project.close()


def scores(server, **query):
    return {result["item"]: result["score"] for result in server.query(**query)["itemScores"]}


def test_it_finds_a_pattern_that_the_blend_cannot(server):
    def hits(**more):
        return sum(server.items(**query, **more)[0] == visit[2] for query, visit in zip(QUERIES, VISITS, strict=True))

    assert hits() >= 28 and hits(rerank=False) <= 16
    stage = server.project.manifest()["blend"]["secondStage"]
    assert stage["isKept"] and stage["ndcg"]["after"] > stage["ndcg"]["before"] + 0.1
    assert "has a second stage, which raises NDCG@10" in server.project.summary
    assert stage["importance"][0][0] in (server.project.current() / "report.html").read_text().replace("&#x27;", "'")


def test_the_config_can_leave_it_out(project, server):
    assert "second stage" not in plant(project, rerank=False).trainer()
    assert project.answers(QUERIES) == [server.query(**query, rerank=False) for query in QUERIES]


def test_it_stays_off_where_it_cannot_show_a_gain(project):
    project.configure(["purchase", "view"]).add(tastes()).train()
    assert project.answers([{"user": "a-user0"}]) == project.answers([{"user": "a-user0", "rerank": False}])
    rows = [row for row in third_time_lucky() if int(row[1][1:]) < 1000]
    write_parquet(project.configure(NAMES).event_folder / "events.parquet", rows)
    assert "has no second stage, since that needs" in project.trainer()


def test_scores_never_rise_and_pages_join_up(server):
    for query in QUERIES[:10]:
        whole = server.query(**query, num=150)["itemScores"]
        values = [result["score"] for result in whole]
        assert values == sorted(values, reverse=True) and values[80] > 0
        pages = [server.query(**query, num=30, **{"from": start})["itemScores"] for start in range(0, 150, 30)]
        assert sum(pages, []) == whole


def test_rules_and_boosts_keep_their_meaning(server):
    for query in QUERIES[:10]:
        plain = scores(server, **query, num=ITEMS)
        only = scores(server, **query, num=20, fields=[{"name": "colour", "values": ["c1"], "bias": -1}])
        assert list(only.items()) == [(item, score) for item, score in plain.items() if int(item[1:]) % 3 == 1][:20]
        assert server.items(**query, blacklistItems=list(plain)[:1])[0] == list(plain)[1]
        boosted = scores(server, **query, num=ITEMS, fields=[{"name": "colour", "values": ["c1"], "bias": 5}])
        assert all((boosted[item] > 1.01 * plain[item]) == (int(item[1:]) % 3 == 1) for item in list(plain)[:100])
        assert server.items(**query, pins=[{"item": "i7", "position": 0}])[0] == "i7"


def test_the_reasons_add_up_and_the_factors_have_names(server):
    results = server.query(**QUERIES[0], num=80, explain=True)["itemScores"]
    for result in results:
        assert sum(reason["weight"] for reason in result["because"]) == pytest.approx(result["score"], rel=1e-4)
    strongest = results[0]["factors"][0]
    assert strongest["multiplier"] > 1 and "user" in strongest["name"]
    assert "factors" not in server.query(**QUERIES[0], explain=True, rerank=False)["itemScores"][0]


def test_live_events_and_new_items_get_numbers(server):
    server.send(change("$set", "arrival", {"colour": "c1"}, None))
    for at, item in enumerate(VISITS[0]):
        server.send(usage("view", "live", item, 30 + at))
    assert scores(server, user="live") == scores(server, **QUERIES[0])
    with_new = scores(server, history={"view": ["i1", "unheard of", "arrival", "i2"]}, num=ITEMS + 1)
    assert with_new["arrival"] > 0 and all(map(math.isfinite, with_new.values()))
    server.send(change("$delete", "arrival", at=None))


def test_the_statistics_equal_a_naive_count(server):
    rows = third_time_lucky()
    table = {row["item"]: row for row in server.project.sql("SELECT * FROM item_statistics")}
    assert len(table) == len({row[2] for row in rows if row[0] == "buy"})
    for item, own in table.items():
        assert own["users"] == sum(row[:3:2] == ("buy", item) for row in rows)
    assert all(math.isfinite(value) for own in table.values() for name, value in own.items() if name != "item")


def test_no_cut_of_the_work_changes_the_net(project, server):
    expected = (server.project.current() / "serving/second_stage.json").read_text()
    url = Cluster(plant(project), 2).url
    for flags in [["--threads", 1], ["--memory-limit", "2M"], ["--cluster", url]]:
        project.train(*flags)
        assert (project.current() / "serving/second_stage.json").read_text() == expected, flags


def test_backfill_keeps_it(project):
    plant(project).train()
    before = project.answers(QUERIES)
    project.configure(NAMES, recsModel="backfill").train()
    assert project.answers(QUERIES) == before


def test_a_search_server_gives_the_same_order(project, server, search_server):
    project.top["search"] = {"url": search_server.url, "timeout": 30}
    plant(project, indexName=f"t{uuid.uuid4().hex}").train()
    rule = {"fields": [{"name": "colour", "values": ["c1", "c2"], "bias": -1}]}
    queries = [query | more for query in QUERIES for more in ({}, rule)]
    found = [[result["item"] for result in answer["itemScores"]] for answer in project.answers(queries)]
    assert found == [server.items(**query) for query in queries]


def test_large_data_is_counted_once_and_a_held_out_item_keeps_its_lists(project):
    rng = random.Random(0)
    users = 100_000
    start = int(START.timestamp())
    numbers = range(11 * users)
    table = {
        "event": ["buy"] * len(numbers),
        "entityId": [f"u{at // 11}" for at in numbers],
        "targetEntityId": [f"i{at // 11 % 200}-{rng.randrange(30)}" for at in numbers[:-1]] + ["only held out"],
        "eventTime": pa.array([start + at for at in numbers], pa.timestamp("s")),
    }
    project.configure(["buy"]).event_folder.mkdir(parents=True)
    pq.write_table(pa.table(table), project.event_folder / "events.parquet")
    summary = project.trainer()
    assert "fit trend" in summary and "fit correlate" not in summary
    rows = project.sql("SELECT correlator FROM correlators WHERE item = 'only held out'")
    assert rows and all(row["correlator"].startswith("i199-") for row in rows)
    assert project.sql("SELECT count(*) AS n FROM follows WHERE item = 'only held out'")[0]["n"] >= 4


def test_a_list_of_new_items_ignores_the_very_latest_sales(project):
    plant(project, blacklistEvents=[]).train()
    nets = json.loads((project.current() / "serving/second_stage.json").read_text())
    knows = {goal: "short_trend" in {one["key"] for one in net["inputs"]} for goal, net in nets.items()}
    assert knows == {"any": True, "new": False}
