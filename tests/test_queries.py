"""The conformance suite: every case runs on the embedded index and on a real search server."""

import itertools
import json
import random

import pytest

from samples import change, correlators, day, tastes, usage

NAMES = ["purchase", "view"]
POPULAR = [f"{group}{item}" for group in "abc" for item in range(4)]
PROPERTIES = [
    change("$set", "a0", {"tags": ["red", "big"], "price": 10, "from": day(0), "until": day(10), "live": True}),
    change("$set", "a1", {"tags": "red", "price": 20.5, "from": day(5), "until": day(20)}),
    change("$set", "b0", {"tags": ["big"], "price": -3, "from": day(0)}),
    change("$set", "c0", {"tags": ["red"], "price": [1, 100]}),
]


@pytest.fixture(scope="module")
def shop(back_end):
    return back_end.serve([*tastes(), *PROPERTIES], scoring="learned")


@pytest.fixture(scope="module")
def blended_shop(back_end):
    return back_end.serve([*tastes(), *PROPERTIES])


@pytest.fixture(params=["shop", "blended_shop"])
def any_shop(request, back_end):
    return request.getfixturevalue(request.param)


def scores(server, **query):
    return {result["item"]: result["score"] for result in server.query(**query)["itemScores"]}


def rule(name, values, bias):
    return [{"name": name, "values": values, "bias": bias}]


@pytest.mark.parametrize("scoring", ["learned", "llr", "classic"])
def test_a_score_is_the_sum_of_the_matched_weights(back_end, scoring):
    rng = random.Random(1)
    events = [usage(rng.choice(NAMES), f"u{rng.randrange(40)}", f"i{rng.randrange(25)}") for _ in range(400)]
    server = back_end.serve(events, scoring=scoring, num=100)
    model = correlators(server.project)
    for user, bias in [("u1", 1), ("u2", 2.5), ("u3", 1000)]:
        history = {(event["event"], event["targetEntityId"]) for event in events if event["entityId"] == user}
        found = scores(server, user=user, userBias=bias)
        shown = [item for item in server.items() if ("purchase", item) not in history]
        expected = {
            item: bias * sum(model.get((item, *term), {"weight": 0})["weight"] for term in history) for item in shown
        }
        assert found == pytest.approx(expected, rel=back_end.tolerance)
        assert list(found.values()) == sorted(found.values(), reverse=True)
        ranked = server.query(uid=user, iids=shown)["items"]
        assert {item: bias * score for entry in ranked for item, score in entry.items()} == pytest.approx(
            expected, rel=1e-6
        )
    similar = server.query(item="i1", explain=True)["itemScores"][0]
    assert similar["score"] > 0 and sum(reason["weight"] for reason in similar["because"]) == pytest.approx(
        similar["score"]
    )
    if scoring == "classic":
        assert all(("i1", reason["event"], reason["target"]) in model for reason in similar["because"])


def test_nothing_known_gives_the_popular_items(any_shop):
    for query in [{}, {"user": "nobody"}, {"item": "nothing"}, {"itemSet": []}, {"user": 7, "num": None}]:
        assert list(scores(any_shop, **query).items()) == [(item, 0) for item in POPULAR]


def test_user_item_and_item_set(shop):
    assert shop.items(user="c-user1") == ["c1", *POPULAR[:8]]
    assert sorted(shop.items(item="b0", num=3)) == ["b1", "b2", "b3"]
    assert "b0" not in shop.items(item="b0") and "b0" in shop.items(item="b0", returnSelf=True, num=4)
    assert shop.items(itemSet=["c0", "c1"]) == ["c2", "c3", *POPULAR[:8]]
    assert shop.items(history={"purchase": ["c0"], "view": ["c1"]}, num=3)[0][0] == "c"
    assert "c0" not in shop.items(history={"purchase": ["c0"]})


def test_two_items_that_go_only_with_each_other_are_similar(back_end):
    pairs = [(1, "a"), (1, "b"), (2, "a"), (2, "b"), (3, "c"), (4, "c"), (5, "c")]
    assert back_end.serve(usage("purchase", *pair) for pair in pairs).items(item="a") == ["b", "c"]


def test_parts_add_up_and_a_negative_bias_filters(shop, back_end):
    apart = [scores(shop, **query)["b1"] for query in [{"user": "b-user1"}, {"item": "b0"}, {"itemSet": ["b2"]}]]
    together = scores(shop, user="b-user1", item="b0", itemBias=2, itemSet=["b2"], itemSetBias=0.5)["b1"]
    assert together == pytest.approx(apart[0] + 2 * apart[1] + 0.5 * apart[2], rel=1e-5)
    assert scores(shop, user="b-user1", userBias=-1) == {"b1": 0}
    assert scores(shop, item="c0", itemBias=-1) == {"c1": 0, "c2": 0, "c3": 0}
    assert shop.items(itemSet=["nothing"], itemSetBias=-1) == []


def test_event_names_choose_the_history_and_leave_the_blacklist(any_shop):
    results = any_shop.query(user="b-user1", indicatorNames=["view"], explain=True)["itemScores"]
    assert {reason["event"] for reason in results[0]["because"]} == {"view"}
    assert "b0" not in [result["item"] for result in results]
    assert "cart" in any_shop.query(user="b-user1", eventNames=["cart"])["warnings"][0]


def test_rules_boost_filter_and_exclude(any_shop):
    assert list(scores(any_shop, fields=rule("tags", ["red", "big"], 2), num=5).items()) == [
        ("a0", 4),
        ("a1", 2),
        ("b0", 2),
        ("c0", 2),
        ("a2", 0),
    ]
    assert any_shop.items(rules=rule("tags", ["red"], -1)) == ["a0", "a1", "c0"]
    assert any_shop.items(fields=rule("tags", ["red"], -1) + rule("tags", ["big"], 0)) == ["a1", "c0"]
    assert any_shop.items(fields=rule("price", ["10", 20.5], -1)) == ["a0", "a1"]
    assert any_shop.items(fields=rule("live", [True], -1)) == ["a0"]
    assert any_shop.items(fields=rule("missing", ["x"], -1)) == any_shop.items(fields=rule("tags", [], -1)) == []


def test_ranges_and_date_ranges(any_shop):
    assert any_shop.items(ranges=[{"name": "price", "gte": 10, "lt": 20.5}]) == ["a0"]
    assert any_shop.items(ranges=[{"name": "price", "gt": 10}]) == ["a1", "c0"]
    assert any_shop.items(ranges=[{"name": "price", "lte": 0}]) == ["b0"]
    assert any_shop.items(ranges=[{"name": "price", "gt": 50, "lt": 5}]) == []
    assert any_shop.items(ranges=[{"name": "from", "gte": day(5)}]) == ["a1"]
    assert any_shop.items(dateRange={"name": "from", "after": day(0)}) == ["a1"]
    assert any_shop.items(dateRange={"name": "from", "beforeDate": day(5)}) == ["a0", "b0"]


def test_available_and_expire_dates(back_end):
    server = back_end.serve([*tastes(), *PROPERTIES], availableDateName="from", expireDateName="until", dateName="from")
    assert [server.items(currentDate=day(at)) for at in (-1, 0, 5, 10)] == [[], ["a0"], ["a0", "a1"], ["a1"]]
    assert server.items() == []
    assert server.items(currentDate=day(-1), dateRange={"before": day(1)}) == ["a0"]


def test_rules_mean_the_same_in_the_config(back_end):
    server = back_end.serve([*tastes(), *PROPERTIES], fields=rule("tags", ["red"], -1) + rule("tags", ["big"], 2))
    assert list(scores(server).items()) == [("a0", 2), ("a1", 0), ("c0", 0)]
    assert server.items(fields=rule("price", [10], 0)) == ["a1", "c0"]


def test_a_classic_boost_counts_by_its_idf(back_end):
    server = back_end.serve([*tastes(), *PROPERTIES], scoring="classic")
    # Two of the four items with tags are big: ln(1 + 2.5 / 2.5).
    assert scores(server, fields=rule("tags", ["big"], 3))["b0"] == pytest.approx(3 * 0.693147, rel=1e-5)


@pytest.mark.parametrize(
    ("params", "hidden"), [({}, {"a0"}), ({"blacklistEvents": []}, set()), ({"blacklistEvents": ["view"]}, {"b0"})]
)
def test_blacklist_events(back_end, params, hidden):
    server = back_end.serve([*tastes(), usage("purchase", "me", "a0"), usage("view", "me", "b0")], **params)
    assert set(POPULAR) - set(server.items(user="me")) == hidden


def test_the_newest_history_decides_and_the_whole_history_is_hidden(back_end):
    events = [
        usage("view", f"{taste}-fan{fan}", f"{taste}{item}")
        for taste in ("old", "new")
        for fan in range(3)
        for item in range(100)
    ]
    events += [usage("purchase", f"{taste}-fan{fan}", f"{taste}-goal") for taste in ("old", "new") for fan in range(3)]
    events += [
        usage("view", "me", f"{taste}{item}", at) for at, taste in enumerate(["old", "new"]) for item in range(100)
    ]
    server = back_end.serve([*events, change("$set", "old0", {"a": 1})], blacklistEvents=["view"])
    found = scores(server, user="me")
    assert found["new-goal"] > 0 and found["old-goal"] == 0 and "old0" not in found


def test_collaborative_filtering_has_no_fill(back_end):
    server = back_end.serve([*tastes(), *PROPERTIES], recsModel="collabFiltering", contentProperties=[])
    assert server.items() == [] and server.items(user="c-user1", fields=rule("tags", ["red"], 5)) == ["c1"]


def test_ids_are_exact(back_end):
    ids = ["1-123", "a b", "A/b", "Phones", "phones", "é", "007", "7", "a.b", '"}*', "\\", "x" * 1024]
    events = [usage("purchase", user, item) for item in ids for user in (item, f"2{item}"[:1024])]
    events += [usage("view", item, item) for item in ids] + [change("$set", item, {item[:9]: item}) for item in ids]
    server = back_end.serve(events, blacklistEvents=[])
    assert server.items() == sorted(ids, key=str.encode)
    for item in ids:
        assert [found for found, score in scores(server, user=item).items() if score > 0] == [item]
        assert server.items(fields=rule(item[:9], [item], -1)) == [item]
        assert set(ids) - set(server.items(blacklistItems=[item])) == {item}
    assert server.items(user=7)[0] == "7"


def test_tied_items_page_in_one_order(back_end):
    server = back_end.serve(usage("purchase", f"u{item}", f"i{item:02}") for item in range(30))
    for _ in range(20):
        pages = [item for start in (0, 10, 20) for item in server.items(num=10, **{"from": start})]
        assert pages == [f"i{item:02}" for item in range(30)]
    assert server.items(num=0) == server.items(**{"from": 30}) == []


def test_dithering_repeats_by_seed_and_its_pages_do_not_overlap(back_end):
    server = back_end.serve(usage("purchase", f"u{item}", f"i{item:03}") for item in range(600))
    dither = {"epsilon": 3, "seed": 1}
    pages = [item for start in range(0, 630, 70) for item in server.items(dither=dither, num=70, **{"from": start})]
    assert pages == server.items(dither=dither, num=600) and sorted(pages) == server.items(num=600) != pages
    assert server.items(dither={"epsilon": 3, "seed": 2}) != pages[:20]


def test_ranks_properties_and_reasons(shop):
    query = {"user": "a-user0", "fields": rule("tags", ["red"], 3), "withProperties": ["price", "none"]}
    first = shop.query(**query, explain=True, addRank=True)["itemScores"][0]
    assert (first["item"], first["ranks"], first["properties"]) == ("a0", {"popRank": 12}, {"price": 10})
    assert sum(reason["weight"] for reason in first["because"]) == pytest.approx(first["score"])
    assert len(first["because"]) == 8 and first["because"][0]["event"] == "$boost"


def test_more_matches_beat_more_popularity(back_end):
    events = [usage("purchase", f"fan{fan}", item) for fan in range(4) for item in ["h1", "h2", "h3", "X"]]
    events += [usage("purchase", f"other{fan}", item) for fan in range(8) for item in ["h1", "Y"]]
    events += [usage("purchase", f"rest{fan}", "Z") for fan in range(30)]
    assert back_end.serve(events, scoring="classic").items(itemSet=["h1", "h2", "h3"])[:2] == ["X", "Y"]


def test_three_kinds_of_500_history_items_get_an_answer(back_end):
    names = ["purchase", "view", "cart"]
    events = [usage(name, f"u{item // 10}", f"i{item}") for name in names for item in range(520)]
    events += [usage(name, "me", f"i{item}") for name in names for item in range(500)]
    server = back_end.serve(events, names, maxQueryEvents=500, blacklistEvents=[])
    assert min(scores(server, user="me").values()) > 0


def test_1500_property_names_are_all_filterable(back_end):
    odd = {"a": "x", "a.b": "y", "purchase": "z", "sku": "2020-01-01", "id": "w", "": "v"}
    many = {f"p{number}": number for number in range(1500)}
    noisy = usage("view", "u", "a0", properties={"nested": {"a": [1]}})
    server = back_end.serve([*tastes(), noisy, change("$set", "b1", many | odd), change("$set", "b2", {"sku": "A-1"})])
    for name, value in [*odd.items(), ("p0", 0), ("p1499", 1499)]:
        assert server.items(fields=rule(name, [value], -1)) == ["b1"]
    assert server.items(fields=rule("sku", ["A-1"], -1)) == ["b2"]


def test_the_stated_limits_are_usable(any_shop):
    many = [f"x{number}" for number in range(10_000)]
    assert any_shop.items(blacklistItems=[*many, "a0"], itemSet=many[:1000], num=10_000) == POPULAR[1:]
    assert any_shop.items(num=1, **{"from": 9999}, dither={"epsilon": 2}) == []
    assert len(any_shop.items(fields=rule("tags", many[:300], 1) + rule("tags", many, 0))) == 12


@pytest.mark.parametrize(
    ("query", "named"),
    [
        ({"num": -1}, "num"),
        ({"user": ["a"]}, "user"),
        ({"currentDate": "soon"}, "currentDate"),
        ({"fields": [{"name": "a", "values": ["b"], "bias": "high"}]}, "fields[0].bias"),
        ({"dateRange": {"name": "a"}}, "dateRange"),
        ({"ranges": [{"name": "a", "gt": 1, "lt": day(0)}]}, "ranges[0]"),
        ({"dither": {"epsilon": 1}}, "dither.epsilon"),
        ({"from": 10_000, "num": 1}, "from + num"),
        ({"itemSet": ["a"] * 10_001}, "itemSet"),
        ({"userBias": 1e300}, "userBias"),
        (["user"], "JSON object"),
    ],
    ids=itertools.count(),
)
def test_a_bad_query_gets_400_naming_the_field(shop, query, named):
    response = shop.ask(query)
    assert response.status_code == 400 and named in response.json()["message"]


def test_an_unknown_field_is_named_in_a_warning(shop):
    assert shop.query(campaign="a")["warnings"] == ['unknown field "campaign" is ignored']
    assert 'did you mean "user"?' in shop.ask({"usr": "a"}).json()["message"]


def test_the_command_answers_a_line_each_like_the_server(any_shop):
    done = any_shop.project.run("serving", "query", stdin='{"user": "a-user0"}\n\n{"num": -1}\n{}', status=2)
    first, second, third = map(json.loads, done.stdout.splitlines())
    assert (first, third) == (any_shop.query(user="a-user0"), any_shop.query()) and "num" in second["message"]


def test_live_events_change_the_next_answer_and_outlast_a_swap(back_end):
    server = back_end.serve(tastes(), rankings=[{"type": "userDefined"}, {"type": "popular"}])
    server.send(usage("view", "visitor", "c0", None))
    server.send(change("$set", "b2", {"sale": "yes", "old": 1}, None))
    server.send(change("$unset", "b2", {"old": None}, None))
    server.send(change("$set", "brand new", {"userRank": 1}, None))
    server.send(change("$delete", "a0", at=None))
    server.send(change("$delete", "b-user0", at=None, entity_type="user"))
    for _ in range(2):
        assert server.items(user="visitor")[0][0] == "c"
        assert server.items(fields=rule("sale", ["yes"], -1)) == ["b2"] and not server.items(
            fields=rule("old", [1], -1)
        )
        assert server.items() == server.items(user="b-user0") == ["brand new", *server.items()[1:]]
        assert "a0" not in server.items(item="a1")
        server.wait_for_model(server.project.train())
    server.send(change("$set", "a0", {"back": 1}, None))
    assert "a0" in server.items(item="a1", num=3)


def test_blended_scores_equal_those_of_the_embedded_index(back_end):
    rng = random.Random(2)
    events = [usage(rng.choice(NAMES), f"u{rng.randrange(40)}", f"i{rng.randrange(25)}", at) for at in range(400)]
    events += [change("$set", f"i{item}", {"tags": [f"a{item % 3}", f"b{item % 5}"]}) for item in range(28)]
    server = back_end.serve(events, num=100)
    server.send(change("$set", "newcomer", {"tags": ["a1", "b2"]}, None))
    queries = [{"user": f"u{user}"} for user in range(5)] + [{"item": "i1"}, {"item": "newcomer"}, {"itemSet": ["i7"]}]
    queries += [
        {"user": "u1", "fields": rule("tags", ["a1"], 2) + rule("tags", ["b0"], 0)},
        {"item": "i2", "itemBias": -1},
    ]
    found = [server.query(**query, explain=True)["itemScores"] for query in queries]
    server.program.stop()
    server.project.top.clear()
    for results, answer in zip(found, server.project.configure(NAMES, num=100).answers(queries), strict=True):
        expected = {result["item"]: result["score"] for result in answer["itemScores"]}
        assert {result["item"]: result["score"] for result in results} == pytest.approx(
            expected, rel=back_end.tolerance
        )
        for result in results:
            assert sum(reason["weight"] for reason in result["because"]) == pytest.approx(result["score"])


def test_the_order_of_live_events_changes_the_next_answer(back_end):
    ring = [usage("purchase", f"u{user}", f"i{(user + at) % 12}", at) for user in range(36) for at in range(12)]
    server = back_end.serve(ring)
    for user, order in [("one", ["i0", "i6"]), ("other", ["i6", "i0"])]:
        for at, item in enumerate(order):
            server.send(usage("purchase", user, item, 20 + at))
    assert (server.items(user="one")[0], server.items(user="other")[0]) == ("i7", "i1")


def test_an_item_that_is_set_after_training_has_neighbours_at_once(back_end):
    titles = {"a0": "Steel kettle", "b0": "Wool sock", "c0": "Oak table"}
    server = back_end.serve([*tastes(), *(change("$set", item, {"title": title}) for item, title in titles.items())])
    server.send(change("$set", "fresh", {"title": "Long wool sock"}, None))
    assert [item for item, score in scores(server, item="fresh").items() if score] == ["b0"]
    assert scores(server, item="b0")["fresh"] > 0 == scores(server, item="c0")["fresh"]


def test_a_rule_on_an_unknown_property_names_the_nearest(shop):
    for query in [{"fields": rule("Tags", ["red"], -1)}, {"ranges": [{"name": "Tags", "gt": 0}]}]:
        assert shop.query(**query)["warnings"] == ['no item has the property "Tags"; the nearest is "tags"']
