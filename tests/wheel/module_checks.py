"""Checks of the installed module. test_wheel.py copies them out of the checkout, and runs them there."""

import doctest
import gc
import json
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import time
from datetime import datetime, timedelta
from pathlib import Path

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import crossrec

HERE = Path(__file__).parent
KINDS = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "arrow": pa.Table}
IDS = {
    "integer": lambda numbers: pa.array(numbers, pa.int64()),
    "text": lambda numbers: pa.array([f"{number:05}" for number in numbers]),
    "categorical": lambda numbers: pa.array([f"é{number}" for number in numbers]).dictionary_encode(),
}
COLUMNS = {"user": "who", "item": "what", "time": "when"}


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    shutil.copytree(HERE / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path)


def circles(kind="pandas", ids="integer", zone=None):
    """Three circles of users. Each user has three of their circle's four items; user 0 lacks item 100."""
    pairs = [(user, 100 + 10 * (user % 3) + item) for user in range(36) for item in range(4) if item != user // 3 % 4]
    users, items = zip(*pairs, strict=True)
    times = pa.array([datetime(2025, 1, 1) + timedelta(hours=at) for at in range(len(pairs))], pa.timestamp("us", zone))
    table = pa.table({"who": IDS[ids](users), "what": IDS[ids](items), "when": times})
    return {"pandas": table.to_pandas, "polars": lambda: pl.from_arrow(table), "arrow": lambda: table}[kind]()


def rows(frame):
    return frame.to_dict("records") if isinstance(frame, pd.DataFrame) else pa.table(frame).to_pylist()


def programs_in(folder):
    """The running programs whose working folder lies below this one."""
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        try:
            if (process / "exe").readlink().name in ("trainer", "serving") and str(folder) in str(
                (process / "cwd").readlink()
            ):
                found.append(process)
        except OSError:
            continue
    return found


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.mark.parametrize("ids", IDS)
@pytest.mark.parametrize("kind", KINDS)
def test_results_are_of_the_inputs_kind_and_ids_keep_their_type(kind, ids):
    user, item, other = IDS[ids]([0, 100, 101]).to_pylist()
    with crossrec.fit(circles(kind, ids), **COLUMNS) as model:
        some = model.recommend([user], n=1)
        everyone = model.recommend(n=1)
        similar = model.similar([other], n=3)
        assert all(isinstance(frame, KINDS[kind]) for frame in (some, everyone, similar, model.sql("SELECT 1")))
    (first,) = rows(some)
    assert list(first) == ["user", "rank", "item", "score"] and list(first.values())[:3] == [user, 1, item]
    assert len(rows(everyone)) == 36 and pytest.approx(first) in rows(everyone)
    assert {(row["source"], row["item"]) for row in rows(similar)} >= {(other, item)}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_a_time_keeps_its_instant(kind, zone):
    model = crossrec.fit(circles(kind, zone=zone), **COLUMNS)
    assert rows(model.sql("SELECT to_unixtime(min(eventTime)) AS first FROM events")) == [{"first": 1_735_689_600}]


@pytest.mark.parametrize("kind", KINDS)
def test_bad_input_raises_the_programs_message(kind):
    with pytest.raises(crossrec.Error, match="no rows|empty"):
        crossrec.fit(circles(kind)[:0], **COLUMNS)
    with pytest.raises(crossrec.Error, match="shopper.*who"):
        crossrec.fit(circles(kind), user="shopper", item="what")
    with pytest.raises(crossrec.Error, match="lambda"):
        crossrec.fit(circles(kind), **COLUMNS, params={"lambda": -1})


def test_unknown_users_get_bestsellers_and_a_bad_query_leaves_the_model_usable():
    model = crossrec.fit(circles(), **COLUMNS)
    with pytest.raises(crossrec.Error, match="repeats"):
        model.recommend([0], repeats="sometimes")
    unknown = model.recommend([999], n=2)
    assert unknown["user"].tolist() == [999, 999] and unknown["score"].tolist() == [0, 0]
    with pytest.warns(UserWarning, match="colour"):
        model.query({"user": "0", "colour": 1})
    assert model.recommend([0], n=1, blacklist_items=[100])["item"].tolist() != [100]
    assert "srcdoc" in model._repr_html_()


def test_evaluate_scores_other_methods_on_the_same_users():
    held_out = pd.DataFrame({"who": range(36), "what": [100 + 10 * (user % 3) + user // 3 % 4 for user in range(36)]})
    half = held_out[:18].rename(columns={"who": "user", "what": "item"}).assign(rank=1)
    table = crossrec.fit(circles(), **COLUMNS).evaluate(held_out, k=1, others={"half": half}).set_index("method")
    assert table.loc[["model", "half"], "ndcg"].tolist() == [1, 0.5] and set(table["users"]) == {36}
    assert table.loc["half", "ndcg_low"] < 0.5 < table.loc["half", "ndcg_high"]


def test_no_process_outlives_the_model_or_the_interpreter(tmp_path):
    model = crossrec.fit(circles("polars"), **COLUMNS, folder="shop")
    model.query({})
    assert len(programs_in(tmp_path)) == 1
    del model
    gc.collect()
    assert programs_in(tmp_path) == []
    assert rows(crossrec.open("shop").recommend([0], n=1))[0]["item"] == 100
    script = "import crossrec, os; model = crossrec.open('shop'); model.query({}); os.kill(os.getpid(), 9)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == -9
    wait_until(lambda: not programs_in(tmp_path))


def test_an_interrupted_fit_stops_and_leaves_the_earlier_model(tmp_path):
    crossrec.fit(circles(), **COLUMNS, folder="shop")
    before = sorted(Path("shop").rglob("*"))
    rng = random.Random(0)
    pairs = {name: [rng.randrange(20_000) for _ in range(500_000)] for name in ["user", "item"]}
    pd.DataFrame(pairs).to_parquet("large.parquet")
    script = "import crossrec; crossrec.fit('large.parquet', folder='shop')"
    run = subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE, text=True)
    wait_until(lambda: list(Path("shop").glob(".crossrec-*/data/*/model")))
    os.kill(run.pid, signal.SIGINT)
    assert "KeyboardInterrupt" in run.communicate()[1] and programs_in(tmp_path) == []
    assert sorted(Path("shop").rglob("*")) == before


def test_the_docstrings_examples():
    orders = pd.read_csv("configs/shop/events.csv").rename(columns={"user": "customer", "item": "sku"})
    products = pd.read_csv("configs/shop/products.csv").rename(columns={"item": "sku"})
    names = {"crossrec": crossrec, "orders": orders, "products": products}
    names["model"] = crossrec.fit(orders, items=products, user="customer", item="sku")
    runner = doctest.DocTestRunner()
    for documented in [crossrec, *(getattr(crossrec, name) for name in crossrec.__all__)]:
        finder = doctest.DocTestFinder(recurse=documented is not crossrec)
        for example in finder.find(documented, module=False, globs=names):
            runner.run(example)
    assert runner.failures == 0 and runner.tries >= 12


@pytest.mark.parametrize("page", ["README.md", "python.md"])
def test_the_manuals_examples(page, capsys):
    text = (HERE / page).read_text()
    exec("".join(re.findall(r"^```python\n(.*?)^```", text, re.S | re.M)), {})
    printed = capsys.readouterr().out
    assert "Tamper" in printed
    for shown in re.findall(r"^```python\n[^`]*```\n\n```text\n(.*?)^```", text, re.S | re.M):
        assert shown in printed, printed
    for command in re.findall(r"^serving --config shop.*query.*", text, re.M):
        assert json.loads(subprocess.check_output(command, shell=True))["itemScores"]
