"""From frames to a trained model, by the commands that a user would type: init, import and train."""

import json
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from crossrec import _frames, _project
from crossrec._frames import Frame
from crossrec._model import Model
from crossrec._programs import Error, trainer, warn
from crossrec._project import CONFIG, Notes

APP_NAME = "notebook"


def fit(
    events: Frame,
    *,
    items: Frame | None = None,
    user: str | None = None,
    item: str | None = None,
    time: str | None = None,
    event: str | None = None,
    rating: str | None = None,
    params: Mapping[str, Any] | None = None,
    folder: str | os.PathLike[str] | None = None,
) -> Model:
    """Trains a model on a table with one row for each event.

    `events` and the catalogue `items` may each be a pandas or Polars DataFrame, an Arrow table or a path. Columns are
    found as `trainer init` finds them, unless `user`, `item`, `time`, `event` or `rating` names one. What was decided
    about the data, such as leaving out refunds, comes as a warning. `params` holds the algorithm's keys of engine.json.
    With `folder`, the config, the events and the model stay there, ready for `serving`. Otherwise they are temporary.

    >>> model = crossrec.fit(orders, items=products, user="customer", item="sku", params={"lambda": 30})
    >>> len(model.recommend(["u1"], n=3))
    3
    """
    columns = {"user": user, "item": item, "time": time, "event-column": event, "rating": rating}
    flags = [f"--{flag}={column}" for flag, column in columns.items() if column is not None]
    home = None if folder is None else Path(folder).expanduser().absolute()
    try:
        if home:
            _project.require_replaceable(home)
            home.mkdir(parents=True, exist_ok=True)
        # The work is done aside, so that a fit that fails or is interrupted leaves the folder as it was.
        draft = tempfile.TemporaryDirectory(prefix=".crossrec-", dir=home)
    except OSError as error:
        raise Error(f"cannot write to {home or 'a temporary folder'}: {error}") from error
    try:
        said = _train(events, items, flags, params or {}, Path(draft.name))
        warn(said)
        if not home:
            return Model(Path(draft.name, CONFIG), _temporary=draft)
        _project.move_in(Path(draft.name), home)
    except BaseException:
        draft.cleanup()
        raise
    draft.cleanup()
    return Model(home / CONFIG)


def _train(events: Frame, items: Frame | None, flags: list[str], params: Mapping[str, Any], folder: Path) -> list[str]:
    """Returns the warnings."""
    file = _frames.to_file(events, "events", folder)
    said = list[str]()
    catalogue = [] if items is None else [f"--items={_frames.to_file(items, 'items', folder)}"]
    found = json.loads(trainer(["init", file, *catalogue, *flags, "--json"], folder, said))
    _configure(folder / CONFIG, params)
    notes = Notes(_frames.kind_of(events))
    # The imports repeat what init has said.
    repeated = list[str]()
    for step in found["imports"]:
        skipping = ["--skip-bad-rows", "--bad-rows", f"data/{APP_NAME}/bad-rows.jsonl"] * step["skipsBadRows"]
        trainer(["import", step["file"], *step["arguments"], *skipping], folder, repeated)
        prefixes = [flag.partition("=")[2] for flag in step["arguments"] if flag.startswith("--user-prefix=")]
        notes.guest_prefix = next(iter(prefixes), notes.guest_prefix)
        if not notes.primary_flags and not step["isCatalogue"] and step["event"] in (None, found["primaryEvent"]):
            notes.primary_flags = step["arguments"] + skipping[:1]
    trainer(["train"], folder, said)
    types = _frames.column_types(folder / file)
    notes.columns = list(types)
    notes.id_types = {
        role: types[found["columns"][role]] for role in ("user", "item") if found["columns"][role] in types
    }
    for copy in folder.glob("*.parquet"):
        copy.unlink()
    notes.write(folder)
    return [*found["notes"], *said]


def _configure(file: Path, params: Mapping[str, Any]) -> None:
    config = json.loads(file.read_text())
    config["datasource"]["params"]["appName"] = APP_NAME
    algorithm = config["algorithms"][0]["params"]
    if "indicators" in params:
        del algorithm["eventNames"]
    algorithm.update(_frames.to_plain(params))
    file.write_text(json.dumps(config, indent=2, default=str) + "\n")
