"""Importing events in several shapes, beside DuckDB turning the same file into Parquet with zstd."""

import argparse
import shutil
import sys
from collections import defaultdict
from dataclasses import dataclass

import duckdb

import shop
from benchmarking import header, project_on, row, shop_events
from product import BIN, measure

IDS = "entityId AS user, event, targetEntityId AS item"
TIME = "eventTime::TIMESTAMP"
ISO = f"strftime({TIME}, '%Y-%m-%dT%H:%M:%S.%gZ')"
GERMAN = "%d.%m.%Y %H:%M"


@dataclass(frozen=True)
class Shape:
    file: str
    columns: str
    # What DuckDB is told, so that it too reads the times as times.
    reader_options: str = ""
    # With one, the file is read as a source.
    condition: str = ""


SHAPES = {
    "ISO times": Shape("events.csv", f"{IDS}, {TIME} AS time"),
    "PostgreSQL's times": Shape("events.csv", f"{IDS}, {TIME} || '+00' AS time"),
    "German times": Shape("events.csv", f"{IDS}, strftime({TIME}, '{GERMAN}') AS time", f"timestampformat='{GERMAN}'"),
    "Parquet": Shape("events.parquet", f"{IDS}, {TIME} AS time"),
    "JSON Lines": Shape(
        "events.json",
        f"event, 'user' AS entityType, entityId, 'item' AS targetEntityType, targetEntityId, {ISO} AS eventTime",
    ),
    "a source": Shape(
        "events.csv", f"{IDS}, {TIME} AS time, (hash(eventTime) % 50)::INT AS quantity", "", "quantity > 0"
    ),
}


def commands(shape: Shape) -> dict[str, list[object]]:
    table = f"read_csv('{shape.file}', {shape.reader_options})" if shape.reader_options else f"'{shape.file}'"
    copy = f"COPY (FROM {table} WHERE {shape.condition or 'true'}) TO 'copy.parquet' (COMPRESSION zstd)"
    ours = ["sync"] if shape.condition else ["import", shape.file]
    return {
        "ours": [BIN / "trainer", *ours],
        "DuckDB": [sys.executable, "-c", f"import duckdb; duckdb.sql({copy!r})"],
    }


def bench(name: str, size: str, repeats: int) -> None:
    shape = SHAPES[name]
    with project_on(None) as project:
        if shape.condition:
            sql = f"SELECT * FROM source WHERE {shape.condition}"
            project.top["sources"] = [{"name": "events", "url": shape.file, "sql": sql}]
        folder = project.configure(shop.EVENT_NAMES).folder
        duckdb.sql(f"COPY (SELECT {shape.columns} FROM '{shop_events(size)}/*.parquet') TO '{folder / shape.file}'")
        runs = defaultdict(list)
        for program, command in list(commands(shape).items()) * repeats:
            shutil.rmtree(project.event_folder, ignore_errors=True)
            runs[program].append(measure(command, folder))
    ours, theirs = (sorted(results, key=lambda run: run.seconds)[repeats // 2] for results in runs.values())
    figures = [f"{ours.seconds:.2f}", f"{theirs.seconds:.2f}", f"{ours.seconds / theirs.seconds:.2f}"]
    row(size, name, *figures, f"{ours.peak_megabytes:.0f}", f"{theirs.peak_megabytes:.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="*", default=["1e6", "1e7"])
    parser.add_argument("--shapes", nargs="*", default=list(SHAPES), choices=SHAPES)
    parser.add_argument("--repeats", type=int, default=5, help="the programs take turns, and the median is shown")
    args = parser.parse_args()
    header("Rows", "Shape", "our seconds", "DuckDB's", "ratio", "our peak MB", "DuckDB's")
    for size in args.sizes:
        for name in args.shapes:
            bench(name, size, args.repeats)


if __name__ == "__main__":
    main()
