"""Each item's 50 nearest targets of each event by cosine, with `sparse_dot_topn`: peer_topn.py EVENTS OUTPUT NAME...

This is about the least work that cross-occurrence can be. It has no LLR, no weights, no fit and no histories.
"""

import os
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.sparse
from sparse_dot_topn import sp_matmul_topn


def main() -> None:
    folder, output, *names = sys.argv[1:]
    table = pq.read_table(folder, columns=["event", "entityId", "targetEntityId"])
    kinds, users, targets = (column.combine_chunks().dictionary_encode() for column in table.columns)
    kind_of, user_of, target_of = (coded.indices.to_numpy() for coded in (kinds, users, targets))
    items = None
    parts = []
    for name in names:
        chosen = kind_of == kinds.dictionary.to_pylist().index(name)
        cells = np.ones(np.count_nonzero(chosen), np.float32), (user_of[chosen], target_of[chosen])
        matrix = scipy.sparse.csr_matrix(cells, (len(users.dictionary), len(targets.dictionary)))
        holders = np.maximum(np.bincount(matrix.indices, minlength=matrix.shape[1]), 1).astype(np.float32)
        matrix.data = np.reciprocal(np.sqrt(holders))[matrix.indices]
        items = matrix.T.tocsr() if items is None else items
        best = sp_matmul_topn(items, matrix, top_n=50, n_threads=len(os.sched_getaffinity(0))).tocoo()
        columns = [pa.DictionaryArray.from_arrays(codes, targets.dictionary) for codes in (best.row, best.col)]
        parts.append(pa.table([*columns, pa.repeat(name, best.nnz), best.data], ["item", "target", "event", "cosine"]))
    pq.write_table(pa.concat_tables(parts), output)


if __name__ == "__main__":
    main()
