"""Accuracy on three public data sets, beside `implicit`, on the same splits."""

import argparse
import json
import subprocess
from pathlib import Path

from benchmarking import header, peer, project_on, row
from product import Json, Project

METRICS = ["hitRate", "recall", "ndcg"]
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
    parser.add_argument("--no-tune", action="store_true")
    args = parser.parse_args()
    data = args.data.resolve()
    for name, names, k in [("taobao", ["buy", "cart", "view"], 10), ("gowalla", ["checkin"], 20)]:
        with project_on(data / name / "train") as project:
            compare(name, project, data / name / "train", names, k, data / name / "test", not args.no_tune)
    with project_on(None) as project:
        project.configure(["purchase"]).trainer("import", data / "online-retail/online-retail.csv.gz", *RETAIL_FLAGS)
        compare("online-retail", project, project.event_folder, ["purchase"], 10, None, not args.no_tune)


if __name__ == "__main__":
    main()
