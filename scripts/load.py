"""Load on a server of ours on loopback, from wrk, and the synthetic shop to put under it."""

import json
import random
import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import shop
from benchmarking import row, shop_events
from installing import require
from product import Json, Project, Server

BODIES = 50_000
CATEGORIES = 10
BRANDS = 100
SCRIPT = """
local requests, turn = {}, 0
function init(args)
  for body in io.lines(args[1]) do
    table.insert(requests, body == "null" and wrk.format("GET") or wrk.format("POST", nil, nil, body))
  end
end
function request()
  turn = turn % #requests + 1
  return requests[turn]
end
function done(summary, latency)
  local e = summary.errors
  print(summary.requests / summary.duration * 1e6, latency:percentile(50) / 1e3, latency:percentile(99) / 1e3,
    e.connect + e.read + e.write + e.status + e.timeout)
end
"""


@dataclass
class Load:
    per_second: float
    median_ms: float
    p99_ms: float


def run(url: str, bodies: list[object], folder: Path, connections: int, seconds: int) -> Load:
    """A body of `None` makes a GET."""

    (folder / "load.lua").write_text(SCRIPT)
    (folder / "bodies").write_text("".join(json.dumps(body) + "\n" for body in bodies))
    command = [
        str(require("wrk")),
        "-t1",
        f"-c{connections}",
        f"-d{seconds}s",
        "--timeout",
        "20s",
        "-s",
        "load.lua",
        url,
        "--",
        "bodies",
    ]
    *figures, errors = (
        subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout.splitlines()[-1].split()
    )
    if int(errors):
        raise RuntimeError(f"{errors} requests to {url} failed")
    return Load(*map(float, figures))


def stock(project: Project, size: str) -> Project:
    """Puts the shop's events in a project's own store, with a category, a brand and a product for each item."""
    project.event_folder.mkdir(parents=True)
    for file in shop_events(size).iterdir():
        (project.event_folder / file.name).symlink_to(file)
    rng = random.Random(0)
    lines = [
        f"i{item},c{rng.randrange(CATEGORIES)},b{rng.randrange(BRANDS)},p{item // 3}\n"
        for item in range(shop.item_count(int(float(size))))
    ]
    project.configure(shop.EVENT_NAMES).run(
        "trainer",
        "import",
        "-",
        "--properties",
        "--item",
        "item",
        stdin="item,category,brand,product\n" + "".join(lines),
    )
    return project


def queries(server: Server, folder: Path, size: str, label: str, connections: int, seconds: int) -> None:
    """Prints a row each for users drawn evenly from all: plain, and with a filter and a boost."""
    rng = random.Random(1)

    def plain() -> Json:
        return {"user": f"u{rng.randrange(shop.user_count(int(float(size))))}"}

    def with_rules() -> Json:
        only = {"name": "category", "values": [f"c{rng.randrange(CATEGORIES)}"], "bias": -1}
        return plain() | {"fields": [only, {"name": "brand", "values": [f"b{rng.randrange(BRANDS)}"], "bias": 2}]}

    kinds: dict[str, Callable[[], Json]] = {"user": plain, "user, filter and boost": with_rules}
    for kind, make in kinds.items():
        # The first run warms the caches, and a search server's compiler.
        for length in [max(1, seconds // 2), seconds]:
            load = run(f"{server.url}/queries.json", [make() for _ in range(BODIES)], folder, connections, length)
        row(f"{label}{kind}", connections, f"{load.per_second:.0f}", f"{load.median_ms:.2f}", f"{load.p99_ms:.2f}")
