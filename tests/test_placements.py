"""Stored queries, their variants, and the log of their answers."""

import signal
from collections import Counter

import pytest

from samples import change, day, files_that_name, tastes
from servers import wait_until

NAMES = ["purchase", "view"]
PLACEMENTS = {
    "cart": {"query": {"num": 4, "ranges": [{"name": "price", "lt": 3}]}},
    "home": {
        "query": {"num": 2},
        "variants": {"personal": {"share": 0.75}, "bestsellers": {"share": 0.25, "query": {"userBias": 0, "num": 3}}},
    },
}


@pytest.fixture
def placed(project):
    project.top["placements"] = PLACEMENTS
    prices = [change("$set", f"{group}{item}", {"price": item}) for group in "abc" for item in range(4)]
    project.configure(NAMES).add(tastes() + prices).train()
    project.impression_folder = project.event_folder.with_name("impressions")
    return project


def test_a_requests_fields_replace_the_placements_and_rules_add_up(placed):
    server = placed.serve()
    assert server.items(placement="cart") == ["a0", "a1", "a2", "b0"]
    assert server.items(placement="cart", num=9, ranges=[{"name": "price", "gt": 1}]) == ["a2", "b2", "c2"]
    refusal = server.ask({"placement": "hom"})
    assert refusal.status_code == 400 and '"cart", "home"' in refusal.json()["message"]
    assert set(server.query()) == {"itemScores"}


def test_a_user_gets_one_variant_on_every_server(placed):
    queries = [{"placement": "home", "user": f"u{user}", "history": {"view": ["c0"]}} for user in range(2000)]
    answers = placed.answers(queries)
    server = placed.serve()
    assert 440 < Counter(answer["variant"] for answer in answers)["bestsellers"] < 560
    assert len({answer["requestId"] for answer in answers}) == 2000
    for query, answer in zip(queries[:40], answers, strict=False):
        assert server.query(**query)["variant"] == answer["variant"]
        groups = [result["item"][0] for result in answer["itemScores"]]
        assert groups == {"personal": ["c"] * 2, "bestsellers": ["a"] * 3}[answer["variant"]]


def test_reload_reads_the_settings_again_and_keeps_them_if_the_file_is_bad(placed):
    server = placed.serve()

    def reload():
        return server.session.post(f"{server.url}/reload", params=server.key, timeout=60)

    placed.top["placements"] = {"mail": {"query": {"num": 1}}}
    placed.configure(NAMES, num=5)
    assert reload().status_code == 200
    placed.top["placements"] = {"mail": {"query": {"num": "many"}}}
    placed.configure(NAMES, num=6)
    refusal = reload()
    assert refusal.status_code == 400 and '"mail"' in refusal.json()["message"]
    assert (server.items(placement="mail"), len(server.items())) == (["a0"], 5)
    assert server.ask({"placement": "cart"}).status_code == 400


def test_shares_must_add_up(project):
    project.top["placements"] = {"home": {"variants": {"a": {"share": 0.5}, "b": {"share": 0.2}}}}
    assert "add up to 1" in project.configure(NAMES).refusal()


def test_answers_to_placements_are_logged_and_never_trained_on(placed):
    server = placed.serve()
    before = placed.fingerprint()
    answers = [server.query(placement="home", user="b-user0"), server.query(placement="cart")]
    server.query(user="b-user0")
    assert server.program.stop(signal.SIGTERM) == 0
    rows = {row["requestId"]: row for row in placed.sql("SELECT * FROM impressions")}
    assert len(rows) == 2
    for answer, placement, user in zip(answers, ["home", "cart"], ["b-user0", None], strict=True):
        row = rows[answer["requestId"]]
        assert (row["placement"], row["variant"], row.get("user")) == (placement, answer["variant"], user)
        assert row["items"] == [result["item"] for result in answer["itemScores"]]
    placed.train()
    assert placed.fingerprint() == before


def test_a_delete_and_the_window_apply_to_impressions(placed):
    server = placed.serve()
    for user in ["private", "kept", "private"]:
        server.query(placement="home", user=user)
        server.flush()
    server.query(placement="home", user="private")
    server.send(change("$delete", "private", at=None, entity_type="user"))
    server.flush()
    assert placed.sql('SELECT "user" FROM impressions') == [{"user": "kept"}]
    placed.trainer("compact")
    assert files_that_name(placed.impression_folder, "private") == []
    assert len(files_that_name(placed.impression_folder, "kept")) == 1
    placed.configure(NAMES, {"eventWindow": {"duration": "1 day"}}).trainer("compact", "--now", day(36500), "--force")
    assert files_that_name(placed.impression_folder, "kept") == []


def test_a_store_that_fails_costs_no_query_and_what_is_dropped_is_counted(placed):
    placed.impression_folder.write_text("not a folder")
    long_ids = [f"{item:04}" * 250 for item in range(2000)]
    placed.add(change("$set", item, {"price": 1}) for item in long_ids).train()
    server = placed.serve()
    # Each of these takes 2 MB, and 64 MiB may wait.
    assert all(len(server.items(placement="cart", num=2000)) == 2000 for _ in range(40))
    wait_until(lambda: 'task_failing{task="impressions"} 1' in server.metrics(), "the failure to show")
    placed.impression_folder.unlink()
    server.flush()
    logged = placed.sql("SELECT count(*) AS n FROM impressions")[0]["n"]
    assert 30 <= logged < 40 and f"impressions_dropped_total {40 - logged}\n" in server.metrics()


def test_a_server_drops_the_waiting_impressions_of_a_user_whom_another_has_deleted(project):
    project.top["placements"] = {"home": {}}
    project.configure(["purchase", "view"]).add(tastes()).train()
    one = project.serve()
    other = project.serve(poll=600, flush=600)
    for user in ["private", "public"]:
        other.query(placement="home", user=user)
    one.send(change("$delete", "private", at=None, entity_type="user"))
    other.flush()
    folder = project.event_folder.with_name("impressions")
    assert files_that_name(folder, "private") == [] and files_that_name(folder, "public")
