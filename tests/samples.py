"""Events for the tests."""

import threading
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import pyarrow as pa
import pyarrow.parquet as pq

START = datetime(2025, 1, 1, tzinfo=UTC)


def day(days):
    return (START + timedelta(days=days)).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def usage(event, user, item, at=0, **more):
    """`at` is in days from START; with None, the event happens when it arrives."""
    time = {} if at is None else {"eventTime": day(at)}
    names = {"event": event, "entityType": "user", "entityId": user, "targetEntityType": "item", "targetEntityId": item}
    return names | time | more


def change(event, entity, properties=None, at=0, entity_type="item"):
    time = {} if at is None else {"eventTime": day(at)}
    return {"event": event, "entityType": entity_type, "entityId": entity, "properties": properties or {}} | time


def tastes():
    """Three groups of users. Each buys three of its four items, and views all four. Group a is the largest."""
    events = []
    for group, users in [("a", 16), ("b", 12), ("c", 8)]:
        for user in range(users):
            for item in range(4):
                events.append(usage("view", f"{group}-user{user}", f"{group}{item}"))
                if item != user % 4:
                    events.append(usage("purchase", f"{group}-user{user}", f"{group}{item}", 1))
    return events


def write_parquet(path, rows, **options):
    """Rows of event, user, target and seconds, as another tool would write them."""
    event, user, target, seconds = zip(*rows, strict=True)
    times = pa.array(seconds, pa.timestamp("s"))
    path.parent.mkdir(parents=True, exist_ok=True)
    table = pa.table({"event": event, "entityId": user, "targetEntityId": target, "eventTime": times})
    pq.write_table(table, path, **options)


def correlators(project):
    rows = pq.read_table(project.current() / "correlators").to_pylist()
    return {(row["item"], row["indicator"], row["correlator"]): row for row in rows}


@contextmanager
def in_background(step, threads=1):
    """Repeats `step` for the length of the block, within a bound, and fails if it ever raised or never ran."""
    stop = threading.Event()
    results = []
    errors = []

    def repeat():
        try:
            while not stop.is_set() and len(results) < 200_000:
                results.append(step())
        except Exception as error:
            errors.append(error)

    workers = [threading.Thread(target=repeat) for _ in range(threads)]
    for worker in workers:
        worker.start()
    try:
        yield results
    finally:
        stop.set()
        for worker in workers:
            worker.join()
    assert not errors
    assert results


def merge(user, other, at=None, **more):
    return usage("$merge", user, other, at, **more) | {"targetEntityType": "user"}


def files_that_name(folder, text):
    """The files below a folder that hold the text, as bytes or in a Parquet table."""

    def content(file):
        return str(pq.read_table(file).to_pylist()).encode() if file.suffix == ".parquet" else file.read_bytes()

    return [file for file in folder.rglob("*") if file.is_file() and text.encode() in content(file)]
