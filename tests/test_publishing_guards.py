"""With no flag given, a model that is known to be worse is not published, and the current one stays."""

import json
import random
import re

import pytest

from samples import START, tastes, usage, write_parquet

SECONDS = int(START.timestamp())


def shoppers(seed, users=1600, taste=lambda user: user % 20):
    """Each user buys six of the ten items of one taste, on six days."""
    draw = random.Random(seed)
    picks = [(user, at, item) for user in range(users) for at, item in enumerate(draw.sample(range(10), 6))]
    return [("purchase", f"u{user}", f"i{taste(user)}-{item}", SECONDS + 86_400 * at) for user, at, item in picks]


@pytest.fixture
def shop(project):
    write_parquet(project.event_folder / "orders.parquet", shoppers(1))
    project.configure(["purchase"]).train()
    return project


def scramble(project):
    draw = random.Random(2)
    write_parquet(project.event_folder / "orders.parquet", shoppers(1, taste=lambda _: draw.randrange(20)))


def test_a_clearly_worse_model_takes_force(shop):
    before = shop.current()
    scramble(shop)
    message = shop.run("trainer", status=1).stderr
    assert "the held-out NDCG@10 has fallen" in message and "--max-drop 0.2" in message and "--force" in message
    assert shop.current() == before and len(shop.trainer("models").splitlines()) == 1
    assert "has fallen" in shop.trainer("--force") and shop.current() != before


def test_another_draw_of_the_same_shop_is_published_even_with_no_drop_allowed(shop):
    for seed in (2, 3):
        write_parquet(shop.event_folder / "orders.parquet", shoppers(seed))
        assert shop.train("--max-drop", 0) == shop.current().name


def test_the_measures_have_stable_keys_and_those_of_the_last_release_still_count(shop):
    manifest = shop.manifest()
    measures = manifest["pages"]["measures"]
    assert {"forYouNdcg", "pagesWithSubstitutes", "pagesWithoutMostShown"} <= set(measures)
    assert all(re.fullmatch(r"\w+", key) for key in measures)
    good = {"value": 0.9, "standardError": 0.001, "cases": 1000}
    manifest["pages"]["measures"] = {"the share of product pages with substitutes": good, "fromALaterRelease": good}
    (shop.current() / "manifest.json").write_text(json.dumps(manifest))
    message = shop.run("trainer", status=1).stderr
    assert "with substitutes has fallen from 0.9000 to 0.0000, which is past" in message and "later" not in message


@pytest.mark.parametrize("scoring", ["blended", "llr"])
def test_losing_over_half_of_the_users_takes_force(project, scoring):
    def train_on(users, *flags, status=0):
        write_parquet(project.event_folder / "orders.parquet", shoppers(1, users))
        return project.run("trainer", *flags, status=status).stderr

    project.configure(["purchase"], scoring=scoring)
    train_on(100)
    assert "has 49 users, and the one before had 100" in train_on(49, status=1)
    assert project.manifest()["counts"]["users"] == 100
    train_on(50)
    assert "has 10 users" in train_on(10, "--force")


@pytest.mark.parametrize("writer", ["crossrec", "another tool"])
@pytest.mark.parametrize("left", [0, 100])
def test_a_damaged_file_that_held_events_takes_force(project, writer, left):
    project.configure(["purchase", "view"]).add(tastes())
    if writer == "crossrec":
        before = project.train()
        file = max(project.add([usage("view", "u1", "a0")]).event_folder.glob("imported-*"))
    else:
        write_parquet(file := project.event_folder / "lake.parquet", [("view", "u1", "a0", SECONDS)])
        before = project.train()
    file.write_bytes(file.read_bytes()[:left])
    for command in ["train", "export", "eval"] if writer == "crossrec" else ["train"]:
        message = project.refusal(command)
        assert file.name in message and "--force" in message and project.current().name == before
        if command != "train":
            project.trainer(command, "--force")
    assert project.train("--force") == project.current().name


def test_another_tools_file_that_was_never_readable_only_gets_a_warning(trained):
    (trained.event_folder / "half-written.parquet").write_bytes(b"PAR1")
    assert "half-written.parquet" in trained.trainer()
