"""Real Spark reads what we write, and we train on what it writes. See "Longer tests" in docs/architecture.md."""

import importlib
import signal
import subprocess
import sys

import pytest

from installing import lock, require
from samples import change, correlators, tastes, usage


@pytest.fixture(scope="module")
def spark():
    require("java")
    # Spark is too large for scripts/requirements.txt, which every run installs.
    with lock("pip"):
        install = ["pip", "install", "--quiet", "--disable-pip-version-check", "pyspark==3.5.*"]
        subprocess.run([sys.executable, "-m", *install], check=True)
    importlib.invalidate_caches()
    from pyspark.sql import SparkSession

    builder = SparkSession.builder.master("local[1]").config("spark.ui.enabled", "false")
    session = (
        builder.config("spark.driver.host", "127.0.0.1").config("spark.driver.bindAddress", "127.0.0.1").getOrCreate()
    )
    yield session
    session.stop()


def test_spark_reads_every_table_and_we_train_on_its_output(trained, spark):
    server = trained.serve()
    server.send(usage("view", "visitor", "a0"))
    for item in ["a0", "a1", "b0"]:
        server.send(change("$set", item, {"tag": [item[0]]}))
    server.program.stop(signal.SIGTERM)
    trained.train()
    trained.trainer("recommend")
    files = [*trained.current().rglob("*.parquet"), trained.folder / "recommendations.parquet"]
    tables = {file.parent for file in files if spark.read.parquet(str(file)).collect()}
    assert tables == {file.parent for file in files} and len(tables) >= 8
    events = spark.read.option("recursiveFileLookup", "true").parquet(str(trained.event_folder))
    assert len(events.collect()) == len(tastes()) + 4

    expected = correlators(trained)
    theirs = trained.folder / "theirs"
    events.write.partitionBy("event").parquet(str(theirs))
    trained.top["storage"] = {"events": str(theirs)}
    trained.configure(["purchase", "view"]).train()
    assert correlators(trained) == expected
