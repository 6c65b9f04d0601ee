"""On Beauty, with some items' events left out: how often reserved places find those items, and what that costs."""

import argparse
import random
from collections import defaultdict
from math import log2
from pathlib import Path

import pyarrow.compute as pc
import pyarrow.parquet as pq

from benchmarking import header, project_on, row
from product import Json, Project

K = 10
SHARE_OF_PLACES = 0.2
SHARE_OF_ITEMS = 0.1


def train_without(project: Project, data: Path, new: list[str]) -> None:
    """`later` joins the histories after training. Neither part has an event on a new item."""

    def store(part: str) -> None:
        events = pq.read_table(data / part)
        pq.write_table(events.filter(~pc.field("targetEntityId").isin(new)), project.event_folder / f"{part}.parquet")

    project.configure(["buy"]).trainer("import", data / "items.csv", "--properties", "--list-separator", "|")
    store("train")
    project.train()
    store("later")


def show(label: str, lists: list[list[str]], wanted: list[str], new: set[str]) -> None:
    cases = list(zip(lists, wanted, strict=True))
    found = [item in shown for shown, item in cases if item in new]
    ndcg = sum(1 / log2(shown.index(item) + 2) for shown, item in cases if item in shown) / len(cases)
    row(label, f"{sum(found)} of {len(found)}", f"{sum(found) / len(found):.4f}", f"{ndcg:.4f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds the folder beauty; see docs/benchmarks.md")
    data = parser.parse_args().data.resolve() / "beauty"
    rng = random.Random(0)
    items = sorted(set(pq.read_table(data / "train")["targetEntityId"].to_pylist()))
    new = rng.sample(items, int(SHARE_OF_ITEMS * len(items)))
    test = pq.read_table(data / "test").to_pylist()
    with project_on(None) as project:
        train_without(project, data, new)
        # The random lists draw from the same items that `new` may promote.
        pool = project.items(num=10_000, promote=[{"share": 1, "new": True}])
        pool = sorted(set(pool) - {row["item"] for row in project.sql("SELECT item FROM factors WHERE users >= 3")})
        queries: list[Json] = [{"user": case["entityId"], "num": K} for case in test]
        plain = project.answers(queries)
        promoted = project.answers(query | {"promote": [{"share": SHARE_OF_PLACES, "new": True}]} for query in queries)
    lists = defaultdict(list)
    for ordinary, shaped in zip(plain, promoted, strict=True):
        lists["No reserved places"].append([result["item"] for result in ordinary["itemScores"]])
        lists["promote with new"].append([result["item"] for result in shaped["itemScores"]])
        drawn = [rng.choice(pool) if "placed" in result else result["item"] for result in shaped["itemScores"]]
        lists["The same places at random"].append(drawn)
    header(f"{len(new)} items left out, {len(pool)} new", "new items found", "their HR@10", "NDCG@10 of all users")
    for label, shown in lists.items():
        show(label, shown, [case["targetEntityId"] for case in test], set(new))


if __name__ == "__main__":
    main()
