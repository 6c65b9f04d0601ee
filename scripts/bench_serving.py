"""Queries, events and list ranking on loopback. The load generator shares the server's cores."""

import argparse
import random
import time
from collections import defaultdict

import load
import shop
from benchmarking import header, project_on, row
from product import KEY, Project, Server

BATCH = 500
TURNS = 9
SECONDS_PER_TURN = 2


def rank_lists(server: Server, project: Project, size: str, label: str, seconds: int) -> None:
    rng = random.Random(2)
    events = int(float(size))
    bodies: list[object] = [
        {
            "uid": f"u{rng.randrange(shop.user_count(events))}",
            "iids": [f"i{item}" for item in rng.sample(range(shop.item_count(events)), 1000)],
        }
        for _ in range(500)
    ]
    result = load.run(f"{server.url}/queries.json", bodies, project.folder, 1, seconds)
    row(f"rank 1,000 items, {label}", 1, f"{result.per_second:.0f}", f"{result.median_ms:.2f}", f"{result.p99_ms:.2f}")


def send_events(server: Server, project: Project, batch: int, connections: int, seconds: int) -> None:
    rng = random.Random(3)
    kinds = {"event": "view", "entityType": "user", "targetEntityType": "item"}
    events = [
        kinds | {"entityId": f"u{rng.randrange(10**6)}", "targetEntityId": f"i{rng.randrange(1000)}"}
        for _ in range(200_000)
    ]
    bodies: list[object] = [events[at : at + batch] if batch > 1 else events[at] for at in range(0, len(events), batch)]
    url = f"{server.event_url}{'/batch' if batch > 1 else ''}/events.json?accessKey={KEY}"
    result = load.run(url, bodies, project.folder, connections, seconds)
    row(
        f"durable events, {batch} a request",
        connections,
        f"{batch * result.per_second:.0f}",
        f"{result.median_ms:.2f}",
        f"{result.p99_ms:.2f}",
    )


def plain_and_shaped(project: Project, size: str) -> None:
    """The loads take turns, so that a slow spell of the machine falls on all of them."""
    rng = random.Random(4)
    runs = defaultdict(list)
    users = [{"user": f"u{rng.randrange(shop.user_count(int(float(size))))}"} for _ in range(load.BODIES)]
    shaped = {"diversity": [{"name": "brand", "max": 2}], "pins": [{"item": "i7", "position": 2}]}
    project.top["placements"] = {"home": {"query": shaped}}
    # variantName shapes every query of a server, so each kind of query has its own.
    shaping = Server(project.configure(shop.EVENT_NAMES, variantName="product")).wait_for_model()
    plain = Server(project.configure(shop.EVENT_NAMES)).wait_for_model()
    loads: list[tuple[str, str, list[object]]] = [
        ("/healthz", f"{plain.url}/healthz", [None]),
        ("user, in turn with the next", f"{plain.url}/queries.json", list(users)),
        ("user, shaped and logged", f"{shaping.url}/queries.json", [user | {"placement": "home"} for user in users]),
    ]
    for label, url, bodies in loads * TURNS:
        runs[label].append(load.run(url, bodies, project.folder, 16, SECONDS_PER_TURN))
    for label, results in runs.items():
        median = sorted(results, key=lambda result: result.per_second)[TURNS // 2]
        row(label, 16, f"{median.per_second:.0f}", f"{median.median_ms:.2f}", f"{median.p99_ms:.2f}")
    shaping.program.stop()
    plain.program.stop()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", default="1e7")
    parser.add_argument("--seconds", type=int, default=10)
    args = parser.parse_args()
    header("Load", "connections", "a second", "median ms", "p99 ms")
    with project_on(None) as project:
        load.stock(project, args.size).top["preparator"] = {
            "params": {"actions": {"view": 3, "cart": 4, "purchase": 5}}
        }
        project.configure([], name="mahoutItemBased").train()
        server = Server(project)
        rank_lists(server, project, args.size, "mahoutItemBased", args.seconds)
        server.program.stop()

        project.configure(shop.EVENT_NAMES).train()
        plain_and_shaped(project, args.size)
        started = time.monotonic()
        server = Server(project).wait_for_model()
        start_up = time.monotonic() - started
        rank_lists(server, project, args.size, "ur", args.seconds)
        load.queries(server, project.folder, args.size, "", 16, args.seconds)
        after_queries = server.program.peak_megabytes()
        send_events(server, project, 1, 32, args.seconds)
        send_events(server, project, BATCH, 4, args.seconds)
        load.queries(server, project.folder, args.size, "after those events: ", 16, args.seconds)
        after_events = server.program.peak_megabytes()
        server.session.post(f"{server.url}/reload", params=server.key, timeout=600).raise_for_status()
        print(
            f"\nStart-up: {start_up:.1f} s. Peak memory: {after_queries:.0f} MB after queries, {after_events:.0f} MB",
            end=" ",
        )
        print(f"after the events, {server.program.peak_megabytes():.0f} MB after a model swap.")


if __name__ == "__main__":
    main()
