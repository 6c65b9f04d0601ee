"""Importing CSV, beside DuckDB turning the same file into Parquet."""

import argparse
import shutil
import sys
from collections import defaultdict

import duckdb

import shop
from benchmarking import header, project_on, row, shop_events
from product import BIN, measure

CONVERT = "import duckdb; duckdb.sql(\"COPY (FROM 'events.csv') TO 'events.parquet'\")"
COMMANDS: dict[str, list[object]] = {
    "trainer import": [BIN / "trainer", "import", "events.csv"],
    "DuckDB": [sys.executable, "-c", CONVERT],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="*", default=["1e6", "1e7"])
    parser.add_argument("--repeats", type=int, default=5, help="the programs take turns, and the median is shown")
    args = parser.parse_args()
    header("Rows", "Program", "seconds", "peak MB")
    for size in args.sizes:
        with project_on(None) as project:
            columns = "entityId AS user, event, targetEntityId AS item, eventTime::TIMESTAMP AS time"
            rows = duckdb.read_parquet(f"{shop_events(size)}/*.parquet").select(columns)
            rows.write_csv(f"{project.configure(shop.EVENT_NAMES).folder}/events.csv")
            runs = defaultdict(list)
            for name in list(COMMANDS) * args.repeats:
                shutil.rmtree(project.event_folder, ignore_errors=True)
                runs[name].append(measure(COMMANDS[name], project.folder))
            for name, results in runs.items():
                median = sorted(results, key=lambda run: run.seconds)[args.repeats // 2]
                row(size, name, f"{median.seconds:.2f}", f"{median.peak_megabytes:.0f}")


if __name__ == "__main__":
    main()
