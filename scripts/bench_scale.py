"""Training under a memory limit, and on one and two executors of one core each."""

import argparse
import os

import shop
from benchmarking import header, project_on, row, shop_events
from product import BIN, Cluster, Project, measure


def train(project: Project, label: str, *flags: object) -> None:
    result = measure([BIN / "trainer", "--keep", 2, *flags], project.folder)
    stages = [stage for stage in project.manifest()["stages"] if stage["seconds"] >= 0.05]
    detail = ", ".join(f"{stage['name']} {stage['seconds']:.1f} s {stage['bytes'] / 1e6:.0f} MB" for stage in stages)
    row(label, f"{result.seconds:.1f}", f"{result.peak_megabytes:.0f}", detail)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", nargs="*", default=["1e7:512M", "1e7:4G", "1e8:4G"], metavar="EVENTS:LIMIT")
    parser.add_argument("--scorings", nargs="*", default=["llr", "blended"])
    parser.add_argument("--cluster-size", default="1e7")
    args = parser.parse_args()
    header("Run", "seconds", "peak MB", "time and output of each stage")
    for size, limit in (run.split(":") for run in args.runs):
        with project_on(shop_events(size)) as project:
            for scoring in args.scorings:
                train(
                    project.configure(shop.EVENT_NAMES, scoring=scoring),
                    f"{size} {scoring}, {limit}",
                    "--memory-limit",
                    limit,
                )
    with project_on(shop_events(args.cluster_size)) as project:
        cluster = Cluster(project.configure(shop.EVENT_NAMES), executors=0)
        for count, core in enumerate(sorted(os.sched_getaffinity(0))[:2], 1):
            cluster.add_executor(wrapper=["taskset", "-c", str(core)])
            train(project, f"{args.cluster_size} blended, {count} executors", "--cluster", cluster.url)


if __name__ == "__main__":
    main()
