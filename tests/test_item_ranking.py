"""The item ranking engine and `itemsimilarity`, against arithmetic and against real Mahout."""

import json
import math
import random
import subprocess
from datetime import UTC, datetime, timedelta

import pytest

import mahout
from samples import change, correlators, usage

ITEMS = 14
SET_MEASURES = ["LogLikelihoodSimilarity", "TanimotoCoefficientSimilarity", "CityBlockSimilarity"]
RATING_MEASURES = ["EuclideanDistanceSimilarity", "PearsonCorrelationSimilarity", "UncenteredCosineSimilarity"]
JOB_MEASURES = [
    "COOCCURRENCE",
    "LOGLIKELIHOOD",
    "TANIMOTO_COEFFICIENT",
    "CITY_BLOCK",
    "COSINE",
    "PEARSON_CORRELATION",
    "EUCLIDEAN_DISTANCE",
]
TANIMOTO = {"itemSimilarity": "TanimotoCoefficientSimilarity"}


def rate(user, item, rating, at=0):
    return usage("rate", user, item, at, properties={"pio_rating": rating})


def ranked(project, uid, iids):
    answer = project.answers([{"uid": uid, "iids": iids}])[0]
    return [pair for entry in answer["items"] for pair in entry.items()], answer["isOriginal"]


def scores(project, uid, iids):
    return dict(ranked(project, uid, iids)[0])


@pytest.fixture(scope="module")
def java():
    return mahout.library()


@pytest.fixture(scope="module")
def ratings(tmp_path_factory):
    rng = random.Random(2)
    file = tmp_path_factory.mktemp("ratings") / "ratings.csv"
    rows = [
        (user, item, rng.randint(1, 5)) for user in range(30) for item in rng.sample(range(ITEMS), rng.randint(1, 5))
    ]
    file.write_text("".join(f"{user},{item},{rating}\n" for user, item, rating in rows))
    return file


@pytest.mark.parametrize(
    ("measure", "weighted"),
    [(name, False) for name in SET_MEASURES + RATING_MEASURES] + [(name, True) for name in RATING_MEASURES],
)
def test_the_measures_agree_with_mahout(project, java, ratings, measure, weighted):
    command = [*java, "Similarities", ratings, str(ITEMS), measure, "weighted" if weighted else "plain"]
    lines = map(str.split, subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines())
    expected = {(a, b): float(value) for a, b, value in lines if a != b and value != "NaN"}
    params = {"itemSimilarity": measure, "weighted": weighted, "booleanData": measure in SET_MEASURES, "threshold": -1}
    project.configure([], name="mahoutItemBased", **params).trainer("import", ratings)
    for flags in [[], ["--memory-limit", "1M", "--partitions", 3]]:
        project.train(*flags)
        assert {(a, b): row["weight"] for (a, _, b), row in correlators(project).items()} == pytest.approx(
            expected, abs=1e-9
        )


def pairs(file):
    return {(a, b): float(value) for a, b, value in map(str.split, file.read_text().splitlines())}


@pytest.mark.parametrize(
    ("measure", "flags"),
    [(name, []) for name in JOB_MEASURES]
    + [("COSINE", ["-b", "TRUE", "--threshold", "0.3", "--minPrefsPerUser", "3"])],
)
def test_itemsimilarity_agrees_with_mahouts_job(project, java, ratings, measure, flags):
    flags = ["--input", ratings, "--similarityClassname", f"SIMILARITY_{measure}", *flags]
    job = "org.apache.mahout.cf.taste.hadoop.similarity.item.ItemSimilarityJob"
    subprocess.run(
        [*java, job, *flags, "--output", "theirs", "--tempDir", "temp"],
        cwd=project.folder,
        check=True,
        capture_output=True,
    )
    project.trainer("itemsimilarity", *flags, "--output", "ours", "--tempDir", "spills")
    ours, theirs = [pairs(project.folder / name / "part-r-00000") for name in ["ours", "theirs"]]
    # Rounding leaves each with some pairs that are 0 in truth.
    ours, theirs = [{pair: value for pair, value in found.items() if value > 1e-9} for found in (ours, theirs)]
    assert ours == pytest.approx(theirs, abs=1e-9) and list(ours) == list(theirs) and len(ours) > 3


def test_itemsimilarity_writes_a_pair_that_either_item_keeps(project):
    (project.folder / "in.dat").write_text("1::b\n1::a\n2::a\n2::b\n3::a\n3::10\n3::9\n")
    project.trainer(
        "itemsimilarity", "-i", "in.dat", "-o", "out", "-s", "SIMILARITY_COOCCURRENCE", "--maxSimilaritiesPerItem", 1
    )
    assert (project.folder / "out/part-r-00000").read_text() == "10\t9\t1.0\na\tb\t2.0\n"
    assert "SIMILARITY_CITY_BLOCK" in project.refusal("itemsimilarity", "-i", "in.dat", "-o", "out", "-s", "JACCARD")


# With "me", Tanimoto's similarity of x is 2/4 to a, and 1/4 to b.
TRIO = [rate(user, item, 3) for user, items in [("1", "xab"), ("2", "xa"), ("3", "x"), ("4", "z")] for item in items]
MINE = [rate("me", "a", 4, 1), rate("me", "b", 2, 2)]


@pytest.mark.parametrize(
    ("name", "params", "expected"),
    [
        ("mahoutItemBased", {}, 0.5 * 4 + 0.25 * 2),
        ("mahoutItemBased", {"nearestN": 1}, 0.5 * 4),
        ("mahoutItemBased", {"numSimilarItems": 1}, 0.5 * 4),
        ("mahoutItemBased", {"threshold": 0.5}, 0.5 * 4),
        ("mahoutItemBased", {"numUserActions": 1}, 0.25 * 2),
        ("ncMahoutItemBased", {}, 0.5 + 0.25),
        ("ncMahoutItemBased", {"threshold": 0.3}, 0.5),
        ("ncMahoutItemBased", {"booleanData": False}, (0.5 * 4 + 0.25 * 2) / 0.75),
        ("ncMahoutItemBased", {"booleanData": False, "nearestN": 1}, 0),
    ],
)
def test_the_item_based_algorithms(project, name, params, expected):
    project.configure([], name=name, **TANIMOTO, **params).add(TRIO + MINE).train()
    assert scores(project, "me", ["z", "x"]) == pytest.approx({"x": expected, "z": 0})


@pytest.mark.parametrize(("conflict", "rating"), [("latest", 3), ("highest", 7), ("lowest", 1), ("sum", 11)])
def test_conflicts_settle_alike_in_the_model_and_live(project, conflict, rating):
    project.top["preparator"] = {"params": {"actions": {"rate": None, "share": 7, "view": 3}, "conflict": conflict}}
    project.configure([], name="mahoutItemBased", **TANIMOTO).add(
        [*TRIO, usage("share", "me", "a", 1), usage("rate", "me", "a", 9)]
    ).train()
    project.add([usage("view", "me", "a", 3), rate("me", "a", 1, 2)])
    for step in ["train", "compact", "models"]:
        assert scores(project, "me", ["x"]) == {"x": 0.5 * rating}
        project.trainer(step)


def test_features_and_freshness(project):
    now = datetime.now(UTC)
    types = {"a": ["t1", "t2"], "b": ["t1"], "x": ["t1", "t3"], "y": ["t2"], "z": ["t3"]}
    starts = {"x": (now - timedelta(days=200)).isoformat(), "y": (now + timedelta(days=9)).isoformat()}
    described = [
        change("$set", item, {"pio_itypes": kinds, "pio_starttime": starts.get(item)}, entity_type="pio_item")
        for item, kinds in types.items()
    ]
    project.configure([], name="featurebased").add(MINE + described).train()
    assert ranked(project, "me", ["z", "y", "x"]) == ([("x", 0.75), ("y", 0.5), ("z", 0)], False)
    project.configure([], name="featurebased", freshness=7, freshnessTimeUnit=100 * 86400)
    assert scores(project, "me", ["x", "y"]) == pytest.approx({"x": 0.75 * math.exp(-2 / 4), "y": 0.5}, rel=1e-4)


def test_the_random_order_hangs_on_the_seed(project):
    ids = [str(number) for number in range(20)]
    project.configure([], name="rand").add(MINE).train()
    order = list(scores(project, "me", ids))
    assert order == list(scores(project, "me", ids[::-1])) != ids and sorted(order) == sorted(ids)
    assert list(scores(project.configure([], name="rand", seed=1), "me", ids)) != order


@pytest.mark.parametrize("name", ["ur", "mahoutItemBased", "ncMahoutItemBased"])
def test_unknown_repeated_and_numeric_ids_and_an_empty_list(project, name):
    project.configure(["rate"] if name == "ur" else [], name=name).add(
        [*TRIO, rate(7, "a", 5), *[rate(user, "z", 1) for user in "tuvw"]]
    ).train()
    items, is_original = ranked(project, 7, ["none", 5, "x", "z", "x", "5"])
    assert [item for item, _ in items] == ["x", "none", "5", "z"] and items[0][1] > 0 and not is_original
    assert ranked(project, "nobody", ["z", "x"]) == ([("z", 0), ("x", 0)], True)
    assert ranked(project, "1", []) == ([], True)
    assert scores(project, "1", ["a"])["a"] > 0


def test_errors_list_what_is_valid(project):
    message = project.configure([], name="mahoutItemBased", itemSimilarity="Jaccard").refusal()
    assert all(measure in message for measure in SET_MEASURES + RATING_MEASURES)
    assert (
        '"booleanData": false'
        in project.configure([], name="mahoutItemBased", itemSimilarity=RATING_MEASURES[1]).refusal()
    )
    assert "preparator.params.actions" in project.configure([], {"actions": ["share"]}, name="rand").refusal()
    project.configure([], name="rand").add(MINE).train()
    assert "iids is required" in project.refusal("query", '{"user": "me"}', program="serving")


def test_the_older_three_files_with_renamed_attributes(project):
    (project.folder / "params").mkdir()
    names = {"user": "member", "item": "film", "itypes": "genres", "rating": "stars", "u2iActions": ["rate"]}
    files = {
        "datasource": {"appId": 4, "attributeNames": names},
        "preparator": {"actions": {"rate": None}, "conflict": "latest"},
        "algorithms": [{"name": "mahoutItemBased", "params": TANIMOTO}],
    }
    for name, content in files.items():
        (project.folder / f"params/{name}.json").write_text(json.dumps(content))
    events = json.loads(json.dumps(TRIO + MINE).replace("pio_rating", "stars").replace('"user"', '"member"'))
    project.add(events).train()
    assert scores(project, "me", ["x"]) == {"x": 2.5} and (project.folder / "data/4/model").is_dir()
    assert ranked(project.add([change("$delete", "me", at=9, entity_type="member")]), "me", ["x"])[1]


def test_eval_and_tune_choose_among_the_algorithms(project):
    project.top["preparator"] = {"params": {"actions": {"purchase": 5}}}
    # Users buy five of the six items of their circle.
    bought = [(user, f"{user % 10}-{item}") for user in range(180) for item in range(6) if item != user // 10 % 6]
    project.configure([], name="rand").add(usage("purchase", *pair) for pair in bought)
    assert project.json("eval", "-k", 1)["results"][0]["hitRate"]["value"] < 0.4
    tuning = project.json("tune", "-k", 3)
    assert "MahoutItemBased".lower() in tuning["candidates"][0]["parameters"]["name"].lower()
    assert tuning["test"]["query"] == "list" and tuning["test"]["results"][0]["hitRate"]["value"] > 0.9
    project.trainer("-v", "best.json")
