"""Accuracy on three public data sets, beside `implicit`, on the same splits."""

import argparse
import json
import subprocess
from pathlib import Path

from benchmarking import header, peer, project_on, row
from product import Json, Project

METRICS = ["hitRate", "recall", "ndcg"]
DATA_SETS = {"taobao": (["buy", "cart", "view"], 10), "gowalla": (["checkin"], 20), "online-retail": (["purchase"], 10)}
RETAIL_FLAGS = ["--event", "purchase", "--skip-bad-rows"]


def show(label: str, line: Json) -> None:
    row(label, line["users"], *(f"{line[metric]['value']:.4f}" for metric in METRICS))


def compare(
    title: str, project: Project, events: Path, names: list[str], k: int, test: Path | None, tune: bool
) -> None:
    flags = ["-k", k, *(["--test", test] if test else [])]
    header(title, "users", f"HR@{k}", f"Recall@{k}", f"NDCG@{k}")
    default = project.configure(names).json("eval", *flags)
    for line in default["results"]:
        if line["name"].startswith("baseline"):
            show(line["name"], line)
    split = [] if test else ["--split-time", default["heldOut"].split()[2]]
    for method, label in [("knn", "implicit item-kNN"), ("als", "implicit ALS")]:
        command = [*peer("peer_implicit.py"), method, events, names[0], *flags, *split]
        figures = json.loads(subprocess.run(list(map(str, command)), check=True, capture_output=True).stdout)
        row(label, figures["users"], *(f"{figures[metric]:.4f}" for metric in METRICS))
    for scoring in ["classic", "llr"]:
        show(scoring, project.configure(names, scoring=scoring).json("eval", *flags)["results"][0])
    for line in default["results"]:
        if line["name"] in ["model", "seen items", "unseen items"]:
            show(f"learned: {line['name']}", line)
    if tune:
        tuning = project.configure(names).json("tune", *flags)
        show(f"tuned: {tuning['candidates'][0]['label']}", tuning["test"]["results"][0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds taobao/, gowalla/ and online-retail/; see docs/benchmarks.md")
    parser.add_argument("--sets", nargs="*", choices=DATA_SETS, default=list(DATA_SETS))
    parser.add_argument("--no-tune", action="store_true")
    args = parser.parse_args()
    data = args.data.resolve()
    for name in args.sets:
        names, k = DATA_SETS[name]
        events = data / name / "train" if name != "online-retail" else None
        with project_on(events) as project:
            if not events:
                project.configure(names).trainer("import", data / name / "online-retail.csv.gz", *RETAIL_FLAGS)
            test = data / name / "test" if events else None
            compare(name, project, events or project.event_folder, names, k, test, not args.no_tune)


if __name__ == "__main__":
    main()
