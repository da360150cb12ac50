"""A daily job's state: the rows that it has been given, so that each run needs only the new ones.

The file holds data and no result. Each run replays it, so a late or corrected actual counts as if
it had always been there. It also holds the values that were replaced or withdrawn, so that a run
that is repeated cannot bring them back.
"""

import json
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import safetensors
import safetensors.torch
import torch
from filelock import FileLock, Timeout

from reserve_learning.errors import InputError, unknown_name, warn
from reserve_learning.history.findings import Replayed
from reserve_learning.history.history import History
from reserve_learning.model.file.write import checksum
from reserve_learning.model.preprocessor import Preprocessor
from reserve_learning.names import counted, listed, match_names
from reserve_learning.outputs import write_file

log = logging.getLogger(__name__)

_FORMAT = "reserve-learning state 1"
_SIDES = ("forecast", "actual", "features")
_WAIT_SECONDS = 600
_ANEW = "Name another state file, and give that run all rows since the model's calibration."
_OTHER_SIZE = 1.12  # the ratio of two models' mean forecasts, beyond which their areas may differ

#: By side; and by ``former SIDE``, a row for each time and each run that replaced values at it.
Tables = dict[str, pd.DataFrame]
#: Local days or periods ``START/END``, of all series or by series.
Withdrawal = (
    str | date | Sequence[str | date] | Mapping[str, str | date | Sequence[str | date]] | None
)


@dataclass(frozen=True, eq=False)
class State:
    """The stored rows with those of one run merged in.

    Attributes:
        history: All that is known, up to the run's last forecast.
        start: The run's first interval to schedule.
        ties: The capacities of all runs so far, as in ``Ties.table``.
    """

    history: History
    start: pd.Timestamp
    ties: pd.DataFrame | None
    _path: Path
    _header: dict[str, Any]
    _tables: Tables

    def save(self) -> None:
        """Replace the file, atomically."""
        tensors = {}
        for side, table in self._tables.items():
            tensors[f"{side}.times"] = torch.tensor(table.index.as_unit("ns").asi8)
            tensors[f"{side}.values"] = torch.from_numpy(np.array(table, float, order="C"))
        text = json.dumps(self._header | {name: list(each) for name, each in self._tables.items()})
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
    withdraw: Withdrawal = None,
    ties: pd.DataFrame | None = None,
) -> Iterator[State]:
    """Merge a run's rows into those of the file, and keep other runs out meanwhile.

    Args:
        history: The run's rows, after ``conform``. Its values replace stored ones; gaps do not.
        model_id: Tells whether the file was last used with another model.
        withdraw: The actuals to remove, once those of this run are in.
        ties: The capacities that this run states, perhaps none, if the model has ties.
    """
    path = Path(path).expanduser().resolve()
    asked = history.between(start).forecast.dropna(how="all")
    if not len(asked):
        raise InputError("No interval to schedule has a forecast. Check the file and start.")
    first, last = asked.index[[0, -1]]
    zone = (
        history.timezone if preprocessor.timing.timezone == "UTC" else preprocessor.timing.timezone
    )
    periods = _periods(withdraw, history.series, zone)
    header = {"model": model_id, "step": preprocessor.step.isoformat(), "size": _size(preprocessor)}
    with _locked(path):
        earlier, stored = _read(path) if path.exists() else (header, {})
        doubted = earlier["model"] != model_id and _may_be_foreign(
            path, earlier, stored, preprocessor
        )
        tables: Tables = {}
        for side in _SIDES:
            new, former = getattr(history, side), f"former {side}"
            old, gone = stored.get(side, new[:0]), stored.get(former, new[:0])
            # Going back to the right model must bring its values back.
            tables[side], tables[former] = _merged(side, old, gone[:0] if doubted else gone, new)
        if (remembered := preprocessor.memory.get("forecast")) is not None:
            unpaired = history.forecast.index.intersection(remembered.index)
            tables["forecast"] = tables["forecast"].fillna(remembered.loc[unpaired])
        if ties is not None:
            kept = stored.get("ties", ties).reindex(columns=ties.columns)
            tables["ties"] = ties.combine_first(kept)[ties.columns]
        # The same order in a repeated run must spare the values that have come since.
        done, order = earlier.get("withdrawn", []), f"{first.isoformat()} {periods}"
        if periods and order not in done:
            _withdraw(tables, periods, calibrated_until)
            done = [*done, order]
        _warn_of_blanks(history, tables["actual"])
        oldest = min(calibrated_until, first) - preprocessor.lookback
        tables = {
            name: each[each.index >= oldest].dropna(how="all") for name, each in tables.items()
        }
        known = _replayed(history, tables, oldest, first, last)
        known.step = preprocessor.step
        yield State(known, first, tables.get("ties"), path, header | {"withdrawn": done}, tables)


def _replayed(
    history: History, tables: Tables, oldest: pd.Timestamp, first: pd.Timestamp, last: pd.Timestamp
) -> Replayed:
    """The stored rows, but with the run's own inputs for the intervals that it schedules."""
    # An actual that came with no forecast is kept for one, and is warned of only once.
    times = tables["forecast"].index.union(history.forecast[oldest:].index)
    known = Replayed.__new__(Replayed)
    vars(known).update(vars(history), news=history.forecast.index[0])
    for side in _SIDES:
        own = getattr(history, side)
        table = tables[side].reindex(times[times <= last], columns=own.columns)
        if side != "actual":
            table = own[first:].reindex(table.index).fillna(table)
        setattr(known, side, table)
    return known


def _merged(
    side: str, old: pd.DataFrame, former: pd.DataFrame, new: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The values to store, under the new spelling and in the new order, and the former ones.

    A former value stays out, unless it comes beside a revision that is new, and was not withdrawn.
    """
    old, former = (
        each.rename(columns=match_names(each.columns, new.columns)) for each in (old, former)
    )
    axes = {"index": old.index.union(new.index), "columns": new.columns.union(old.columns, False)}
    old, new, former = (
        old.reindex(**axes),
        new.reindex(**axes),
        former.reindex(columns=axes["columns"]),
    )
    differs = new.notna() & ~_close(new, old)
    seen = _close(former, new.reindex(former.index)).groupby(level=0).any()
    stale = differs & seen.reindex(old.index, fill_value=False)
    if (differs & old.notna() & ~stale).any(axis=None):
        stale &= old.isna()
    if stale.any(axis=None):
        warn(
            f"The state does not take back the {side} values of {_place(stale)}, since a later run "
            f"replaced or withdrew them. If they were right after all: {_ANEW.lower()}"
        )
    replaced = old.where(differs & ~stale).dropna(how="all")
    return new.mask(stale).fillna(old), _stacked(former, replaced)


def _periods(
    withdraw: Withdrawal, series: Sequence[str], timezone: str
) -> list[tuple[list[str], str, str]]:
    """The series, the start and the end of each period to withdraw."""
    if isinstance(withdraw, Mapping):
        names = match_names(withdraw, series)
        if unknown := [name for name in withdraw if name not in names]:
            raise InputError(f"withdraw: {unknown_name('series', unknown[0], series)}")
        return [
            each for name in withdraw for each in _periods(withdraw[name], [names[name]], timezone)
        ]
    if isinstance(withdraw, list | tuple):
        return [each for period in withdraw for each in _periods(period, series, timezone)]
    if withdraw is None:
        return []
    try:
        parts = str(withdraw).split("/")
        if len(parts) == 1:
            parts.append(str(date.fromisoformat(parts[0]) + timedelta(days=1)))
        start, end = (
            time if time.tz else time.tz_localize(timezone, True, "shift_forward")
            for time in (pd.Timestamp(datetime.fromisoformat(each)) for each in parts)
        )
    except ValueError:
        start = end = pd.NaT
    if not start < end:
        raise InputError(
            f"withdraw is {withdraw!r}, but must be a day, as in withdraw=2024-06-10, or a start "
            "and a later end, as in withdraw=2024-06-10T06:00/2024-06-12."
        )
    return [(list(series), start.isoformat(), end.isoformat())]


def _withdraw(
    tables: Tables, periods: list[tuple[list[str], str, str]], calibrated_until: pd.Timestamp
) -> None:
    for series, start, end in periods:
        actual = tables["actual"]
        rows = (actual.index >= pd.Timestamp(start)) & (actual.index < pd.Timestamp(end))
        gone = actual.notna() & np.outer(rows, actual.columns.isin(series))
        tables["actual"] = actual.mask(gone)
        tables["former actual"] = _stacked(tables["former actual"], actual.where(gone))
        if gone.any(axis=None):
            log.info(f"Withdrew the actuals of {_place(gone)}.")
        else:
            warn(f"The state has no actual to withdraw from {start} to {end}. Check the times.")
        if pd.Timestamp(start) <= calibrated_until:
            warn(
                f"The model itself has seen the actuals up to {calibrated_until:%Y-%m-%d %H:%M} "
                "UTC. To be rid of those, blank them in its data, and train or calibrate again."
            )


def _warn_of_blanks(history: History, stored: pd.DataFrame) -> None:
    """Of those that the file of actuals must have had: amid its values, or with no forecast."""
    given = history.actual.notna().any(axis=1)
    amid = given.cummax() & given[::-1].cummax()[::-1]
    rows = amid | history.forecast.isna().all(axis=1)
    blank = history.actual[rows].isna() & stored.loc[rows.index[rows], list(history.series)].notna()
    if blank.any(axis=None):
        warn(
            f"The actuals of {_place(blank)} are blank, and the state keeps the values that it has "
            "for them. To remove those, add withdraw=DAY or withdraw=START/END."
        )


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


def _read(path: Path) -> tuple[dict[str, Any], Tables]:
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
    names = [key.removesuffix(".times") for key in tensors if key.endswith(".times")]
    return header, {
        name: pd.DataFrame(
            tensors[f"{name}.values"].numpy(),
            pd.to_datetime(tensors[f"{name}.times"].numpy(), utc=True),
            header[name],
        )
        for name in names
    }


def _may_be_foreign(
    path: Path, header: dict[str, Any], tables: Tables, preprocessor: Preprocessor
) -> bool:
    """Refuse another model's rows if they cannot be this one's, and warn if they may not be."""
    series, forecast, problem = list(preprocessor.series), tables["forecast"], None
    if sorted(forecast) != sorted(series):
        problem = f"has the series {listed(forecast)}, and the model {listed(series)}"
    elif header["step"] != preprocessor.step.isoformat():
        problem = "has intervals of another length than the model"
    elif preprocessor.scales.far_outside(forecast[series].to_numpy()).any(1).mean() > 0.5:
        problem = "has forecasts far outside the model's range"
    if problem:
        raise InputError(f"{path}: this state is another model's. It {problem}. {_ANEW}")
    errors = (tables["actual"] - forecast)[series]
    remembered = preprocessor.memory.get("errors", errors[:0]).reindex(errors.index)
    shared = (errors.notna() & (remembered.abs() > 0)).to_numpy()
    if shared.sum() >= 12:
        if np.isclose(errors, remembered, rtol=0.05)[shared].mean() < 0.5:
            problem = "its errors are not those that the model saw at the same times"
    else:
        # A state of the first layout has only its rows to tell the size of its area by.
        size = header.get("size") or forecast.mean().abs().sum() or errors.std().sum()
        if size and not 1 / _OTHER_SIZE < _size(preprocessor) / size < _OTHER_SIZE:
            problem = (
                f"the model's series are {_size(preprocessor) / size:.2f} times the size of its own"
            )
    if problem:
        warn(
            f"{path} was last used with another model, perhaps of another area: {problem}. Its "
            f"rows are carried over all the same. If the area differs: {_ANEW.lower()}"
        )
    else:
        log.info(f"{path} was last used with another model. Its rows are carried over to this one.")
    return bool(problem)


def _size(preprocessor: Preprocessor) -> float:
    """MW that differ between areas, and little between models of one."""
    scales = preprocessor.scales
    return float(np.abs(scales.forecast_mean).sum() or scales.error_deviation.sum())


def _close(values: pd.DataFrame, others: pd.DataFrame) -> pd.DataFrame:
    """Equal, but for what averaging or a change of unit may do to the last digits."""
    same = np.isclose(values.to_numpy(float), others.to_numpy(float), rtol=1e-12, atol=0)
    return pd.DataFrame(same, values.index, values.columns)


def _stacked(above: pd.DataFrame, below: pd.DataFrame) -> pd.DataFrame:
    values = np.vstack([above.to_numpy(float), below.to_numpy(float)])
    return pd.DataFrame(values, above.index.append(below.index), above.columns)


def _place(cells: pd.DataFrame) -> str:
    times = cells.index[cells.any(axis=1)]
    return (
        f"{listed(cells.columns[cells.any()])} in {counted(len(times), 'interval')} from "
        f"{times[0]:%Y-%m-%d %H:%M} to {times[-1]:%Y-%m-%d %H:%M} UTC"
    )
