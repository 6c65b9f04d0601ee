"""Variants, diversity, pins and promotions, on the embedded index and on a real search server."""

import json
import random

import pyarrow.parquet as pq
import pytest

import naive_shaping
from samples import change, tastes, usage

ITEMS = [f"i{item:03}" for item in range(150)]
NEW = ITEMS[140:]


def properties_of(number):
    """Most items are of one brand, so that a short search runs out. Some have no brand, and some have two colours."""
    brand = {} if number % 11 == 0 else {"brand": "big" if number % 5 else f"b{number % 20}"}
    colours = [f"c{number % 6}", f"c{number % 4}"]
    return brand | {"product": f"p{number // 2}", "colour": sorted(set(colours)), "price": number % 10}


PROPERTIES = {item: properties_of(number) for number, item in enumerate(ITEMS)}


def events():
    rng = random.Random(0)
    bought = [usage("purchase", f"u{rng.randrange(80)}", item, rng.random()) for item in ITEMS[:140] * 6]
    return bought + [change("$set", item, own) for item, own in PROPERTIES.items()]


@pytest.fixture(scope="module")
def plain(back_end):
    return back_end.serve(events())


@pytest.fixture(scope="module")
def with_variants(back_end):
    return back_end.serve(events(), variantName="product")


def placed(server, **query):
    return [(result["item"], result.get("placed")) for result in server.query(**query)["itemScores"]]


def only(name, *values):
    return [{"name": name, "values": values, "bias": -1}]


def random_query(rng):
    """The fields that rank and filter, and those that shape."""
    ranking = {
        "user": f"u{rng.randrange(90)}",
        "blacklistItems": rng.sample(ITEMS, 30),
        "ranges": [{"name": "price", "lt": rng.choice([3, 8, 99])}],
        "fields": rng.choice([[], [{"name": "colour", "values": ["c1"], "bias": rng.choice([0, 2, -1])}]]),
    }
    limits = [
        {"name": name, "max": rng.choice([1, 2, 9])} for name in rng.sample(["brand", "colour"], rng.randrange(3))
    ]
    pins = zip(rng.sample(ITEMS, rng.randrange(5)), rng.sample(range(15), 4), strict=False)
    promote = [
        {"share": rng.choice([0.1, 0.25, 0.5]), "fields": only("colour", f"c{rng.randrange(6)}")}
        for _ in range(rng.randrange(3))
    ]
    pins = [{"item": item, "position": position} for item, position in pins]
    return ranking, {"diversity": limits, "pins": pins, "promote": promote}


def pages(server, size, end, **query):
    return [result for start in range(0, end, size) for result in placed(server, num=size, **query | {"from": start})]


@pytest.mark.parametrize("seed", range(25))
def test_pages_equal_a_naive_shaping_of_the_whole_ranking(plain, seed):
    rng = random.Random(seed)
    query, shaping = random_query(rng)
    ranking = plain.items(num=200, **query)
    expected = naive_shaping.shape(
        ranking,
        PROPERTIES,
        [(rule["name"], rule["max"]) for rule in shaping["diversity"]],
        {pin["position"]: pin["item"] for pin in shaping["pins"]},
        [
            (one["share"], plain.items(num=200, **query | {"fields": query["fields"] + one["fields"]}))
            for one in shaping["promote"]
        ],
    )
    assert expected and placed(plain, num=200, **query, **shaping) == expected
    assert pages(plain, rng.choice([2, 3, 8]), 24, **query, **shaping) == expected[:24]


@pytest.mark.parametrize("seed", range(12))
def test_pages_never_overlap_and_nothing_filtered_out_comes_back(plain, with_variants, seed):
    query, shaping = random_query(random.Random(seed))
    shaping = shaping | {"promote": [*shaping["promote"][:1], {"share": 0.3, "new": True}]}
    shaping["dither"] = {"epsilon": 2, "seed": seed}
    results = pages(with_variants, 7, 35, **query, **shaping)
    assert results and results == placed(with_variants, num=35, **query, **shaping)
    assert len({PROPERTIES[item]["product"] for item, _ in results}) == len(results)
    assert {item for item, _ in results} <= set(plain.items(num=200, **query))


def test_an_answer_has_each_products_best_variant_and_hides_siblings(plain, with_variants):
    limits = [("product", 1)]
    assert placed(with_variants, num=200) == naive_shaping.shape(plain.items(num=200), PROPERTIES, limits, {}, [])
    for query in [{"item": "i010"}, {"itemSet": ["i010"]}, {"history": {"purchase": ["i010"]}}]:
        assert plain.items(fields=only("product", "p5"), **query) == ["i011"]
        assert with_variants.items(fields=only("product", "p5"), **query) == []
    with_variants.send(usage("purchase", "buyer", "i010", None))
    assert with_variants.items(fields=only("product", "p5"), user="buyer") == []
    # A size that is sold out leaves the others.
    assert with_variants.items(fields=only("product", "p5"), blacklistItems=["i010"]) == ["i011"]


def test_a_pin_stands_once_and_one_that_is_kept_out_is_named(plain):
    first, second = plain.items(num=2)
    assert placed(plain, num=2, pins=[{"item": first, "position": 1}]) == [(second, None), (first, "pin")]
    pins = [{"item": first, "position": 0}, {"item": "unknown", "position": 1}]
    answer = plain.query(pins=pins, blacklistItems=[first])
    assert answer["itemScores"][0]["item"] == second
    assert "keeps it out" in answer["warnings"][0] and "not in the catalogue" in answer["warnings"][1]


def test_promoted_places_are_spread_evenly_and_fall_back(plain):
    results = placed(plain, num=20, promote=[{"share": 0.2, "ranges": [{"name": "price", "gte": 9}]}])
    assert [place for place, (_, how) in enumerate(results) if how] == [4, 9, 14, 19]
    assert all(PROPERTIES[item]["price"] == 9 for item, how in results if how)
    assert placed(plain, promote=[{"share": 0.5, "fields": only("brand", "none")}]) == placed(plain)


def test_new_items_are_promoted_by_their_likeness_to_the_history(plain):
    promote = [{"share": 1, "new": True}]
    assert sorted(plain.items(num=10, promote=promote)) == NEW
    assert plain.items(num=1, promote=promote, history={"purchase": ["i025"]}) == ["i145"]
    assert plain.items(num=1, promote=promote, item="i020") == ["i140"]


def test_recommend_shapes_as_the_server_does(back_end, with_variants):
    query = {"diversity": [{"name": "brand", "max": 2}], "pins": [{"item": "i141", "position": 1}]}
    query["promote"] = [{"share": 0.25, "new": True}]
    with_variants.project.trainer("recommend", "-n", 8, "--query", json.dumps(query), "--output", "top.parquet")
    rows = pq.read_table(with_variants.project.folder / "top.parquet").sort_by("rank").to_pylist()
    written = [row["item"] for row in rows if row["user"] == "u3"]
    served = with_variants.items(user="u3", num=8, **query)
    assert written[1] == "i141" and written[3] in NEW and sorted(written) == sorted(served)


@pytest.mark.parametrize(
    ("query", "named"),
    [
        ({"diversity": [{"name": "brand", "max": 0}]}, "diversity[0].max"),
        ({"diversity": [{"name": "brand", "max": 1}] * 11}, "limit of 10"),
        ({"pins": [{"item": "a", "position": -1}]}, "pins[0].position"),
        ({"pins": [{"item": "a", "position": 0}, {"item": "b", "position": 0}]}, "pins[1]: another pin"),
        ({"pins": [{"item": "a", "position": 0}, {"item": "a", "position": 1}]}, "pinned twice"),
        ({"pins": [{"item": at, "position": at} for at in range(101)]}, "limit of 100"),
        ({"promote": [{"share": 0, "new": True}]}, "promote[0].share"),
        ({"promote": [{"share": 0.6, "new": True}] * 2}, "add up to more than 1"),
        ({"promote": [{"share": 0.5, "ranges": [{"name": "price"}]}]}, "promote[0]"),
        ({"placement": "home"}, '"home" is unknown'),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_field_gets_400_with_its_name_and_cause(plain, query, named):
    response = plain.ask(query)
    assert response.status_code == 400 and named in response.json()["message"]


def test_diversity_follows_properties_that_change_after_it_was_first_used(project):
    project.configure(["purchase"]).add(events()).train()
    server = project.serve().wait_for_model()
    first, second = server.items(num=2)

    def are_both_shown(brand, other):
        server.send(change("$set", first, {"brand": brand}, None))
        server.send(change("$set", second, {"brand": other}, None))
        return server.items(num=2, diversity=[{"name": "brand", "max": 1}]) == [first, second]

    brands = [("x", "y"), ("x", "x"), ("x", ["y", "z"]), (["w", "z"], ["y", "z"]), ("", ""), ("y", "y")]
    assert [are_both_shown(*pair) for pair in brands] == [True, False, True, False, True, False]


def test_a_pin_past_the_end_comes_last(back_end):
    server = back_end.serve([*tastes(), *[change("$set", f"a{n}", {"brand": "acme"}) for n in range(4)]])
    query = {"fields": [{"name": "brand", "values": ["acme"], "bias": -1}], "pins": [{"item": "a0", "position": 7}]}
    assert server.items(**query) == ["a1", "a2", "a3", "a0"]
    assert [server.items(**query, num=3, **{"from": start}) for start in [0, 3, 6]] == [["a1", "a2", "a3"], ["a0"], []]


def test_promoted_new_items_pass_a_filter_by_history(back_end):
    new = [change("$set", f"n{n}", {"title": "a kettle" if n == 3 else f"other{n}"}) for n in range(300)]
    server = back_end.serve([*tastes(), *new, change("$set", "a0", {"title": "a kettle"})])
    query = {"history": {"purchase": ["a0"]}, "userBias": -1, "num": 50}
    results = server.query(**query, promote=[{"share": 0.5, "new": True}])["itemScores"]
    assert sorted(result["item"] for result in results) == sorted(server.items(**query))
    assert [result["item"] for result in results if result.get("placed")] == ["n3"]
