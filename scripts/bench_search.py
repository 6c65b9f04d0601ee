"""A real search server beside the embedded index: publishing time, query latency, and accuracy on Taobao."""

import argparse
import time
from pathlib import Path

import pyarrow.parquet as pq

import load
import services
import shop
from benchmarking import header, project_on, row
from peer_implicit import accuracy
from product import Server


def speed(url: str, name: str, size: str, seconds: int) -> None:
    header("Query", "connections", "a second", "median ms", "p99 ms")
    with project_on(None) as project:
        load.stock(project, size).train()
        server = Server(project)
        load.queries(server, project.folder, size, "embedded: ", 1, seconds)
        server.program.stop()
        project.top["search"] = {"url": url, "timeout": 20}
        started = time.monotonic()
        published = project.configure(shop.EVENT_NAMES).run("serving", "publish").stdout.split(" of ")[0]
        publishing = time.monotonic() - started
        load.queries(Server(project).wait_for_model(), project.folder, size, f"{name}: ", 1, seconds)
        print(f"\n{published} in {publishing:.1f} s")


def agreement(url: str, name: str, taobao: Path) -> None:
    header("Taobao", "HR@10", "NDCG@10")
    test = pq.read_table(taobao / "test").to_pylist()
    with project_on(taobao / "train") as project:
        project.configure(["buy", "cart", "view"]).train()
        for label, top in [("embedded", {}), (name, {"search": {"url": url, "timeout": 20}})]:
            project.top |= top
            answers = project.configure(["buy", "cart", "view"], indexName="taobao").answers(
                {"user": case["entityId"], "num": 10} for case in test
            )
            lists = [[result["item"] for result in answer["itemScores"]] for answer in answers]
            figures = accuracy(lists, [{str(case["targetEntityId"])} for case in test], 10)
            row(label, f"{figures['hitRate']:.4f}", f"{figures['ndcg']:.4f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--server", choices=services.SEARCH_VERSIONS, default="elasticsearch")
    parser.add_argument("--size", default="1e7")
    parser.add_argument("--seconds", type=int, default=10)
    parser.add_argument("--taobao", type=Path, help="the folder with train/ and test/")
    args = parser.parse_args()
    server = services.start_search(args.server)
    try:
        if args.taobao:
            agreement(server.url, args.server, args.taobao.resolve())
        speed(server.url, args.server, args.size, args.seconds)
    finally:
        server.stop()


if __name__ == "__main__":
    main()
