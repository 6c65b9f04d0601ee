"""The `llr` model as an analyst would compute it in DuckDB: peer_duckdb.py EVENTS_FOLDER OUT_FOLDER PRIMARY [OTHER...]

It serves as an independent answer in the tests, and as a peer in the benchmark.
"""

import sys
from pathlib import Path

import duckdb

MATRICES = """
CREATE MACRO xlnx(x) AS if(x > 0, x * ln(x), 0);
CREATE TABLE newest AS
    SELECT event, entityId AS usr, targetEntityId AS target
    FROM events SEMI JOIN (SELECT entityId FROM events WHERE event = getvariable('main')) USING (entityId)
    GROUP BY event, usr, target
    QUALIFY row_number() OVER (PARTITION BY event, usr ORDER BY max(eventTime) DESC, target) <= 500;
CREATE TABLE users AS SELECT usr, (row_number() OVER ())::INT AS u FROM newest GROUP BY usr;
CREATE TABLE targets AS SELECT target, (row_number() OVER (ORDER BY target))::INT AS t FROM newest GROUP BY target;
CREATE TABLE ones AS SELECT event, u, t FROM newest NATURAL JOIN users NATURAL JOIN targets;
CREATE TABLE margins AS SELECT event, t, count(*)::DOUBLE AS users FROM ones GROUP BY event, t;
SET VARIABLE n = (SELECT count(*)::DOUBLE FROM users);
"""

CORRELATORS = """
WITH counts AS (
    SELECT a.t AS item, b.t AS other, count(*)::DOUBLE AS c
    FROM ones a JOIN ones b USING (u)
    WHERE a.event = getvariable('main') AND b.event = getvariable('kind')
    GROUP BY item, other
), best AS (
    SELECT item, other, c, ma.users AS na, mb.users AS nb, getvariable('n') AS n,
        2 * (xlnx(n) - xlnx(na) - xlnx(n - na) - xlnx(nb) - xlnx(n - nb)
             + xlnx(c) + xlnx(na - c) + xlnx(nb - c) + xlnx(n - na - nb + c)) AS llr
    FROM counts
    JOIN margins ma ON ma.t = item AND ma.event = getvariable('main')
    JOIN margins mb ON mb.t = other AND mb.event = getvariable('kind')
    WHERE c * n > na * nb AND llr > 1e-9 AND NOT (item = other AND getvariable('kind') = getvariable('main'))
    QUALIFY row_number() OVER (PARTITION BY item ORDER BY llr DESC, other) <= 50
)
SELECT i.target AS item, getvariable('kind') AS indicator, o.target AS correlator, c::INT AS cooccurrences, llr
FROM best JOIN targets i ON i.t = best.item JOIN targets o ON o.t = best.other
"""


def train(events: Path, out: Path, names: list[str]) -> None:
    out.mkdir(parents=True, exist_ok=True)
    with duckdb.connect(config={"temp_directory": str(out / ".spill")}) as db:
        files = db.read_parquet(f"{events}/**/*.parquet")
        (files if "eventTime" in files.columns else files.select("*, 0 AS eventTime")).create_view("events")
        db.execute("SET VARIABLE main = ?", names[:1])
        db.execute(MATRICES)
        for place, name in enumerate(names):
            db.execute("SET VARIABLE kind = ?", [name])
            db.sql(CORRELATORS).write_parquet(f"{out}/{place}.parquet")


if __name__ == "__main__":
    train(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:])
