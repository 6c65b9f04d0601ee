"""`--plan join` on data that is large enough to be counted only once."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from samples import correlators


def test_the_plain_sql_also_counts_large_data_without_the_held_out_events(project):
    rng = np.random.default_rng(0)
    users = rng.integers(500_000, size=1_100_000)
    items = users % 50 * 10 + rng.integers(10, size=len(users))
    times = pa.array(rng.integers(10**9, 10**9 + 10**7, size=len(users)), pa.timestamp("s"))
    table = pa.table({"event": ["buy"] * len(users), "entityId": users, "targetEntityId": items, "eventTime": times})
    project.configure(["buy"], signals=["together"], rerank=False).event_folder.mkdir(parents=True)
    pq.write_table(table, project.event_folder / "events.parquet")
    project.train()
    assert "fit correlate" not in [stage["name"] for stage in project.manifest()["stages"]]
    expected = correlators(project)
    project.train("--plan", "join")
    assert correlators(project) == expected
