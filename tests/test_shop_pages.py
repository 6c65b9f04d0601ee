"""The query fields for a shop's pages, on both back ends."""

from collections import Counter
from statistics import median

import pytest

import grocer
from grocer import PARTNER_OF, kind
from samples import START, change, tastes, usage
from servers import wait_until

LINES = grocer.lines()
PRODUCTS = grocer.products()
PAGES = [item for item in PRODUCTS if item != "milk"]


@pytest.fixture(scope="module")
def shop(back_end):
    events = [usage(*row[:3], (row[3] - START.timestamp()) / 86400) for row in LINES]
    server = back_end.serve(events + grocer.catalogue(), ["purchase"], blacklistEvents=[])
    server.tolerance = back_end.tolerance
    return server


def scores(shop, **query):
    return {result["item"]: result["score"] for result in shop.query(**query)["itemScores"]}


def bought(user):
    return Counter(item for _, own, item, _ in LINES if own == user)


@pytest.mark.parametrize("relation", [None, "boughtTogether"])
def test_a_product_page_starts_with_the_partner_and_keeps_the_staple_off(shop, relation):
    pages = {item: shop.items(item=item, relation=relation, num=2) for item in PAGES}
    assert all(shown[0] == item.replace(kind(item), PARTNER_OF[kind(item)]) for item, shown in pages.items())
    # Chance alone puts milk with a few items.
    assert sum("milk" in shown for shown in pages.values()) <= 2
    assert shop.items(num=1) == ["milk"]


def test_a_cart_gets_the_partner_of_each_of_its_items(shop):
    cart = ["diapers-acme", "gin-bolt", "milk"]
    assert set(shop.items(itemSet=cart, relation="boughtTogether", num=2)) == {"wipes-acme", "tonic-bolt"}
    assert not set(cart) & set(shop.items(itemSet=cart, num=100))


def test_substitutes_are_of_the_same_kind_without_a_named_category(shop):
    for item in PAGES[:15]:
        shown = shop.items(item=item, relation="substitute", num=2)
        assert item not in shown and {kind(other) for other in shown} == {kind(item)}


def test_the_users_part_is_the_bias_times_the_items_however_long_the_history(shop):
    own = scores(shop, item="gin-acme", num=100)
    typical = sum(list(own.values())[:10]) / 10
    for history in [["chips-bolt"], ["chips-bolt", "coffee-crest", "milk"] * 200]:
        tilted = scores(shop, item="gin-acme", history={"purchase": history}, userBias=0.3, num=100)
        assert max(tilted[item] - own[item] for item in own) == pytest.approx(0.3 * typical, rel=0.03)
        assert next(iter(tilted)) == "tonic-acme"
    assert scores(shop, item="gin-acme", user="u1", userBias=0, num=100) == own


def test_buy_it_again_and_new_for_you_split_the_catalogue(shop):
    for user in ["u1", "u2", "u3"]:
        again, new = (shop.items(user=user, repeats=repeats, num=100) for repeats in ["only", "never"])
        assert set(again) == set(bought(user)) and set(new) == set(PRODUCTS) - set(again)
        assert bought(user)[again[0]] == max(bought(user).values())
    assert shop.items(user="stranger", repeats="only") == []
    assert shop.items(history={"purchase": ["gin-acme"]}, repeats="only") == ["gin-acme"]


@pytest.mark.parametrize("share", [0, 0.2, 0.5, 1])
def test_a_share_caps_the_repeats(shop, share):
    had = bought("u1")
    shown = shop.items(user="u1", repeats=share, num=10)
    usual = shop.items(user="u1", num=10)
    repeats = sum(item in had for item in shown)
    assert len(set(shown)) == 10 and repeats <= 10 * share and (repeats > 0) == (share > 0)
    assert share < 1 or shown == usual


def test_repeats_override_the_blacklist_for_the_primary_event_alone(back_end):
    events = [*tastes(), usage("purchase", "me", "a0"), usage("purchase", "me", "a1"), usage("view", "me", "a1")]
    assert back_end.serve(events, blacklistEvents=["purchase", "view"]).items(user="me", repeats="only") == ["a0"]
    by_default = back_end.serve(events, repeats="only")
    assert set(by_default.items(user="me")) == {"a0", "a1"}
    assert not {"a0", "a1"} & set(by_default.items(user="me", repeats="never"))


def test_a_text_matches_words_and_tags_and_ignores_common_words(shop):
    assert shop.items(text="Some DIAPER of the Bolt brand", num=1) == ["diapers-bolt"]
    assert scores(shop, text="the gin of a", num=5) == scores(shop, text="gin", num=5)
    nothing = shop.query(text="of the", num=3)
    assert "no item matches" in nothing["warnings"][0] and not any(one["score"] for one in nothing["itemScores"])
    without_acme = shop.items(text="gin", blacklistItems=["gin-acme"], num=2)
    assert set(without_acme) == {"gin-bolt", "gin-crest"}
    assert shop.items(text='gin" OR *:* </b>\x00', num=1)[0].startswith("gin")


def test_same_as_item_stands_for_the_items_own_values(shop):
    for field, value, values in [("item", "gin-acme", ["gin"]), ("itemSet", ["gin-acme", "milk"], ["gin", "milk"])]:
        for bias in [-1, 0, 5]:
            rule = {"name": "category", "bias": bias}
            query = {field: value, "num": 100}
            expected = scores(shop, fields=[rule | {"values": values}], **query)
            assert scores(shop, fields=[rule | {"sameAsItem": True}], **query) == expected != scores(shop, **query)


@pytest.mark.parametrize("power", [0.5, -2])
@pytest.mark.parametrize("query", [{"user": "u1"}, {"item": "gin-acme"}, {"text": "acme"}], ids=str)
def test_weight_by_multiplies_by_a_power_relative_to_the_median(shop, query, power):
    middle = median(own["margin"] for own in PRODUCTS.values() if "margin" in own)
    plain = scores(shop, num=100, **query)
    expected = {item: score * (PRODUCTS[item].get("margin", middle) / middle) ** power for item, score in plain.items()}
    weighted = scores(shop, num=5, weightBy=[{"name": "margin", "power": power}], **query)
    assert weighted == pytest.approx({item: expected[item] for item in weighted}, rel=1e-5)
    assert list(weighted.values()) == pytest.approx(sorted(expected.values(), reverse=True)[:5], rel=1e-5)


QUERIES = [
    {"item": "gin-acme", "user": "u1", "userBias": 0.3},
    {"item": "gin-acme", "relation": "substitute"},
    {"itemSet": ["gin-acme", "chips-bolt"], "relation": "boughtTogether", "user": "u2", "repeats": "never"},
    {"user": "u1", "repeats": "never"},
    {"user": "u1", "repeats": "only"},
    {"user": "u1", "repeats": 0.3, "diversity": [{"name": "category", "max": 2}]},
    {"text": "salsa of crest", "user": "u3", "userBias": 0.2, "weightBy": [{"name": "margin"}]},
]


@pytest.mark.parametrize("query", QUERIES, ids=str)
def test_pages_join_up_and_reasons_add_up(shop, query):
    whole = shop.query(num=12, explain=True, **query)
    paged = [item for start in range(0, 12, 3) for item in shop.items(num=3, **query, **{"from": start})]
    assert "warnings" not in whole and paged == [result["item"] for result in whole["itemScores"]]
    for result in whole["itemScores"]:
        assert sum(reason["weight"] for reason in result["because"]) == pytest.approx(result["score"], rel=1e-4)


@pytest.mark.parametrize("query", QUERIES, ids=str)
def test_the_server_gives_the_embedded_indexes_scores(shop, query):
    project = shop.project
    config = (project.folder / "engine.json").read_text().replace('"search":', '"comment":')
    (project.folder / "embedded.json").write_text(config)
    (expected,) = project.answers([query | {"num": 100}], "-v", "embedded.json")
    expected = {result["item"]: result["score"] for result in expected["itemScores"]}
    assert scores(shop, num=100, **query) == pytest.approx(expected, rel=shop.tolerance)


def test_an_item_that_arrives_after_training_has_pages_and_is_found_by_text(back_end):
    server = back_end.serve([*tastes(), *(change("$set", f"{g}0", {"title": f"Mug of clan{g}"}) for g in "abc")])
    server.send(change("$set", "late", {"title": "Teapot of clanb"}, None))
    wait_until(lambda: server.items(text="teapots", num=1) == ["late"], "the new item to be found")
    assert server.items(item="late", relation="substitute", num=1) == ["b0"]


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ({"item": "milk", "relation": "sibling"}, "boughtTogether"),
        ({"user": "u1", "relation": "substitute"}, "relation needs item"),
        ({"repeats": 1.5}, "repeats"),
        ({"repeats": "sometimes"}, '"never"'),
        ({"text": "x" * 10_001}, "limit of 10000"),
        ({"weightBy": [{"name": "margin", "power": 5}]}, "weightBy[0].power"),
        ({"weightBy": [{"name": "margin"}] * 11}, "limit of 10"),
        ({"weightBy": [{"power": 1}]}, "name"),
        ({"uid": "u1", "iids": ["milk"], "repeats": "only"}, "iids"),
    ],
)
def test_a_bad_field_is_refused_by_name(shop, query, message):
    reply = shop.ask(query)
    assert reply.status_code == 400 and message in reply.json()["message"]


@pytest.mark.parametrize(
    ("query", "warning"),
    [
        ({"item": "nothing"}, "unknown"),
        ({"itemSet": ["nothing"]}, "no item of itemSet"),
        ({"weightBy": [{"name": "category"}]}, "weightBy ignores"),
        ({"weightBy": [{"name": "margn"}]}, '"margin"'),
    ],
)
def test_what_cannot_be_used_gets_a_warning(shop, query, warning):
    assert warning in " ".join(shop.query(**query)["warnings"])


def test_another_scoring_says_what_it_lacks_and_still_filters(back_end):
    server = back_end.serve(tastes(), scoring="llr")
    related = server.query(item="a0", relation="boughtTogether")
    assert "no lists for relation" in related["warnings"][0]
    assert related["itemScores"] == server.query(item="a0")["itemScores"]
    again = server.query(user="a-user0", repeats="only")
    assert {result["item"] for result in again["itemScores"]} == {"a1", "a2", "a3"} and again["warnings"]
