"""`trainer outcomes`, on answers that a server gave and on simulated experiments."""

import random
from datetime import timedelta

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from samples import START, change, day, merge, tastes, usage, write_parquet

EVEN = {"variants": {"a": {"share": 0.5}, "b": {"share": 0.5}}}


def write_impressions(project, rows):
    """Rows of placement, variant, user, days from START and items."""
    placement, variant, user, at, items = zip(*rows, strict=True)
    times = pa.array([START + timedelta(days=days) for days in at], pa.timestamp("ms", "UTC"))
    columns = {"requestId": list(map(str, range(len(rows)))), "time": times, "placement": placement}
    columns |= {"variant": variant, "user": user, "model": ["m"] * len(rows), "items": items}
    folder = project.event_folder.with_name("impressions")
    folder.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), folder / "simulated.parquet")


def simulate(project, experiments, users, lift=1.0, share_of_b=0.5):
    """Users differ widely in how often they come and how readily they buy. Returns each experiment's outcome."""
    rng = random.Random(experiments)
    shown = []
    bought = []
    for experiment in range(experiments):
        for number in range(users):
            user = f"u{experiment}-{number}"
            variant = "ab"[rng.random() < share_of_b]
            readiness = rng.betavariate(0.4, 3) * (lift if variant == "b" else 1)
            for visit in range(min(300, int(rng.paretovariate(1.2)))):
                shown.append((f"e{experiment}", variant, user, 2 * visit, ["x"]))
                seconds = int(START.timestamp()) + 2 * visit * 86400 + 60
                bought += [("purchase", user, "x", seconds)] * (rng.random() < readiness)
    project.top["placements"] = {f"e{experiment}": EVEN for experiment in range(experiments)}
    write_parquet(project.configure(["purchase"]).event_folder / "events.parquet", bought)
    write_impressions(project, shown)
    return project.json("outcomes", "--now", day(1000))


def excludes_zero(interval):
    return interval["low"] > 0 or interval["high"] < 0


def test_equal_variants_differ_about_as_rarely_as_stated(project):
    differences = [outcome["differences"][0] for outcome in simulate(project, 200, 400)["placements"]]
    claims = sum(not difference["couldBeChance"] for difference in differences)
    by_answers = sum(excludes_zero(difference["answersFollowed"]["purchase"]) for difference in differences)
    print(f"claims in 200: {claims} by users, {by_answers} by answers")
    # Of 200 tests at 5%, from 3 to 18 come out so in 99% of cases.
    assert len(differences) == 200 and 3 <= claims <= 18 and by_answers <= 18


def test_a_planted_difference_is_found(project):
    outcomes = simulate(project, 20, 3000, lift=1.6)
    sentences = [outcome["differences"][0]["sentence"] for outcome in outcomes["placements"]]
    found = sum(sentence.startswith('"b" did better than "a"') for sentence in sentences)
    print(f"found in 20: {found}")
    assert found >= 18 and outcomes["warnings"] == []


def test_an_uneven_split_is_named(project):
    assert "did not split as configured" in simulate(project, 1, 2000, share_of_b=0.4)["warnings"][0]


def test_the_shares_equal_a_count_by_hand(project):
    project.configure(["purchase", "view"]).add(
        [
            usage("view", "ann", "x", 1.5),
            usage("purchase", "ann", "unshown", 1.6),
            usage("purchase", "bob", "x", 0.9),
            usage("purchase", "bob", "x", 3),
            usage("purchase", "cat's account", "y", 1.2),
            merge("cat's account", "cat", 1.1),
        ]
    )
    answers = [("ann", 1), ("ann", 5), ("bob", 1), ("cat", 1), (None, 1)]
    write_impressions(project, [("home", "default", user, at, ["x", "y"]) for user, at in answers])
    for window, purchases, converted in [("1 day", 1 / 4, 2 / 3), ("3 days", 2 / 4, 1)]:
        [variant] = project.json("outcomes", "--window", window)["placements"][0]["variants"]
        assert (variant["users"], variant["answers"], variant["anonymousAnswers"]) == (3, 5, 1)
        followed = {event: share["value"] for event, share in variant["answersFollowed"].items()}
        assert followed == {"purchase": purchases, "view": 1 / 4}
        assert variant["usersConverted"]["value"] == pytest.approx(converted)
    assert project.json("outcomes", "--since", day(2))["placements"][0]["variants"][0]["answers"] == 1


def test_value_compares_the_money_that_each_variants_users_spent(project):
    """Both variants sell as often, but b sells the dearer item. One event has a price of its own."""
    events = [change("$set", "cheap", {"price": 2}), change("$set", "dear", {"price": 30})]
    events += [
        usage("purchase", f"{v}{n}", item, 1.5) for v, item in [("a", "cheap"), ("b", "dear")] for n in range(0, 40, 2)
    ]
    events += [usage("purchase", "a0", "cheap", 1.6, properties={"price": 8}), usage("purchase", "a1", "dear", 9)]
    project.top["placements"] = {"home": EVEN}
    project.configure(["purchase"]).add(events)
    write_impressions(project, [("home", variant, f"{variant}{n}", 1, ["x"]) for variant in "ab" for n in range(40)])
    variants = project.json("outcomes", "--value", "price")["placements"][0]["variants"]
    assert [variant["valuePerUser"]["value"] for variant in variants] == pytest.approx([48 / 40, 15])
    assert '"price"' in project.trainer("outcomes", "--value", "price")
    assert "prize" in project.refusal("outcomes", "--value", "prize")


def test_a_served_experiment_ends_in_a_sentence(project):
    project.top["placements"] = {"home": EVEN}
    project.configure(["purchase", "view"]).add(tastes()).train()
    assert "there are no impressions" in project.refusal("outcomes")
    server = project.serve()
    for user in range(120):
        answer = server.query(placement="home", user=f"v{user}")
        if answer["variant"] == "b" and user % 2:
            server.send(usage("purchase", f"v{user}", answer["itemScores"][0]["item"], None))
    server.flush()
    assert '"b" did better than "a"' in project.trainer("outcomes")
    assert "did better" in (project.folder / "outcomes.html").read_text()


def test_a_variant_that_only_brings_users_back_sells_no_more(project):
    visits = {"a": [0, 7], "b": [0, 4, 7]}
    shown = [("home", name, f"{name}{n}", at, ["x"]) for name in visits for n in range(400) for at in visits[name]]
    buyers = [usage("purchase", f"{name}{n}", "y", n % 10 + 0.5) for name in visits for n in range(400)]
    write_impressions(project.configure(["purchase"]).add(buyers), shown)
    outcomes = project.json("outcomes")
    assert [variant["usersConverted"]["value"] for variant in outcomes["placements"][0]["variants"]] == [0.1, 0.1]
    assert "one experiment in five" in outcomes["caution"] and outcomes["caution"] in project.trainer("outcomes")


def variants_of(server, prefix):
    return [server.query(placement="home", user=f"{prefix}{n}")["variant"] for n in range(200)]


def test_a_person_keeps_their_variant_at_login_and_counts_once(project):
    project.top["placements"] = {"home": EVEN}
    project.configure(["purchase", "view"]).add(tastes()).train()
    server = project.serve()
    before = variants_of(server, "cookie")
    variants_of(server, "phone")
    for device in ["cookie", "phone"]:
        server.events("POST", "/batch/events.json", [merge(f"account{n}", f"{device}{n}") for n in range(200)])
    assert variants_of(server, "account") == variants_of(server, "phone") == before
    server.flush()
    server.wait_for_model(project.train())
    assert variants_of(server, "account") == before
    variants = project.json("outcomes")["placements"][0]["variants"]
    assert {one["variant"]: one["users"] for one in variants} == {name: before.count(name) for name in "ab"}


def test_a_new_experiment_splits_the_users_anew_and_is_judged_apart(project):
    project.top["placements"] = {"home": EVEN}
    project.configure(["purchase", "view"]).add(tastes()).train()
    server = project.serve()
    old = variants_of(server, "u")
    project.top["placements"] = {"home": EVEN | {"experiment": "spring"}}
    project.configure(["purchase", "view"])
    assert server.session.post(f"{server.url}/reload", params=server.key).ok
    assert 70 < sum(a == b for a, b in zip(old, variants_of(server, "u"), strict=True)) < 130
    server.flush()
    outcomes = project.json("outcomes")["placements"]
    counted = [(outcome["experiment"], sum(one["users"] for one in outcome["variants"])) for outcome in outcomes]
    assert counted == [("spring", 200), (None, 200)]
