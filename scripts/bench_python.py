"""What the Python module's `fit` adds to the time that the programs themselves take."""

import argparse
import os
import statistics
import sys
import time

import pyarrow.parquet as pq

from benchmarking import header, project_on, row, shop_events
from product import BIN, ROOT


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", default="1e6")
    parser.add_argument("--repeats", type=int, default=5, help="the median is shown")
    args = parser.parse_args()
    os.environ["PATH"] = f"{BIN}:{os.environ['PATH']}"
    sys.path.insert(0, str(ROOT / "python"))
    import crossrec

    table = pq.read_table(shop_events(args.size))
    frame = table.to_pandas()
    by_hand = []
    by_module = []
    for _ in range(args.repeats):
        with project_on(None) as project:
            pq.write_table(table, project.folder / "events.parquet")
            start = time.monotonic()
            for command in (["init", "events.parquet"], ["import", "events.parquet"], ["train"]):
                project.trainer(*command)
            middle = time.monotonic()
            crossrec.fit(frame, folder=project.folder / "fitted")
            by_hand.append(middle - start)
            by_module.append(time.monotonic() - middle)
    header(f"{args.size} events", "seconds")
    row("init, import and train on a Parquet file", f"{statistics.median(by_hand):.2f}")
    row("fit on a pandas frame", f"{statistics.median(by_module):.2f}")


if __name__ == "__main__":
    main()
