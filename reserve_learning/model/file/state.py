"""A daily job's state: the rows that it has been given, so that each run needs only the new ones.

The file holds data and no result. Each run replays it, so a late or corrected actual counts as if
it had always been there, and a run that is repeated changes nothing.
"""

import copy
import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import safetensors
import safetensors.torch
import torch
from filelock import FileLock, Timeout

from reserve_learning.errors import InputError
from reserve_learning.history.history import History
from reserve_learning.model.file.digest import checksum
from reserve_learning.model.preprocessor import Preprocessor
from reserve_learning.names import listed, match_names
from reserve_learning.outputs import write_file

log = logging.getLogger(__name__)

_FORMAT = "reserve-learning state 1"
_SIDES = ("forecast", "actual", "features")
_WAIT_SECONDS = 600
_ANEW = "Name another state file, and give that run all rows since the model's calibration."

Tables = dict[str, pd.DataFrame]


@dataclass(frozen=True, eq=False)
class State:
    """The stored rows with those of one run merged in.

    Attributes:
        history: All that is known, up to the run's last forecast.
        start: The run's first interval to schedule.
    """

    history: History
    start: pd.Timestamp
    _path: Path
    _header: dict[str, Any]
    _tables: Tables

    def save(self) -> None:
        """Replace the file, atomically."""
        tensors = {}
        for side, table in self._tables.items():
            tensors[f"{side}.times"] = torch.tensor(table.index.as_unit("ns").asi8)
            tensors[f"{side}.values"] = torch.from_numpy(np.array(table, float, order="C"))
        text = json.dumps(self._header | {side: list(self._tables[side]) for side in _SIDES})
        metadata = {"format": _FORMAT, "state": text, "sha256": checksum(text, tensors)}
        write_file(self._path, safetensors.torch.save(tensors, metadata))


@contextmanager
def open_state(
    path: str | Path,
    history: History,
    start: str | datetime | None,
    preprocessor: Preprocessor,
    calibrated_until: pd.Timestamp,
    model_id: str,
) -> Iterator[State]:
    """Merge a run's rows into those of the file, and keep other runs out meanwhile.

    Args:
        history: The run's rows, after ``conform``. Its values replace stored ones; gaps do not.
        model_id: Tells whether the file was last used with another model.
    """
    path = Path(path).expanduser().resolve()
    asked = history.between(start).forecast.dropna(how="all").index
    if not len(asked):
        raise InputError("No interval to schedule has a forecast. Check the file and start.")
    header = {"model": model_id, "step": preprocessor.step.isoformat()}
    with _locked(path):
        tables = {side: getattr(history, side) for side in _SIDES}
        if path.exists():
            stored = _read(path, header, preprocessor)
            tables = {side: _merged(stored[side], tables[side]) for side in _SIDES}
        if (remembered := preprocessor.memory.get("forecast")) is not None:
            unpaired = history.forecast.index.intersection(remembered.index)
            tables["forecast"] = _merged(remembered.loc[unpaired], tables["forecast"])
        oldest = min(calibrated_until, asked[0]) - preprocessor.lookback
        tables = {side: table[oldest:].dropna(how="all") for side, table in tables.items()}
        # An actual that came with no forecast is kept for one, and is warned of only once.
        times = tables["forecast"].index.union(history.forecast[oldest:].index)
        times = times[times <= asked[-1]]
        known = copy.copy(history)
        known.forecast, known.actual = (tables[side].reindex(times) for side in _SIDES[:2])
        known.features = tables["features"].reindex(times, columns=history.features.columns)
        known.step = preprocessor.step
        yield State(known, asked[0], path, header, tables)


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    if path.is_dir():
        raise InputError(f"state={path} is a folder. Name a file, such as state=daily.state.")
    lock = FileLock(path.with_name(f".{path.name}.lock"), timeout=_WAIT_SECONDS)
    try:
        lock.acquire()
    except Timeout as error:
        raise InputError(
            f"{path}: another run has held it for {_WAIT_SECONDS} s. Try again when that has ended."
        ) from error
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}). Choose another place with state=..."
        ) from error
    try:
        yield
    finally:
        lock.release()


def _merged(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """The new values where there are any, under the new spelling and in the new order."""
    old = old.rename(columns=match_names(old.columns, new.columns))
    axes = {"index": old.index.union(new.index), "columns": new.columns.union(old.columns, False)}
    return new.reindex(**axes).fillna(old.reindex(**axes))


def _read(path: Path, wanted: dict[str, Any], preprocessor: Preprocessor) -> Tables:
    """The stored rows, if they can be this model's."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            tensors = {name: file.get_tensor(name).clone() for name in list(file.keys())}
    except (safetensors.SafetensorError, OSError):
        metadata, tensors = {}, {}
    text = metadata.get("state", "")
    if metadata.get("format") != _FORMAT or metadata.get("sha256") != checksum(text, tensors):
        raise InputError(f"{path}: this is no state of predict, or it is damaged. {_ANEW}")
    header = json.loads(text)
    tables = {
        side: pd.DataFrame(
            tensors[f"{side}.values"].numpy(),
            pd.to_datetime(tensors[f"{side}.times"].numpy(), utc=True),
            header[side],
        )
        for side in _SIDES
    }
    if header["model"] == wanted["model"]:
        return tables
    series = list(preprocessor.series)
    problem = None
    if sorted(header["forecast"]) != sorted(series):
        problem = f"has the series {listed(header['forecast'])}, and the model {listed(series)}"
    elif header["step"] != wanted["step"]:
        problem = "has intervals of another length than the model"
    elif preprocessor.scales.far_outside(tables["forecast"][series].to_numpy()).any(1).mean() > 0.5:
        problem = "has forecasts far outside the model's range"
    if problem:
        raise InputError(f"{path}: this state is another model's. It {problem}. {_ANEW}")
    log.info(f"{path} was last used with another model. Its rows are carried over to this one.")
    return tables
