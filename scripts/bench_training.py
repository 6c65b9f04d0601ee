"""Training time and peak memory, beside a bare matrix product, DuckDB, Mahout on Spark and `implicit`."""

import argparse
import shutil
import sys
from pathlib import Path

import duckdb

import mahout
import shop
from benchmarking import header, peer, project_on, row, shop_events, stage_times
from product import BIN, Measured, Project, measure

SETTINGS = ["llr", "llr --threads 1", "classic", "learned", "blended", "blended --threads 1"]
SCAN = "import sys, pyarrow.dataset as d; print(sum(b.num_rows for b in d.dataset(sys.argv[1]).to_batches()))"
# Set on some machines for old builds of OpenBLAS; they would slow a current one.
FULL_SPEED = ["env", "-u", "OPENBLAS_CORETYPE", "-u", "OPENBLAS_L2_SIZE"]


def show(label: str, result: Measured, limit: float, note: str = "") -> None:
    row(
        label,
        f"over {limit:.0f}" if result.timed_out else f"{result.seconds:.2f}",
        f"{result.peak_megabytes:.0f}",
        note,
    )


def is_left_out(label: str, left_out: list[str]) -> bool:
    return any(word in label for word in left_out)


def in_turns(project: Project, events: Path, names: list[str], repeats: int, left_out: list[str]) -> None:
    """Our settings and the quick peers take turns, so that a slow spell of the machine falls on all of them."""
    quick_peers: dict[str, list[object]] = {
        "bare scan": [sys.executable, "-c", SCAN, events],
        "sparse_dot_topn": [*peer("peer_topn.py"), events, "topn.parquet", *names],
        "implicit item-kNN": [*FULL_SPEED, *peer("peer_implicit.py"), "knn", events, names[0]],
    }
    wanted = [label for label in quick_peers if not is_left_out(label, left_out)]
    runs: dict[str, list[tuple[Measured, str]]] = {label: [] for label in [*SETTINGS, *wanted]}
    for label in list(runs) * repeats:
        if label in quick_peers:
            runs[label].append((measure(quick_peers[label], project.folder), ""))
            continue
        scoring, *flags = label.split()
        shutil.rmtree(project.configure(names, scoring=scoring).model_folder, ignore_errors=True)
        runs[label].append((measure([BIN / "trainer", *flags], project.folder), stage_times(project)))
    for label, results in runs.items():
        median, stages = sorted(results, key=lambda run: run[0].seconds)[repeats // 2]
        show(label, median, 0, stages)


def slow_peers(project: Project, events: Path, names: list[str], limit: float, left_out: list[str]) -> None:
    for name in names:
        pairs = duckdb.read_parquet(f"{events}/**/*.parquet").filter(
            duckdb.ColumnExpression("event") == duckdb.ConstantExpression(name)
        )
        pairs.select("entityId", "targetEntityId").write_csv(f"{project.folder}/{name}.tsv", sep="\t", header=False)
    commands: list[tuple[str, list[object]]] = [
        ("DuckDB", [*peer("peer_duckdb.py"), events, "duckdb", *names]),
        ("implicit ALS", [*FULL_SPEED, *peer("peer_implicit.py"), "als", events, names[0]]),
    ]
    # Spark takes long to fetch.
    if not is_left_out("Mahout on Spark", left_out):
        commands.append(("Mahout on Spark", [*mahout.spark_trainer(), "mahout", *(f"{name}.tsv" for name in names)]))
    for label, command in commands:
        spark = {"SPARK_LOCAL_IP": "127.0.0.1", "SPARK_LOCAL_DIRS": str(project.folder)}
        if not is_left_out(label, left_out):
            show(label, measure(command, project.folder, limit, spark), limit)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="*", default=["1e6", "1e7"])
    parser.add_argument("--taobao", type=Path, help="its train folder")
    parser.add_argument("--limit", type=float, default=300, help="seconds for each slow peer")
    parser.add_argument("--repeats", type=int, default=3, help="of our runs and the quick peers'; the median is shown")
    parser.add_argument("--without", nargs="*", default=[], metavar="PEER", help="such as Mahout")
    args = parser.parse_args()
    data = [(size, shop_events(size), shop.EVENT_NAMES) for size in args.sizes]
    data += [("Taobao", args.taobao.resolve(), ["buy", "cart", "view"])] if args.taobao else []
    for title, events, names in data:
        header(title, "seconds", "peak MB", "stages")
        with project_on(events) as project:
            in_turns(project, events, names, args.repeats, args.without)
            slow_peers(project, events, names, args.limit, args.without)


if __name__ == "__main__":
    main()
