"""A first sync beside the database's own export and an import of it, and then one night of new rows."""

import argparse
import shlex
import shutil

import databases
from benchmarking import header, project_on, row
from product import BIN, Measured, measure

NIGHT = 10_000
LIMIT = ["--memory-limit", "512M"]
COLUMNS = "customer AS user_id, sku AS item_id, 'purchase' AS event, placed AS time"


def add_orders(database: databases.Database, first: int, last: int) -> None:
    """An order line is placed every ten seconds."""
    if database.is_postgres:
        numbers = f"generate_series({first}::int8, {last}) AS seq"
        placed = "timestamp '2020-01-01' + seq * interval '10 s'"
    else:
        numbers = f"seq_{first}_to_{last}"
        placed = "timestamp '2020-01-01 00:00:00' + INTERVAL seq * 10 SECOND"
    values = f"seq, seq * 7919 % 500009, concat('sku-', seq * seq % 49999), {placed}"
    database.run(f"INSERT INTO orders SELECT {values} FROM {numbers}")


def export_command(database: databases.Database) -> list[object]:
    query = f"SELECT {COLUMNS} FROM orders"
    flags = (
        ["-c", f"COPY ({query}) TO STDOUT CSV HEADER"]
        if database.is_postgres
        else ["--column-names", "--quick", "-e", query]
    )
    return ["sh", "-c", f"{shlex.join([*database.client(), *flags])} > orders.csv"]


def bench(database: databases.Database, rows: int) -> None:
    def show(what: str, run: Measured) -> None:
        row(database.name, what, f"{run.seconds:.1f}", f"{run.peak_megabytes:.0f}")

    time_type = "timestamp" if database.is_postgres else "datetime"
    database.run(f"CREATE TABLE orders (id bigint PRIMARY KEY, customer bigint, sku varchar(20), placed {time_type})")
    add_orders(database, 1, rows)
    database.run("CREATE INDEX by_time ON orders (placed);" + ("VACUUM ANALYZE orders" if database.is_postgres else ""))
    with project_on(None) as project:
        project.configure(["purchase"])
        show("the database's export", measure(export_command(database), project.folder))
        show("trainer import of it", measure([BIN / "trainer", "import", "orders.csv", *LIMIT], project.folder))
        for night, (key, words) in enumerate([("", ""), ('id AS "key", ', ", with a key")]):
            shutil.rmtree(project.event_folder)
            sql = f"SELECT {key}{COLUMNS} FROM orders WHERE placed >= $since"
            project.top["sources"] = [{"name": "orders", "url": database.url(), "sql": sql}]
            sync = [BIN / "trainer", "sync", *LIMIT]
            show(
                f"first sync{words}", measure(sync, project.configure(["purchase"]).folder, env=database.environment())
            )
            add_orders(database, rows + night * NIGHT + 1, rows + (night + 1) * NIGHT)
            show(f"a night{words}", measure(sync, project.folder, env=database.environment()))
            if project.sql("SELECT count(*) AS n FROM events") != [{"n": rows + (night + 1) * NIGHT}]:
                raise RuntimeError("the store does not have the database's rows")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=float, default=1e7)
    parser.add_argument("--databases", nargs="*", default=databases.NAMES)
    args = parser.parse_args()
    header("Database", "Step", "seconds", "peak MB")
    for name in args.databases:
        database = databases.start(name, tls=False)
        try:
            bench(database, int(args.rows))
        finally:
            database.service.stop()


if __name__ == "__main__":
    main()
