"""What a store costs: a start on many small files on S3, an idle month there, compaction, and a rollback after it."""

import argparse
import io
import time
import uuid
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pyarrow.parquet as pq

import object_stores
import servers
import shop
from benchmarking import header, project_on, row, shop_events
from product import BIN, Project, Server, measure
from proxy import Proxy, Reply, Request

LATENCY = 0.02
DOLLARS_PER_MILLION = {"LIST": 5.0, "PUT": 5.0, "GET": 0.4, "HEAD": 0.4}
MONTH = 30 * 86400


def view(user: str) -> dict[str, str]:
    return {"event": "view", "entityType": "user", "entityId": user, "targetEntityType": "item", "targetEntityId": "i1"}


def on_s3(project: Project, s3: servers.Service, files: int, idle: int) -> None:
    prefix = uuid.uuid4().hex
    requests = Counter[str]()
    project.top["storage"] = {name: f"s3://{object_stores.BUCKET}/{prefix}/{name}" for name in ["events", "model"]}
    project.env |= object_stores.s3_environment(s3.url)
    project.configure(shop.EVENT_NAMES).trainer("import", shop_events("1e5"))
    project.train()
    content = io.BytesIO()
    client = object_stores.s3_client(s3.url)
    pq.write_table(pa.Table.from_pylist([view("u1")]), content)
    with ThreadPoolExecutor(8) as pool:
        keys = (f"{prefix}/events/live/{number:08}.parquet" for number in range(files))
        list(
            pool.map(lambda key: client.put_object(Bucket=object_stores.BUCKET, Key=key, Body=content.getvalue()), keys)
        )
    with Proxy(s3.port) as proxy:

        def slowly(request: Request) -> Reply | None:
            requests["LIST" if "list-type" in request.path else request.method] += 1
            time.sleep(LATENCY)
            return proxy.forward(request)

        proxy.handle = slowly
        project.env["AWS_ENDPOINT_URL"] = proxy.url
        started = time.monotonic()
        server = Server(project).wait_for_model()
        row(f"Ready, with {files:,} new files and 20 ms a request", f"{time.monotonic() - started:.1f} s")
        time.sleep(3)
        requests.clear()
        time.sleep(idle)
        cost = sum(DOLLARS_PER_MILLION[kind] * count for kind, count in requests.items()) / 1e6 * MONTH / idle
        row(f"An idle month, from {dict(requests)} in {idle} s", f"${cost:.2f}")
        Server(project).wait_for_model().send(view("newcomer"))
        started = time.monotonic()
        servers.wait_until(lambda: server.history("newcomer"), "the event to cross")
        row("Until one server sees another's event", f"{time.monotonic() - started:.1f} s")


def on_disk(project: Project, size: str) -> None:
    def compact(label: str) -> None:
        run = measure([BIN / "trainer", "compact", "--memory-limit", "128M"], project.folder)
        row(f"Compaction of {size} events within 128M, {label}", f"{run.seconds:.2f} s, {run.peak_megabytes:.0f} MB")

    project.configure(shop.EVENT_NAMES).trainer("import", shop_events(size))
    project.train()
    project.trainer("compact")
    for hour in range(2):
        project.add(view(f"new{hour}-{number}") for number in range(10_000))
    compact("with 20,000 new ones")
    project.train()
    project.add([{"event": "$delete", "entityType": "user", "entityId": "u1"}])
    compact("erasing a user")
    server = Server(project).wait_for_model()
    for route in ["reload", "rollback"]:
        started = time.monotonic()
        server.session.post(f"{server.url}/{route}", params=server.key, timeout=600).raise_for_status()
        row(f"POST /{route} after that", f"{time.monotonic() - started:.2f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=2000)
    parser.add_argument("--idle", type=int, default=200, help="seconds; a listing falls due every 60 for each page")
    parser.add_argument("--size", default="1e7")
    args = parser.parse_args()
    header("Measure", "Result")
    s3 = object_stores.start_s3()
    try:
        with project_on(None) as project:
            on_s3(project, s3, args.files, args.idle)
    finally:
        s3.stop()
    with project_on(None) as project:
        on_disk(project, args.size)


if __name__ == "__main__":
    main()
