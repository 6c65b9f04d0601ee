"""Sources for the tests."""

import os
import time
import uuid
from datetime import datetime

import pyarrow as pa
import pytest
from deltalake import write_deltalake

only_postgres = pytest.mark.parametrize("database", ["postgresql"], indirect=True)
only_mysql_and_mariadb = pytest.mark.parametrize("database", ["mariadb", "mysql"], indirect=True)
every_database = pytest.mark.parametrize("database", ["postgresql", "mariadb", "mysql"], indirect=True)
only_mariadb = pytest.mark.parametrize("database", ["mariadb"], indirect=True)


class OwnDatabase:
    """A database of one test's own, on a shared server."""

    def __init__(self, server):
        self.server = server
        self.name = f"shop_{uuid.uuid4().hex}"
        self.url = server.url(self.name)
        self.is_postgres = server.is_postgres
        server.create(self.name)

    def run(self, sql):
        return self.server.run(sql, self.name)

    def insert(self, table, *rows):
        def literal(value):
            return "NULL" if value is None else "'{}'".format(str(value).replace("'", "''"))

        self.run(f"INSERT INTO {table} VALUES " + ", ".join(f"({', '.join(map(literal, row))})" for row in rows))


def with_sources(project, *sources, names=("purchase",), window=None):
    project.top["sources"] = [{"name": "orders"} | source for source in sources]
    return project.configure(names, {"eventWindow": window} if window else None)


def write(project, name, text):
    (project.folder / name).parent.mkdir(exist_ok=True, parents=True)
    (project.folder / name).write_text(text)
    return name


def export(project, name, rows, header="key,user,item,time", age=60):
    """Writes a table as if that had happened `age` seconds ago."""
    write(project, name, "".join(",".join(map(str, row)) + "\n" for row in [header.split(","), *rows]))
    os.utime(project.folder / name, (time.time() - age,) * 2)
    return name


def orders_table(project, rows):
    """Makes a Delta table hold these keys, users, items and times, and returns its source."""
    keys, users, items, times = zip(*rows, strict=True)
    table = {
        "key": list(map(str, keys)),
        "user": users,
        "item": items,
        "time": list(map(datetime.fromisoformat, times)),
    }
    write_deltalake(project.folder / "table", pa.table(table), mode="overwrite")
    return {"url": "table"}


def import_ids(project):
    return [line.split()[0] for line in project.trainer("import", "--list").splitlines()[1:]]


def bought(project):
    """The users and items of the usage events, sorted, with repeats."""
    return sorted((one["entityId"], one["targetEntityId"]) for one in project.export() if "targetEntityId" in one)


def properties(project):
    """The items that are set, with their properties."""
    items = {}
    for event in sorted(project.export(), key=lambda event: event["eventTime"] or ""):
        if event["event"] == "$set":
            items.setdefault(event["entityId"], {}).update(event["properties"])
        elif event["event"] == "$delete":
            items.pop(event["entityId"], None)
    return items


def files_of(project):
    return {path: path.stat().st_mtime_ns for path in project.event_folder.rglob("*") if path.is_file()}
