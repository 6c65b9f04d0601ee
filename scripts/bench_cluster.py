"""The bytes that each executor reads in each stage, when the matrix is several times what one may hold."""

import argparse
import re
import time
from collections import defaultdict
from pathlib import Path

import shop
from benchmarking import header, project_on, row, shop_events
from product import Cluster, Process, Project


def bytes_read(executor: Process) -> int:
    """From files, whether or not the system had them in its cache."""
    return int(Path(f"/proc/{executor.process.pid}/io").read_text().split()[1])


def most_read(project: Project, executors: int, limit: str) -> dict[str, int]:
    """By stage: the bytes of the executor that read most."""
    cluster = Cluster(project, executors)
    run = project.start("trainer", "--cluster", cluster.url, "--memory-limit", limit)
    by_stage: dict[str, list[int]] = defaultdict(lambda: [0] * executors)
    before = [bytes_read(executor) for executor in cluster.executors]
    while run.is_running():
        time.sleep(0.002)
        stage = ["start", *re.findall(r"^(.+) \.\.\.$", run.log(), re.MULTILINE)][-1]
        now = [bytes_read(executor) for executor in cluster.executors]
        by_stage[stage] = [total + new - old for total, new, old in zip(by_stage[stage], now, before, strict=True)]
        before = now
    if run.wait() != 0:
        raise RuntimeError(run.log())
    project.close()
    return {stage: max(counts) for stage, counts in by_stage.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", default="1e7")
    parser.add_argument("--memory-limit", default="68M", help="of each executor")
    args = parser.parse_args()
    with project_on(shop_events(args.size)) as project:
        alone, of_four = (most_read(project.configure(shop.EVENT_NAMES), count, args.memory_limit) for count in [1, 4])
    header("Stage", "one executor, MB", "the busiest of four, MB", "share")
    for stage, read in alone.items():
        if read > 1e6:
            row(stage, f"{read / 1e6:.0f}", f"{of_four[stage] / 1e6:.0f}", f"{of_four[stage] / read:.0%}")


if __name__ == "__main__":
    main()
