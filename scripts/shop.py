"""Writes the events of a synthetic shop as Parquet: shop.py EVENTS FOLDER

There are 20 events per user, 70% of them views and 15% each carts and purchases. Activity is log-normal, popularity
is Zipfian, and 70% of a user's events follow one of their two tastes. It measures speed, and says nothing of accuracy.
"""

import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

EVENT_NAMES = ["purchase", "view", "cart"]
TASTES = 200
FILE_ROWS = 2_500_000
START_OF_2025 = 1_735_689_600_000
START_OF_2026 = 1_767_225_600_000


def user_count(events: int) -> int:
    return events // 20


def item_count(events: int) -> int:
    return max(1000, int(30 * events**0.5))


def write(events: int, folder: Path) -> None:
    random = np.random.default_rng(7)
    items = item_count(events)
    activity = random.lognormal(0, 1.2, user_count(events))
    tastes = random.integers(0, TASTES, (user_count(events), 2))

    def pick(weights: np.ndarray, rows: int) -> np.ndarray:
        bounds = weights.cumsum()
        return (bounds / bounds[-1]).searchsorted(random.random(rows))

    def pick_popular(among: int, rows: int) -> np.ndarray:
        return pick(1 / (5.0 + np.arange(among)), rows)

    def named(letter: str, numbers: np.ndarray) -> pa.Array:
        return pc.binary_join_element_wise(letter, pc.cast(numbers, pa.string()), "")

    folder.mkdir(parents=True, exist_ok=True)
    for first in range(0, events, FILE_ROWS):
        rows = min(FILE_ROWS, events - first)
        users = pick(activity, rows)
        follows_taste = random.random(rows) < 0.7
        to_taste = TASTES * pick_popular(items // TASTES, rows) + tastes[users, random.integers(0, 2, rows)]
        targets = np.where(follows_taste, to_taste, pick_popular(items, rows))
        names = pa.array(["view", "cart", "purchase"]).take(random.choice(3, rows, p=[0.7, 0.15, 0.15]))
        times = pa.array(random.integers(START_OF_2025, START_OF_2026, rows), pa.timestamp("ms", "UTC"))
        columns = [names, named("u", users), named("i", targets), times]
        table = pa.table(columns, ["event", "entityId", "targetEntityId", "eventTime"])
        pq.write_table(table, folder / f"{first:010d}.parquet")


if __name__ == "__main__":
    write(int(float(sys.argv[1])), Path(sys.argv[2]))
