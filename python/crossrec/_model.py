"""A trained model, and all that can be asked of it."""

import contextlib
import html
import json
import os
import re
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from crossrec import _frames
from crossrec._frames import Frame, Id, Kind
from crossrec._programs import Answerer, Error, trainer, warn
from crossrec._project import CONFIG, Notes

METRICS = {"ndcg": "ndcg", "map": "map", "recall": "recall", "precision": "precision", "hit_rate": "hitRate"}
# A query may ask for these parts of a result. As in `trainer recommend`, each is a column of JSON text.
EXTRAS = ["properties", "because", "factors", "ranks"]


def _release(answerer: Answerer, temporary: tempfile.TemporaryDirectory[str] | None, owner: int) -> None:
    answerer.close()
    if temporary and owner == os.getpid():
        temporary.cleanup()


@contextlib.contextmanager
def _scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="crossrec-") as folder:
        yield Path(folder)


class Model:
    """A trained model, which `fit` or `open` gives. A notebook shows it as its training report.

    >>> with crossrec.fit(orders, user="customer", item="sku") as model:
    ...     len(model.similar(["Tamper"], n=2))
    2
    """

    __module__ = "crossrec"

    def __init__(
        self, config: Path, *, _kind: Kind | None = None, _temporary: tempfile.TemporaryDirectory[str] | None = None
    ) -> None:
        self._config = config
        self._answerer = Answerer()
        self._notes = Notes.read(config.parent) or Notes(_frames.kind_of(config))
        self._notes.kind = _kind or self._notes.kind
        self._close = weakref.finalize(self, _release, self._answerer, _temporary, os.getpid())

    @property
    def config(self) -> Path:
        """The model's engine.json, which `trainer` and `serving` take as `--config`."""
        if not self._close.alive:
            raise Error("the model is closed; fit or open it again")
        return self._config

    def recommend(self, users: Iterable[Id] | Id | None = None, n: int | None = None, **fields: Any) -> Frame:
        """Gives each user's best `n` items, in the columns user, rank, item and score.

        Without `users` it answers for everyone. An unknown user gets the bestsellers, with the score 0. Further
        keywords are query fields in snake case. `with_properties` adds a column for each property.

        >>> model.recommend(["u1"], n=2, repeats="never", with_properties=["price"]).columns.tolist()
        ['user', 'rank', 'item', 'score', 'price']
        """
        return self._lists("user", users, n, fields)

    def similar(self, items: Iterable[Id] | Id | None = None, n: int | None = None, **fields: Any) -> Frame:
        """Gives each item's `n` related items, in the columns source, rank, item and score.

        Without `items` it answers for the whole catalogue. Further keywords are query fields in snake case.

        >>> model.similar(["Camping stove"], n=1, relation="boughtTogether")["item"].tolist()
        ['Gas cartridge']
        """
        return self._lists("item", items, n, fields)

    def query(self, query: Mapping[str, Any]) -> dict[str, Any]:
        """Gives the server's answer to a query. The first call loads the model, and later ones take milliseconds.

        >>> len(model.query({"history": {"purchase": ["Tamper"]}, "num": 3})["itemScores"])
        3
        """
        answer = self._ask(query)
        warn(answer.get("warnings", []))
        return answer

    def evaluate(
        self,
        held_out: Frame | None = None,
        k: int = 10,
        others: Mapping[str, Frame] | None = None,
        force: bool = False,
    ) -> Frame:
        """Measures the first `k` places of the users' lists, and gives a row for each method with 95% intervals.

        `held_out` holds events that the model was not fitted on, in the same columns. Without it, a trial model is
        fitted without the newest events. `others` maps a name to another method's lists, in the columns user, rank and
        item. They are scored by the same code, on the same users, and so are some plain baselines. Held-out rows that
        the model was fitted on are refused, unless you `force` them.

        >>> model.evaluate(k=3)["method"].tolist()[:2]
        ['model', 'baseline: popular']
        """
        with _scratch() as folder:
            flags: list[object] = ["-k", k, "--json", "--report", "eval.html", "--max-users", 2**32 - 1]
            if force:
                flags.append("--force")
            if held_out is not None:
                file = _frames.to_file(held_out, "held_out", folder)
                flags += ["--test", file, *self._flags_to_read(folder / file)]
            for number, (name, lists) in enumerate((others or {}).items()):
                flags.append(f"--others={name.replace('=', ' ')}={_frames.to_file(lists, f'others-{number}', folder)}")
            results = json.loads(trainer(["eval", "--config", self.config, *flags], folder))["results"]
        rows = []
        for result in results:
            row = {"method": result["name"], "users": result["users"]}
            for name, key in METRICS.items():
                row |= {
                    name: result[key]["value"],
                    f"{name}_low": result[key]["low"],
                    f"{name}_high": result[key]["high"],
                }
            rows += [row | {"coverage": result["coverage"]}] * (result["kind"] != "part")
        return _frames.to_frame(pa.Table.from_pylist(rows), self._notes.kind)

    def sql(self, query: str) -> Frame:
        """Runs a SELECT over the events and the model's tables. Ids are text there.

        >>> model.sql("SELECT item, correlator, weight FROM correlators LIMIT 5").shape
        (5, 3)
        """
        # The space keeps a query that starts with a comment from being taken for a flag.
        stream = trainer(["sql", "--config", self.config, "--format", "arrow", f" {query}"], self.config.parent)
        return _frames.to_frame(pa.ipc.open_stream(stream).read_all(), self._notes.kind)

    def close(self) -> None:
        """Stops the model's process, and removes its files if they are temporary. This also happens by itself."""
        self._close()

    def __enter__(self) -> "Model":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<crossrec.Model {self._config}>"

    def _repr_html_(self) -> str:
        # In a frame of its own, the report's styles and the notebook's leave each other alone.
        report = html.escape(trainer(["models", "--config", self.config, "--report"], self.config.parent).decode())
        style = "width:100%;height:700px;border:0"
        return f'<iframe sandbox title="Training report" srcdoc="{report}" style="{style}"></iframe>'

    def _ask(self, query: Mapping[str, Any]) -> dict[str, Any]:
        return self._answerer.ask(self.config, _frames.to_json(query).encode())

    def _flags_to_read(self, file: Path) -> list[str]:
        """Held-out events are read as the fitted ones were. Of a narrower table, only the columns' names carry over."""
        columns = _frames.column_types(file)
        if not columns or set(self._notes.columns) <= set(columns):
            return self._notes.primary_flags
        naming = [re.fullmatch("--(?:user|item|time|event-column)=(.*)", flag) for flag in self._notes.primary_flags]
        return [flag[0] for flag in naming if flag and flag[1] in columns]

    def _lists(self, subject: str, ids: Iterable[Id] | Id | None, n: int | None, fields: Mapping[str, Any]) -> Frame:
        query = {re.sub("_([a-z])", lambda start: start[1].upper(), name): value for name, value in fields.items()}
        query |= {} if n is None else {"num": n}
        first = "user" if subject == "user" else "source"
        table = self._for_everyone(subject, query) if ids is None else self._for_some(subject, first, ids, query)
        for column, role in ((first, subject), ("item", "item")):
            typed = _frames.with_type(table[column], self._notes.id_types.get(role, "string"))
            table = table.set_column(table.column_names.index(column), column, typed)
        return _frames.to_frame(_frames.with_property_columns(table), self._notes.kind)

    def _for_everyone(self, subject: str, query: Mapping[str, Any]) -> pa.Table:
        with _scratch() as folder:
            (folder / "query.json").write_text(_frames.to_json(query))
            flags = ["--for", f"{subject}s", "--query", "@query.json", "--output", "lists.parquet"]
            trainer(["recommend", "--config", self.config, *flags], folder)
            table = pq.read_table(folder / "lists.parquet")
        guests = self._notes.guest_prefix
        return _frames.without_guests(table, guests) if guests and subject == "user" else table

    def _for_some(self, subject: str, first: str, ids: Iterable[Id] | Id, query: Mapping[str, Any]) -> pa.Table:
        given = _frames.to_plain(ids)
        rows = []
        said = []
        for one in given if isinstance(given, list) else [given]:
            if one is None:
                raise Error(f"one of the {subject}s is missing; leave empty ids out")
            answer = self._ask({**query, subject: one})
            said += answer.get("warnings", [])
            for rank, result in enumerate(answer["itemScores"], 1):
                extras = {name: json.dumps(result[name]) for name in EXTRAS if name in result}
                rows.append({first: str(one), "rank": rank, "item": result["item"], "score": result["score"]} | extras)
        # A long list of unknown ids must not flood the notebook.
        warn(list(dict.fromkeys(said))[:10])
        columns = {first: pa.string(), "rank": pa.int32(), "item": pa.string(), "score": pa.float64()}
        columns |= {name: pa.string() for name in EXTRAS if any(name in row for row in rows)}
        return pa.Table.from_pylist(rows, pa.schema(columns))


def open(config: str | os.PathLike[str] = CONFIG, *, frames: Kind | None = None) -> Model:
    """Opens the current model of an engine.json, or of the folder that holds one.

    `frames` may be "pandas", "polars" or "arrow". By default the results are of the kind that `fit` was given. For a
    model from the command line they are pandas frames if that is installed, and their ids are text.

    >>> _ = crossrec.fit(orders, user="customer", item="sku", folder="shop")
    >>> len(crossrec.open("shop/engine.json").recommend(["u1"], n=3))
    3
    """
    if frames not in (None, "pandas", "polars", "arrow"):
        raise Error(f'frames must be "pandas", "polars" or "arrow", and not {frames!r}')
    path = Path(config).expanduser().absolute()
    path = path / CONFIG if path.is_dir() else path
    # This fails with the program's own words if there is no config or no model.
    trainer(["models", "--config", path, "--report"], Path(path.anchor))
    return Model(path, _kind=frames)
