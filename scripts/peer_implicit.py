"""The `implicit` library's item-kNN or ALS on a folder of events. With a test split, it prints its accuracy as JSON.

These methods take one matrix, so a cell counts the kinds of event that a user had on an item. The settings are usual
ones, and were not tuned.
"""

import argparse
import json
from collections import defaultdict
from datetime import datetime
from pathlib import Path

import implicit
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import scipy.sparse
import threadpoolctl


def matrices(
    events: pa.Table, primary: str
) -> tuple[scipy.sparse.csr_matrix, scipy.sparse.csr_matrix, pa.Array, pa.Array]:
    """All events and the primary ones as matrices, and the ids of their rows and columns."""
    users, items = (
        events[name].cast(pa.string()).combine_chunks().dictionary_encode() for name in ["entityId", "targetEntityId"]
    )

    def ones(name: str) -> scipy.sparse.csr_matrix:
        rows = pc.equal(events["event"], name).to_numpy()
        cells = (users.indices.to_numpy()[rows], items.indices.to_numpy()[rows])
        shape = (len(users.dictionary), len(items.dictionary))
        return scipy.sparse.csr_matrix((np.ones(rows.sum(), np.float32), cells), shape).sign()

    kinds = {name: ones(name) for name in events["event"].unique().to_pylist()}
    return sum(kinds.values()), kinds[primary], users.dictionary, items.dictionary


def accuracy(lists: list[list[str]], wanted: list[set[str]], k: int) -> dict[str, float]:
    gains = 1 / np.log2(np.arange(k) + 2)
    scores = []
    for shown, relevant in zip(lists, wanted, strict=True):
        hits = np.array([item in relevant for item in shown])
        scores.append(
            [hits.any(), hits.sum() / len(relevant), gains[: len(hits)] @ hits / gains[: len(relevant)].sum()]
        )
    return dict(zip(["hitRate", "recall", "ndcg"], np.mean(scores, axis=0), strict=True)) | {"users": len(lists)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("method", choices=["knn", "als"])
    parser.add_argument("events", type=Path)
    parser.add_argument("primary")
    parser.add_argument("--test", type=Path)
    parser.add_argument("--split-time", type=datetime.fromisoformat)
    parser.add_argument("-k", type=int, default=10)
    args = parser.parse_args()

    events = pq.read_table(args.events)
    test = pq.read_table(args.test) if args.test else None
    if args.split_time:
        is_later = pc.field("eventTime") >= args.split_time
        test = events.filter(is_later)
        events = events.filter(~is_later)
    everything, primary, users, items = matrices(events, args.primary)
    # As the library advises: its own threads, and none inside BLAS.
    threadpoolctl.threadpool_limits(1, "blas")
    if args.method == "knn":
        model = implicit.nearest_neighbours.CosineRecommender(K=100)
    else:
        model = implicit.als.AlternatingLeastSquares(
            factors=64, regularization=10, alpha=20, iterations=15, random_state=0
        )
    model.fit(everything, show_progress=False)
    if test is None:
        return

    held_out = defaultdict(set)
    for row in test.filter(pc.field("event") == args.primary).select(["entityId", "targetEntityId"]).to_pylist():
        held_out[str(row["entityId"])].add(str(row["targetEntityId"]))
    names = np.array(items.to_pylist())
    lists = []
    wanted = []
    for row, user in enumerate(users.to_pylist()):
        hidden = primary[row].indices
        if relevant := held_out[user] - set(names[hidden]):
            scores = (
                (everything[row] @ model.similarity).toarray()[0]
                if args.method == "knn"
                else model.item_factors @ model.user_factors[row]
            )
            scores[hidden] = -np.inf
            top = np.argpartition(-scores, args.k)[: args.k]
            lists.append(list(names[top[np.argsort(-scores[top])]]))
            wanted.append(relevant)
    print(json.dumps(accuracy(lists, wanted, args.k)))


if __name__ == "__main__":
    main()
