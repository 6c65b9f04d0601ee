"""Accuracy on public data sets, with baselines, the other scorings, and each signal left out in turn."""

import argparse
import json
import shutil
import subprocess
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from benchmarking import header, peer, project_on, row
from product import Json, Project

SIGNALS = ["together", "follows", "alike", "again"]
REPEATS: Json = {"blacklistEvents": []}


@dataclass
class DataSet:
    folder: str
    events: list[str]
    metric: str
    k: int
    params: Json = field(default_factory=dict)


DATA_SETS = {
    "retail-new": DataSet("online-retail", ["purchase"], "ndcg", 10),
    "retail-repeats": DataSet("online-retail", ["purchase"], "ndcg", 10, REPEATS),
    "taobao": DataSet("taobao", ["buy", "cart", "view"], "hitRate", 10),
    "beauty": DataSet("beauty", ["buy"], "ndcg", 10),
    "tafeng": DataSet("tafeng", ["buy"], "recall", 10, REPEATS),
    "diginetica": DataSet("diginetica", ["view"], "hitRate", 20, REPEATS),
    "gowalla": DataSet("gowalla", ["checkin"], "recall", 20),
}


def load(project: Project, folder: Path) -> list[object]:
    """Fills the store, and returns the flags that say what to test on."""
    if folder.name == "online-retail":
        file = folder / "online-retail.csv.gz"
        project.trainer("import", file, "--event", "purchase", "--skip-bad-rows")
        project.trainer("import", file, "--properties", "--keep", "Description=title", "--skip-bad-rows")
        return ["--keep-properties"]
    shutil.copytree(folder / "train", project.event_folder)
    if (folder / "items.csv").exists():
        project.trainer("import", folder / "items.csv", "--properties", "--list-separator", "|")
    return ["--test", folder / "test", *(["--later", folder / "later"] if (folder / "later").exists() else [])]


def compare(name: str, data: Path, brief: bool, peers: bool) -> None:
    chosen = DATA_SETS[name]
    with project_on(None) as project:
        flags = ["-k", chosen.k, *load(project.configure(chosen.events), data / chosen.folder)]

        def evaluate(**params: Any) -> Json:
            return project.configure(chosen.events, **chosen.params | params).json("eval", "--max-users", 10**6, *flags)

        def show(label: str, line: Json) -> None:
            row(label, line["users"], f"{line[chosen.metric]['value']:.4f}")

        header(name, "users", f"{chosen.metric}@{chosen.k}")
        default = evaluate()
        for line in default["results"]:
            if line["kind"] in ("model", "baseline") or line["name"].endswith(" items"):
                show(line["name"].replace("model", "blended"), line)
        if brief:
            return
        show("without the second stage", evaluate(rerank=False)["results"][0])
        for left_out in SIGNALS:
            show(
                f"without {left_out}",
                evaluate(rerank=False, signals=[s for s in SIGNALS if s != left_out])["results"][0],
            )
        for scoring in ["learned", "llr", "classic"]:
            show(scoring, evaluate(scoring=scoring)["results"][0])
        if peers and not chosen.params and "--later" not in flags:
            split = flags[2:] if "--test" in flags else ["--split-time", default["heldOut"].split()[2]]
            for method in ["knn", "als"]:
                command = [
                    *peer("peer_implicit.py"),
                    method,
                    project.event_folder,
                    chosen.events[0],
                    *flags[:2],
                    *split,
                ]
                figures = json.loads(subprocess.run(list(map(str, command)), check=True, capture_output=True).stdout)
                row(f"implicit {method}", figures["users"], f"{figures[chosen.metric]:.4f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds a folder for each data set; see docs/benchmarks.md")
    parser.add_argument("--sets", nargs="*", choices=DATA_SETS, default=list(DATA_SETS))
    parser.add_argument("--brief", action="store_true", help="only the default scoring and the baselines")
    parser.add_argument("--no-peers", action="store_true", help="leave out `implicit`")
    args = parser.parse_args()
    for name in args.sets:
        compare(name, args.data.resolve(), args.brief, not args.no_peers)


if __name__ == "__main__":
    main()
